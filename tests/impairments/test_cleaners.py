"""The cleaners, against their rules and against what they are for."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import budget, read_events, seeded, small_scenario
from thiruwb_torch._support.description.objects import plain_settings
from thiruwb_torch.detectors.cleaners.repeats import find_repeats
from thiruwb_torch.training import DetectorTraining, Recipe

SIXTEEN = uwb.Scenario(
    system=uwb.System(users=16, chips_per_frame=50, symbols=20, interferer_db=0), rake=uwb.Rake(10), score="all"
)
FIXED = {
    "blanking": uwb.Blanking,
    "huber": uwb.Huber,
    "local": uwb.LocalVariance,
    "notch": uwb.Notch,
    "robust": uwb.Robust,
    "told": uwb.KnownImpulses,
}
TOGETHER = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers()]
pytestmark = [pytest.mark.usefixtures("no_reports"), pytest.mark.filterwarnings("ignore:.*far outside what")]


def looped(cleaner, loop=uwb.TurboDetector, iterations=5):
    return loop(uwb.ChipCancellation(cleaner=cleaner), iterations, damping=0.3)


def cleaner_named(name):
    return uwb.load_detector("chip_learned").pulse_detector.cleaner if name == "learned" else FIXED[name]()


@pytest.mark.parametrize("parts", [1, 2])
def test_each_follows_its_rule(parts):
    residual = (
        torch.randn(2, 64, parts, generator=seeded(), dtype=torch.float64) ** 3 + 9 * torch.arange(64)[:, None].cos()
    )
    variance, noise = (
        20 + torch.rand(2, 64, 1, generator=seeded(1), dtype=torch.float64).expand_as(residual),
        torch.full((2, 1, 1), 0.5).double(),
    )
    e, s = residual.numpy(), variance.numpy()
    power = (e**2).mean(2, keepdims=True)
    assert np.array_equal(uwb.Blanking(3)(residual, variance, noise)[1] > 1e6, power > 3 * s)
    assert_close(uwb.Huber(1.2)(residual, variance, noise)[0].numpy(), e.clip(-1.2 * s**0.5, 1.2 * s**0.5))
    local = np.stack([(power - 2 * s[..., :1])[:, max(0, n - 1) : n + 2].mean(1) for n in range(64)], 1)
    assert_close(uwb.LocalVariance(3, 2)(residual, variance, noise)[1].numpy(), 0.5 + local.clip(0))
    spectrum = np.fft.fft(e @ [1, 1j]) if parts == 2 else np.fft.rfft(e[..., 0])
    median = np.sort(np.abs(spectrum) ** 2)[:, (spectrum.shape[1] - 1) // 2, None]
    cut = np.where(np.abs(spectrum) ** 2 > 6 * median, spectrum / np.abs(spectrum) * (2 * median) ** 0.5, spectrum)
    found = uwb.Notch(6, 2)(residual, variance, noise)[0].numpy()
    assert_close(np.fft.fft(found @ [1, 1j]) if parts == 2 else np.fft.rfft(found[..., 0]), cut)
    calm, hit = (
        chance * stats.norm.pdf(e, scale=(s + extra) ** 0.5).prod(2, keepdims=True)
        for chance, extra in ((0.9, 0), (0.1, 500))
    )
    precision = (calm / s + hit / (s + 500)) / (calm + hit)
    assert_close(uwb.KnownImpulses(0.1, 30)(residual, variance, noise)[1].numpy(), 0.5 + 1 / precision - s)


class Idle(uwb.Cleaner):
    def forward(self, residual, variance, noise_variance):
        assert noise_variance.flatten().tolist() == pytest.approx([0.1] * len(residual))
        return residual, noise_variance


@pytest.mark.parametrize("loop", [uwb.TurboDetector, uwb.LayeredDetector])
@pytest.mark.parametrize("chips", [9, 90])
def test_a_cleaner_that_does_nothing_is_chip_sic(chips, loop):
    observation = uwb.simulate(small_scenario("delays", True, chips_per_frame=chips), 3, seeded()).observe(10)
    assert_close(looped(Idle(), loop)(observation).llr, looped(None, loop)(observation).llr, rtol=1e-4, atol=1e-4)


@pytest.mark.usefixtures("rough_bounds")
@pytest.mark.parametrize(
    ("name", "impairments", "gain"),
    [
        *[(name, TOGETHER[:1], 10) for name in ("blanking", "huber", "told", "learned")],
        *[(name, TOGETHER[1:2], 30) for name in ("notch", "robust", "learned")],
        ("local", TOGETHER[2:], 1.5),
        pytest.param("learned", TOGETHER[2:], 20, marks=pytest.mark.slow),
    ],
)
def test_each_removes_what_it_is_for(name, impairments, gain):
    detectors = {"plain": looped(None), "a": looped(cleaner_named(name))}
    detectors["a"].trained_on = {}
    results = uwb.evaluate(replace(SIXTEEN, impairments=impairments), detectors, 12, stop=budget(10_240))
    assert (results.ber("a") / results.ber("plain")).high < 1 / gain


@pytest.mark.parametrize("parts", [1, 2])
def test_a_repeating_response_is_found_among_impulses(parts):
    generator, pulses = seeded(), torch.zeros(6, 5000, parts)
    for packet in pulses:
        response = torch.randn(14, parts, generator=generator) * torch.linspace(1, 0.1, 14)[:, None]
        for frame in range(99):
            start = 50 * frame + int(torch.randint(25, (), generator=generator))
            packet[start : start + 14] += torch.randn((), generator=generator).sign() * 10 * response / response.norm()
    noise = torch.randn(pulses.shape, generator=generator) * (
        1 + 15 * (torch.rand(6, 5000, 1, generator=generator) < 0.005)
    )
    found = find_repeats(pulses + noise, torch.ones_like(noise), 32, torch.full((6,), 9.0))
    assert ((found.mean - pulses).square().sum((1, 2)) / pulses.square().sum((1, 2))).median() < 0.05


@pytest.mark.parametrize("name", [*FIXED, "learned"])
def test_each_works_with_codes_estimates_modulations_layers_and_any_length(name, tmp_path):
    coded = replace(
        small_scenario("delays", True, "all", symbols=28, pilots=12), fec=uwb.Convolutional(16), estimation="turbo"
    )
    ppm = replace(small_scenario(chips_per_frame=20, symbols=20), modulation=uwb.Ppm(4))
    tiny = small_scenario(users=1, symbols=1, frames_per_symbol=1)
    for scenario, loop in ((coded, uwb.TurboDetector), (ppm, uwb.LayeredDetector), (tiny, uwb.TurboDetector)):
        detector = looped(cleaner_named(name), loop, 3)
        ber = uwb.inspect_llrs(
            replace(scenario, impairments=[uwb.Impulsive(0.01, 10)]), detector, 16, bits=100
        ).summary()["ber"]
        assert ber[-1] < 0.1
    for snr_db in (-30, 120):
        assert detector(uwb.simulate(SIXTEEN, 1, seeded()).observe(snr_db)).llr.isfinite().all()
    detector.start_learning(True)
    loss = DetectorTraining(
        replace(SIXTEEN, impairments=TOGETHER), detector, 10, Recipe(batch_bits=1), torch.optim.SGD
    )._step("training", 0)[0]
    assert all(one.isfinite().all() and one.any() for one in torch.autograd.grad(loss, list(detector.parameters())))
    uwb.save_detector(detector, tmp_path / "a.json")
    observation = uwb.simulate(SIXTEEN, 1, seeded()).observe(8)
    assert torch.equal(uwb.load_detector(tmp_path / "a.json")(observation).llr, detector(observation).llr)
    with pytest.raises(uwb.InputError, match="ties a packet's symbols together"):
        uwb.evaluate(SIXTEEN, {"a": detector}, 8, estimator="importance")


def test_a_users_mistake_is_named():
    class Forgetful(uwb.Cleaner):
        def forward(self, residual, variance, noise_variance):
            return residual

    with pytest.raises(uwb.InputError, match="Forgetful must return a residual"):
        uwb.evaluate(small_scenario(), {"a": looped(Forgetful())}, 4)
    with pytest.raises(uwb.InputError, match="instance of a Cleaner"):
        looped(uwb.Notch)


def test_the_presets_have_the_classes_constants_and_run(run_command):
    names = [f"chip_{name}" for name in (*FIXED, "learned")]
    line = f"experiment=impulsive detectors=[{','.join(names)}] stop.max_bits=300 vary.values=[20,30] output_dir=out"
    code, output = run_command("eval", *line.split())
    assert (code, "warning" in output) == (0, False), output
    described = uwb.load_results("out").at(30).config["resolved"]["detectors"]
    for name, kind in FIXED.items():
        expected = plain_settings(kind(power_db=30) if name == "told" else kind())
        assert expected.items() <= described[f"chip_{name}"]["pulse_detector"]["cleaner"].items()


@pytest.mark.usefixtures("rough_bounds")
def test_weights_that_never_met_an_impairment_are_named():
    with pytest.warns(UserWarning, match=r"impairments Wifi \(trained on HiddenUsers, Impulsive, Tone\)"):
        uwb.evaluate(
            replace(SIXTEEN, impairments=[uwb.Wifi()]), {"a": uwb.load_detector("chip_learned")}, 12, stop=budget(1)
        )
    with pytest.warns(UserWarning, match=r"impairments Tone \(trained on none\)"):
        uwb.evaluate(replace(SIXTEEN, impairments=[uwb.Tone()]), {"a": uwb.load_detector()}, 12, stop=budget(1))


@pytest.mark.pictures
@pytest.mark.slow
def test_the_residual_and_its_spectrum_are_shown(tmp_path):
    scenario = replace(SIXTEEN, impairments=[uwb.Tone(10, frequency_mhz=100)])
    inspection = uwb.inspect_llrs(scenario, looped(uwb.Notch()), 12, bits=600)
    (frequency, before), (_, after) = (
        line.get_data() for line in uwb.plot_llrs(inspection, "residual_spectrum").axes[0].lines
    )
    assert frequency[before.argmax()] == pytest.approx(0.2, abs=0.003)
    assert before.max() - 20 > after.max() > -12 > np.median(after) - 1
    uwb.write_inspection(inspection, tmp_path)
    assert {"views/residual", "views/residual_spectrum"} <= set(read_events(tmp_path).Tags()["images"])


@pytest.mark.slow
def test_the_learned_one_beats_the_robust_one_and_costs_little_in_quiet():
    learned = uwb.load_detector("chip_learned")
    mixed = uwb.evaluate(
        replace(SIXTEEN, impairments=TOGETHER),
        {"a": learned, "b": looped(uwb.Robust())},
        12,
        stop=budget(30_000),
        seed=50,
    )
    # The BER that rests on few bursts goes on top, where its interval stays linear.
    assert (mixed.ber("a") / mixed.ber("b")).high < 1 / 3
    quiet = uwb.evaluate(SIXTEEN, {"a": learned, "b": looped(None)}, 10, stop=budget(200_000), seed=50)
    assert (quiet.ber("a") / quiet.ber("b")).high < 1.3
