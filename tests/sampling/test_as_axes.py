"""Antennas, pulses and timing as axes of `vary`, in plots, and in a training mix."""

from dataclasses import replace

import pytest
from scipy.io import loadmat

import thiruwb_torch as uwb
from tests.helpers import budget, counts, read_csv, read_events, seeded
from thiruwb_torch.training import Mix

pytestmark = pytest.mark.usefixtures("rough_bounds")

SYSTEM = uwb.System(users=3, chips_per_frame=60, symbols=10, samples_per_chip=2)
RAKE = {"rake": uwb.MrcRake()}
OPTIONS = {"stop": budget(400), "block_packets": 10}
TIMINGS = ["chip", "continuous"]


def scenario(pulse="rrc", spacing=None, spread=25.5, **settings):
    channel = uwb.Ieee4a(1, taps=6, array_spacing=spacing, angular_spread_deg=spread)
    system = replace(SYSTEM, **settings)
    return uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(4), pulse=pulse)


def varied(key, values, snr_db=2, start=None, **options):
    start = start or scenario()
    return uwb.vary(start, RAKE, snr_db, key=key, values=values, **OPTIONS, **options)


def axes_of(*runs, **options):
    return uwb.plot_ber(*runs, **options).axes[0]


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("key", "value", "changed"),
    [
        ("system.antennas", 3, {"antennas": 3}),
        ("system.samples_per_chip", 3, {"samples_per_chip": 3}),
        ("system.timing", "continuous", {"timing": "continuous"}),
        ("pulse", "sinc", {"pulse": "sinc"}),
        ("pulse.roll_off", 0.9, {"pulse": uwb.RootRaisedCosine(0.9)}),
        ("channel.array_spacing", 0.1, {"spacing": 0.1}),
        ("channel.angular_spread_deg", 3, {"spread": 3}),
    ],
)
def test_a_varied_or_mixed_setting_is_as_if_set_by_hand(key, value, changed):
    array = {"antennas": 2, "spacing": 0.5}
    start = scenario(**array)
    by_hand = uwb.evaluate(scenario(**array | changed), RAKE, 2, **OPTIONS)
    mixed = uwb.evaluate(Mix(start, {key: [value]})(seeded()), RAKE, 2, **OPTIONS)
    for results in (varied(key, [value], start=start).at(value), mixed):
        assert results.config["resolved"] == by_hand.config["resolved"]
        assert counts(results) == counts(by_hand)


def test_a_mix_changes_the_settings_of_a_pulse_that_it_names():
    mix = Mix(scenario("sinc"), {"pulse": "doublet", "pulse.tau": [2, 3]})
    pulses = {mix(seeded(seed)).pulse for seed in range(10)}
    assert pulses == {uwb.Doublet(2), uwb.Doublet(3)}


def test_an_array_setting_without_effect_is_refused():
    with pytest.raises(uwb.InputError, match="only one antenna"):
        varied("channel.array_spacing", [0.1, 0.5])
    with pytest.raises(uwb.InputError, match="share rays only with"):
        Mix(scenario(antennas=2), {"channel.angular_spread_deg": "5:30"})


@pytest.mark.parametrize("values", [[], ["../chip"], [uwb.Doublet()], "1:3"])
def test_only_known_names_are_values(values):
    with pytest.raises(uwb.InputError, match="must be one of sinc, rrc, doublet"):
        varied("pulse", values)


def test_a_sweep_over_names_is_stored_and_grows(tmp_path):
    varied("system.timing", ["continuous"], [2, 4], output_dir=tmp_path)
    grown = varied("system.timing", ["chip"], [2, 4], output_dir=tmp_path)
    assert grown.rows == varied("system.timing", TIMINGS, [2, 4]).rows
    assert grown.values == TIMINGS
    assert uwb.load_results(tmp_path).rows == grown.rows
    assert "continuous" in repr(grown)
    for file in ("results.csv", "loss.csv"):
        column = [line["system.timing"] for line in read_csv(tmp_path / file)]
        assert sorted(set(column)) == TIMINGS
    events = read_events(tmp_path / "tensorboard/continuous/rake_iteration_1")
    bers = [row.ber for row in grown.at("continuous").curve("rake")]
    logged = [event.value for event in events.Scalars("ber/by_snr_db")]
    assert logged == pytest.approx(bers)


def test_each_name_has_a_curve_along_several_snrs():
    results = varied("pulse", ["sinc", "rrc"], [2, 4], scenario(timing="continuous"))
    axes = axes_of(results, curves=["rake"])
    assert legend_of(axes) == ["pulse=rrc: rake", "pulse=sinc: rake"]
    assert axes.get_xlabel().startswith("SNR")
    assert "\n2 samples a chip, continuous timing\n" in axes.get_title()


def test_names_stand_on_the_axis_at_one_snr(tmp_path):
    results = varied("system.timing", TIMINGS)
    files = [tmp_path / "ber.mat", tmp_path / "ber.dat"]
    axes = axes_of(results, files)
    bers = [results.at(timing).curve("rake")[0].ber for timing in TIMINGS]
    assert [label.get_text() for label in axes.get_xticklabels()] == TIMINGS
    assert list(axes.lines[0].get_ydata()) == bers
    assert list(loadmat(files[0], simplify_cells=True)["curves"][0]["x"]) == TIMINGS
    lines = files[1].read_text().splitlines()[1:]
    assert [line.split()[0] for line in lines] == TIMINGS

    separate = [results.at(timing) for timing in TIMINGS]
    assert list(axes_of(separate, x="system.timing").lines[0].get_ydata()) == bers


def test_plots_and_tables_say_that_the_snr_is_over_all_antennas():
    results = varied("system.antennas", [1, 2], start=scenario("sinc"))
    for several in (results, results.at(2)):
        assert "total over all antennas" in axes_of(several).get_xlabel()
        assert "total over all antennas" in repr(several)
    assert "2 antennas" in axes_of(results.at(2)).get_title()
    assert "antennas" not in axes_of(results).get_title()

    one = axes_of(results.at(1))
    assert "antennas" not in one.get_xlabel() + one.get_title() + repr(results.at(1))
