"""The suite checks the shapes that the public API annotates."""

import pytest
import torch

import thiruwb_torch as uwb
from tests.shapes import checked
from thiruwb_torch.shapes import PerBit


def test_shapes_are_enforced():
    def transposed(bits: PerBit) -> PerBit:
        return bits.mT

    with pytest.raises(AssertionError, match=r"return is \[1, 3, 2\]"):
        checked(transposed)(torch.ones(1, 2, 3))
    with pytest.raises(AssertionError, match="llr_by_iteration"):
        uwb.Detection(torch.ones(2, 3))
