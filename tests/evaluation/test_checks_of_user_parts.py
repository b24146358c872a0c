"""What users' classes return is checked, and a fault is laid at the door of the class that has it."""

import warnings
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import untrained_weights
from tests.helpers import budget, counts, small_link, small_scenario, turbo
from thiruwb_torch._kernels import counters
from thiruwb_torch.training import DetectorTraining, Recipe


class Faulty(uwb.Channel):
    taps = 4

    def __init__(self, fault):
        self.fault = fault

    def draw(self, batch, users, generator):
        return self.fault(torch.randn(batch, users, 4, generator=generator))


class Careless(uwb.Detector):
    def __init__(self, fault):
        super().__init__()
        self.fault, self.scale = fault, torch.nn.Parameter(torch.ones(()))

    def forward(self, observation):
        return self.fault(self.scale * uwb.MrcRake()(observation).llr_by_iteration)


USES = {
    "sweep": lambda scenario, detector: uwb.evaluate(scenario, {"a": detector}, 4, stop=budget(100)),
    "importance": lambda scenario, one: uwb.evaluate(scenario, {"a": one}, 4, stop=budget(9), estimator="importance"),
    "inspection": lambda scenario, detector: uwb.inspect_llrs(scenario, detector, 4, bits=100),
    "training": lambda *given: DetectorTraining(*given, 4, Recipe(batch_bits=99), torch.optim.SGD).validation_loss(),
}


@untrained_weights
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda taps: taps[:1], "must have shape"),
        (lambda taps: taps[:, :1], "must have shape"),
        (lambda taps: taps[..., :3], "taps=4"),
        (lambda taps: taps * torch.nan, "NaN"),
        (lambda taps: taps.numpy(), "must be a torch.Tensor"),
    ],
)
def test_a_channels_draws(fault, message, use):
    with pytest.raises(uwb.InputError, match=f"Faulty.draw returns .*{message}"):
        USES[use](replace(small_scenario(), channel=Faulty(fault)), turbo(learn=True))


def test_draws_in_double_precision_give_the_same_counts():
    found = [
        USES["sweep"](replace(small_scenario(), channel=Faulty(cast)), turbo())
        for cast in (torch.Tensor.float, torch.Tensor.double)
    ]
    assert counts(found[0]) == counts(found[1])


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "fault",
    [
        lambda llr: uwb.Detection(llr[:, :, :1]),
        lambda llr: uwb.Detection(llr[:, :1]),
        lambda llr: uwb.Detection(llr[..., :1]),
        lambda llr: llr,
    ],
)
def test_a_detectors_llrs(fault, use):
    with pytest.raises(uwb.InputError, match="Careless"):
        USES[use](small_scenario(score="all"), Careless(fault))


@untrained_weights
def test_user_0_alone_will_do_only_where_nobody_else_is_needed():
    first = Careless(lambda llr: uwb.Detection(llr[:, :, :1]))
    assert counts(USES["sweep"](small_scenario(), first)) == counts(USES["sweep"](small_scenario(), uwb.MrcRake()))
    link, _, received = small_link()
    for use in (
        lambda: USES["sweep"](replace(small_scenario(symbols=8, score="all"), fec=uwb.Convolutional(8)), first),
        lambda: USES["sweep"](replace(small_scenario(symbols=8, pilots=4), estimation="turbo"), first),
        lambda: uwb.SerialDetector(first, link, uwb.Rake(), 0.1).push(received),
    ):
        with pytest.raises(uwb.InputError, match="Careless must have shape"):
            use()


@untrained_weights
def test_an_own_loop_is_told_that_the_decoder_stays_outside():
    twice = Careless(lambda llr: uwb.Detection(torch.cat([llr, llr])))
    coded = replace(small_scenario(symbols=8), fec=uwb.Convolutional(8))
    with pytest.raises(uwb.InputError, match="Careless returned 2 iterations"):
        USES["sweep"](coded, twice)
    twice.iterations, twice.trained_on = 2, {}
    with pytest.warns(UserWarning, match="cannot enter the loop of Careless"):
        USES["sweep"](coded, twice)
    with warnings.catch_warnings(action="error"):
        USES["sweep"](replace(coded, decoder_in_loop=False), twice)


@pytest.mark.parametrize("use", ["sweep", "inspection", "training"])
def test_the_size_limit_counts_the_detector(use):
    long = uwb.Scenario(system=uwb.System(symbols=200_000))
    with pytest.raises(uwb.InputError, match="in ChipCancellation, past the limit"):
        USES[use](long, uwb.TurboDetector(uwb.ChipCancellation(), learn=True))


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("estimator", ["counting", "importance"])
def test_a_huge_block_is_drawn_only_as_far_as_the_budget_goes(estimator, monkeypatch, tmp_path):
    def run(bits, folder=None):
        options = {"estimator": estimator, "block_packets": 10**6, "output_dir": folder}
        return uwb.evaluate(small_scenario(), {"a": turbo()}, 4, stop=budget(bits), **options)

    monkeypatch.setattr("thiruwb_torch.evaluation.blocks.packets_per_generator", lambda *_: 10)
    drawn, draw_keys = [], counters.draw_keys
    monkeypatch.setattr(
        counters, "draw_keys", lambda generator, batch: drawn.append(batch) or draw_keys(generator, batch)
    )
    run(3, tmp_path)
    assert set(drawn) == {10} and len(drawn) <= 2  # noqa: PT018
    assert counts(run(100, tmp_path)) == counts(run(100))
