"""What a detector on chips sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.frontend.signatures import Signatures, find_signatures, stays_in_its_frames
from thiruwb_torch.frontend.waveforms import find_waveforms
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses

# Computes a value once for all SNR points, given its key.
Remember = Callable[[Hashable, Callable[[], Any]], Any]


class ChipSource(ABC):
    """Where an observation's chips come from. A simulation makes them only if they are asked for."""

    @abstractmethod
    def read(self, collisions: Any, noise_variance: Tensor) -> tuple[Tensor, Tensor | None]:
        """The chips [batch, chips]; and the pulses' starts on them, if chips that no pulse covers were left out."""


@dataclass(frozen=True)
class Recorded(ChipSource):
    received: Tensor
    starts: Tensor | None = None

    def read(self, collisions: Any, noise_variance: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.starts is not None:
            return self.received, self.starts
        # A recording may stop where the last fingers do, which is before the last taps.
        missing = int(collisions.pulses.starts().max()) + collisions.taps.shape[2] - self.received.shape[1]
        if missing > 0:
            raise InputError(f"received stops {missing} chips before the last pulse's last tap; pad it with zeros")
        return self.received, None


@dataclass(frozen=True)
class Chips:
    """On the time axis: samples = signatures.total(amplitude·bit) + noise."""

    samples: Tensor
    noise_variance: Tensor  # on the time axis too, with the power of any taps that the signatures leave out
    signatures: Signatures
    own_gain: Tensor | float = 1.0  # of a bit's own amplitude over that with which it interferes

    @property
    def shape(self) -> tuple[int, ...]:
        """Of per-chip tensors."""
        return tuple(self.signatures.amplitude.shape)

    def believing(self, noise: Tensor | float, interference: Tensor | float) -> "Chips":
        """Those of a detector that takes the noise variance and the other bits' amplitudes to be that much larger."""
        variance = self.noise_variance * (noise / interference**2)
        return replace(self, samples=self.samples / interference, noise_variance=variance, own_gain=1 / interference)


def observe_chips(
    received: Tensor,
    starts: Tensor | None,
    pulses: Pulses,
    taps: Tensor,
    noise_variance: Tensor,
    used_taps: int | None,
    remember: Remember,
) -> Chips:
    length, kept = received.shape[1], min(used_taps or taps.shape[2], taps.shape[2])

    def describe_link() -> tuple[Signatures, Tensor | None]:
        at = pulses.starts() if starts is None else starts
        if isinstance(pulses, Alphabet):
            signatures: Signatures = find_waveforms(pulses, at, taps[..., :kept], length)
        else:
            may_be_dense = starts is None and stays_in_its_frames(pulses, taps.shape[2])
            signatures = find_signatures(pulses, at, taps[..., :kept], length, may_be_dense)
        if kept == taps.shape[2]:
            return signatures, None
        rest = taps[..., kept:]
        if pulses.carrier is not None:
            # A turning pulse shares its power evenly between the two dimensions.
            rest = rest.abs() * (1 + 1j) / 2**0.5
        rest = rest.real**2 + 1j * rest.imag**2 if rest.is_complex() else rest**2
        return signatures, signatures.on_axis(spread(pulses.mean_power, at + kept, rest, length))

    signatures, ignored = remember(("signatures", kept), describe_link)
    variance = signatures.on_axis(noise_variance[:, None].expand(-1, signatures.length))
    return Chips(signatures.on_axis(received), variance if ignored is None else variance + ignored, signatures)
