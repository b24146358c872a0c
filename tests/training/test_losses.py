"""The shipped losses, and a user's own."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import read_csv, seeded, small_scenario
from tests.training.small_runs import RECIPE, fit
from thiruwb_torch.training import BlockError, CrossEntropy, Recipe


def test_the_shipped_losses_are_what_they_say():
    llr, bits = 2 * torch.randn(3, 4, 2, 5, generator=seeded()), torch.randn(4, 2, 5, generator=seeded(1)).sign()
    each = [torch.nn.functional.binary_cross_entropy_with_logits(one, (bits > 0).float()) for one in llr]
    assert_close(CrossEntropy([1, 0, 3])(llr, bits), (each[0] + 3 * each[2]) / 4)
    assert_close(CrossEntropy("all", log=True)(llr, bits), torch.log(torch.stack(each) + 1e-3).mean())
    assert_close(BlockError()(llr, bits), (1 - torch.sigmoid(llr[-1] * bits).prod(-1)).mean())
    confident = llr + 2.5 * bits
    assert_close(BlockError("all", 1e-3)(confident, bits), (confident * bits < 0).any(-1).float().mean())
    with pytest.raises(uwb.InputError, match="2 weights for 3 iterations"):
        CrossEntropy([1, 1])(llr, bits)
    for wrong in ("blocks", [0, 0], [-1], CrossEntropy, None):
        with pytest.raises(uwb.InputError, match="loss"):
            Recipe(loss=wrong)


def test_the_block_loss_trains_a_coded_link(tmp_path):
    scenario = replace(small_scenario(users=8, symbols=24, score="all"), fec=uwb.Convolutional(24))
    fit(tmp_path, 12, scenario=(scenario, 2), recipe=replace(RECIPE, loss="block", batch_bits=4000, validate_every=12))
    first, *_, last = read_csv(tmp_path / "metrics.csv")
    assert float(last["validation/loss"]) < float(first["validation/loss"]) < 1


def test_any_function_is_a_loss(tmp_path):
    def shrink(llr, bits):
        assert (llr.shape[0], llr.shape[2], llr.shape[1:] == bits.shape) == (3, 1, True)
        return llr[-1].square().mean()

    best = fit(tmp_path, 8, scenario=small_scenario(), recipe=replace(RECIPE, loss=shrink, calibration=0))
    assert best.learned_values()["scale"][-1] < 0.6
    for wrong in (lambda llr, bits: llr, lambda llr, bits: 1.0, lambda llr, bits: bits.mean()):
        with pytest.raises(uwb.InputError, match="loss must return one number"):
            fit(tmp_path / "wrong", recipe=replace(RECIPE, loss=wrong))
