"""The noise in the combined samples, with the covariance that shared chips give it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.indexing import is_less, places_by_value, places_of, take
from thiruwb_torch._kernels.linear_algebra import Cholesky
from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch._kernels.windows import close_gaps, combine
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.grid import PairGrid, pair_grid
from thiruwb_torch.frontend.neighbours import (
    SortedPairs,
    pair_list,
    table_cells,
    user_bits,
)
from thiruwb_torch.frontend.rake import finger_span
from thiruwb_torch.link.system import packet_chips
from thiruwb_torch.simulation.plan import Plan, is_drawn_by_frame
from thiruwb_torch.simulation.scenario import Scenario

# Added to each variance, in units of the precision. The covariance is singular when two pulses share their fingers.
_JITTER = 32
# Longer runs are few, and LAPACK then takes fewer calls. For fewer still, they are padded with unrelated members.
_LONGEST_UNROLLED, _SIZE_STEP = 6, 4
# From the factor of some groups' covariances and values [members, columns, …], a value [members, …].
GroupStep = Callable[[Cholesky, Tensor], Tensor]


def white_noise(scenario: Scenario, taps: Tensor, keys: Tensor) -> Tensor:
    """One normal number for each pulse, or under a heavy load one for each chip that a finger touches."""
    system, (_, users, length) = scenario.system, taps.shape
    if Plan(scenario).noise_is_per_pulse:
        return counters.normal(keys, users, system.frames_per_symbol, system.symbols)
    touched = users * system.frames_per_symbol * system.symbols * finger_span(scenario.rake, length)
    return counters.normal(keys, min(packet_chips(system, length), touched + 1), dtype=taps.dtype)


def combined_noise(collisions: Collisions, white: Tensor) -> Tensor:
    """Each pulse's noise for a chip noise variance of 1, from `white_noise`."""
    if white.ndim == 2:
        return combine(white, starts_in_white_noise(collisions, white), collisions.fingers)
    # User 0 comes first in its group, so its noise needs nobody else's numbers.
    observed = white.permute(1, 2, 0, 3)[None, : collisions.pairs.shape[0]]
    return by_groups(collisions, observed, lambda factor, values: factor.times(values[:, 0]))


def starts_in_white_noise(collisions: Collisions, white: Tensor) -> Tensor:
    starts, span = collisions.pulses.starts(), collisions.fingers.shape[2]
    return close_gaps(starts, span) if white.shape[1] > starts[:, :, 0].numel() * span else starts


def by_groups(collisions: Collisions, values: Tensor, step: GroupStep) -> Tensor:
    """Apply a step to per-pulse values [columns, users, …] in each group of pulses that share noise."""
    pairs, pulses, fingers, variance = collisions.pairs, collisions.pulses, collisions.fingers, collisions.captured()
    users, span, taps = len(variance), fingers.shape[2], collisions.taps.shape[2]
    if not is_drawn_by_frame(len(pulses.offset), pulses.reach, pulses.chips_per_frame, span, taps):
        listed = pairs if isinstance(pairs, SortedPairs) else pair_list(pulses, span, taps)
        return _by_runs(collisions, listed, variance, values.contiguous(), step)
    upper = {}
    if users > 1:
        grid = pairs if isinstance(pairs, PairGrid) else pair_grid(pulses, span, taps)
        table = collisions._tables.noise() if grid is pairs else gain_table(fingers, fingers, grid.lags)
        diagonals = (take(table, grid.cell[other, : users - 1 - other]) for other in range(users - 1))
        upper = {(i, i + other): entry for other, entries in enumerate(diagonals) for i, entry in enumerate(entries)}
    return step(Cholesky(variance, upper, _JITTER * torch.finfo(values.dtype).eps), values.transpose(0, 1))


def _by_runs(collisions: Collisions, pairs: SortedPairs, variance: Tensor, values: Tensor, step: GroupStep) -> Tensor:
    """The groups are runs of pulses whose fingers overlap. Those of one length are factorised together."""
    span, device, precision = collisions.fingers.shape[2], values.device, torch.finfo(values.dtype).eps
    # Lags beyond overlap are clamped onto the first that misses, whose table entry is zero.
    lags = range(-span, 1)
    table = gain_table(collisions.fingers, collisions.fingers, lags)
    # One more entry takes the results of the padding.
    result = pad(step(Cholesky(variance[None], {}, 0), values[None]).flatten(), (0, 1))
    joins = pad(is_less(pairs.times.diff(), span), (1, 1))
    edges = places_of(joins[1:] ^ joins[:-1]).to(pairs.order.dtype)
    heads, lengths = edges[::2].contiguous(), (edges[1::2] - edges[::2]).int().add_(1)
    sizes = torch.where(lengths > _LONGEST_UNROLLED, lengths + (-lengths & (_SIZE_STEP - 1)), lengths)
    users, variance = pairs.shape[0], variance[:, 0, :, 0].T.flatten()
    for size, runs in places_by_value(sizes).items():
        member = torch.arange(size, device=device, dtype=heads.dtype)[:, None]
        padding = member >= take(lengths, runs) if size > _LONGEST_UNROLLED else None
        place = take(heads, runs) + (member if padding is None else member * ~padding)
        pulse, time, sender = (take(known, place) for known in (pairs.order, pairs.times, pairs.senders))
        lag, target = (time[:-1, None] - time[1:]).clamp_(-span, 0), pulse
        if padding is not None:
            lag, target = lag.masked_fill_(padding[1:], -span), pulse.masked_fill(padding, len(result) - 1)
        upper = take(table, table_cells(sender[:-1, None], sender[1:], lag, users, lags))
        own = take(variance, sender >> user_bits(users))
        factor = Cholesky(own, upper, (_JITTER + 4 * size) * precision, _LONGEST_UNROLLED)
        found = step(factor, torch.stack([take(column, pulse) for column in values], 1))
        result = result.scatter_(0, target.flatten().long(), found.flatten())
    return result[:-1].view(pairs.shape)
