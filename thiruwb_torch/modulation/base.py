"""What a modulation is."""

from abc import ABC, abstractmethod

from torch import Tensor

from thiruwb_torch._support.description.parts import Part
from thiruwb_torch.coding.interleaved import InterleavedCode, SymbolCode
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.link.system import System


class Modulation(Part, ABC):
    """It turns a system's hopping pulses into symbols of `order` values, and is decoded in the loop as a code is."""

    order: int

    @abstractmethod
    def check(self, system: System, has_fec: bool) -> None:
        """Refuse what it cannot work with."""

    @abstractmethod
    def bits(self, symbols: int) -> int:
        """How many that many symbols carry."""

    @abstractmethod
    def code(self, symbols: int, outer: InterleavedCode | None) -> SymbolCode:
        """Between those bits, or the message of an outer code, and the symbols' values."""

    @abstractmethod
    def runs(self, system: System, taps: int) -> tuple[int, tuple[int, ...]]:
        """The number and the pattern of a symbol's runs of pulses."""

    @abstractmethod
    def alphabet(self, system: System, taps: int, pulses: Pulses, delays: Tensor) -> Alphabet:
        """From the pulses that antipodal symbols would have, and the delays [batch, users] in their offsets."""

    def overhang(self, taps: int) -> int:
        """The most chips by which a pulse comes later than its hop, which a guard must allow for."""
        return 0
