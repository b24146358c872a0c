"""Impairments keep what a sweep promises, and work with everything else."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import DATA, SIGMAS, budget, counts, flat_scenario, q_function, seeded, small_scenario, turbo
from thiruwb_torch.training import DetectorTraining, Mix, Recipe

ALL = [uwb.Impulsive(), uwb.Tone(0), uwb.Wifi(3), uwb.HiddenUsers(2, -3), uwb.Adc(4)]
SCENARIOS = {
    "grid": small_scenario(symbols=6),
    "light": small_scenario(chips_per_frame=90, estimation_error_db=-15),
    "heavy": small_scenario("inter_frame", True, "all", users=14),
    "delays and pilots": small_scenario("delays", symbols=8, pilots=3),
    "estimated": replace(
        small_scenario(chips_per_frame=60, symbols=14, pilots=6), fec=uwb.Convolutional(8), estimation="turbo"
    ),
    "ppm": replace(
        small_scenario(chips_per_frame=20, symbols=10, pilots=6), modulation=uwb.Ppm(4), estimation="pilots"
    ),
}
CHIP_SIC = uwb.TurboDetector(uwb.ChipCancellation(), 3, damping=0.3)
pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.mark.parametrize("name", SCENARIOS)
def test_an_impairment_of_no_strength_changes_nothing(name):
    faint = [uwb.Impulsive(0), uwb.Tone(-100), uwb.Wifi(duty=0), uwb.HiddenUsers(2, -100), uwb.Adc(24, 20)]
    scenario, generators = SCENARIOS[name], [seeded(), seeded()]
    for _ in range(2):
        clean, impaired = (
            uwb.simulate(replace(scenario, impairments=one), 4, own)
            for one, own in zip((None, faint), generators, strict=True)
        )
        assert torch.equal(clean.message, impaired.message)
        one, other = (packets.observe(6, scenario.receiver(CHIP_SIC)) for packets in (clean, impaired))
        assert_close(other.samples, one.samples, rtol=0, atol=5e-3)
        assert_close(other.received(), one.received(), rtol=0, atol=5e-3)
    found = [
        counts(uwb.evaluate(replace(scenario, impairments=one), {"a": CHIP_SIC}, 3, stop=budget(300)))
        for one in (None, faint)
    ]
    assert found[0] == found[1]


def test_each_impairment_keeps_its_draws_when_another_is_added():
    def chips(*impairments):
        return uwb.simulate(replace(SCENARIOS["light"], impairments=impairments), 4, seeded()).observe(6).received()

    assert_close(chips(*ALL[:4]) - chips(), sum(chips(one) - chips() for one in reversed(ALL[:4])), rtol=0, atol=1e-4)
    assert not torch.allclose(chips(ALL[1], ALL[1]) - chips(ALL[1]), chips(ALL[1]) - chips(), atol=0.1)


@pytest.mark.parametrize("name", SCENARIOS)
def test_counts_do_not_depend_on_the_other_detectors_on_parts_or_on_resuming(name, tmp_path, monkeypatch):
    def run(detectors, bits, **options):
        scenario = replace(SCENARIOS[name], impairments=ALL)
        return counts(uwb.evaluate(scenario, detectors, [3, 9], stop=budget(bits), block_packets=7, **options))

    whole = run({"a": CHIP_SIC, "b": uwb.MrcRake()}, 200)
    run({"a": CHIP_SIC}, 70, output_dir=tmp_path)
    monkeypatch.setattr("thiruwb_torch.evaluation.blocks.packets_at_once", lambda *_: 3)
    assert run({"a": CHIP_SIC}, 200, output_dir=tmp_path).items() <= whole.items()


def test_a_folder_refuses_other_impairments(tmp_path):
    def run(impairments):
        uwb.evaluate(
            replace(small_scenario(), impairments=impairments),
            {"a": uwb.MrcRake()},
            4,
            stop=budget(9),
            output_dir=tmp_path,
        )

    run(ALL)
    for other in (None, ALL[::-1], ALL[:4], [uwb.Impulsive(0.03), *ALL[1:]]):
        with pytest.raises(uwb.InputError, match="impairments"):
            run(other)
    shutil.copytree(DATA / "formats_v1/sweep", tmp_path / "old")
    with pytest.raises(uwb.InputError, match="impairments was None"):
        uwb.evaluate(
            uwb.Scenario(system=uwb.System(symbols=10), impairments=ALL),
            {"sic": turbo()},
            4,
            output_dir=tmp_path / "old",
        )


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_every_view_is_of_the_impaired_chips(timing):
    packets = uwb.simulate(replace(small_scenario(timing, True, chips_per_frame=60), impairments=ALL), 3, seeded())
    simulated = packets.observe(8)
    recorded = uwb.Rake(3)(simulated.received(), packets.link, 10**-0.8)
    for detector in (turbo("exact"), uwb.ExpectationPropagation(), uwb.Amp(), CHIP_SIC):
        assert_close(detector(simulated).llr, detector(recorded).llr, rtol=1e-3, atol=1e-3)


def test_the_bounds_are_for_gaussian_noise_and_say_so():
    for scenario in (small_scenario(), replace(small_scenario(symbols=8), fec=uwb.Convolutional(8))):
        clean, impaired = (
            uwb.evaluate(replace(scenario, impairments=one), {"a": turbo()}, 2, stop=budget(600)) for one in (None, ALL)
        )
        assert clean.curve("single_user") == impaired.curve("single_user")
        assert (impaired.ber("a") - clean.ber("a")).low > 0
        assert "Gaussian noise alone" in impaired.config["cautions"][0]
        assert uwb.plot_ber(impaired).axes[0].get_legend().get_texts()[-1].get_text().endswith("Gaussian noise alone")
    with pytest.raises(uwb.InputError, match="with impairments use estimator=counting"):
        uwb.evaluate(replace(small_scenario(), impairments=ALL), {"a": turbo()}, 2, estimator="importance")


@pytest.mark.slow
@pytest.mark.parametrize("duty", [0.004, 0.3])
def test_intervals_hold_when_errors_come_in_whole_packets(duty):
    """Wi-Fi over the whole band is more white noise, in some of the packets."""
    scenario = replace(
        flat_scenario(users=1, frames_per_symbol=1, chips_per_frame=2, symbols=100),
        impairments=[uwb.Wifi(20, 250, 125, duty)],
    )
    true, trials = (1 - duty) * q_function(10**0.45) + duty * q_function(math.sqrt(10**0.9 / 101)), 60
    rows = [
        uwb.evaluate(scenario, {"a": uwb.MrcRake()}, 9, stop=uwb.Stop(0.4, 15_000), seed=seed, block_packets=50).curve(
            "a"
        )[0]
        for seed in range(trials)
    ]
    assert np.mean([row.ber_low <= true <= row.ber_high for row in rows]) > 0.95 - SIGMAS * math.sqrt(
        0.95 * 0.05 / trials
    )


def test_gradients_pass_to_the_taps_and_to_a_detector():
    taps = torch.randn(9, 4, generator=seeded(), requires_grad=True)
    scenario = replace(small_scenario(), channel=uwb.ChannelSet(taps), impairments=ALL)
    packets = uwb.simulate(scenario, 4, seeded())
    (gradient,) = torch.autograd.grad(packets.observe(6).received().square().sum(), taps)
    assert gradient.isfinite().all() and gradient.any()  # noqa: PT018
    mix = Mix(
        replace(SCENARIOS["estimated"], impairments=ALL),
        {"impairments.tone.power_db": "-5.0:5", "impairments.adc.bits": [2, 5]},
    )
    drawn = [mix(seeded(seed)).impairments for seed in range(12)]
    assert ({one["adc"].bits for one in drawn}, len({one["tone"].power_db for one in drawn})) == ({2, 5}, 12)
    module = DetectorTraining(mix, turbo(learn=True), 6, Recipe(batch_bits=200), torch.optim.SGD)
    assert all(one.all() for one in torch.autograd.grad(module._step("training", 0)[0], list(module.parameters())))


def test_a_setting_is_an_axis_in_python():
    scenario = replace(small_scenario(), impairments=[uwb.Impulsive(), uwb.HiddenUsers()])
    results = uwb.vary(
        scenario, {"a": turbo()}, 8, key="impairments.hidden_users.count", values=[0, 2], stop=budget(600)
    )
    for count in (0, 2):
        alone = replace(scenario, impairments=[uwb.Impulsive(), uwb.HiddenUsers(count)])
        assert counts(results.at(count)) == counts(uwb.evaluate(alone, {"a": turbo()}, 8, stop=budget(600)))


class Wrong(uwb.Impairment):
    def __init__(self, draw=None, apply=None):
        self.draw, self.apply = draw or super().draw, apply or super().apply


@pytest.mark.parametrize(
    ("impairment", "named"),
    [
        (Wrong(), "must define"),
        (Wrong(draw=lambda air: torch.ones(air.chips)), "air.batch packets first"),
        (Wrong(apply=lambda received, *_: received[:, 1:]), "chips like those"),
        (Wrong(apply=lambda received, *_: received + 1j), "chips like those"),
    ],
)
def test_a_users_mistake_is_named(impairment, named):
    with pytest.raises(uwb.InputError, match=named):
        uwb.simulate(replace(small_scenario(), impairments=[impairment]), 2, seeded()).observe(4)


OWN = """
import thiruwb_torch as uwb

class Drift(uwb.Impairment):
    def __init__(self, size):
        self.size = size

    def draw(self, air):
        return self.size * air.normal(air.chips).cumsum(1) / air.chips**0.5
"""


def test_on_the_command_line_with_a_users_own(run_command, tmp_path):
    (tmp_path / "impairments").mkdir()
    (tmp_path / "my_drift.py").write_text(OWN)
    (tmp_path / "impairments/drift.yaml").write_text("drift:\n  _target_: my_drift.Drift\n  size: 1.0\n")
    small = "--config-dir . system.symbols=10 snr_db=8 detectors=[sic] "
    small += "impairments=[impulsive,drift,tone,adc] impairments.tone.power_db=-6"
    code, output = run_command(
        "eval",
        *small.split(),
        "stop.max_bits=400",
        "vary.key=impairments.drift.size",
        "vary.values=[0,30]",
        "output_dir=a",
    )
    assert (code, "Gaussian noise alone" in output) == (0, True), output
    faint, strong = uwb.load_results("a").curve("sic")
    assert faint.ber_high < strong.ber_low
    assert uwb.load_results("a").config["resolved"]["impairments"]["__order__"] == ["impulsive", "drift", "tone", "adc"]
    training = "experiment=paper trainer.max_steps=2 training.batch_bits=50 training.validation_batches=1 "
    training += "training.mix={impairments.tone.power_db:0:3}"
    code, output = run_command("train", *small.split(), *training.split(), "output_dir=b")
    assert code == 0, output
    assert uwb.load_detector("b/last.ckpt").trained_on["impairments"] == ["Adc", "Drift", "Impulsive", "Tone"]
    assert "is not a setting" in run_command("eval", "impairments.tone.power_db=3")[1]
    assert "choose from" in run_command("eval", "impairments=[tones]")[1]
