"""Soft cancellation on the chips themselves."""

from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.signatures import Signatures
from thiruwb_torch.frontend.waveforms import Waveforms


class ChipCancellation(PulseDetector):
    """The paper's soft cancellation with a chip in place of a Rake sample, for `TurboDetector`. Not in the paper.

    With a what a bit puts on a chip, and m = tanh(λ₂/2) the soft bit that this chip is told:

        λ₁ = 2a·(r − Σ a·m) / (σ² + Σ a²·(1 − m²)),    over the other bits on that chip

    Chips have independent noise, which Rake samples have not, so it reaches the matched-filter bound under loads where
    `SoftCancellation` stalls. The cost is pulses × taps at any load. It ignores the Rake and uses all taps, or the
    first `taps`, with the rest counted as noise. Messages are [users, chips of a bit, batch, symbols].

    With a position modulation each value of a symbol has its own a, and λ₁ = (a·residual − a²/2)/variance for each.

    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> detector = uwb.TurboDetector(ChipCancellation(), iterations=4, damping=0.3)
    >>> bool((detector(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
    True
    """

    takes_alphabets = True

    def __init__(self, *, taps: int | None = None) -> None:
        super().__init__()
        self.taps = None if taps is None else require_integer("taps", taps)

    def front_end(self, observation: Observation) -> Chips:
        return observation.chips(self.taps)

    def forward(self, chips: Chips, prior: Tensor | None) -> Tensor:  # type: ignore[override]
        own = expected_chips(chips.signatures, prior)
        return chip_llr(chips, own, own.totals)

    def without_prior(self, chips: Chips) -> Tensor:  # type: ignore[override]
        return self(chips, None)


class Expected(NamedTuple):
    """What some bits are expected to put on their chips."""

    signatures: Signatures
    mean: Tensor | None  # per chip; None for zeros
    variance: Tensor
    totals: Tensor  # of both, on the time axis


def expected_chips(signatures: Signatures, prior: Tensor | None) -> Expected:
    if isinstance(signatures, Waveforms):
        return _expected_waveforms(signatures, prior)
    if prior is None:
        power = signatures.total(signatures.power)
        return Expected(signatures, None, signatures.power, torch.stack([0 * power, power]))
    # a·tanh(λ₂/2), in the fewest passes: these are the largest tensors in the toolkit.
    mean = torch.lerp(signatures.negated, signatures.amplitude, torch.sigmoid(prior))
    # Not fused, so that a bit that is certain leaves exactly 0, however strong it is.
    variance = signatures.power - mean * mean
    return Expected(signatures, mean, variance, torch.stack([signatures.total(mean), signatures.total(variance)]))


def _expected_waveforms(waveforms: Waveforms, prior: Tensor | None) -> Expected:
    amplitude, power = waveforms.by_value(waveforms.amplitude), waveforms.by_value(waveforms.power)
    if prior is None:
        mean, square = amplitude.mean(3), power.mean(3)
    else:
        prior = waveforms.by_value(prior)
        # The clamp keeps exp off its slow path for results that underflow.
        odds = (prior - prior.detach().amax(3, keepdim=True)).clamp_(min=-40).exp_()
        total = odds.sum(3)
        mean, square = (odds * amplitude).sum(3) / total, (odds * power).sum(3) / total
    variance = (square - mean * mean).clamp(min=0)
    return Expected(waveforms, mean, variance, torch.stack([waveforms.total(mean), waveforms.total(variance)]))


def chip_llr(chips: Chips, own: Expected, totals: Tensor) -> Tensor:
    """λ₁ of some bits, given the totals of all. A sum over the others is the sum over all, less the bit's own term."""
    signatures, scale = own.signatures, 0.5 / chips.own_gain
    residual = signatures.at(chips.samples - totals[0])
    # What the sums may be off by. It passes the noise only beside users that are far stronger, and not yet cancelled.
    precision = 16 * torch.finfo(totals.dtype).eps
    rounding = precision * (totals[1] + precision * chips.signatures.total_power).detach()
    disturbance = signatures.at((chips.noise_variance.maximum(rounding) + totals[1]) * scale)
    others = torch.addcmul(disturbance, own.variance, own.variance.new_full((), -1) * scale)
    residual = residual if own.mean is None else residual + own.mean
    if not isinstance(signatures, Waveforms):
        return signatures.amplitude * residual / others
    each, weight = signatures.by_value(signatures.amplitude), (0.5 / others)[:, :, :, None]
    return (each * torch.addcmul(residual[:, :, :, None] * weight, each, weight * (-0.5 * chips.own_gain))).flatten(3)
