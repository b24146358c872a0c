"""The results of a sweep, and their file. Nothing here needs torch, so stored runs open at once."""

import math
import os
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from thiruwb_torch._released.evaluation.results import warn_of_outdated_results
from thiruwb_torch._support.checks import InputError, require_number
from thiruwb_torch._support.display import ShownAsTable, Table
from thiruwb_torch._support.files.storage import header, read_json, reading, write_json
from thiruwb_torch._support.snr import ebn0_at, snr_points
from thiruwb_torch.evaluation.paired import GROUPS, Measured, crossing

RESULTS_FILE = "results.json"
ANALYTIC = "analytic"
BOUND, ALL_TAPS_BOUND = "single_user", "matched_filter"
METRICS = ("ber", "bler")
_VERSION = 3


@dataclass(frozen=True)
class Row:
    """One detector after one iteration at one SNR: an item of `Results.rows`, and a line of `results.csv`.

    Attributes:
        detector: Its label.
        iteration: From 1.
        snr_db: E₀/σ².
        bits: The scored bits, or 0 for a calculated bound.
        errors: The wrong ones. Under importance sampling they are those in the biased draws, and the BER is not errors
            / bits.
        ber: The bit error rate.
        ber_low: The lower end of its 95 % interval.
        ber_high: The upper end.
        stop_reason: "precision", "budget", "interrupted" or "analytic".
        packets: The simulated packets.
        estimator: "counting", "importance" or "analytic".
        trusted: False if the interval rests on a few large weights or rare fades, or lies under a true bound.
        replicates: The BER without each of 32 groups of packets.
        ebn0_db: The same point as Eb/N0.
        value: That of the setting which was varied, if one was.
        blocks: The counted blocks, each of which is one user's packet. Importance sampling and the calculated bounds
            count none.
        block_errors: The blocks with any wrong bit.
        bler: The block error rate.
        bler_low: The lower end of its interval.
        bler_high: The upper end.
        tap_mse: Where the taps are estimated, the mean energy of a scored user's error in them. User 0's taps have
            energy 1.
        tap_mse_low: The lower end of its interval.
        tap_mse_high: The upper end.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> results = uwb.evaluate(uwb.Scenario(), {"rake": uwb.MrcRake()}, [0, 4], stop=uwb.Stop(0, 10_000))
        >>> [(row.snr_db, row.bits) for row in results.curve("rake")]
        [(0.0, 10000), (4.0, 10000)]
    """

    detector: str
    iteration: int
    snr_db: float
    bits: int
    errors: int
    ber: float
    ber_low: float
    ber_high: float
    stop_reason: str
    packets: int
    estimator: str
    trusted: bool
    replicates: tuple[float, ...] = field(repr=False)
    ebn0_db: float = math.nan
    value: float | None = None
    blocks: int = 0
    block_errors: int = 0
    bler: float | None = None
    bler_low: float | None = None
    bler_high: float | None = None
    tap_mse: float | None = None
    tap_mse_low: float | None = None
    tap_mse_high: float | None = None

    def __post_init__(self) -> None:
        if math.isnan(self.ebn0_db):
            object.__setattr__(self, "ebn0_db", ebn0_at(self.snr_db))


@dataclass(frozen=True, repr=False)
class Results(ShownAsTable):
    """What a sweep found, and what is needed to repeat it.

    `ber`, `snr_at` and `loss_db` give `Measured` values. Their differences and ratios have paired intervals, from a
    jackknife over the packets that the detectors shared.

    Attributes:
        rows: A `Row` for each detector, iteration and SNR, and those of the bounds.
        config: The settings. `"resolved"` describes the scenario and the detectors, and `"cautions"` lists what could
            not be verified.
        versions: Those of Python and of the main packages.
        device: Where it ran.
        timing: Its seconds, its bits a second, its ranks, and whether it was compiled.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> detectors = {"rake": uwb.MrcRake(), "sic": uwb.TurboDetector(uwb.SoftCancellation())}
        >>> results = uwb.evaluate(uwb.Scenario(), detectors, 8, stop=uwb.Stop(0, 20_000))
        >>> (results.ber("rake", 8) / results.ber("sic", 8)).low > 1
        True
    """

    rows: tuple[Row, ...]
    config: dict[str, Any]
    versions: dict[str, str]
    device: str
    timing: dict[str, Any]

    @property
    def varied(self) -> str | None:
        """The key of the setting that `vary` changed."""
        return self.config.get("varied")

    @property
    def values(self) -> list[float]:
        """The values that it took."""
        return sorted({row.value for row in self.rows if row.value is not None})

    @property
    def counts_blocks(self) -> bool:
        """Whether the block error rate is of interest: the sweep has a code, or stops on it."""
        return bool(self.config["resolved"].get("fec")) or self.config["stop"].get("metric") == "bler"

    def at(self, value: float) -> "Results":
        """The sweep at one value of the varied setting."""
        if value not in self.values:
            raise InputError(f"value {value!r} was not run; those of {self.varied} are {self.values}")
        config = self.config["by_value"][self.values.index(value)]
        return replace(self, rows=tuple(replace(r, value=None) for r in self.rows if r.value == value), config=config)

    def curves(self) -> dict[tuple[str, int], list[Row]]:
        """The rows of each detector and iteration, by rising SNR and then by rising value."""
        curves: dict[tuple[str, int], list[Row]] = {}
        for row in self.rows:
            curves.setdefault((row.detector, row.iteration), []).append(row)
        return {key: sorted(rows, key=lambda row: (row.snr_db, row.value or 0)) for key, rows in curves.items()}

    def curve(self, detector: str, iteration: int | None = None) -> list[Row]:
        """Return a detector's BER curve, for its last iteration unless another is named."""
        curves = self.curves()
        if iteration is None and self.varied and any(label == detector for label, _ in curves):
            # The number of iterations may be what was varied.
            last = {(row.snr_db, row.value): row for key in sorted(curves) if key[0] == detector for row in curves[key]}
            return [last[key] for key in sorted(last)]
        if iteration is None:
            iteration = max((number for label, number in curves if label == detector), default=1)
        if (detector, iteration) not in curves:
            raise InputError(f"detector {detector!r} has no iteration {iteration} here; the curves are {list(curves)}")
        return curves[detector, iteration]

    def ber(
        self, detector: str, snr_db: float | None = None, iteration: int | None = None, *, ebn0_db: float | None = None
    ) -> Measured:
        """Return a BER that can be compared in pairs, as in `(results.ber(a, 10) / results.ber(b, 10)).low`.

        The SNR may be left out if the detector has only one.
        """
        if snr_db is None and ebn0_db is None and len(rows := self._one_curve(detector, iteration)) == 1:
            return measured(rows[0])
        (point,) = snr_points(snr_db, ebn0_db)
        name, point = ("snr_db", point) if ebn0_db is None else ("ebn0_db", ebn0_at(point))
        for row in self._one_curve(detector, iteration):
            if math.isclose(row.snr_db if ebn0_db is None else row.ebn0_db, point, abs_tol=1e-9):
                return measured(row)
        raise InputError(f"{name}={point:g} was not simulated for {detector!r}; add it to the sweep")

    def snr_at(self, target_ber: float, detector: str, iteration: int | None = None) -> Measured:
        """The SNR in dB that a detector needs for a BER, or NaN if its trusted points do not cross it."""
        require_number("target_ber", target_ber, 1e-30, 0.49)
        rows = self._one_curve(detector, iteration)
        return crossing([row.snr_db for row in rows], [measured(row) for row in rows], target_ber)

    def is_bound(self, label: str) -> bool:
        """Whether a curve is that of a lone user: analytic, or with a code simulated."""
        bounds = self.config.get("bounds")
        return label == BOUND or (bool(bounds) and label == all_taps_label(bounds or ()))

    def bound_of(self, detector: str) -> str:
        """The bound that holds for a detector: `single_user`, or `matched_filter` if it sees more than its fingers."""
        return str(self.config.get("bounds", {}).get(detector, BOUND))

    def loss_db(
        self, target_ber: float, detector: str, iteration: int | None = None, *, bound: str | None = None
    ) -> Measured:
        """Return how much more SNR a detector needs for a BER than its bound does, or than the detector named."""
        return self.snr_at(target_ber, detector, iteration) - self.snr_at(target_ber, bound or self.bound_of(detector))

    def _table(self) -> Table:
        """A line for each point, and a column for each detector's last iteration."""
        axis, labels = self.config.get("axis", "snr_db"), list(dict.fromkeys(row.detector for row in self.rows))
        cells: dict[tuple[float, ...], dict[str, str]] = {}
        for row in (row for label in labels for row in self.curve(label)):
            place = (getattr(row, axis),) if row.value is None else (row.value, getattr(row, axis))
            cells.setdefault(place, {})[row.detector] = _in_short(row)
        header = [*([self.varied] if self.varied else []), {"snr_db": "SNR dB", "ebn0_db": "Eb/N0 dB"}[axis], *labels]
        lines = [
            [*(f"{x:g}" for x in place), *(cells[place].get(one, "") for one in labels)] for place in sorted(cells)
        ]
        return Table("BER after the last iteration, with its 95 % margin", header, lines)

    def _one_curve(self, detector: str, iteration: int | None) -> list[Row]:
        if self.varied:
            raise InputError(f"these results have several values of {self.varied}; choose one with results.at(value)")
        return self.curve(detector, iteration)


def all_taps_label(detectors: Collection[str]) -> str:
    """The all-taps bound gives way to a detector of its name."""
    return ALL_TAPS_BOUND + "_bound" * (ALL_TAPS_BOUND in detectors)


def join_values(key: str, runs: dict[float, Results]) -> Results:
    """Sweeps that differ in one setting, as one."""
    values = sorted(runs)
    rows = [replace(row, value=value) for value in values for row in runs[value].rows]
    order = list(dict.fromkeys(row.detector for row in sorted(rows, key=lambda row: row.estimator == ANALYTIC)))
    rows.sort(key=lambda row: (order.index(row.detector), row.iteration, row.snr_db))
    first, configs = runs[values[0]], [runs[value].config for value in values]
    bounds = {label: bound for config in configs for label, bound in config.get("bounds", {}).items() if bound != BOUND}
    config = {**first.config, "varied": key, "by_value": configs, "bounds": first.config.get("bounds", {}) | bounds}
    seconds = sum(run.timing["seconds"] for run in runs.values())
    bits = sum(run.timing["seconds"] * run.timing["bits_per_second"] for run in runs.values())
    timing = {**first.timing, "seconds": seconds, "bits_per_second": bits / seconds if seconds else 0.0}
    return replace(first, rows=tuple(rows), config=config, timing=timing)


def _in_short(row: Row) -> str:
    if not row.ber:
        return f"< {row.ber_high:.1e}"
    margin = max(row.ber_high - row.ber, row.ber - row.ber_low) / row.ber
    return f"{row.ber:.2e}" + f" ± {100 * margin:.0f} %" * bool(row.bits) + " ?" * (not row.trusted)


def measured(row: Row) -> Measured:
    replicates = row.replicates if row.packets >= GROUPS or row.estimator == ANALYTIC else [np.nan] * GROUPS
    return Measured(np.array([row.ber, *replicates]) * (1 if row.trusted else np.nan))


def save_results(results: Results, folder: Path) -> None:
    write_json(folder / RESULTS_FILE, {**header("results", _VERSION), **asdict(results)})


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read the results of a sweep.

    Args:
        path: Its `results.json`, or the folder that holds that.

    Examples:
        >>> import tempfile, thiruwb_torch as uwb
        >>> detectors = {"rake": uwb.MrcRake()}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results = uwb.evaluate(uwb.Scenario(), detectors, 4, stop=uwb.Stop(0, 200), output_dir=folder)
        ...     load_results(folder) == results
        True
    """
    file = Path(path) / RESULTS_FILE if Path(path).is_dir() else Path(path)
    content = read_json(file, "results", _VERSION)
    with reading(file, "a results file"):
        rows = tuple(replace(Row(**row), replicates=tuple(row["replicates"])) for row in content["rows"])
        for index, row in enumerate(rows):
            for name in ("iteration", "snr_db", "bits", "errors", "ber", "ber_low", "ber_high", "packets"):
                require_number(f"{file}: {name} in row {index}", getattr(row, name))
        warn_of_outdated_results(content, file)
        return Results(rows, content["config"], content["versions"], content["device"], content["timing"])


RunLike = Results | str | os.PathLike[str]


def opened(run: RunLike) -> list[tuple[str, Results]]:
    """Return results as they are, those in a folder, or those of each job of a multirun, with where each came from."""
    if isinstance(run, Results):
        return [("", run)]
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"runs must be Results or folders, not {run!r:.60}")
    path = Path(run).expanduser()
    if path.is_file() or (path / RESULTS_FILE).exists():
        return [(str(run), load_results(path))]
    jobs = sorted((file.parent for file in path.glob(f"*/{RESULTS_FILE}")), key=lambda job: (len(job.name), job.name))
    if not jobs:
        raise InputError(f"{run} holds no {RESULTS_FILE}, nor do its subfolders; name the output_dir of a sweep")
    return [(str(job), load_results(job)) for job in jobs]
