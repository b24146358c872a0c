"""The flat channel of MIMO detection."""

import math

import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_flag
from thiruwb_torch.channels.base import Channel, is_own
from thiruwb_torch.shapes import Taps


class Rayleigh(Channel):
    """Flat Rayleigh fading: one complex Gaussian tap of mean energy 1, [batch, users, 1].

    Args:
        qpsk: Make each two users the two bits of one QPSK stream, with the gains h and
            j·h.

    Examples:
        >>> taps = Rayleigh(qpsk=True).draw(1, 2, torch.Generator().manual_seed(0))
        >>> torch.equal(taps[:, 1], 1j * taps[:, 0])
        True
    """

    taps = 1

    def __init__(self, *, qpsk: bool = False) -> None:
        self.qpsk = require_flag("qpsk", qpsk)

    @property
    def name(self) -> str:
        return "Rayleigh fading, QPSK" if self.qpsk else "Rayleigh fading"

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        streams = math.ceil(users / 2) if self.qpsk else users
        parts = sampling.normal(generator, batch, streams, 1, 2)
        gains = torch.view_as_complex(parts) / math.sqrt(2)
        if not self.qpsk:
            return gains
        return torch.stack([gains, 1j * gains], 2).flatten(1, 2)[:, :users]

    def _draw_a_set(self, draws: int, generator: torch.Generator) -> torch.Tensor:
        if self.qpsk:
            raise InputError(
                "a fixed set deals its draws one by one, and would lose QPSK's pairs "
                "of h and j·h; set channel.draws=null, or channel.qpsk=false"
            )
        return super()._draw_a_set(draws, generator)

    def _treats_alike(self, users: int) -> bool:
        return not is_own(self)
