"""The results of a sweep, and their file.

Nothing here needs torch, so stored runs open at once.
"""

import math
import os
import warnings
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
from thiruwb_torch.evaluation.crossings import why_not_crossed
from thiruwb_torch.evaluation.notes import (
    notes_on,
    varies_by_name,
)
from thiruwb_torch.evaluation.paired import GROUPS, Measured, crossing
from thiruwb_torch.evaluation.result_tables import rate_table

RESULTS_FILE = "results.json"
METRICS = ("ber", "bler")
# The estimator and the stop reason of a row that is calculated.
ANALYTIC = "analytic"
# The labels of a lone user with the Rake's fingers, and of one with all its taps.
BOUND = "single_user"
ALL_TAPS_BOUND = "matched_filter"

_VERSION = 4
_NUMERIC_FIELDS = (
    "iteration",
    "snr_db",
    "bits",
    "errors",
    "ber",
    "ber_low",
    "ber_high",
    "packets",
)


@dataclass(frozen=True)
class Row:
    """The result of one detector, after one iteration, at one SNR.

    It is an item of `Results.rows`, and a line of `results.csv`.

    Attributes:
        detector: The detector's label.
        iteration: The number of the iteration, from 1.
        snr_db: E₀/σ².
        bits: The number of scored bits, or 0 for a calculated bound.
        errors: The number of wrong bits. Under importance sampling they are those in
            the biased draws, and the BER is not errors / bits.
        ber: The bit error rate.
        ber_low: The lower end of the BER's 95 % interval.
        ber_high: The upper end of that interval.
        stop_reason: "precision", "budget", "interrupted" or "analytic".
        packets: The number of simulated packets.
        estimator: "counting", "importance" or "analytic".
        trusted: False if the interval rests on a few large weights or rare fades, or
            lies under a true bound.
        replicates: The jackknife replicates: the BER without each of 32 groups of
            packets.
        ebn0_db: The same point as Eb/N0.
        value: The number or name that the varied setting had, if one was varied.
        blocks: The number of counted blocks, each of which is one user's packet.
            Importance sampling and the calculated bounds count none.
        block_errors: The number of blocks with any wrong bit.
        bler: The block error rate.
        bler_low: The lower end of the block error rate's interval.
        bler_high: The upper end of that interval.
        tap_mse: Where the taps are estimated, the mean energy of a scored user's error
            in them. User 0's taps have energy 1.
        tap_mse_low: The lower end of that mean's interval.
        tap_mse_high: The upper end of that interval.
        shares: If the detector has `share_names`, the mean of each by its name. All
            iterations have the same. Under importance sampling they are those of the
            biased draws.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> detectors = {"rake": uwb.MrcRake()}
        >>> stop = uwb.Stop(precision=0, max_bits=10_000)
        >>> results = uwb.evaluate(uwb.Scenario(), detectors, [0, 4], stop=stop)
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
    value: float | str | None = None
    blocks: int = 0
    block_errors: int = 0
    bler: float | None = None
    bler_low: float | None = None
    bler_high: float | None = None
    tap_mse: float | None = None
    tap_mse_low: float | None = None
    tap_mse_high: float | None = None
    shares: dict[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        # A row that is given no Eb/N0 has one message bit in each symbol.
        if math.isnan(self.ebn0_db):
            object.__setattr__(self, "ebn0_db", ebn0_at(self.snr_db))


@dataclass(frozen=True, repr=False)
class Results(ShownAsTable):
    """What a sweep found, and what is needed to repeat it.

    `ber`, `snr_at`, `value_at` and `loss_db` give `Measured` values. Their differences
    and ratios have paired intervals, from a jackknife over the packets that the
    detectors shared.

    Attributes:
        rows: A `Row` for each detector, iteration and SNR, and the rows of the bounds.
        config: The settings. `"resolved"` describes the scenario and the detectors, and
            `"cautions"` lists what could not be verified.
        versions: The versions of Python and of the main packages.
        device: Where the sweep ran.
        timing: The sweep's seconds, its bits a second, its ranks, and whether it was
            compiled. `"not_compiled"` names what was left out of that, with the reason.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> sic = uwb.TurboDetector(uwb.SoftCancellation())
        >>> detectors = {"rake": uwb.MrcRake(), "sic": sic}
        >>> stop = uwb.Stop(precision=0, max_bits=20_000)
        >>> results = uwb.evaluate(uwb.Scenario(), detectors, 8, stop=stop)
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
    def values(self) -> list[Any]:
        """The values that the varied setting took, in rising or alphabetical order."""
        return sorted({row.value for row in self.rows if row.value is not None})

    @property
    def optima(self) -> list[str]:
        """The labels of the curves that an `EstimatedOptimum` made."""
        return list(self.config.get("optima", ()))

    @property
    def counts_blocks(self) -> bool:
        """Whether block errors matter: the sweep has a code, or stops on their rate."""
        has_a_code = bool(self.config["resolved"].get("fec"))
        return has_a_code or self.config["stop"].get("metric") == "bler"

    def at(self, value: float | str) -> "Results":
        """Return the sweep at one value of the varied setting."""
        if value not in self.values:
            raise InputError(
                f"value {value!r} was not run; those of {self.varied} are {self.values}"
            )
        config = self.config["by_value"][self.values.index(value)]
        rows = [replace(row, value=None) for row in self.rows if row.value == value]
        return replace(self, rows=tuple(rows), config=config)

    def curves(self) -> dict[tuple[str, int], list[Row]]:
        """Return the rows of each detector and iteration, by SNR and then by value."""
        curves: dict[tuple[str, int], list[Row]] = {}
        for row in self.rows:
            curves.setdefault((row.detector, row.iteration), []).append(row)
        for rows in curves.values():
            rows.sort(key=lambda row: (row.snr_db, row.value or 0))
        return curves

    def curve(self, detector: str, iteration: int | None = None) -> list[Row]:
        """Return a detector's BER curve, after its last iteration or the one named."""
        curves = self.curves()
        if iteration is None:
            iterations = sorted(number for label, number in curves if label == detector)
            if self.varied and iterations:
                # The number of iterations may be what was varied.
                return _last_rows([curves[detector, number] for number in iterations])
            iteration = max(iterations, default=1)
        if (detector, iteration) not in curves:
            raise InputError(
                f"detector {detector!r} has no iteration {iteration} here; the curves "
                f"are {list(curves)}"
            )
        return curves[detector, iteration]

    def ber(
        self,
        detector: str,
        snr_db: float | None = None,
        iteration: int | None = None,
        *,
        ebn0_db: float | None = None,
    ) -> Measured:
        """Return a detector's BER at one SNR, for paired comparisons.

        An example is `(results.ber(a, 10) / results.ber(b, 10)).low`. The SNR may be
        left out if the detector has only one.
        """
        rows = self._one_curve(detector, iteration)
        return measured(_at_one_snr(rows, snr_db, ebn0_db)[0])

    def snr_at(
        self, target_ber: float, detector: str, iteration: int | None = None
    ) -> Measured:
        """Return the SNR in dB that a detector needs for a BER.

        It is NaN if the detector's trusted points do not cross that BER.
        """
        require_number("target_ber", target_ber, 1e-30, 0.49)
        rows = self._one_curve(detector, iteration)
        snr_db = [row.snr_db for row in rows]
        bers = [measured(row) for row in rows]
        return crossing(snr_db, bers, target_ber)

    def value_at(
        self,
        ber: float,
        label: str,
        iteration: int | None = None,
        *,
        snr_db: float | None = None,
        ebn0_db: float | None = None,
    ) -> Measured:
        """Return the value of the varied setting at which a detector first has a BER.

        An example is the largest load at 1e-3. If the curve does not cross that BER,
        the value is NaN, and a warning says which points to add. The SNR may be left
        out if the sweep has only one.
        """
        require_number("ber", ber, 1e-30, 0.49)
        if not self.varied or varies_by_name(self):
            raise InputError(
                "value_at needs a sweep over a numeric setting, from vary; for the SNR "
                "at a BER, use snr_at"
            )
        rows = _at_one_snr(self.curve(label, iteration), snr_db, ebn0_db)
        values: list[Any] = [row.value for row in rows]
        found = crossing(values, list(map(measured, rows)), ber, may_rise=True)
        if math.isnan(found.value):
            warnings.warn(why_not_crossed(rows, values, self.varied, ber), stacklevel=2)
        return found

    def is_bound(self, label: str) -> bool:
        """Return whether a curve is a lone user's bound, calculated or simulated."""
        if label == BOUND:
            return True
        detectors = self.config.get("bounds")
        if not detectors:
            return False
        return label == all_taps_label(detectors)

    def bound_of(self, detector: str) -> str:
        """Return the label of the bound that holds for a detector.

        It is `single_user`, or `matched_filter` if it sees more than its own fingers.
        """
        return str(self.config.get("bounds", {}).get(detector, BOUND))

    def loss_db(
        self,
        target_ber: float,
        detector: str,
        iteration: int | None = None,
        *,
        bound: str | None = None,
    ) -> Measured:
        """Return how much more SNR a detector needs for a BER than its bound does.

        `bound` names another curve to measure it against, such as `"ml"`.
        """
        needed = self.snr_at(target_ber, detector, iteration)
        needed_by_bound = self.snr_at(target_ber, bound or self.bound_of(detector))
        return needed - needed_by_bound

    def _one_curve(self, detector: str, iteration: int | None) -> list[Row]:
        """Return a curve over the SNR alone, which varied results do not have."""
        if self.varied:
            raise InputError(
                f"these results have several values of {self.varied}; choose one with "
                "results.at(value)"
            )
        return self.curve(detector, iteration)

    def _table(self) -> Table:
        return rate_table(self)._replace(notes=notes_on(self))


def _at_one_snr(
    rows: list[Row], snr_db: float | None, ebn0_db: float | None
) -> list[Row]:
    """Return the rows of a curve at one SNR, which need not be named if it has one."""
    if snr_db is None and ebn0_db is None:
        # A varied code rate changes one of the two.
        axes = ({row.snr_db for row in rows}, {round(row.ebn0_db, 9) for row in rows})
        if min(map(len, axes)) == 1:
            return sorted(rows, key=lambda row: row.value or 0)
        raise InputError(
            f"{rows[0].detector!r} was simulated at several SNRs; choose one with "
            "snr_db or ebn0_db"
        )

    (point,) = snr_points(snr_db, ebn0_db)
    axis = "snr_db"
    if ebn0_db is not None:
        # `snr_points` has checked the Eb/N0, and turned it into an SNR.
        axis = "ebn0_db"
        point = ebn0_at(point)
    found = [
        row for row in rows if math.isclose(getattr(row, axis), point, abs_tol=1e-9)
    ]
    if not found:
        raise InputError(
            f"{axis}={point:g} was not simulated for {rows[0].detector!r}; add it to "
            "the sweep"
        )
    return sorted(found, key=lambda row: row.value or 0)


def _last_rows(curves: list[list[Row]]) -> list[Row]:
    """Return, for each SNR and value, the row of the last curve that has one."""
    last = {}
    for curve in curves:
        for row in curve:
            last[row.snr_db, row.value] = row
    return [last[point] for point in sorted(last)]


def measured(row: Row) -> Measured:
    """Return a row's BER with its jackknife replicates.

    An untrusted row gives NaN. One with too few packets for the jackknife gives its
    value, with an interval of NaN.
    """
    values = np.array([row.ber, *row.replicates], float)
    if row.packets < GROUPS and row.estimator != ANALYTIC:
        values = np.array([row.ber, *[np.nan] * GROUPS])
    if not row.trusted:
        values = np.full_like(values, np.nan)
    return Measured(values)


def all_taps_label(detectors: Collection[str]) -> str:
    """Return the label of the all-taps bound, which gives way to a detector's label."""
    if ALL_TAPS_BOUND in detectors:
        return f"{ALL_TAPS_BOUND}_bound"
    return ALL_TAPS_BOUND


def join_values(key: str, runs: dict[Any, Results]) -> Results:
    """Join sweeps that differ in the setting `key`, given by its value in each."""
    values = sorted(runs)
    rows = []
    for value in values:
        rows += [replace(row, value=value) for row in runs[value].rows]
    # The calculated bounds come last, even if only a later run has some detector.
    bounds_last = sorted(rows, key=lambda row: row.estimator == ANALYTIC)
    labels = list(dict.fromkeys(row.detector for row in bounds_last))
    rows.sort(key=lambda row: (labels.index(row.detector), row.iteration, row.snr_db))

    first = runs[values[0]]
    configs = [runs[value].config for value in values]
    optima = [label for value in values for label in runs[value].optima]
    config = {
        **first.config,
        "varied": key,
        "by_value": configs,
        "bounds": _bounds_at_every_value(configs),
        "optima": list(dict.fromkeys(optima)),
    }

    timings = [run.timing for run in runs.values()]
    seconds = sum(timing["seconds"] for timing in timings)
    bits = sum(timing["seconds"] * timing["bits_per_second"] for timing in timings)
    bits_per_second = bits / seconds if seconds else 0.0
    timing = {**first.timing, "seconds": seconds, "bits_per_second": bits_per_second}
    return replace(first, rows=tuple(rows), config=config, timing=timing)


def _bounds_at_every_value(configs: list[dict[str, Any]]) -> dict[str, str]:
    """Return each detector's bound: the all-taps one, if any of the runs needs it."""
    bounds = dict(configs[0].get("bounds", {}))
    for config in configs:
        for label, bound in config.get("bounds", {}).items():
            if bound != BOUND:
                bounds[label] = bound
    return bounds


def save_results(results: Results, folder: Path) -> None:
    content = {**header("results", _VERSION), **asdict(results)}
    write_json(folder / RESULTS_FILE, content)


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read the results of a sweep.

    Args:
        path: The sweep's `results.json`, or the folder that holds that.

    Examples:
        >>> import tempfile, thiruwb_torch as uwb
        >>> detectors = {"rake": uwb.MrcRake()}
        >>> stop = uwb.Stop(precision=0, max_bits=200)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results = uwb.evaluate(
        ...         uwb.Scenario(), detectors, 4, stop=stop, output_dir=folder
        ...     )
        ...     load_results(folder) == results
        True
    """
    file = Path(path)
    if file.is_dir():
        file = file / RESULTS_FILE
    content = read_json(file, "results", _VERSION)
    with reading(file, "a results file"):
        rows = [
            _read_row(stored, file, index)
            for index, stored in enumerate(content["rows"])
        ]
        warn_of_outdated_results(content, file)
        return Results(
            rows=tuple(rows),
            config=content["config"],
            versions=content["versions"],
            device=content["device"],
            timing=content["timing"],
        )


def _read_row(stored: dict[str, Any], file: Path, index: int) -> Row:
    row = Row(**stored)
    for name in _NUMERIC_FIELDS:
        require_number(f"{file}: {name} in row {index}", getattr(row, name))
    for name, share in (row.shares or {}).items():
        require_number(f"{file}: the share {name!r} in row {index}", share)
    return replace(row, replicates=tuple(row.replicates))


RunLike = Results | str | os.PathLike[str]


def opened(run: RunLike) -> list[tuple[str, Results]]:
    """Return the results that `run` stands for, each after the path that it came from.

    `run` is results themselves, their file or folder, or the folder of a multirun.
    """
    if isinstance(run, Results):
        return [("", run)]
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"runs must be Results or folders, not {run!r:.60}")
    path = Path(run).expanduser()
    if path.is_file() or (path / RESULTS_FILE).exists():
        return [(str(run), load_results(path))]

    jobs = [file.parent for file in path.glob(f"*/{RESULTS_FILE}")]
    if not jobs:
        raise InputError(
            f"{run} holds no {RESULTS_FILE}, nor do its subfolders; name the "
            "output_dir of a sweep"
        )
    # The jobs are numbered, and 9 comes before 10.
    jobs.sort(key=lambda job: (len(job.name), job.name))
    return [(str(job), load_results(job)) for job in jobs]
