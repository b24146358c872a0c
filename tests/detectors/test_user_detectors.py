"""An everyday detector gets the numbers of a plain loop in every tool, or is refused by name."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.detectors.user_detectors import REFUSED, WORKING
from tests.helpers import budget, seeded
from thiruwb_torch._support import sampling
from thiruwb_torch.comparison.cases import SEED
from thiruwb_torch.evaluation.block_sizes import default_block_packets
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.training import DetectorTraining, Recipe, train

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(never trained|no validation beat|weight_norm` is deprecated|far outside)"
)
PACKETS = 40
CASE = replace(uwb.suite()["near_far"], bits=PACKETS * 50)
SCENARIO = CASE.scenario
BLOCK = default_block_packets(Plan(SCENARIO), torch.device("cpu"))
RECIPE = Recipe(batch_bits=3000, validation_batches=1, views=False)


@pytest.fixture(autouse=True)
def a_small_suite(monkeypatch):
    monkeypatch.setattr("thiruwb_torch.comparison.run.suite", lambda: {CASE.name: CASE})
    monkeypatch.setattr("thiruwb_torch.comparison.trial.timed_with_rivals", lambda *_: (1.0, {"sic": 1.0}))


@torch.no_grad()
def margins(detector, generator, packets, snr_db):
    """User 0's last LLRs times its bits, on packets that nobody else has touched."""
    drawn = uwb.simulate(SCENARIO, packets, generator)
    return (detector.eval()(drawn.observe(snr_db)).llr * drawn.bits)[:, 0]


def errors(detector, snr_db):
    return int((margins(detector, sampling.stream(SEED, "packets", 0), BLOCK, snr_db)[:PACKETS] < 0).sum())


@pytest.fixture(scope="module")
def amp_errors():
    return [errors(uwb.Amp(3), 4), errors(uwb.Amp(3), 10)]


def trained(detector, folder):
    return train(SCENARIO, detector, 10, folder, recipe=RECIPE, trainer={"max_steps": 2})


@pytest.mark.slow
@pytest.mark.usefixtures("rough_bounds")
@pytest.mark.parametrize("name", WORKING)
def test_every_tool_agrees_with_a_plain_loop(name, amp_errors, tmp_path):
    torch.manual_seed(0)
    best = trained(WORKING[name](), tmp_path)
    # The plain loop gets a detector that no tool has copied.
    plain = WORKING[name]()
    plain.load_state_dict(best.state_dict())
    loaded = uwb.load_detector(tmp_path / "best.ckpt", detector=WORKING[name]())
    torch.testing.assert_close(loaded.state_dict(), best.state_dict())

    validation = margins(plain, sampling.stream(0, "validation", 0), 10, 10)
    loss = float(torch.nn.functional.softplus(-validation).mean())
    assert best.trained_on["validation"]["loss"] == pytest.approx(loss, rel=1e-3)

    detectors = {"best": best, "loaded": loaded, "amp": uwb.Amp(3)}
    results = uwb.evaluate(SCENARIO, detectors, [4, 10], stop=budget(CASE.bits), seed=SEED)
    plain_errors = [errors(plain, 4), errors(plain, 10)]
    for label, expected in (("best", plain_errors), ("loaded", plain_errors), ("amp", amp_errors)):
        counted = [row.errors for row in results.curve(label)]
        assert counted == pytest.approx(expected, abs=1)

    row = uwb.compare({"mine": loaded}).row(CASE.name, "mine")
    assert (row.errors, row.trusted) == (results.curve("loaded")[1].errors, True)

    inspected = uwb.inspect_llrs(SCENARIO, loaded, 10, bits=200).llr[-1]
    expected = margins(plain, sampling.stream(0, "inspection"), 4, 10).flatten()
    np.testing.assert_allclose(inspected, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_every_tool_refuses_by_name(name, tmp_path):
    make, words = REFUSED[name]
    packets = uwb.simulate(SCENARIO, 2, seeded())
    data = uwb.FixedData((packets.observe(10), packets.message))
    for tool in (
        lambda: uwb.evaluate(SCENARIO, {"mine": make()}, 10, output_dir=tmp_path / "sweep"),
        lambda: trained(make(), tmp_path / "training"),
        lambda: uwb.inspect_llrs(SCENARIO, make(), 10),
        lambda: uwb.evaluate_data(data, {"mine": make()}),
    ):
        with pytest.raises(uwb.InputError, match=re.escape(words)):
            tool()
    row = uwb.compare({"mine": make()}).row(CASE.name, "mine")
    assert (row.verdict, words in row.note) == ("refused", True)
    assert not list(tmp_path.iterdir())
    torch.testing.assert_close(packets.amplitude, uwb.simulate(SCENARIO, 2, seeded()).amplitude)


@pytest.mark.parametrize("name", ["replaces the noise variance", "scales the noise variance in place"])
def test_a_belief_about_the_noise_changes_no_decision_of_the_matched_filter(name):
    assert errors(WORKING[name](), 0) == errors(uwb.Amp(1), 0)


def test_a_lazy_network_runs_untrained_and_says_so():
    lazy = WORKING["lazy"]()
    with pytest.warns(UserWarning, match="never trained"):
        first, second = (uwb.evaluate(SCENARIO, {"a": lazy}, 10, stop=budget(500)) for _ in range(2))
    assert first.rows == second.rows
    assert lazy.layer.has_uninitialized_params()


@pytest.mark.parametrize("is_fixed", [False, True])
def test_lazy_layers_start_from_the_seed_of_the_training(is_fixed):
    packets = uwb.simulate(SCENARIO, 2, seeded())
    data = uwb.FixedData((packets.observe(10), packets.message))
    source, snr_db = (data, None) if is_fixed else (SCENARIO, 10)

    def start(seed):
        module = DetectorTraining(source, WORKING["lazy"](), snr_db, RECIPE, torch.optim.Adam, seed=seed)
        return module.detector.layer.weight.tolist()

    assert start(1) == start(1) != start(2)


def test_a_lazy_layer_of_buffers_that_is_never_called_is_named():
    detector = WORKING["believes"]()
    detector.unused = torch.nn.LazyBatchNorm1d(affine=False)
    with pytest.raises(uwb.InputError, match=r"never calls the lazy layer that holds unused\.running_mean"):
        uwb.evaluate(SCENARIO, {"mine": detector}, 10, stop=budget(500))
