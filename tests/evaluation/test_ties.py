"""An LLR of 0 is a coin toss wherever errors are counted."""

import itertools
import json
import math

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import ignored
from tests.helpers import SIGMAS, budget, flat_scenario, seeded, turbo
from thiruwb_torch.training import DetectorTraining, Recipe

# A third of the pulses collide, half of those cancel, and half of these are guessed wrong.
TIED, TIED_BER = flat_scenario(users=2, frames_per_symbol=1, chips_per_frame=4), 1 / 12
BITS = 40_000
TOLERANCE = SIGMAS * math.sqrt(TIED_BER / BITS)


def test_in_a_sweep():
    detectors = {"rake": uwb.MrcRake(), "optimal": uwb.Optimal(), "exact": turbo("exact")}
    results = uwb.evaluate(TIED, detectors, [20, 40, 100], stop=budget(BITS))
    assert [row.ber for row in results.rows if row.bits] == pytest.approx([TIED_BER] * 12, abs=TOLERANCE)


@pytest.mark.parametrize(("detector", "rounding"), [(uwb.Optimal(), 1e-9), (turbo("exact"), 0)])
def test_in_an_inspection(detector, rounding):
    inspection = uwb.inspect_llrs(TIED, detector, 20, bits=BITS)
    assert (abs(inspection.llr) <= rounding).mean() > TIED_BER
    assert inspection.summary()["ber"][-1] == pytest.approx(TIED_BER, abs=TOLERANCE)


def test_in_training():
    module = DetectorTraining(TIED, turbo("exact", learn=True), 20, Recipe(batch_bits=2 * BITS), torch.optim.SGD)
    assert module._step("validation", 0)[1].item() == pytest.approx(TIED_BER, abs=TOLERANCE)


@ignored("the link does not fit the capture")
def test_in_a_capture_whose_bits_are_not_random(run_command, tmp_path):
    link = uwb.System(users=2, symbols=7, powers_db=[0, 0]).draw_link(uwb.FlatChannel(), 1, seeded())
    link.taps[0, 1] = 0
    bits = torch.ones(1, 2, 7)
    uwb.save_capture(tmp_path / "a.npz", link.transmit(bits), link, noise_variance=1e-3, bits=bits)
    assert run_command("detect", "capture=a.npz", "output_dir=out")[0] == 0
    found = json.loads((tmp_path / "out/summary.json").read_text())["detectors"]["sic"]
    assert found.pop("ber_low") < 0.25 < found.pop("ber_high")
    assert found == {"bits": 14, "ties": 7, "errors": 3.5, "ber": 0.25, "errors_by_user": [0, 3.5]}


@pytest.mark.parametrize(
    ("users", "frames", "chips", "taps", "interferer_db"),
    list(itertools.product([2, 3], [1, 2], [1, 3], [(1.0,), (1.0, 1.0), (1.0, -0.5)], [0, 6.0206])),
)
def test_nothing_beats_optimal(users, frames, chips, taps, interferer_db):
    timing = {"frames_per_symbol": frames, "chips_per_frame": chips + len(taps)}
    scenario = uwb.Scenario(
        system=uwb.System(users=users, symbols=10, interferer_db=interferer_db, **timing),
        channel=uwb.ChannelSet(torch.tensor([taps]), allow_repeats=True),
        rake=uwb.Rake(1 if frames == 2 else None),
        score="all" if chips == 3 else "first",
    )
    rivals = {"rake": uwb.MrcRake(), "lmmse": uwb.Lmmse(), "sic": turbo("sic", 3), "exact": turbo("exact", 3)}
    points = [3, 20, 60]
    results = uwb.evaluate(scenario, {"optimal": uwb.Optimal(), **rivals}, points, stop=budget(6000))
    for label, snr_db in itertools.product(rivals, points):
        excess = results.ber("optimal", snr_db) - results.ber(label, snr_db)
        # A margin is 2.04 standard errors. The last term allows for differences of a few errors, where that is rough.
        assert excess.value <= SIGMAS * excess.margin / 2.04 + 3 / 6000, (label, snr_db)
