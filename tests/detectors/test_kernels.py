import itertools
import math

import pytest
import torch

from tests.helpers import seeded
from thiruwb_torch._kernels import hypotheses


def summed_over_signs(samples, amplitude, variance, gains):
    signs = torch.tensor(list(itertools.product((1, -1), repeat=len(gains))), dtype=gains.dtype)
    plus, minus = (-((samples - own - signs @ gains) ** 2) / (2 * variance) for own in (amplitude, -amplitude))
    return plus.logsumexp(0) - minus.logsumexp(0)


def marginalised(samples, amplitude, variance, gains, priors):
    unit, levels = hypotheses.unit_of(variance), hypotheses.levels(gains, priors is not None)
    return hypotheses.marginalise(hypotheses.residuals(samples, amplitude, unit), unit, levels, priors)


@pytest.mark.parametrize("has_priors", [False, True])
@pytest.mark.parametrize("variance", [1e-6, 0.3, 1e3])
@pytest.mark.parametrize("colliders", [1, 2, 5])
def test_llrs_and_gradients_are_those_of_the_plain_sum(colliders, variance, has_priors):
    # Rounded, so that levels tie, cancel, and meet the samples exactly.
    values = torch.randn(2 + colliders, 300, generator=seeded(), dtype=torch.float64).mul(2).round().requires_grad_()
    given = (values[0], values[1], torch.full((300,), variance, dtype=torch.float64), values[2:])
    found = marginalised(*given, torch.zeros_like(values[2:]) if has_priors else None)
    expected = summed_over_signs(*given)
    torch.testing.assert_close(found, expected)
    slopes = [torch.autograd.grad(llr.sum(), values)[0] * variance for llr in (found, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("variance", [0.02, 0.3, 1e3])
@pytest.mark.parametrize("colliders", [1, 5])
def test_the_compiled_sum_loses_no_more_than_single_precision(colliders, variance):
    values = torch.randn(2 + colliders, 3000, generator=seeded()) * hypotheses.unit_of(torch.tensor(variance))
    found = hypotheses.unrolled_llr(values[0], values[1], values[2:], None)
    expected = summed_over_signs(values[0].double(), values[1].double(), 1 / (2 * math.log(2)), values[2:].double())
    # Squared residuals round in proportion to their size.
    assert ((found - expected).abs() < 3e-6 + 3e-7 * values.abs().sum(0) ** 2).all()
