"""The view of the graph of bits: matched filters, and the correlations between bits."""

from dataclasses import dataclass

from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.frontend.band import Band
from thiruwb_torch.frontend.linear import (
    LinearModel,
    group_as_whole_packet,
    whole_packet_as_group,
)
from thiruwb_torch.frontend.windows import windows_of
from thiruwb_torch.shapes import PerBit

MAX_DENSE_BITS = 4096


@dataclass(frozen=True, eq=False)
class BitGraph(LinearModel):
    """The `LinearModel` of the bits over all taps, from `observation.bit_graph()`.

    G holds the correlations of the bits' signatures, and `matched` is all that the
    chips say of the bits. The products and `cost` take time and memory that are linear
    in the packet's length. So do `gram` and `solve`, unless symbols overlap in time.

    Attributes:
        matched: z, the output of each bit's matched filter.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> graph = packets.observe(snr_db=120).bit_graph()
        >>> torch.allclose(graph.matched, graph.multiply(packets.bits), atol=1e-4)
        True
        >>> graph.gram().shape
        torch.Size([2, 200, 5, 5])
    """

    matched: PerBit
    _band: Band

    @property
    def energy(self) -> PerBit:
        """The diagonal of G: the energy of each bit's signature."""
        return self._band.diagonal().expand_as(self.matched)

    @property
    def width(self) -> int:
        """The multiplications that `multiply` spends on each bit."""
        return self._band.entries.shape[3]

    def multiply(self, values: Tensor) -> PerBit:
        return self._band.times(self._band.entries, values.expand_as(self.matched))

    def multiply_squared(self, values: Tensor, *, diagonal: bool = True) -> PerBit:
        others = self._band.times(self._band.squared(), values.expand_as(self.matched))
        return others + self.energy**2 * values if diagonal else others

    def gram(self) -> Tensor:
        """Return G as [batch, groups, n, n], for groups of n bits.

        If symbols do not overlap in time, the users of each symbol period are a group,
        with zeros for a delayed user that sends nothing in it. Otherwise the whole
        packet is one, symbol after symbol, and more than 4,096 bits are refused.
        """
        _, users, symbols = self.matched.shape
        if self._symbols_separate:
            return self._band.of_each_slot(symbols)
        require_small_enough(users, symbols)
        return self._band.of_whole_packet(symbols)[:, None]

    def dense(self) -> Tensor:
        """Return `gram()`."""
        return self.gram()

    def to_groups(self, values: PerBit) -> Tensor:
        if self._symbols_separate:
            return self._band.by_slot(values)
        return whole_packet_as_group(values)

    def from_groups(self, values: Tensor) -> PerBit:
        if self._symbols_separate:
            return self._band.of_bits(values)
        return group_as_whole_packet(values, users=self.matched.shape[1])

    def windows(self) -> list[LinearModel]:
        if self._symbols_separate:
            return [self]
        return windows_of(self.matched, self._band)

    @property
    def _symbols_separate(self) -> bool:
        return self.width == self.matched.shape[1]


def require_small_enough(users: int, symbols: int) -> None:
    """Refuse a packet whose bits are too many for one dense matrix."""
    if users * symbols > MAX_DENSE_BITS:
        fitting_symbols = max(1, MAX_DENSE_BITS // users)
        raise InputError(
            f"a dense graph would couple {users * symbols:,} bits, past the limit of "
            f"{MAX_DENSE_BITS:,}; set system.symbols={fitting_symbols}, or "
            "system.guard=true and system.max_delay=0"
        )
