"""Whether the first or last values of each record are not samples, but such things as a timestamp or a label."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import Reading
from thiruwb_torch.channels.measured.shape import decays

_LEAST_COLUMNS = 8
_LEAST_RECORDS = 3
# Random values are in order once in 2,520 columns of this length.
_LEAST_IN_ORDER = 7
# Random values have one sign once in 512 columns of this length.
_LEAST_OF_ONE_SIGN = 10
_MOST_JUDGED = 500
_MOST_PEELS = 4
# A trait marks a column out if at most this share of the inner columns have it.
_RARE = 0.1
# Steps in amplitude, down from a record's start and up to its end.
_STEP_DOWN = 18.0
_STEP_UP = 5.0
# No path stands this far above all the others, and above the noise.
_GIANT = 300.0
# Values below this share of a record's peak change nothing that matters.
_HARMLESS = 0.05


def index_of_samples(shape: tuple[int, ...], axis: int, place: str, reading: Reading) -> tuple[slice, ...]:
    """Return the index that cuts records along an axis to `reading.samples`."""
    first, last = reading.samples or (1, shape[axis])
    if last > shape[axis]:
        raise InputError(f"the records of {place} end at value {shape[axis]}; check channel.samples")
    return (*[slice(None)] * axis, slice(first - 1, last))


def doubt_the_edges(
    saved: np.ndarray, amplitudes: np.ndarray, axis: int, place: str, reading: Reading, columns: Sequence[int] = ()
) -> None:
    """Doubt the ends of [records, values] that look unlike samples, with the settings that drop or keep them.

    `saved` are the numbers in the file, and `amplitudes` what they were taken to mean. The records ran along `axis`,
    and in a table `columns` has the file's number for each column.
    """
    if reading.columns or reading.samples or reading.ends_are_judged:
        return
    whole = range(saved.shape[1])
    judged = np.flatnonzero(amplitudes.any(1))[:_MOST_JUDGED]
    saved, sizes = saved[judged].astype(complex), np.abs(amplitudes[judged].astype(complex))
    span = _span_of_samples(saved, sizes)
    if span == whole:
        return
    counts = {"first": span.start, "last": whole.stop - span.stop}
    ends = " and the ".join(f"{end} {count}" for end, count in counts.items() if count)

    def setting(kept: range) -> str:
        if axis == 1 and len(columns) == len(whole):
            return f"channel.columns={columns[kept[0]]}-{columns[kept[-1]]}"
        # Samples are cut before levels become amplitudes, and levels do not show their axis.
        stated_axis = "" if np.allclose(np.abs(saved), sizes) else f" channel.delay_axis={axis}"
        return f"channel.samples=[{kept.start + 1},{kept.stop}]{stated_axis}"

    reading.doubts.append(
        f"{place}: the {ends} of each record's {len(whole)} values look like "
        "timestamps, counters or labels, but were read as samples. If so set "
        f"{setting(span)} (an estimate: check it in the file), and if they are samples "
        f"{setting(whole)}"
    )


def _span_of_samples(saved: np.ndarray, sizes: np.ndarray) -> range:
    """Peel the ends until nothing stands out, as a timestamp hides the smaller fields beside it."""
    span = range(saved.shape[1])
    for _ in range(_MOST_PEELS):
        kept = slice(span.start, span.stop)
        inner = _between_the_ends(saved[:, kept], sizes[:, kept])
        if len(inner) == len(span):
            inner = _beside_a_giant(sizes[:, kept])
        if len(inner) == len(span):
            break
        span = span[inner.start : inner.stop]
    return span


def _beside_a_giant(sizes: np.ndarray) -> range:
    """Return the columns beside one at an end that holds all but a trace of every record's energy."""
    width = sizes.shape[1]
    is_giant = (_GIANT * sizes > sizes.max(1, keepdims=True)).any(0)
    giants = np.flatnonzero(is_giant)
    is_only_one = len(giants) == 1 and sizes[:, ~is_giant].any()
    if is_only_one and giants[0] == 0:
        return range(1, width)
    if is_only_one and giants[0] == width - 1:
        return range(width - 1)
    return range(width)


def _between_the_ends(saved: np.ndarray, sizes: np.ndarray) -> range:
    width = saved.shape[1]
    # Columns of zeros are padding, or an unused label, and tell nothing.
    used = np.flatnonzero(sizes.any(0))
    if len(used) < _LEAST_COLUMNS:
        return range(width)
    saved, sizes = saved[:, used], sizes[:, used]
    level = np.median(sizes, 0)
    is_odd = _are_of_another_kind(saved)
    head = max(_odd_start(is_odd), _head_above_the_rest(sizes))
    tail = max(_odd_start(is_odd[::-1]), _tail_above_the_floor(level, saved, used))
    end = max(len(used) - tail, head + 1)
    peak = sizes[:, head:end].max(1, keepdims=True)
    matters = (sizes > _HARMLESS * peak).any(0)
    start = used[head - 1] + 1 if matters[:head].any() else 0
    stop = used[end] if matters[end:].any() else width
    return range(start, stop)


def _traits(saved: np.ndarray) -> list[np.ndarray]:
    """Return which columns have each of the traits that status fields and labels have."""
    values = saved.real
    is_real = ~saved.imag.any(0)
    traits: list[Any] = [is_real]
    if len(saved) >= _LEAST_RECORDS:
        for decimals in (0, 2):
            traits.append(np.isclose(saved, saved.round(decimals), 1e-12, 0).all(0))
        traits.append((saved == saved[0]).all(0))
    if len(saved) >= _LEAST_IN_ORDER:
        steps = np.diff(values, axis=0)
        traits.append(is_real & ((steps > 0).all(0) | (steps < 0).all(0)))
    is_negative = is_real & (values < 0).all(0)
    are_magnitudes = (values[:, ~is_negative] >= 0).all()
    if are_magnitudes and len(saved) >= _LEAST_RECORDS:
        traits.append(is_negative)
    elif len(saved) >= _LEAST_OF_ONE_SIGN:
        traits.append(is_negative | (is_real & (values > 0).all(0)))
    return traits


def _are_of_another_kind(saved: np.ndarray) -> np.ndarray:
    """Return which columns have a trait that those in the middle lack."""
    quarter = saved.shape[1] // 4
    is_odd = np.zeros(saved.shape[1], bool)
    for trait in _traits(saved):
        if trait[quarter:-quarter].mean() <= _RARE:
            is_odd |= trait
    sizes = np.abs(saved)
    # Responses may be scaled to a peak of 1.
    is_peak = np.isclose(sizes, 1).all(0) & np.isclose(sizes.max(), 1)
    is_odd[:-quarter] &= ~is_peak[:-quarter]
    if is_odd[0] and not is_odd[1]:
        is_odd[0] = not _may_start_with_a_path(saved)
    return is_odd


def _may_start_with_a_path(saved: np.ndarray) -> bool:
    """Whether an odd first column may be a path that is fixed, or that the responses were turned or scaled by."""
    first, others = saved[:, 0], saved[:, 1:]
    is_of_their_size = np.median(np.abs(first)) < _STEP_UP * np.median(np.abs(others).max(1))
    varies_in_one_sign = first.real.min() * first.real.max() >= 0 and np.ptp(first.real) > 0
    is_a_label = varies_in_one_sign and np.allclose(first, first.round(2), 1e-12, 0)
    return bool(is_of_their_size and not is_a_label)


def _odd_start(is_odd: np.ndarray) -> int:
    """Return the length of the longest start that ends on an odd column, and of which at least half are odd."""
    is_odd = is_odd[: len(is_odd) // 3]
    lengths = np.arange(1, len(is_odd) + 1)
    is_mostly_odd = 2 * is_odd.cumsum() >= lengths
    return int(lengths[is_odd & is_mostly_odd].max(initial=0))


def _head_above_the_rest(sizes: np.ndarray) -> int:
    """Return how many columns end in a step down to far below them, where a response of its own follows."""
    later_peak = np.maximum.accumulate(sizes[:, ::-1], 1)[:, ::-1]
    heads = np.arange(1, sizes.shape[1] // 2 + 1)
    before, after = sizes[:, heads - 1], later_peak[:, heads]
    # The far end of a pulse may fall as steeply, but from nowhere near the peak.
    is_large = before > _HARMLESS * later_peak[:, :1]
    is_typical = (is_large & (before > _STEP_DOWN * after)).mean(0) > 0.5
    # A strong first path is followed by another now and then, and a status field never.
    is_steady = (before > _STEP_UP * after).mean(0) > 0.9
    for head in heads[is_typical & is_steady][::-1]:
        if decays(sizes[:, head:].mean(0)):
            return int(head)
    return 0


def _tail_above_the_floor(level: np.ndarray, saved: np.ndarray, used: np.ndarray) -> int:
    """Return how many real columns follow a step up from the floor, and stay above it to the record's end."""
    for tail in range(len(level) // 2, 0, -1):
        end = len(level) - tail
        before = slice(max(end - _LEAST_COLUMNS, 0), end)
        # After a gap of zeros, a late path stands out in the same way.
        has_no_gap = used[end] - used[before][0] == len(used[before])
        stands_out = level[end:].min() > _STEP_UP * level[before].max() > 0
        if has_no_gap and stands_out and not saved[:, end:].imag.any():
            return tail
    return 0
