"""The noise in the Rake's samples, with the covariance that shared chips give it.

The noise starts as white numbers, in one of two layouts:

- Under a light load there is one for each pulse, [batch, users, frames, symbols].
  Pulses whose fingers overlap form a group, and the Cholesky factor of the group's
  covariance colours its numbers.
- Under a heavy load there is one for each chip that a finger touches, [batch, chips].
  The fingers combine these as they would any chips.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.indexing import is_less, places_by_value, places_of, take
from thiruwb_torch._kernels.linear_algebra import Cholesky
from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch._kernels.windows import close_gaps, combine
from thiruwb_torch.frontend.collisions import Collisions, in_chips
from thiruwb_torch.frontend.grid import PairGrid, pair_grid
from thiruwb_torch.frontend.neighbours import (
    SortedPairs,
    pair_list,
    table_cells,
    user_bits,
)
from thiruwb_torch.simulation.plan import Plan, is_drawn_by_frame

# Added to each variance, in units of the precision, because the covariance is singular
# when two pulses share their fingers.
_JITTER = 32
# Runs that are longer than this are few, and LAPACK factorises them in fewer calls.
_LONGEST_UNROLLED = 6
# For fewer calls still, those are padded to a multiple of this power of two.
_SIZE_STEP = 4

# Takes the Cholesky factor of some groups' covariances, and their values as
# [members, columns, …]. Returns a value for each member, [members, …].
GroupStep = Callable[[Cholesky, Tensor], Tensor]


def white_noise(plan: Plan, taps: Tensor, keys: Tensor) -> Tensor:
    """Return the packets' standard normal numbers, in the layout that the plan has."""
    system = plan.system
    users = system.users
    if plan.noise_is_per_pulse:
        return counters.normal(keys, users, system.frames_per_symbol, system.symbols)
    pulse_count = users * system.frames_per_symbol * system.symbols
    touched_chips = pulse_count * plan.geometry.span
    # The one spare chip shows `starts_in_white_noise` that the gaps were left out.
    chips = min(plan.packet_samples, touched_chips + 1)
    return counters.normal(keys, chips, dtype=taps.dtype)


def combined_noise(collisions: Collisions, white: Tensor) -> Tensor:
    """Return the noise in each pulse's sample for σ = 1, from `white_noise`."""
    if is_per_chip(white):
        starts = starts_in_white_noise(collisions, white)
        return combine(white, starts, collisions.fingers)
    # User 0 comes first in its group, so its noise needs nobody else's numbers.
    observed_users = collisions.pairs.shape[0]
    one_column = white.permute(1, 2, 0, 3)[None, :observed_users]
    return by_groups(collisions, one_column, _coloured)


def _coloured(factor: Cholesky, white: Tensor) -> Tensor:
    return factor.times(white[:, 0])


def is_per_chip(white: Tensor) -> bool:
    """Return whether `white_noise` has a number for each chip, and not each pulse."""
    return white.ndim == 2


def most_touched_chips(collisions: Collisions) -> int:
    """Return how many chips of a packet the fingers span if no two pulses overlap."""
    users, frames, _, symbols = collisions.pulses.offset.shape
    span = collisions.fingers.shape[2]
    return users * frames * symbols * span


def starts_in_white_noise(collisions: Collisions, white: Tensor) -> Tensor:
    """Return where each pulse's fingers start in white noise that is per chip."""
    starts = collisions.pulses.starts()
    if white.shape[1] <= most_touched_chips(collisions):
        return starts
    span = collisions.fingers.shape[2]
    return close_gaps(starts, span)


def by_groups(collisions: Collisions, values: Tensor, step: GroupStep) -> Tensor:
    """Apply a step in each group of pulses that share noise.

    Args:
        collisions: The collisions of the pulses.
        values: Per-pulse tensors, stacked as [columns, users, frames, batch, symbols].
        step: What to do with each group's values.

    Returns:
        The step's result for each pulse.
    """
    pulses = collisions.pulses
    users = len(pulses.offset)
    span = collisions.fingers.shape[2]
    tap_count = collisions.taps.shape[2]
    if is_drawn_by_frame(users, pulses.reach, pulses.chips_per_frame, span, tap_count):
        return _by_frames(collisions, values, step)
    pairs = collisions.pairs
    if not isinstance(pairs, SortedPairs):
        pairs = pair_list(*in_chips(pulses, span, tap_count))
    return _by_runs(collisions, pairs, values.contiguous(), step)


def _by_frames(collisions: Collisions, values: Tensor, step: GroupStep) -> Tensor:
    """Apply a step where each group holds all users' pulses in one frame."""
    variance = collisions.captured()
    covariances = _covariances_in_frames(collisions, users=len(variance))
    jitter = _JITTER * torch.finfo(values.dtype).eps
    return step(Cholesky(variance, covariances, jitter), values.transpose(0, 1))


def _covariances_in_frames(
    collisions: Collisions, users: int
) -> dict[tuple[int, int], Tensor]:
    """Return the noise covariance of users i < j in each frame, by (i, j − 1)."""
    if users == 1:
        return {}
    fingers = collisions.fingers
    grid = collisions.pairs
    if isinstance(grid, PairGrid):
        table = collisions._tables.noise()
    else:
        pulses = collisions.pulses
        grid = pair_grid(*in_chips(pulses, fingers.shape[2], collisions.taps.shape[2]))
        table = gain_table(fingers, fingers, grid.lags, pulses.sampling.stride)
    covariances = {}
    for diagonal in range(users - 1):
        cells = grid.cell[diagonal, : users - 1 - diagonal]
        for user, covariance in enumerate(take(table, cells)):
            covariances[user, user + diagonal] = covariance
    return covariances


def _by_runs(
    collisions: Collisions, pairs: SortedPairs, values: Tensor, step: GroupStep
) -> Tensor:
    """Apply a step where each group is a run of pulses whose fingers overlap in turn.

    All runs of one size are factorised together.
    """
    fingers = collisions.fingers
    stride = collisions.pulses.sampling.stride
    span = fingers.shape[2] // stride  # in chips, as the pairs' times are
    users = pairs.shape[0]
    precision = torch.finfo(values.dtype).eps
    variance = collisions.captured()
    # Lags beyond overlap are clamped onto the first that misses, whose entry is zero.
    lags = range(-span, 1)
    table = gain_table(fingers, fingers, lags, stride)

    # Each pulse starts as a group of its own. The padding writes to a spare entry.
    alone = Cholesky(variance[None], {}, jitter=0)
    result = pad(step(alone, values[None]).flatten(), (0, 1))
    spare_entry = len(result) - 1

    heads, lengths = _find_runs(pairs, span)
    variance_by_sender = variance[:, 0, :, 0].T.flatten()
    for size, runs in places_by_value(_padded(lengths)).items():
        # The places of the members in time order, [members, runs].
        member = torch.arange(size, device=values.device, dtype=heads.dtype)[:, None]
        is_padding = None
        if size > _LONGEST_UNROLLED:
            is_padding = member >= take(lengths, runs)
            member = member.where(~is_padding, 0)
        place = take(heads, runs) + member
        pulse = take(pairs.order, place)
        time = take(pairs.times, place)
        sender = take(pairs.senders, place)

        lag = (time[:-1, None] - time[1:]).clamp_(-span, 0)
        target = pulse
        if is_padding is not None:
            # The padding is unrelated to the true members, so it changes none of them.
            lag.masked_fill_(is_padding[1:], -span)
            target = pulse.masked_fill(is_padding, spare_entry)

        cells = table_cells(sender[:-1, None], sender[1:], lag, users, lags)
        factor = Cholesky(
            variance=take(variance_by_sender, sender >> user_bits(users)),
            upper=take(table, cells),
            jitter=(_JITTER + 4 * size) * precision,
            unrolled=_LONGEST_UNROLLED,
        )
        found = step(factor, torch.stack([take(column, pulse) for column in values], 1))
        result = result.scatter_(0, target.flatten().long(), found.flatten())
    return result[:-1].view(pairs.shape)


def _find_runs(pairs: SortedPairs, span: int) -> tuple[Tensor, Tensor]:
    """Return the first place and the length of each run of two pulses or more."""
    overlaps_previous = pad(is_less(pairs.times.diff(), span), (1, 1))
    is_first_or_last = overlaps_previous[1:] ^ overlaps_previous[:-1]
    ends = places_of(is_first_or_last).to(pairs.order.dtype)
    firsts = ends[::2]
    lasts = ends[1::2]
    return firsts.contiguous(), (lasts - firsts).int().add_(1)


def _padded(lengths: Tensor) -> Tensor:
    """Return the size to which each run is padded."""
    to_next_step = -lengths & (_SIZE_STEP - 1)
    return torch.where(lengths > _LONGEST_UNROLLED, lengths + to_next_step, lengths)
