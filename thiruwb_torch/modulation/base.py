"""What a modulation is."""

from abc import ABC, abstractmethod

from torch import Tensor

from thiruwb_torch._support.description.parts import Part
from thiruwb_torch.coding.interleaved import InterleavedCode, SymbolCode
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.link.system import System


class Modulation(Part, ABC):
    """The base of modulations other than the paper's antipodal one, such as `Ppm`.

    A modulation turns a system's hopping pulses into an `Alphabet`, and is decoded in the loop as a code is. A detector
    then gives a log-likelihood for each value of a symbol, as [batch, users, values * symbols]. A subclass sets
    `order`, and defines the first five methods.

    Attributes:
        order: The number of values that a symbol can take.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> isinstance(uwb.Ppm(4), Modulation), uwb.Ppm(4).bits(10)
        (True, 20)
    """

    order: int

    @abstractmethod
    def check(self, system: System, has_fec: bool) -> None:
        """Raise an `InputError` if the modulation cannot work with this system, or with a channel code."""

    @abstractmethod
    def bits(self, symbols: int) -> int:
        """Return the number of bits that this many symbols carry."""

    @abstractmethod
    def code(self, symbols: int, outer: InterleavedCode | None) -> SymbolCode:
        """Return the mapping between the symbols' values and their bits, or the message of an `outer` code."""

    @abstractmethod
    def runs(self, system: System, taps: int) -> tuple[int, tuple[int, ...]]:
        """Return how many runs of pulses a symbol has, and the `pattern` of the `Alphabet`."""

    @abstractmethod
    def alphabet(self, system: System, taps: int, pulses: Pulses, delays: Tensor) -> Alphabet:
        """Return the pulses of every value, given the antipodal pulses and the delays [batch, users] in them."""

    def overhang(self, taps: int) -> int:
        """Return the most chips by which a pulse comes later than its hop, which a guard must allow for."""
        return 0
