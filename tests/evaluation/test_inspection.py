import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import integrate, stats

import thiruwb_torch as uwb
from tests.helpers import (
    SIGMAS,
    bit_matrix,
    q_function,
    read_csv,
    read_events,
    real_rows,
    seeded,
    small_scenario,
    turbo,
)
from thiruwb_torch.evaluation.information import calibration, mutual_information

SAMPLES = 200_000
# One sample of the information has a standard deviation below 1 bit.
TOLERANCE = SIGMAS / math.sqrt(SAMPLES)


def j_function(spread):
    law = stats.norm(spread**2 / 2, spread)
    return 1 - integrate.quad(lambda x: law.pdf(x) * np.logaddexp(0, -x) / math.log(2), *law.interval(1 - 1e-12))[0]


def gaussian_margins(spread):
    return np.random.default_rng(0).normal(spread**2 / 2, spread, SAMPLES)


@pytest.mark.parametrize("scale", [1, 4])
def test_information_follows_theory_whatever_the_scale(scale):
    assert mutual_information(scale * gaussian_margins(2)) == pytest.approx(j_function(2), abs=TOLERANCE)
    assert mutual_information(np.zeros(10)) == pytest.approx(0)


def test_calibration_shows_overconfidence():
    claimed, observed = calibration(gaussian_margins(2), least_errors=400)
    assert observed == pytest.approx(claimed, rel=SIGMAS / math.sqrt(400))
    claimed, observed = calibration(3 * gaussian_margins(2), least_errors=400)
    assert observed[-1] > 10 * claimed[-1]


def test_a_lone_users_views_follow_theory():
    scenario = uwb.Scenario(system=uwb.System(users=1), channel=uwb.FlatChannel(), rake=uwb.Rake())
    inspection = uwb.inspect_llrs(scenario, turbo(), 0, bits=SAMPLES)
    pulse, feedback, bit = (j_function(2 * math.sqrt(frames / 5)) for frames in (1, 4, 5))
    assert inspection.summary()["ber"] == pytest.approx([q_function(1)] * 2, abs=TOLERANCE)
    assert inspection.summary()["mutual_information"] == pytest.approx([bit] * 2, abs=TOLERANCE)
    assert inspection.trajectory[:3].ravel() == pytest.approx(
        [0, pulse, feedback, pulse, feedback, pulse], abs=TOLERANCE
    )
    assert inspection.pulse_transfer[:, 1] == pytest.approx([pulse] * 11, abs=TOLERANCE)
    assert inspection.symbol_transfer[2] == pytest.approx([j_function(2), j_function(1)], abs=TOLERANCE)


@pytest.mark.pictures
def test_events_hold_the_iterations(tmp_path):
    inspection = uwb.inspect_llrs(small_scenario(), turbo("exact", 3), 8, bits=3000)
    uwb.write_inspection(inspection, tmp_path, "<b>$x_$ [a](b)")
    events = read_events(tmp_path)
    ber = events.Scalars("by_iteration/ber")
    assert [point.step for point in ber] == [1, 2, 3]
    assert [point.value for point in ber] == pytest.approx((inspection.llr <= 0).mean(1))
    assert [float(row["ber"]) for row in read_csv(tmp_path / "by_iteration.csv")] == (inspection.llr <= 0).mean(
        1
    ).tolist()
    for name, values in (("bit", inspection.llr), ("pulse", inspection.pulse_llr), ("feedback", inspection.feedback)):
        last = events.Histograms(f"llr_times_bit/{name}")[-1]
        assert (last.step, last.histogram_value.num) == (3, values.shape[1])
        assert last.histogram_value.sum == pytest.approx(values[-1].sum(), rel=1e-4)
    pictures = {
        "by_iteration",
        "information",
        "mean_abs_llr",
        "calibration",
        "packet_heat_map",
        "wrong_bits",
        "exit_chart",
        "error_split",
    }
    pictures |= {"histograms", "pulse_histograms", "feedback_histograms"}
    assert set(events.Tags()["images"]) == {f"views/{name}" for name in pictures}
    assert {path.stem for path in tmp_path.glob("*.png")} == pictures
    shown = events.Tensors("how_to_read/text_summary")[0].tensor_proto.string_val[0].decode()
    assert shown.startswith("&lt;b&gt;$x&#95;$ &#91;a&#93;")


@pytest.mark.parametrize("score", ["first", "all"])
@pytest.mark.parametrize(("timing", "is_complex"), [("guard", False), ("delays", True)])
def test_the_worst_packet_is_followed_with_its_strongest_colliders(timing, is_complex, score):
    parts = [uwb.simulate(small_scenario(timing, is_complex, users=4, symbols=6), 9, seeded(seed)) for seed in range(3)]
    data = uwb.FixedData([(part.observe(2), part.bits) for part in parts], score=score)
    inspection, users = uwb.inspect_llrs(data, turbo()), 1 if score == "first" else 4
    margins = torch.cat([turbo()(part.observe(2)).llr_by_iteration * part.bits for part in parts], 1)
    (worst,) = [n for n in range(27) if np.allclose(margins[:, n], inspection.packet, atol=1e-4)]
    errors = (margins[-1, :, :users] < 0).sum((1, 2))
    assert errors[worst] == errors.max() > 1
    signatures = real_rows(bit_matrix(parts[worst // 9].link, worst % 9))
    assert len(inspection.wrong_bits) == min(3, errors.max())
    for (user, bit), colliders in inspection.wrong_bits.items():
        assert (user < users, inspection.packet[-1, user, bit] < 0) == (True, True)
        shares = (row := signatures.T @ signatures[:, 6 * user + bit]) / row[6 * user + bit]
        shares[6 * user + bit] = 0
        expected = {divmod(int(at), 6): float(shares[at]) for at in shares.abs().topk(2).indices if shares[at]}
        assert colliders == pytest.approx(expected, abs=1e-5)


class Showing(uwb.SoftCancellation):
    def forward(self, observation, prior):
        uwb.show("$soft bits/..", torch.tanh(prior / 2))
        uwb.show("level", 3)
        return super().forward(observation, prior)


class OwnLoop(uwb.Detector):
    iterations = 2

    def forward(self, observation):
        pulses = (observation.amplitude * observation.samples).permute(2, 0, 3, 1)
        for factor in (1, 2j):
            uwb.show("pulses", factor * pulses)
        uwb.show("odd", torch.tensor([math.nan, math.inf, 0]))
        return uwb.Detection(pulses.sum(3).expand(2, -1, -1, -1), pulses.flatten(2).expand(2, -1, -1, -1))


@pytest.mark.parametrize("fec", [None, uwb.Convolutional(8)])
def test_a_layer_shows_its_tensors_by_iteration(fec):
    scenario = replace(small_scenario(symbols=8, score="all"), fec=fec)
    plain, layered = uwb.TurboDetector(Showing(), 3), uwb.LayeredDetector(Showing(), 3, groups=3)
    shown, in_turns = (uwb.inspect_llrs(scenario, one, 8, bits=100).shown for one in (plain, layered))
    first, _, last = shown["$soft bits/.."].values()
    assert (first.shape[:2], first.any(), np.abs(last).mean() > 0.5) == ((3, 2), False, True)
    assert {number: values.tolist() for number, values in in_turns["level"].items()} == dict.fromkeys(
        (1, 2, 3), [3] * 3
    )


@pytest.mark.pictures
@pytest.mark.slow
def test_an_own_detectors_tensors_and_pulse_llrs_are_drawn(tmp_path):
    found = {"$own": OwnLoop(), "../sic": uwb.TurboDetector(Showing())}
    found = {label: uwb.inspect_llrs(small_scenario(), one, 8, bits=100) for label, one in found.items()}
    own = found["$own"]
    assert own.pulse_llr.reshape(2, -1, 2).sum(2) == pytest.approx(own.llr, abs=1e-5)
    assert own.shown["pulses"][2] == pytest.approx(2j * own.shown["pulses"][1])
    uwb.write_inspection(found, tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert [point.step for point in read_events(tmp_path / "run/_own").Histograms("shown/pulses")] == [1, 2]
    assert [point.value for point in read_events(tmp_path / "run/_sic").Scalars("shown_mean/level")] == [3, 3]
    assert "all_detectors/by_iteration" in read_events(tmp_path / "run").Tags()["images"]
    axes = Figure().subplots()
    uwb.plot_llrs(found, "mean_abs_llr", ax=axes)
    assert [line.get_ydata()[1] for line in axes.lines] == [one.summary()["mean_abs_llr"][1] for one in found.values()]
    with pytest.raises(uwb.InputError, match="view must be one of by_iteration"):
        uwb.plot_llrs(found, "calibration")


def test_the_sign_shows_in_a_histogram_at_40_db(tmp_path):
    inspection = uwb.inspect_llrs(small_scenario(users=8, score="all"), turbo(), 40, bits=5000)
    assert inspection.llr.max() > 10_000
    wrong = int((inspection.llr[-1] < 0).sum())
    uwb.write_inspection(inspection, tmp_path)
    for group in ("llr_times_bit", "signed_log_llr"):
        last = read_events(tmp_path).Histograms(f"{group}/bit")[-1].histogram_value
        assert sum(last.bucket[: last.bucket_limit.index(0) + 1]) == wrong > 0
        assert last.bucket_limit[last.bucket_limit.index(0) + 1] <= 0.25
    shares, edges, _ = uwb.plot_llrs(inspection, "histograms").axes[0].patches[-1].get_data()
    assert (edges.tolist(), shares[edges[1:] <= 0].sum()) == (
        (-edges[::-1]).tolist(),
        pytest.approx(wrong / inspection.llr.shape[1]),
    )
    assert len(repr(inspection)) < 700
