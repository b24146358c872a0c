"""The paper's statements as numeric criteria.

A claim holds if the whole 95 % interval of each of its quantities meets the limit. It fails if a whole interval
misses, and is undecided otherwise.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.paired import GROUPS, Measured, mean_of
from thiruwb_torch.evaluation.results import Results

_BER = 1e-3
_SNR_DB = 10
_CLOSE_DB = 0.2
_TURBO = ("gaussian", "sic")
# What each preset found, by its name.
Found = Mapping[str, Any]


@dataclass(frozen=True)
class Check:
    quantity: str
    measured: Measured
    above: float = -math.inf
    below: float = math.inf

    @property
    def verdict(self) -> str:
        if self.above < self.measured.low and self.measured.high < self.below:
            return "holds"
        return "fails" if self.measured.high <= self.above or self.measured.low >= self.below else "undecided"

    def __str__(self) -> str:
        limits = [f"{sign} {limit:g}" for sign, limit in ((">", self.above), ("<", self.below)) if math.isfinite(limit)]
        m = self.measured
        value = "not reached" if math.isnan(m.value) else f"{m.value:.2f} [{m.low:.2f}, {m.high:.2f}]"
        return f"{self.quantity}: {value}, needs {' and '.join(limits)}"


def _collisions(found: Found) -> Iterator[Check]:
    def mean(preset: str, frames: int, threshold: float | None) -> Measured:
        return mean_of(found[preset][frames, threshold].mean(1), GROUPS)

    for fewer, more in itertools.pairwise((1, 5, 20)):
        yield Check(
            f"mean count, Nf {more} − Nf {fewer}", mean("figure2", more, None) - mean("figure2", fewer, None), 0
        )
    for frames in (1, 5, 20):
        yield Check(f"all − T 3 dB, Nf {frames}", mean("figure2", frames, None) - mean("figure3", frames, 3), 0)
    for higher, lower in itertools.pairwise((3, 0, -3)):
        yield Check(f"T {higher} − T {lower} dB", mean("figure4", 5, higher) - mean("figure4", 5, lower), 0)


def _below_rake(results: Results, labels: tuple[str, str] = _TURBO) -> Iterator[Check]:
    for label in labels:
        ratio = results.ber("rake", _SNR_DB) / results.ber(label, _SNR_DB, 2)
        yield Check(f"BER of rake / {label} at {_SNR_DB} dB", ratio, above=2)


def _near_bound(results: Results, labels: tuple[str, str] = _TURBO, within_db: float = _CLOSE_DB) -> Iterator[Check]:
    for label in labels:
        yield Check(f"dB lost by {label}", results.loss_db(_BER, label, 2), below=within_db)


def _first_iteration(results: Results, gaussian: str = "gaussian") -> Iterator[Check]:
    ratio = results.ber("sic", _SNR_DB, 1) / results.ber(gaussian, _SNR_DB, 1)
    yield Check(f"first-iteration BER of sic / {gaussian} at {_SNR_DB} dB", ratio, above=1)


def _thresholds(found: Found) -> Iterator[Check]:
    ten, zero, minus_ten = (found["figure6"].snr_at(_BER, f"gaussian{t}", 2) for t in ("", "_0db", "_minus_10db"))
    yield Check("dB from T 10 to T 0", zero - ten, -_CLOSE_DB, _CLOSE_DB)
    yield Check("dB from T 10 to T −10", minus_ten - ten, above=0.5)


def _cm3(found: Found) -> Iterator[Check]:
    results, labels = found["cm3"], ("gaussian_0db", "sic")
    yield from _below_rake(results, labels)
    yield from _near_bound(results, labels)
    yield from _first_iteration(results, labels[0])
    ratio = results.ber("sic", _SNR_DB, 2) / found["figure5"].ber("sic", _SNR_DB, 2)
    yield Check(f"BER of sic, CM3 / CM1 at {_SNR_DB} dB", ratio, above=1)


def _trade(found: Found) -> Iterator[Check]:
    """Against each Gaussian point stands the most iterations of SIC that cost no more."""
    trade = found["figure7"]
    for iteration, gaussian in enumerate(trade["gaussian"], 1):
        cheaper = [point for point in trade["sic"] if point.multiplications <= gaussian.multiplications]
        if not cheaper:
            excess = Measured(0 * gaussian.loss_db.values + trade["sic"][0].multiplications - gaussian.multiplications)
            yield Check(f"multiplications of sic × 1 over gaussian × {iteration}", excess, below=0)
            continue
        extra = cheaper[-1].loss_db - gaussian.loss_db
        yield Check(f"dB lost by sic × {len(cheaper)} over the dearer gaussian × {iteration}", extra, below=0.1)


def _five_fingers(found: Found) -> Iterator[Check]:
    results = found["figure8"]
    yield Check("BER of rake, 30 dB / 24 dB", results.ber("rake", 30) / results.ber("rake", 24), above=0.5)
    yield from _near_bound(results, within_db=0.5)


def _asynchronous(found: Found) -> Iterator[Check]:
    yield from _near_bound(found["asynchronous"])
    for label in _TURBO:
        change = found["asynchronous"].loss_db(_BER, label, 2) - found["figure5"].loss_db(_BER, label, 2)
        yield Check(f"dB more than when synchronous, {label}", change, below=_CLOSE_DB)


_CLAIMS: list[tuple[str, Callable[[Found], Iterator[Check]]]] = [
    ("Collisions grow with Nf, a 3 dB threshold reduces them, and a lower one reduces them further", _collisions),
    ("Both low-complexity detectors are well below the MRC-Rake", lambda found: _below_rake(found["figure5"])),
    (
        "After two iterations both are within 0.2 dB of the bound at BER 1e-3",
        lambda found: _near_bound(found["figure5"]),
    ),
    ("The Gaussian approximation beats SIC in the first iteration", lambda found: _first_iteration(found["figure5"])),
    ("T = 10 and T = 0 dB are close, and T = −10 dB is clearly worse", _thresholds),
    ("CM3 behaves the same, with higher BER", _cm3),
    ("SIC gives the better trade of loss against multiplications", _trade),
    ("With five fingers the Rake has a floor, and the turbo detectors stay near the bound", _five_fingers),
    ("The detectors work as well with unsynchronised users and inter-frame interference", _asynchronous),
]


def judge_claims(found: Found) -> list[dict[str, Any]]:
    """A verdict on each claim whose presets, detectors and SNR points were all run."""
    judged = []
    for number, (claim, make_checks) in enumerate(_CLAIMS, 1):
        try:
            checks = list(make_checks(found))
        except (KeyError, InputError):
            continue
        verdicts = {check.verdict for check in checks}
        verdict = next(word for word in ("fails", "undecided", "holds") if word in verdicts)
        measured = "\n".join(map(str, checks))
        judged.append(
            {"number": number, "claim": claim, "measured": measured, "holds": verdict == "holds", "verdict": verdict}
        )
    return judged
