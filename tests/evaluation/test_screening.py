"""A sweep that detects only the doubtful symbols must count what one that detects them all does."""

import dataclasses
import math

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import (
    PULSE_DETECTORS,
    budget,
    counts,
    flat_scenario,
    random_channel,
    seeded,
    small_scenario,
    traced_graphs,
    turbo,
)
from thiruwb_torch._kernels.indexing import LANES, padded
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.routes import EverySymbol
from thiruwb_torch.evaluation.sweep_checks import checked_sweep
from thiruwb_torch.simulation.draw import draw_seeds, expand_seeds
from thiruwb_torch.simulation.packets import packets_from
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.sweeps.routing import choose_route
from thiruwb_torch.sweeps.screening import bounds as screening, route as doubtful

CPU = torch.device("cpu")
DETECTORS = {
    "rake": uwb.MrcRake(),
    **{name: turbo(name, 3) for name in PULSE_DETECTORS},
    "damped": turbo("sic", 4, damping=0.6),
    "one iteration": turbo("exact", 1),
    "sic as printed": uwb.TurboDetector(uwb.SoftCancellation(as_printed=True)),
    "gaussian as printed": uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=3, as_printed=True)),
}
SIGNATURES = {"hops": [[0, 3], [1, 2], [1, 4]], "signatures": [[0.6, -0.8], [1.0, 0.0], [-0.28, 0.96]]}
SCENARIOS = {
    "small": small_scenario(),
    "the paper's": uwb.Scenario(system=uwb.System(symbols=20), channel=uwb.Ieee3a().fixed(9)),
    "strongest fingers": uwb.Scenario(system=uwb.System(users=3, symbols=20), rake=uwb.Rake(2, "strongest")),
    "complex taps": small_scenario(complex_taps=True),
    "wrong taps": small_scenario(estimation_error_db=-5),
    "one user": small_scenario(users=1),
    "two users": small_scenario(users=2, interferer_db=20),
    "one frame": small_scenario(frames_per_symbol=1),
    "one symbol": small_scenario(symbols=1),
    "one finger": dataclasses.replace(small_scenario(), rake=uwb.Rake(1)),
    "short code": small_scenario(code="short"),
    "uneven code": small_scenario(code=SIGNATURES),
    "nine users": small_scenario(users=9, chips_per_frame=30),
    "heavy load": small_scenario(users=6, chips_per_frame=5),
    "equal hops": small_scenario(code={"hops": [[0, 1]] * 3, "polarity": [[1, -1], [1, 1], [-1, 1]]}),
}


@pytest.fixture
def at_any_load(monkeypatch):
    monkeypatch.setattr(screening, "pays", lambda *_: True)


def runner_for(scenario, detectors, snr_db=5, estimator="counting", packets=100):
    sweep = checked_sweep(scenario, detectors, snr_db, device=CPU, estimator=estimator, block_packets=packets)
    return BlockRunner(choose_route(sweep))


def can_screen(scenario, detector, **options):
    sweep = runner_for(scenario, {"one": detector}, **options).sweep
    return screening.can_screen(sweep, sweep.detectors["one"])


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_packet_has_the_errors_of_detecting_all_symbols(name, at_any_load):
    screened = runner_for(SCENARIOS[name], DETECTORS, [-5, 6, 20])
    assert all(screening.can_screen(screened.sweep, detector) for detector in DETECTORS.values())
    found = screened(0, screened.sweep.points)
    assert isinstance(screened.route, doubtful.Screened)
    expected = BlockRunner(EverySymbol(screened.sweep))(0, screened.sweep.points)
    assert all(expected[label, -5].any() for label in DETECTORS)
    assert [point for point in expected if not (found[point] == expected[point]).all()] == []


@pytest.mark.parametrize("name", ["small", "wrong taps", "uneven code", "heavy load"])
@pytest.mark.parametrize("pulse_detector", PULSE_DETECTORS)
def test_no_priors_push_an_llr_below_its_bound(name, pulse_detector):
    scenario, detector, generator = SCENARIOS[name], turbo(pulse_detector), seeded(1)
    seeds, variance = draw_seeds(Plan(scenario), 100, generator), torch.full((1,), 0.2)
    first = screening.simulate_first_user(Plan(scenario), seeds)[1]
    energy = first.collisions.captured().expand(-1, -1, -1, 3).flatten()
    bound = 2 * screening.least_margin(screening.worst_case(detector, first), variance) / energy
    packets = packets_from(Plan(scenario), expand_seeds(Plan(scenario), seeds))
    seen, least = packets.as_told(variance.expand(100)), torch.full_like(bound, math.inf)
    for size in [0, *10 * [1], *100 * [100]]:
        llr = detector.pulse_detector(seen, size * torch.randn(seen.shape, generator=generator))
        least = least.minimum((llr[0].sum(0) * packets.bits[:, 0]).flatten())
    assert (least >= bound - 1e-4 * bound.abs() - 1e-4).all()
    # The bound is of use only if it is close: some symbols reach it.
    assert torch.isclose(least, bound, rtol=1e-2).any()


def test_picked_symbols_keep_their_samples():
    scenario = SCENARIOS["wrong taps"]
    seeds, places = draw_seeds(Plan(scenario), 7, seeded()), torch.tensor([20, 3, 3, 0, 11])
    draw, first = screening.simulate_first_user(Plan(scenario), seeds)
    whole = packets_from(Plan(scenario), expand_seeds(Plan(scenario), seeds))
    picked = doubtful.simulate_picked(draw, first.collisions._tables, places)
    for part in ("signal", "noise", "amplitude"):
        torch.testing.assert_close(getattr(first, part), getattr(whole, part)[:1])
        torch.testing.assert_close(getattr(picked, part)[:, :, 0], getattr(whole, part).flatten(2)[..., places])


@pytest.mark.parametrize("name", PULSE_DETECTORS)
def test_a_symbol_rounds_alike_whichever_others_are_picked(name):
    scenario, detector, generator = SCENARIOS["the paper's"], turbo(name), seeded()
    draw, first = screening.simulate_first_user(Plan(scenario), draw_seeds(Plan(scenario), 20, generator))

    def llrs(places):
        packets = doubtful.simulate_picked(draw, first.collisions._tables, places)
        return detector.llr_of_first_user(packets.as_told(torch.full((1,), 0.3)))

    everything = llrs(padded(torch.arange(400), LANES))
    for count in (1, 37, 130):
        places = padded(torch.randperm(400, generator=generator)[:count], LANES)
        assert torch.equal(llrs(places), everything[..., places])


def test_a_point_counts_the_same_alone_and_among_others(at_any_load):
    scenario = flat_scenario(users=4, frames_per_symbol=3, chips_per_frame=3, symbols=20)
    detectors = {"sic": turbo(), "exact": turbo("exact"), "rake": uwb.MrcRake()}
    together = counts(uwb.evaluate(scenario, detectors, [0, 30, 120], stop=budget(4000)))
    for label, detector in detectors.items():
        alone = counts(uwb.evaluate(scenario, {label: detector}, 120, stop=budget(4000)))
        assert alone.items() <= together.items()


@pytest.mark.parametrize("frames", [2, 3, 5])
def test_a_tie_is_left_to_the_detector(frames):
    """On one chip the interferers often cancel user 0 and each other, and rounding then outweighs the noise."""
    timing = {"frames_per_symbol": frames, "chips_per_frame": 1, "guard": False}
    scenario, detector = flat_scenario(users=4, powers_db=[0, 0, 43, 43], **timing), uwb.MrcRake()
    first = screening.simulate_first_user(Plan(scenario), draw_seeds(Plan(scenario), 1000, seeded()))[1]
    is_tied = ((first.amplitude * first.signal).sum(1).abs() < 0.01).flatten()
    margin = screening.least_margin(screening.worst_case(detector, first), torch.full((1,), 1e-12))
    is_rounded = is_tied & (first.signal.abs().amax(1).flatten() > 10)
    assert is_rounded.sum() > 50
    assert (margin[is_rounded] < 0).all()


@pytest.mark.parametrize(("chips", "least", "most"), [(250, 0.01, 0.1), (50, 0, 0)])
def test_few_symbols_are_picked_out_or_none(chips, least, most, monkeypatch):
    picked, everyone = [], doubtful.simulate_picked
    monkeypatch.setattr(doubtful, "simulate_picked", lambda *given: picked.append(len(given[2])) or everyone(*given))
    runner = runner_for(uwb.Scenario(system=uwb.System(chips_per_frame=chips)), {"sic": turbo()}, 10)
    assert runner(0, runner.sweep.points)["sic", 10].any()
    assert least <= sum(picked) / (100 * 200) <= most


@pytest.mark.slow
def test_each_step_compiles_once_however_many_symbols_and_points_are_left(monkeypatch):
    """Two simulations, and for each detector its worst case, margin and errors. Two of them prepare something."""
    traced = traced_graphs(monkeypatch)
    scenario = small_scenario(chips_per_frame=40, symbols=10)
    detectors = {"sic": turbo(), "gaussian": turbo("threshold"), "rake": uwb.MrcRake()}
    snr_db = {"sic": [-5, 0], "gaussian": [0, 6], "rake": [0, 12]}

    def run(compile):
        return uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0.2, 20_000), block_packets=100, compile=compile)

    compiled = run(True)
    assert compiled.timing["compiled"]
    assert counts(compiled) == counts(run(False))
    assert len({row.bits for row in compiled.rows if row.bits}) > 2
    assert len(traced) == 2 + 3 * 3 + 2


def test_a_cancelled_block_detects_no_further_point(monkeypatch):
    runner, wrong_bits, calls = runner_for(uwb.Scenario(), {"sic": turbo()}, [0, 1, 2]), doubtful.wrong_bits, []

    def cancelling(*given):
        runner.cancelled.set()
        calls.append(given)
        return wrong_bits(*given)

    monkeypatch.setattr(doubtful, "wrong_bits", cancelling)
    assert runner(0, runner.sweep.points) is None
    assert len(calls) == 1


class Contrary(uwb.SoftCancellation):
    def forward(self, observation, prior):
        return -super().forward(observation, prior)


def hooked():
    detector = turbo()
    detector.pulse_detector.register_forward_hook(lambda module, given, llr: -llr)
    return detector


def patched():
    detector = turbo()
    detector.symbol_detector.forward = lambda pulse_llr, prior: -pulse_llr.sum(1, keepdim=True)
    return detector


@pytest.mark.parametrize("detector", [uwb.TurboDetector(Contrary()), hooked(), patched()])
def test_a_users_change_to_a_detector_is_not_passed_over(detector, at_any_load):
    results = uwb.evaluate(small_scenario(), {"sic": turbo(), "own": detector}, 15, stop=budget(600))
    assert results.ber("own", 15).value > 0.5 > results.ber("sic", 15).value


def test_nor_is_a_hook_on_all_modules(at_any_load):
    def contrary(module, given, llr):
        return -llr if isinstance(module, uwb.SoftCancellation) else None

    with torch.nn.modules.module.register_module_forward_hook(contrary):
        assert uwb.evaluate(small_scenario(), {"sic": turbo()}, 15, stop=budget(600)).ber("sic", 15).value > 0.5


@pytest.mark.parametrize(
    ("scenario", "detector", "estimator"),
    [
        (small_scenario(), turbo(learn=True), "counting"),
        (small_scenario(), turbo(tolerance=0.0), "counting"),
        (small_scenario(), uwb.TurboDetector(uwb.ChipCancellation()), "counting"),
        (small_scenario(), uwb.Lmmse(), "counting"),
        (small_scenario(), turbo(), "importance"),
        (small_scenario(score="all"), turbo(), "counting"),
        (small_scenario("delays"), turbo(), "counting"),
        (small_scenario(pilots=1), turbo(), "counting"),
        (dataclasses.replace(small_scenario(symbols=12), fec=uwb.Convolutional(12)), turbo(), "counting"),
        (uwb.Scenario(system=uwb.System(users=20), channel=random_channel(40)), turbo(), "counting"),
    ],
)
def test_where_the_bound_does_not_hold_or_symbols_touch_all_are_detected(scenario, detector, estimator):
    assert not can_screen(scenario, detector, estimator=estimator)
