"""Gathering and searching, each in whichever spelling is fastest where it runs."""

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support import devices

# Past this many values, one sort beats a search for each.
_FEW_VALUES = 8
# A CPU kernel takes up to this many values at a time, and may round those left over in another way.
LANES = 64


def take(values: Tensor, index: Tensor) -> Tensor:
    """values.flatten()[index]."""
    if torch.compiler.is_compiling():
        return materialise(values).flatten().gather(0, index.flatten()).reshape(index.shape)
    if values.dtype == torch.float32 and not values.requires_grad and unpack_dual(values).tangent is None:
        # The same bits, through a loop of torch's that is a quarter faster.
        return take(values.view(torch.int32), index).view(torch.float32)
    return values.flatten().index_select(0, index.flatten()).view(index.shape)


def take_runs(values: Tensor, index: Tensor, run: int) -> Tensor:
    """`take`, for an index whose last axis counts up in runs of that length. A CPU copies them three times as fast."""
    if run == 1 or values.requires_grad or values.device.type != "cpu" or torch.compiler.is_compiling():
        return take(values, index)
    return values.flatten().unfold(0, run, 1).index_select(0, index[..., ::run].flatten()).view(index.shape)


def places_of(mask: Tensor) -> Tensor:
    """The flat indices at which it is true. NumPy's search has no branches, which makes it several times faster."""
    array = devices.on_the_host(mask)
    return mask.flatten().nonzero()[:, 0] if array is None else torch.from_numpy(np.flatnonzero(array))


def is_less(left: Tensor, right: Tensor | int) -> Tensor:
    """NumPy compares in vector registers, and torch one value at a time."""
    if (array := devices.on_the_host(left)) is None:
        return left < right
    return torch.from_numpy(array < (right.numpy() if isinstance(right, Tensor) else right))


def padded(places: Tensor, multiple: int) -> Tensor:
    """With the last one repeated, up to a multiple of that length."""
    extra = -len(places) % multiple
    return torch.cat([places, places[-1:].expand(extra)]) if extra else places


def places_by_value(counts: Tensor) -> dict[int, Tensor]:
    """The flat indices of each positive value that occurs, both ascending."""
    array = devices.on_the_host(counts)
    if array is not None and (most := int(array.max(initial=0))) <= _FEW_VALUES:
        found = {value: np.flatnonzero(array == value) for value in range(1, most + 1)}
        return {value: torch.from_numpy(places) for value, places in found.items() if len(places)}
    sizes = torch.bincount(counts.flatten(), minlength=1).tolist()
    keys = counts.flatten().to(torch.uint8) if len(sizes) <= 2**8 else counts.flatten()
    groups = enumerate(keys.argsort(stable=True).split(sizes))
    return {value: places for value, places in groups if value and len(places)}


def sorted_rows(keys: Tensor) -> Tensor:
    """Integers sorted along their last axis. NumPy does it in vector registers, several times faster."""
    array = devices.on_the_host(keys)
    return keys.sort().values if array is None else torch.from_numpy(np.sort(array))


def sorted_with_places(keys: Tensor) -> tuple[Tensor, Tensor]:
    """A stable sort of integers. With each place in the low bits of its key, `sorted_rows` can do it."""
    if keys.dtype != torch.int32 or devices.on_the_host(keys) is None:
        return keys.sort(stable=True)
    packed = sorted_rows(torch.arange(len(keys), device=keys.device).add_(keys, alpha=2**32))
    return (packed >> 32).int(), packed.bitwise_and_(2**32 - 1)
