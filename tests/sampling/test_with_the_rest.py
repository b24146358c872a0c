"""Antennas, pulses and continuous timing with every detector, and with the other features."""

from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import weights_from_elsewhere
from tests.helpers import budget, counts, seeded, standard_error, turbo
from thiruwb_torch.training import Recipe, train

SYSTEM = uwb.System(
    users=4, chips_per_frame=24, symbols=16, interferer_db=3, antennas=2, samples_per_chip=2, timing="continuous"
)
SCENARIO = uwb.Scenario(system=SYSTEM, channel=uwb.Ieee4a(3, taps=8), rake=uwb.Rake(4), pulse="rrc")
DETECTORS = {
    "sic": turbo,
    "exact": lambda: turbo("exact"),
    "gaussian": lambda: uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=10)),
    "hybrid": lambda: uwb.TurboDetector(uwb.Hybrid()),
    "chip_sic": lambda: uwb.TurboDetector(uwb.ChipCancellation(), 4, damping=0.3),
    "chip_layered": lambda: uwb.LayeredDetector(uwb.ChipCancellation(taps=6), 3),
    "lmmse": uwb.Lmmse,
    "decorrelator": uwb.Decorrelator,
    "mmse_pic": uwb.MmsePic,
    "ep": uwb.ExpectationPropagation,
    "optimal": uwb.Optimal,
    "amp": uwb.Amp,
    "learned": uwb.load_detector,
    "learned_amp": lambda: uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(6)),
    "oamp_net": lambda: uwb.load_detector("oamp_net"),
    "gepnet": lambda: uwb.load_detector("gepnet", detector=uwb.GepNet(2, width=32)),
    "k_best": uwb.KBest,
    "search": uwb.Search,
    "ml": uwb.EstimatedOptimum,
}


@weights_from_elsewhere
def test_every_detector_lies_between_the_rake_and_its_bound():
    crowded = replace(SCENARIO, system=replace(SYSTEM, frames_per_symbol=2, chips_per_frame=19, interferer_db=9))
    detectors = {"rake": uwb.MrcRake()} | {name: make() for name, make in DETECTORS.items()}
    results = uwb.evaluate(crowded, detectors, 8, stop=budget(3000))
    bound = results.ber("matched_filter").value
    assert bound < results.ber("single_user").value
    for name in DETECTORS:
        (row,) = results.curve(name)
        assert bound - 4 * standard_error(row) < row.ber < results.ber("rake").value / 1.5, name


def test_the_single_user_bound_is_a_lone_users_ber():
    lone = replace(SCENARIO, system=replace(SYSTEM, users=1, symbols=4))
    results = uwb.evaluate(lone, {"rake": uwb.MrcRake()}, 6, stop=budget(10_000))
    (row,), (bound,) = results.curve("rake"), results.curve("single_user")
    assert abs(row.ber - bound.ber) < 4 * (standard_error(row) + standard_error(bound))


def test_a_code_and_estimation_cost_and_gain_as_they_should():
    system = replace(SYSTEM, symbols=48, pilots=8)
    coded = replace(SCENARIO, system=system, fec=uwb.Convolutional(40), score="all", rake=uwb.Rake())
    ber = {
        estimation: uwb.evaluate(replace(coded, estimation=estimation), {"amp": uwb.Amp(3)}, 2, stop=budget(3000))
        for estimation in ("known", "pilots")
    }
    (known,), (bound,) = ber["known"].curve("amp"), ber["known"].curve("single_user")
    assert abs(known.ber - bound.ber) < 4 * (standard_error(known) + standard_error(bound))
    assert known.ber < ber["pilots"].ber("amp").value < 0.45


def test_a_sweep_resumes_and_refuses_another_receiver(tmp_path):
    def run(scenario, bits, folder=tmp_path):
        return uwb.evaluate(scenario, {"sic": turbo()}, 4, stop=budget(bits), output_dir=folder, block_packets=8)

    run(SCENARIO, 128)
    assert counts(run(SCENARIO, 512)) == counts(run(SCENARIO, 512, None))
    others = {
        "antennas": replace(SCENARIO, system=replace(SYSTEM, antennas=1)),
        "timing": replace(SCENARIO, system=replace(SYSTEM, timing="chip")),
        "roll_off": replace(SCENARIO, pulse=uwb.RootRaisedCosine(0.6)),
        "array_spacing": replace(SCENARIO, channel=uwb.Ieee4a(3, taps=8, array_spacing=0.5)),
    }
    for setting, other in others.items():
        with pytest.raises(uwb.InputError, match=setting):
            run(other, 512)


class AcrossAntennas(uwb.Detector):
    """A user's network on the samples of each antenna."""

    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.tensor([[1.0, 0.0], [0.0, -1.0]]))

    def forward(self, observation):
        received = observation.received(by_antenna=True)
        return uwb.MrcRake()(observation.with_received(self.mix.to(received) @ received))

    def needs(self, scenario):
        return uwb.Needs(view="chips")


def test_a_network_on_the_antennas_trains_and_is_inspected(tmp_path):
    recipe = Recipe(batch_bits=64, validation_batches=2, validate_every=25, views=False)
    optimizer = lambda parameters: torch.optim.Adam(parameters, lr=0.1)  # noqa: E731
    trained = train(
        SCENARIO, AcrossAntennas(), 8, tmp_path, recipe=recipe, optimizer=optimizer, trainer={"max_steps": 25}
    )
    assert trained.mix[1, 1] > 0
    inspection = uwb.inspect_llrs(SCENARIO, turbo(), 4, bits=300)
    assert inspection.split is not None
    uwb.write_inspection(inspection, tmp_path / "look")
    assert list(tmp_path.glob("look/**/events.*"))


def test_gradients_reach_a_pulse_of_ones_own():
    width = torch.tensor(0.8, requires_grad=True)
    scenario = replace(SCENARIO, pulse=lambda time: torch.exp(-((time / width) ** 2)))
    uwb.MrcRake()(uwb.simulate(scenario, 2, seeded()).observe(8)).llr.abs().sum().backward()
    assert width.grad.isfinite()
    assert width.grad != 0


class OwnLinks(uwb.System):
    def draw_link(self, channel, batch, generator):
        return super().draw_link(channel, batch, generator)


def test_what_does_not_work_is_refused_before_any_work():
    with pytest.raises(uwb.InputError, match="estimator=importance needs one antenna"):
        uwb.evaluate(SCENARIO, {"sic": turbo()}, 4, estimator="importance")
    with pytest.raises(uwb.InputError, match="position modulation needs the paper's receiver"):
        uwb.Scenario(system=uwb.System(antennas=2), modulation=uwb.Ppm())
    with pytest.raises(uwb.InputError, match=r"OwnLinks\.draw_link needs the paper's receiver"):
        uwb.Scenario(system=OwnLinks(antennas=2))
    with pytest.raises(uwb.InputError, match=r"chips_per_frame \(18\) above 18.*10 chips of the pulse's flanks"):
        replace(SCENARIO, system=replace(SYSTEM, chips_per_frame=18))


def test_state_evolution_is_not_drawn_over_another_receiver():
    system = uwb.System(users=8, frames_per_symbol=8, chips_per_frame=1, guard=False, interferer_db=0)
    cdma = uwb.Scenario(system=system, channel=uwb.FlatChannel(), rake=uwb.Rake())
    assert uwb.Amp(damping=0).predicted_ber(cdma, 8) is not None
    assert uwb.Amp(damping=0).predicted_ber(replace(cdma, system=replace(system, timing="continuous")), 8) is None
