"""The noise in the combined samples, with the covariance that shared chips give it."""

import torch
from torch import Tensor

from thiruwb_torch import sampling
from thiruwb_torch.channels.base import energy
from thiruwb_torch.link.pulses import per_user
from thiruwb_torch.rake.collisions import Collisions
from thiruwb_torch.rake.pairs import FEW_USERS, take
from thiruwb_torch.rake.rake import combine, finger_span
from thiruwb_torch.rake.tables import gain_table
from thiruwb_torch.simulation.scenario import Scenario, uses_grid

# Added to each variance, in units of the precision. The covariance is singular when two pulses share their fingers.
_JITTER = 32


def draw_white_noise(scenario: Scenario, taps: Tensor, generator: torch.Generator) -> Tensor:
    """One normal number for each pulse if frames hold few users, and otherwise one for each chip under a finger."""
    system, (batch, users, length) = scenario.system, taps.shape
    if uses_grid(scenario) and users <= FEW_USERS:
        return sampling.normal(generator, batch, users, system.frames_per_symbol, system.symbols)
    frames = system.frames_per_symbol * system.symbols
    chips = frames * system.chips_per_frame + system.max_delay + length - 1
    touched = users * frames * finger_span(scenario.rake, length)
    return sampling.normal(generator, batch, min(chips, touched + 1), dtype=taps.dtype)


def combined_noise(collisions: Collisions, white: Tensor) -> Tensor:
    """Each pulse's noise for a chip noise variance of 1, from what `draw_white_noise` drew."""
    if white.ndim > 2:
        return _correlate_frames(collisions, white.permute(1, 2, 0, 3))
    starts, span = collisions.pulses.starts(), collisions.fingers.shape[2]
    if white.shape[1] > starts[:, :, 0].numel() * span:
        starts = _close_gaps(starts, span)
    return combine(white, starts, collisions.fingers)


def _correlate_frames(collisions: Collisions, white: Tensor) -> Tensor:
    """Multiply by the Cholesky factor of each frame's covariance, found for all frames at once, column by column."""
    pairs, fingers = collisions.pairs, collisions.fingers
    table = gain_table(fingers, fingers, pairs.lags).flatten()
    jitter = _JITTER * torch.finfo(table.dtype).eps
    variance = per_user(energy(fingers))
    floor = (jitter * variance).clamp(min=torch.finfo(table.dtype).tiny)
    noise = []
    columns: list[Tensor] = []  # column j holds the factor's rows below j
    for user in range(pairs.shape[0]):
        pivot = variance[user] + floor[user]
        below = take(table, pairs.cell[user, user + 1 :])
        shared = torch.zeros_like(pivot)
        for earlier, column in enumerate(columns):
            entry = column[user - earlier - 1]
            pivot = torch.addcmul(pivot, entry, entry, value=-1)
            below = torch.addcmul(below, entry, column[user - earlier :], value=-1)
            shared = torch.addcmul(shared, entry, white[earlier])
        root = torch.maximum(pivot, floor[user]).sqrt()
        columns.append(below / root)
        noise.append(torch.addcmul(shared, root, white[user]))
    return torch.stack(noise)


def _close_gaps(starts: Tensor, span: int) -> Tensor:
    """Starts on a time axis from which the chips that no finger touches are cut."""
    batch = starts.shape[2]
    packet = torch.arange(batch, device=starts.device)[:, None]
    # One long sort of integers is much faster than one for each packet.
    ordered, order = (starts + packet * (starts.max() + 1)).flatten().sort(stable=True)
    gaps = ordered.view(batch, -1).diff().clamp_(max=span)
    closed = torch.nn.functional.pad(gaps.cumsum(1), (1, 0)).flatten()
    return torch.empty_like(closed).scatter_(0, order, closed).view_as(starts)
