"""How a receiver's samples lie on its one time axis."""

from dataclasses import dataclass

from torch import Tensor

from thiruwb_torch._support.checks import require_integer

MAX_ANTENNAS = 256
MAX_SAMPLES_PER_CHIP = 64


@dataclass(frozen=True)
class Sampling:
    """How many samples a receiver takes of each chip, and where a response starts.

    All samples are interleaved on one axis. With M antennas and Q samples in a chip,
    sample q of chip c at antenna m is number (c·Q + q)·M + m. Received signals and
    taps are both laid out in this way.

    Args:
        antennas: M.
        samples_per_chip: Q, at each antenna.
        margin: The chips that a response has before its first arrival, and as many
            after its last tap, for the flanks of the pulse.

    Examples:
        >>> import torch
        >>> Sampling(antennas=2).by_antenna(torch.arange(6)).tolist()
        [[0, 2, 4], [1, 3, 5]]
    """

    antennas: int = 1
    samples_per_chip: int = 1
    margin: int = 0

    def __post_init__(self) -> None:
        ranges = {
            "antennas": (1, MAX_ANTENNAS),
            "samples_per_chip": (1, MAX_SAMPLES_PER_CHIP),
            "margin": (0, None),
        }
        for name, (low, high) in ranges.items():
            value = require_integer(name, getattr(self, name), low, high)
            object.__setattr__(self, name, value)

    @property
    def stride(self) -> int:
        """The samples of one chip, at all antennas together: M·Q."""
        return self.antennas * self.samples_per_chip

    @property
    def _is_shaped(self) -> bool:
        """Whether the taps have been through a pulse, which always takes a margin."""
        return self.margin > 0

    @property
    def _unit(self) -> str:
        """What messages call the values on the time axis."""
        return "chips" if self.stride == 1 else "samples"

    def by_antenna(self, samples: Tensor) -> Tensor:
        """Return interleaved samples […, time * antennas] as […, antennas, time]."""
        return samples.unflatten(-1, (-1, self.antennas)).mT

    def interleaved(self, samples: Tensor) -> Tensor:
        """Return samples […, antennas, time] as […, time * antennas]."""
        return samples.mT.flatten(-2)


# One antenna, and one sample of each chip, as in the paper.
CHIP_RATE = Sampling()
