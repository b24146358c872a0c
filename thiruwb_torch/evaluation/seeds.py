"""The mean of sweeps that differ in their seeds, with their spread in its interval."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.settings import flattened
from thiruwb_torch.evaluation.paired import GROUPS, Measured
from thiruwb_torch.evaluation.results import Results, Row, RunLike, opened

_MAY_DIFFER = ("seed", "device", "block_packets", "snr_db", "labels")
_COUNTS = ("bits", "errors", "blocks", "block_errors", "packets")
# A run's rows, by detector, iteration, SNR and the value of any varied setting.
_RowsByPoint = dict[tuple[str, int, float, float | str | None], Row]


def average(runs: RunLike | Sequence[RunLike]) -> Results:
    """Average sweeps of the same detectors, trained or simulated with different seeds.

    Each run weighs the same. The interval is about the mean over all seeds: it has
    Student's margin for the spread between the runs, and the sampling error of packets
    that they shared. Paired ratios and differences include both.

    Args:
        runs: A list of results or their folders, or the folder of a multirun. They must
            have the same scenario, points and detectors, apart from the detectors'
            weights.

    Returns:
        Results that can be plotted and compared as any others. Their counts are sums,
        and their rates are means.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = {"rake": uwb.MrcRake()}
        >>> runs = [
        ...     uwb.evaluate(uwb.Scenario(), rake, 0, stop=uwb.Stop(0, 2000), seed=seed)
        ...     for seed in range(3)
        ... ]
        >>> average(runs).rows[0].bits
        6000
    """
    sweeps = _opened_sweeps(runs)
    first = sweeps[0]
    for other in sweeps[1:]:
        _require_same_settings(first, other)
        _require_same_points(first, other)

    seeds = [sweep.config["resolved"].get("seed") for sweep in sweeps]
    # Runs with the same seed differ in their detectors' weights, not in their packets.
    share_packets = len(set(seeds)) < len(seeds)
    tables = [_rows_by_point(sweep) for sweep in sweeps]
    rows = []
    for point in tables[0]:
        rows.append(_mean_row([table[point] for table in tables], share_packets))

    cautions = []
    for sweep in sweeps:
        cautions += sweep.config.get("cautions", ())
    distinct_cautions = list(dict.fromkeys(cautions))
    config = {**first.config, "averaged": seeds, "cautions": distinct_cautions}
    return replace(first, rows=tuple(rows), config=config)


def seed_margin(values: Sequence[float] | np.ndarray) -> float:
    """Return half the width of Student's 95 % interval on the mean of these values."""
    count = len(values)
    return float(_student_quantile(count) * np.std(values, ddof=1) / math.sqrt(count))


def _student_quantile(count: int) -> float:
    """Return the factor from a standard error to a 95 % margin, for so many values."""
    from scipy import special

    return float(special.stdtrit(count - 1, 0.975))


def _opened_sweeps(runs: RunLike | Sequence[RunLike]) -> list[Results]:
    listed: Any = runs if isinstance(runs, list | tuple) else [runs]
    sweeps = []
    for run in listed:
        sweeps += [results for _, results in opened(run)]
    if len(sweeps) < 2 or any("averaged" in sweep.config for sweep in sweeps):
        raise InputError(
            "runs must be two or more sweeps that are no averages themselves; give "
            "each seed's"
        )
    return sweeps


def _require_same_settings(first: Results, other: Results) -> None:
    first_settings = _fixed_settings(first)
    other_settings = _fixed_settings(other)
    for key in first_settings | other_settings:
        in_first = first_settings.get(key)
        in_other = other_settings.get(key)
        if in_first != in_other:
            raise InputError(
                f"runs differ in {key} ({in_first!r:.40} and {in_other!r:.40}), not "
                "only in seeds"
            )


def _fixed_settings(sweep: Results) -> dict[str, Any]:
    """Return the settings that must be the same in all runs, by their dotted keys."""
    settings = {}
    for key, value in flattened(sweep.config["resolved"]):
        # A description holds each array as text, with a hash and a shape in brackets.
        is_array = isinstance(value, str) and "[" in value
        is_weight = key.startswith("detectors.") and is_array
        if not is_weight and key.partition(".")[0] not in _MAY_DIFFER:
            settings[key] = value
    return settings


def _require_same_points(first: Results, other: Results) -> None:
    in_only_one = _rows_by_point(other).keys() ^ _rows_by_point(first).keys()
    if in_only_one:
        label, _, snr_db, _ = in_only_one.pop()
        raise InputError(
            f"runs do not all have {label!r} at {snr_db:g} dB; run the same points "
            "with each seed"
        )


def _rows_by_point(sweep: Results) -> _RowsByPoint:
    return {
        (row.detector, row.iteration, row.snr_db, row.value): row for row in sweep.rows
    }


def _mean_row(rows: list[Row], share_packets: bool) -> Row:
    """Return one row for the same point of several runs."""
    changes: dict[str, Any] = {}
    for name in _COUNTS:
        changes[name] = sum(getattr(row, name) for row in rows)
    for name in ("ber", "bler", "tap_mse"):
        changes |= _mean_columns(rows, name, share_packets)
    for name in ("ber_high", "bler_high"):
        if changes[name] is not None:
            changes[name] = min(changes[name], 1.0)
    if any(row.stop_reason == "interrupted" for row in rows):
        changes["stop_reason"] = "interrupted"
    changes["trusted"] = all(row.trusted for row in rows)
    changes["replicates"] = _replicates(rows, share_packets)
    changes["shares"] = _mean_shares(rows)
    return replace(rows[0], **changes)


def _mean_shares(rows: list[Row]) -> dict[str, float] | None:
    """Return the mean of each share that all the runs have."""
    by_run = [row.shares or {} for row in rows]
    names = [name for name in by_run[0] if all(name in one for one in by_run)]
    means = {name: float(np.mean([one[name] for one in by_run])) for name in names}
    return means or None


def _mean_columns(
    rows: list[Row], name: str, share_packets: bool
) -> dict[str, float | None]:
    """Return the mean of a rate and its interval, or None if any run lacks the rate."""
    names = (name, f"{name}_low", f"{name}_high")
    values, lows, highs = (_column(rows, one) for one in names)
    if values is None or lows is None or highs is None:
        return dict.fromkeys(names)
    mean = float(values.mean())
    spread = seed_margin(values)
    below = _margin(spread, np.abs(lows - values), share_packets)
    above = _margin(spread, np.abs(highs - values), share_packets)
    interval = (mean, max(mean - below, 0.0), mean + above)
    return dict(zip(names, interval, strict=True))


def _column(rows: list[Row], name: str) -> np.ndarray | None:
    values = [getattr(row, name) for row in rows]
    return None if None in values else np.array(values)


def _margin(spread: float, sampling_margins: np.ndarray, share_packets: bool) -> float:
    """Combine the margin between runs with each run's margin for its packets."""
    if share_packets:
        return math.hypot(spread, sampling_margins.mean())
    # The spread then holds the sampling error, but a few runs can agree by chance.
    sampling = float(np.linalg.norm(sampling_margins)) / len(sampling_margins)
    return max(spread, sampling)


def _replicates(rows: list[Row], share_packets: bool) -> tuple[float, ...]:
    """Return jackknife replicates of the mean BER.

    There is one for each group of packets, and then one for each run. They are scaled
    so that a `Measured` of them has the margin of `_margin`.
    """
    bers = np.array([row.ber for row in rows])
    mean = bers.mean()
    spread = seed_margin(bers)

    by_packets = np.mean([row.replicates for row in rows], axis=0) - mean
    if not share_packets:
        # Keep only as much of the sampling error as the spread does not hold already.
        sampling = Measured(np.array([mean, *by_packets])).margin
        if sampling > 0:
            by_packets *= math.sqrt(max(0.0, 1 - (spread / sampling) ** 2))

    by_runs = mean - bers
    if spread:
        count = GROUPS + len(rows)
        unscaled_margin = (
            _student_quantile(count)
            * np.linalg.norm(by_runs)
            * math.sqrt(1 - 1 / count)
        )
        by_runs *= spread / unscaled_margin
    return tuple((mean + np.concatenate([by_packets, by_runs])).tolist())
