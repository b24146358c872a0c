"""The view of the chips: what was received in time order, and what each bit puts on each chip."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.signatures import Signatures, find_signatures, stays_in_its_frames
from thiruwb_torch.frontend.sources import CutAxis, Recorded
from thiruwb_torch.frontend.waveforms import find_waveforms
from thiruwb_torch.link.alphabet import Alphabet


class Expected(NamedTuple):
    """What the bits are expected to put on the chips, from `chips.expected(prior)`.

    Attributes:
        mean: Each bit's a·m on each of its chips, [users, chips of a bit, batch, symbols].
        variance: Each bit's a²·(1 − m²), in the same shape.
        total_mean: The sum of all bits' means, on the time axis [batch, chips, parts].
        total_variance: The sum of their variances, rounded up so that it is never below a bit's own.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> packets.observe(snr_db=10).chips().expected(None).total_variance.shape
        torch.Size([2, 250039, 1])
    """

    mean: Tensor
    variance: Tensor
    total_mean: Tensor
    total_variance: Tensor


@dataclass(frozen=True, eq=False)
class Chips:
    """The received chips with each bit's signature, from `observation.chips()`: samples = total(a·b) + noise.

    Values on the time axis are [batch, chips, parts], in time order. `parts` is 1 for real taps, and 2 for the real and
    imaginary parts of complex ones. Values for each bit and chip are [users, chips of a bit, batch, symbols], where a
    bit's chips are those that it reaches, and perhaps some more on which its amplitude is 0.

    Attributes:
        samples: What was received, on the time axis.
        noise_variance: On the time axis too: σ², plus the power of any taps that the signatures leave out.
        gaussian_variance: σ² alone, [batch, 1, 1].

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> chips = packets.observe(snr_db=120).chips()
        >>> chips.samples.shape, chips.amplitude.shape
        (torch.Size([2, 250039, 1]), torch.Size([5, 200, 2, 200]))
        >>> torch.allclose(chips.total(chips.amplitude * uwb.per_bit(packets.bits)), chips.samples, atol=1e-4)
        True
    """

    samples: Tensor
    noise_variance: Tensor
    gaussian_variance: Tensor
    _signatures: Signatures
    _own_gain: Tensor | float | None = None  # of a bit's own amplitude over that with which it interferes
    _known: tuple[Tensor | None, Expected] | None = None  # a prior, and what `expected` gave for it

    @property
    def amplitude(self) -> Tensor:
        """What each bit puts on each of its chips if it is +1. Under a modulation, each value has its own."""
        return self._signatures.amplitude

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `amplitude`, and so of a pulse detector's priors and LLRs on chips."""
        return tuple(self.amplitude.shape)

    def total(self, values: Tensor) -> Tensor:
        """Return on the time axis the sum of the values that all bits have on each chip."""
        return self._signatures.total(values)

    def at(self, values: Tensor) -> Tensor:
        """Return for each bit the values that the time axis has on its chips. The axis of users may broadcast."""
        return self._signatures.at(values)

    def expected(self, prior: Tensor | None) -> Expected:
        """Return the means and variances that follow from the bits' LLRs, for each of their chips. None is zeros."""
        if self._known is not None and self._known[0] is prior:
            return self._known[1]
        mean, variance = self._signatures.moments(prior)
        return Expected(mean, variance, self.total(mean), self.total(variance) * (1 + _precision(variance)))

    def llr(self, residual: Tensor, variance: Tensor) -> Tensor:
        """Return 2a·residual/variance: what each chip says of its bit, if the other bits have been subtracted.

        Under a modulation it is (a·residual − a²/2)/variance, for each value of the symbol.
        """
        return self._signatures.llr(residual, variance, self._own_gain)

    def believing(self, noise: Tensor | float, interference: Tensor | float) -> "Chips":
        """Return these chips with the noise variance and the other bits scaled, as a detector may assume them."""
        factor = noise / interference**2
        return replace(
            self,
            samples=self.samples / interference,
            noise_variance=self.noise_variance * factor,
            gaussian_variance=self.gaussian_variance * factor,
            _own_gain=(1.0 if self._own_gain is None else self._own_gain) / interference,
        )

    def of_users(self, users: slice) -> "Chips":
        """Return these chips with the signatures of some users alone."""
        return replace(self, _signatures=self._signatures.of_users(users), _known=None)

    def cancelling(self, others: list[Expected], own: tuple[Tensor | None, Expected] | None = None) -> "Chips":
        """Return these chips with the means of other users subtracted, and their variances added to the noise.

        Args:
            others: What groups of other users are expected to put on the chips.
            own: A prior of these chips' own users, and what `expected` gave for it, which is then not found again.
        """
        samples, variance = self.samples, self.noise_variance
        for group in others:
            samples, variance = samples - group.total_mean, variance + group.total_variance
        return replace(self, samples=samples, noise_variance=variance, _known=own)


def observe_chips(recorded: Recorded, collisions: Collisions, noise_variance: Tensor, taps: int | None) -> Chips:
    received, length = recorded.received, collisions.taps.shape[2]
    signatures, ignored, floor, unknown = collisions.once(
        _signatures, recorded.cut, min(taps or length, length), received.shape[1]
    )
    gaussian = noise_variance[:, None, None]
    variance = gaussian.maximum(floor) if ignored is None else gaussian.maximum(floor) + ignored
    return Chips(_in_parts(received), variance, gaussian, signatures, _known=(None, unknown))


def _signatures(
    collisions: Collisions, cut: CutAxis | None, kept: int, length: int
) -> tuple[Signatures, Tensor | None, Tensor, Expected]:
    """Return the first taps' signatures, the others' power, what rounding may leave, and `expected(None)`."""
    pulses, taps, rest = collisions.pulses, collisions.taps[..., :kept], collisions.taps[..., kept:]
    starts = pulses.starts() if cut is None else cut.starts
    if isinstance(pulses, Alphabet):
        signatures: Signatures = find_waveforms(pulses, starts, taps, length)
    else:
        may_be_dense = cut is None and stays_in_its_frames(pulses, collisions.taps.shape[2])
        signatures = find_signatures(pulses, starts, taps, length, may_be_dense)
    mean, variance, total_mean, total_variance, most_power = signatures.without_priors()
    unknown = Expected(mean, variance, total_mean, total_variance * (1 + _precision(variance)))
    floor = _precision(variance) ** 2 * most_power
    if not rest.shape[2]:
        return signatures, None, floor, unknown
    if pulses.carrier is not None:
        # A turning pulse shares its power evenly between the two dimensions.
        rest = rest.abs() * (1 + 1j) / 2**0.5
    rest = rest.real**2 + 1j * rest.imag**2 if rest.is_complex() else rest**2
    return signatures, _in_parts(spread(pulses.mean_power, starts + kept, rest, length)), floor, unknown


def _in_parts(chips: Tensor) -> Tensor:
    return torch.view_as_real(chips.resolve_conj()) if chips.is_complex() else chips[..., None]


def _precision(values: Tensor) -> float:
    """Return the share by which a sum of such values may be off."""
    return 16 * torch.finfo(values.dtype).eps
