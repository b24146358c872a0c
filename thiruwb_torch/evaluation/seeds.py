"""The mean of sweeps that differ in their seeds, with an interval that includes their spread."""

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


def average(runs: RunLike | Sequence[RunLike]) -> Results:
    """Average sweeps of the same detectors that were trained, or simulated, with different seeds.

    Each run weighs the same. The interval is about the mean over all seeds: it has Student's margin for the spread
    between the runs, and the sampling error of packets that they shared. Paired ratios and differences include both.

    Args:
        runs: A list of results or their folders, or the folder of a multirun. They must have the same scenario,
            points and detectors, apart from the detectors' weights.

    Returns:
        Results that can be plotted and compared as any others. Their counts are sums, and their rates are means.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> runs = [uwb.evaluate(uwb.Scenario(), {"rake": uwb.MrcRake()}, 0, stop=uwb.Stop(0, 2000), seed=seed)
        ...         for seed in range(3)]
        >>> average(runs).rows[0].bits
        6000
    """
    given: Any = runs if isinstance(runs, list | tuple) else [runs]
    found = [results for run in given for _, results in opened(run)]
    if len(found) < 2 or any("averaged" in run.config for run in found):
        raise InputError("runs must be two or more sweeps that are no averages themselves; give each seed's")
    tables = [{(row.detector, row.iteration, row.snr_db, row.value): row for row in run.rows} for run in found]
    for run, table in zip(found[1:], tables[1:], strict=True):
        first, own = _settings(found[0]), _settings(run)
        for key in (key for key in {**first, **own} if first.get(key) != own.get(key)):
            raise InputError(
                f"runs differ in {key} ({first.get(key)!r:.40} and {own.get(key)!r:.40}), not only in seeds"
            )
        for label, _, snr_db, _ in table.keys() ^ tables[0].keys():
            raise InputError(f"runs do not all have {label!r} at {snr_db:g} dB; run the same points with each seed")
    seeds = [run.config["resolved"].get("seed") for run in found]
    rows = tuple(_mean([table[key] for table in tables], len(set(seeds)) < len(seeds)) for key in tables[0])
    cautions = list(dict.fromkeys(caution for run in found for caution in run.config.get("cautions", ())))
    return replace(found[0], rows=rows, config={**found[0].config, "averaged": seeds, "cautions": cautions})


def seed_margin(values: Sequence[float] | np.ndarray) -> float:
    """Return half the width of Student's 95 % interval on the mean of these values."""
    from scipy import special

    return float(special.stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values)))


def _settings(run: Results) -> dict[str, Any]:
    """A detector's weights are the arrays in its description, each of which is a hash and a shape."""
    return {
        key: value
        for key, value in flattened(run.config["resolved"])
        if key.partition(".")[0] not in _MAY_DIFFER
        and not (key.startswith("detectors.") and isinstance(value, str) and "[" in value)
    }


def _mean(rows: list[Row], share_packets: bool) -> Row:
    sums = {name: sum(getattr(row, name) for row in rows) for name in ("bits", "errors", "blocks", "block_errors")}
    changes: dict[str, Any] = sums | {"packets": sum(row.packets for row in rows)}
    for name in ("ber", "bler", "tap_mse"):
        columns = [[getattr(row, name + end) for row in rows] for end in ("", "_low", "_high")]
        known = all(None not in column for column in columns)
        interval = _interval(np.array(columns), share_packets) if known else (None, None, None)
        changes |= {name + end: value for end, value in zip(("", "_low", "_high"), interval, strict=True)}
    changes["ber_high"] = min(changes["ber_high"], 1.0)
    changes["bler_high"] = changes["bler_high"] and min(changes["bler_high"], 1.0)
    reason = "interrupted" if any(row.stop_reason == "interrupted" for row in rows) else rows[0].stop_reason
    trusted, replicates = all(row.trusted for row in rows), _replicates(rows, share_packets)
    return replace(rows[0], **changes, stop_reason=reason, trusted=trusted, replicates=replicates)


def _interval(columns: np.ndarray, share_packets: bool) -> tuple[float, ...]:
    values, *ends = columns
    mean, spread = float(values.mean()), seed_margin(values)
    sampling = [np.abs(end - values) for end in ends]
    if share_packets:
        below, above = (math.hypot(spread, side.mean()) for side in sampling)
    else:
        # The spread then holds the sampling error, but a few runs can agree by chance.
        below, above = (max(spread, float(np.linalg.norm(side)) / len(side)) for side in sampling)
    return mean, max(mean - below, 0.0), mean + above


def _replicates(rows: list[Row], share_packets: bool) -> tuple[float, ...]:
    """Those of the packets, and then one for each run, scaled so that a `Measured` has the margin of `_interval`."""
    from scipy import special

    bers, count = np.array([row.ber for row in rows]), GROUPS + len(rows)
    mean, spread = bers.mean(), seed_margin(bers)
    by_packets = np.mean([row.replicates for row in rows], 0) - mean
    if not share_packets and (sampling := Measured(np.array([mean, *by_packets])).margin) > 0:
        by_packets *= math.sqrt(max(0.0, 1 - (spread / sampling) ** 2))
    by_runs = mean - bers
    if spread:
        by_runs *= spread / (special.stdtrit(count - 1, 0.975) * np.linalg.norm(by_runs) * math.sqrt(1 - 1 / count))
    return tuple((mean + np.concatenate([by_packets, by_runs])).tolist())
