"""The view of the chips: what was received, and what each bit puts on each chip."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.signatures import (
    Signatures,
    find_signatures,
    stays_in_its_frames,
)
from thiruwb_torch.frontend.sources import CutAxis, Recorded
from thiruwb_torch.frontend.waveforms import find_waveforms
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses


class Expected(NamedTuple):
    """What the bits are expected to put on the chips, from `chips.expected(prior)`.

    Below, a is a bit's amplitude on a chip, and m is its soft bit.

    Attributes:
        mean: Each bit's a·m on each of its chips,
            [users, chips of a bit, batch, symbols].
        variance: Each bit's a²·(1 − m²), in the same shape.
        total_mean: The sum of all bits' means, on the time axis [batch, chips, parts].
        total_variance: The sum of their variances, rounded up so that it is never below
            a bit's own.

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
    """The received chips with each bit's signature, from `observation.chips()`.

    The model is samples = total(a·b) + noise, where a is a bit's `amplitude`.

    Values on the time axis are [batch, chips, parts], in time order. `parts` is 1 for
    real taps, and 2 for the real and imaginary parts of complex ones.

    Values for each bit and chip are [users, chips of a bit, batch, symbols]. A bit's
    chips are those that it reaches, and perhaps some more on which its amplitude is 0.

    Attributes:
        samples: What was received, on the time axis.
        noise_variance: σ², plus the power of any taps that the signatures leave out, on
            the time axis.
        gaussian_variance: σ² alone, [batch, 1, 1].
        sampling: The layout of the time axis, if it has several samples of each chip.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> chips = packets.observe(snr_db=120).chips()
        >>> chips.samples.shape, chips.amplitude.shape
        (torch.Size([2, 250039, 1]), torch.Size([5, 200, 2, 200]))
        >>> signal = chips.total(chips.amplitude * uwb.per_bit(packets.bits))
        >>> torch.allclose(signal, chips.samples, atol=1e-4)
        True
    """

    samples: Tensor
    noise_variance: Tensor
    gaussian_variance: Tensor
    _signatures: Signatures
    # A bit's own amplitude over the amplitude with which it interferes. None is 1.
    _own_gain: Tensor | float | None = None
    # A prior, and what `expected` gave for it.
    _known: tuple[Tensor | None, Expected] | None = None
    # torch 2.11 cannot trace a default that is an instance.
    sampling: Sampling = field(default_factory=lambda: CHIP_RATE)

    @property
    def amplitude(self) -> Tensor:
        """What each bit puts on each of its chips if it is +1.

        Under a modulation, each value of a symbol has its own amplitudes.
        """
        return self._signatures.amplitude

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `amplitude`, and so of a pulse detector's priors and LLRs."""
        return tuple(self.amplitude.shape)

    def total(self, values: Tensor) -> Tensor:
        """Return the sum of all bits' values on each chip of the time axis."""
        return self._signatures.total(values)

    def at(self, values: Tensor) -> Tensor:
        """Return for each bit the values that the time axis has on its chips.

        The result's axis of users may broadcast.
        """
        return self._signatures.at(values)

    def expected(self, prior: Tensor | None) -> Expected:
        """Return the means and variances on the chips that follow from the bits' LLRs.

        The prior has an LLR for each of a bit's chips. None is zeros.
        """
        if self._known is not None:
            known_prior, known = self._known
            if known_prior is prior:
                return known
        mean, variance = self._signatures.moments(prior)
        total_mean = self.total(mean)
        total_variance = _rounded_up(self.total(variance))
        return Expected(mean, variance, total_mean, total_variance)

    def llr(self, residual: Tensor, variance: Tensor) -> Tensor:
        """Return 2a·residual/variance, the LLR that each chip gives its bit.

        The residual is what remains once the other bits have been subtracted. Under a
        modulation the result is (a·residual − a²/2)/variance, for each of the values.
        """
        return self._signatures.llr(residual, variance, self._own_gain)

    def believing(self, noise: Tensor | float, interference: Tensor | float) -> "Chips":
        """Return these chips as a detector may assume them to be.

        Args:
            noise: A factor on the noise variance.
            interference: A factor on the amplitudes of the other bits.
        """
        # Dividing the whole model by `interference` leaves the signatures as they are.
        factor = noise / interference**2
        own_gain = 1.0 if self._own_gain is None else self._own_gain
        return replace(
            self,
            samples=self.samples / interference,
            noise_variance=self.noise_variance * factor,
            gaussian_variance=self.gaussian_variance * factor,
            _own_gain=own_gain / interference,
        )

    def of_users(self, users: slice) -> "Chips":
        """Return these chips with the signatures of some users alone."""
        return replace(self, _signatures=self._signatures.of_users(users), _known=None)

    def cancelling(
        self, others: list[Expected], own: tuple[Tensor | None, Expected] | None = None
    ) -> "Chips":
        """Return these chips after soft cancellation of other users.

        Their means are subtracted, and their variances are added to the noise.

        Args:
            others: What groups of other users are expected to put on the chips.
            own: A prior of these chips' own users, and what `expected` gave for it,
                which is then not found again.
        """
        samples = self.samples
        variance = self.noise_variance
        for group in others:
            samples = samples - group.total_mean
            variance = variance + group.total_variance
        return replace(self, samples=samples, noise_variance=variance, _known=own)


class _Shared(NamedTuple):
    """The part of the chips that does not depend on the noise, which all SNRs share."""

    signatures: Signatures
    left_out_power: Tensor | None  # of the taps that the signatures leave out
    least_variance: Tensor  # what rounding may leave on a chip after cancellation
    without_priors: Expected


def observe_chips(
    recorded: Recorded, collisions: Collisions, noise_variance: Tensor, taps: int | None
) -> Chips:
    """Return the view of these chips, with signatures of the first taps or of all."""
    tap_count = collisions.taps.shape[2]
    kept_taps = min(taps or tap_count, tap_count)
    chip_count = recorded.received.shape[1]
    shared = collisions.once(_shared_signatures, recorded.cut, kept_taps, chip_count)

    gaussian_variance = noise_variance[:, None, None]
    variance = gaussian_variance.maximum(shared.least_variance)
    if shared.left_out_power is not None:
        variance = variance + shared.left_out_power
    return Chips(
        samples=_in_parts(recorded.received),
        noise_variance=variance,
        gaussian_variance=gaussian_variance,
        _signatures=shared.signatures,
        _known=(None, shared.without_priors),
        sampling=collisions.pulses.sampling,
    )


def _shared_signatures(
    collisions: Collisions, cut: CutAxis | None, kept_taps: int, chip_count: int
) -> _Shared:
    """Return the signatures of the first taps, and all that follows from them alone."""
    pulses = collisions.pulses
    tap_count = collisions.taps.shape[2]
    taps = collisions.taps[..., :kept_taps]
    starts = pulses.starts() if cut is None else cut.starts
    signatures: Signatures
    if isinstance(pulses, Alphabet):
        signatures = find_waveforms(pulses, starts, taps, chip_count)
    else:
        may_be_dense = cut is None and stays_in_its_frames(pulses, tap_count)
        signatures = find_signatures(pulses, starts, taps, chip_count, may_be_dense)

    mean, variance, total_mean, total_variance, most_power = signatures.without_priors()
    without_priors = Expected(mean, variance, total_mean, _rounded_up(total_variance))
    least_variance = _precision(variance) ** 2 * most_power

    left_out_power = None
    if kept_taps < tap_count:
        left_out = collisions.taps[..., kept_taps:]
        left_out_power = _power_of(left_out, pulses, starts + kept_taps, chip_count)
    return _Shared(signatures, left_out_power, least_variance, without_priors)


def _power_of(taps: Tensor, pulses: Pulses, starts: Tensor, chip_count: int) -> Tensor:
    """Return the mean power that the pulses put on the time axis through these taps."""
    if pulses.carrier is not None:
        # A pulse whose carrier phase turns shares its power evenly between the parts.
        taps = taps.abs() * (1 + 1j) / 2**0.5
    # Each part of a complex tap has a power of its own.
    power = taps.real**2 + 1j * taps.imag**2 if taps.is_complex() else taps**2
    return _in_parts(spread(pulses.mean_power, starts, power, chip_count))


def _in_parts(chips: Tensor) -> Tensor:
    """Return real or complex chips [batch, chips] as real [batch, chips, parts]."""
    if chips.is_complex():
        return torch.view_as_real(chips.resolve_conj())
    return chips[..., None]


def _rounded_up(total: Tensor) -> Tensor:
    """Return a sum of variances, raised so that it is not below any of its terms."""
    return total * (1 + _precision(total))


def _precision(values: Tensor) -> float:
    """Return the share by which a sum of such values may be off."""
    return 16 * torch.finfo(values.dtype).eps
