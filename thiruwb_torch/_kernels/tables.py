"""What one pulse puts on another's fingers depends only on the two users and a lag, so it is tabulated.

A table is [batch, user, other user, lag]. The lag is the start of the user's pulse less that of the other's, so
finger m meets the other user's tap m + lag. Lags are in chips, each of which may have `stride` samples.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import matmul, single_matmul, widest
from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._kernels.sampled_tables import term_tables

_ROWS = 32
# Up to this many terms, a sum in single precision stays within a few roundings.
_SHORT_SUM = 32
_Products = list[tuple[Tensor, Tensor]]


def gain_table(fingers: Tensor, taps: Tensor, lags: range, stride: int = 1) -> Tensor:
    """Σₘ Re(fingers[m]* · taps[m + lag])."""
    return _correlate(*_real_parts(fingers, taps, stride), lags)


def power_table(fingers: Tensor, taps: Tensor, lags: range, stride: int = 1) -> Tensor:
    """Σₘ Re(fingers[m]* · taps[m + lag])²."""
    if stride > 1:
        _, _, power = term_tables(*_real_parts(fingers, taps, stride), lags, None)
        return power
    products = [(parts[..., None] * parts[..., None, :]).flatten(-2) for parts in _real_parts(fingers, taps)]
    return _correlate(products[0], products[1], lags).clamp(min=0)


def overlap_table(
    fingers: Tensor, taps: Tensor, lags: range, threshold_db: float | None = None, stride: int = 1
) -> Tensor:
    """How many non-zero taps land on non-zero fingers; with a threshold, only the strong ones."""
    if threshold_db is None:
        return gain_table((fingers != 0).float(), (taps != 0).float(), lags, stride)
    if stride > 1:
        _, count, _ = term_tables(*_real_parts(fingers, taps, stride), lags, threshold_db)
        return count
    return _sums_over_fingers(fingers, taps, lags, threshold_db, lambda _, is_strong: [(is_strong, is_strong)])[0]


def split_tables(fingers: Tensor, taps: Tensor, lags: range, threshold_db: float, stride: int = 1) -> list[Tensor]:
    """The gain of the strong terms, and the power of the weak ones."""
    if stride > 1:
        gain, _, power = term_tables(*_real_parts(fingers, taps, stride), lags, threshold_db)
        return [gain, power]

    def products(term: Tensor, is_strong: Tensor) -> _Products:
        weak = torch.addcmul(term, term, is_strong, value=-1)
        return [(term, is_strong), (weak, weak)]

    return _sums_over_fingers(fingers, taps, lags, threshold_db, products)


def _sums_over_fingers(
    fingers: Tensor, taps: Tensor, lags: range, threshold_db: float, products: Callable[[Tensor, Tensor], _Products]
) -> list[Tensor]:
    """Tables of the sums of `products`, which is given one finger's terms and 1 where they are strong."""
    (batch, users, span), length = fingers.shape, taps.shape[2]
    # The pairs of users go last, as [fingers or taps, pairs], so that every step runs along contiguous memory.
    own = fingers.conj().permute(2, 1, 0).contiguous()[:, :, None].expand(-1, -1, users, -1).flatten(1)
    other = taps.permute(2, 1, 0).contiguous()[:, None].expand(-1, users, -1, -1).flatten(1)
    # The paper's threshold is 10·log₁₀ of a ratio of amplitudes, not of powers.
    size, least = other.detach().abs(), own.detach().abs() * 10 ** (-threshold_db / 10)
    least = torch.where(least > 0, least, torch.inf)
    if torch.compiler.is_compiling():
        shifted = [
            pad(x, (0, 0, -lags.start, lags.stop - 1 + span - length)).unfold(0, span, 1).mT for x in (other, size)
        ]
        found = products((own * shifted[0]).real, (shifted[1] >= least).to(size.dtype))
        tables = [(left * right).sum(1) for left, right in found]
    else:
        tables = []
        for finger, (weight, bar) in enumerate(zip(own, least, strict=True)):
            low, high = max(0, finger + lags.start), min(length, finger + lags.stop)
            landing, sizes = (other, size) if high - low == length else (other[low:high], size[low:high])
            term = (weight * landing).real
            found = products(term, torch.ge(sizes, bar, out=torch.empty_like(sizes)))
            tables = tables or [size.new_zeros(len(lags), size.shape[1]) for _ in found]
            for table, factors in zip(tables, found, strict=True):
                table.narrow(0, low - finger - lags.start, high - low).addcmul_(*factors)
    return [table.view(-1, users, users, batch).permute(3, 1, 2, 0).contiguous() for table in tables]


def _real_parts(fingers: Tensor, taps: Tensor, stride: int = 1) -> tuple[Tensor, Tensor]:
    """Both with a last axis of a chip's real values, along which a dot product gives Σ Re(a* · b)."""

    def by_chip(values: Tensor) -> Tensor:
        values = values.unflatten(2, (-1, stride))
        return torch.view_as_real(values.resolve_conj()).flatten(3) if values.is_complex() else values

    return by_chip(fingers), by_chip(taps)


def _pad_for_lags(taps: Tensor, span: int, lags: range) -> Tensor:
    """Taps [batch, users, taps, parts], cut and zero-padded so that index m + n is tap m + lags[n]."""
    return pad(taps, (0, 0, -lags.start, lags.stop - 1 + span - taps.shape[2]))


def _correlate(fingers: Tensor, taps: Tensor, lags: range) -> Tensor:
    batch, users, span, parts = fingers.shape
    if span * parts <= _SHORT_SUM and torch.compiler.is_compiling():
        own, other = fingers[:, :, None, None], materialise(_pad_for_lags(taps, span, lags).mT)[:, None]
        terms = (own[..., m, n] * other[..., n, m : m + len(lags)] for m in range(span) for n in range(parts))
        return functools.reduce(torch.add, terms)
    # Only `matmul` keeps its precision in a backward pass.
    if span * parts <= _SHORT_SUM and taps.device.type == "cpu" and not (fingers.requires_grad or taps.requires_grad):
        windows = _pad_for_lags(taps, span, lags).unfold(2, len(lags), 1).permute(0, 2, 3, 1, 4)
        products = single_matmul(fingers.flatten(2), windows.reshape(batch, span * parts, -1))
        return products.view(batch, users, -1, len(lags))
    # With few users the matrices would be thin. Shifted copies of the fingers fill them, and give several lags at once.
    shifts = min(max(1, _ROWS // users), math.isqrt(len(lags)))
    steps, width, wide = -(-len(lags) // shifts), (span + shifts - 1) * parts, widest(taps.dtype, taps.device)
    padded = _pad_for_lags(taps, span, range(lags.start, lags.start + steps * shifts)).flatten(2).to(wide)
    windows = padded.unfold(2, width, shifts * parts).flatten(1, 2)  # [batch, others * steps, width]
    shifted = pad(fingers, (0, 0, shifts - 1, shifts - 1)).flatten(2).to(wide).unfold(2, width, parts).flip(2)
    products = matmul(shifted.flatten(1, 2), windows.mT).to(fingers.dtype).view(batch, users, shifts, -1, steps)
    return products.permute(0, 1, 3, 4, 2).flatten(3)[..., : len(lags)].contiguous()
