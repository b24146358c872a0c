"""Between chips [batch, chips] and pulses, which start anywhere on them. Each direction is the other's adjoint."""

import torch
from torch import Tensor
from torch.nn.functional import fold

from thiruwb_torch._kernels.compiling import materialise


def spread(amplitudes: Tensor, starts: Tensor, responses: Tensor, chips: int, onto: Tensor | None = None) -> Tensor:
    """The chips made by per-pulse amplitudes, through responses [batch, users, taps], added to any others."""
    echoes = by_packet(amplitudes.expand_as(starts))[..., None] * responses[:, :, None]
    base = responses.new_zeros(len(responses), chips) if onto is None else onto.to(echoes.dtype, copy=True)
    return base.scatter_add_(1, chips_under(starts, responses.shape[2]), echoes.flatten(1))


def combine(chips: Tensor, starts: Tensor, responses: Tensor) -> Tensor:
    """Per pulse, Σₘ Re(response[m]* · chips[start + m])."""
    return correlate(chips, starts, responses).real.contiguous()


def correlate(chips: Tensor, starts: Tensor, responses: Tensor) -> Tensor:
    """The same with its imaginary part."""
    users, frames, batch, symbols = starts.shape
    combined = (windows_at(chips, starts, responses.shape[2]) * responses.conj()[:, :, None]).sum(3)
    return combined.view(batch, users, frames, symbols).permute(1, 2, 0, 3)


def windows_at(chips: Tensor, starts: Tensor, length: int) -> Tensor:
    """The chips under each pulse, as [batch, users, pulses, length]."""
    packet = torch.arange(len(chips), device=chips.device)[:, None, None]
    starts = by_packet(starts)
    if chips.device.type != "cpu" or torch.compiler.is_compiling():
        return materialise(chips).unfold(1, length, 1)[packet, materialise(starts)]
    # A CPU copies whole rows several times faster than it indexes their elements.
    rows = (starts + chips.shape[1] * packet).flatten()
    return chips.flatten().unfold(0, length, 1).index_select(0, rows).view(*starts.shape, length)


def chips_under(starts: Tensor, length: int) -> Tensor:
    """For each packet, the chips that its pulses cover, one pulse after another."""
    return (by_packet(starts)[..., None] + torch.arange(length, device=starts.device)).flatten(1)


def close_gaps(starts: Tensor, length: int) -> Tensor:
    """Starts on a time axis from which the chips that no pulse of that length covers are cut."""
    ordered, order = by_packet(starts).flatten(1).sort(stable=True)
    closed = torch.nn.functional.pad(ordered.diff().clamp_(max=length).cumsum(1), (1, 0))
    users, frames, batch, symbols = starts.shape
    return torch.empty_like(closed).scatter_(1, order, closed).view(batch, users, frames, symbols).permute(1, 2, 0, 3)


def by_packet(values: Tensor) -> Tensor:
    """A per-pulse tensor as [batch, users, pulses]."""
    return values.permute(2, 0, 1, 3).flatten(2)


def overlap_add(windows: Tensor) -> Tensor:
    """Sum windows [batch, count, length] that each start one sample after the last."""
    batch, count, length = windows.shape
    samples = count + length - 1
    columns = windows.mT.flatten(0, 1)
    return fold(columns, (1, samples), kernel_size=(1, length)).view(batch, samples)
