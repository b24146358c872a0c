"""A CUDA device against the CPU. This file also runs with --noconftest."""

import pytest

from tests.devices.against_cpu.checks import CHECKS


@pytest.mark.cuda
@pytest.mark.parametrize("name", CHECKS)
def test_cuda_agrees_with_the_cpu(name):
    CHECKS[name]("cuda")
