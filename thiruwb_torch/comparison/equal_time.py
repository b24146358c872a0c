"""Finding the best rival that takes no more time than a detector.

Two kinds of work differ in speed from machine to machine. So the rivals near a user's detector are timed again, in
turns with it.
"""

from collections.abc import Mapping

from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.comparison.cost import seconds_per_bit
from thiruwb_torch.comparison.entries import Entry, Standing
from thiruwb_torch.comparison.rivals import MAKERS, UNIT
from thiruwb_torch.detectors.base import Detector

# A rival within this factor counts as equally quick, so that no lucky timing spares a detector a strong rival.
_EQUAL = 1.2
# A rival whose stored time is within this factor is timed again.
_NEAR = 4
# A rival that is quicker than another by this factor is taken to be the quicker on any machine.
_CLEARLY_QUICKER = 1.5


def timed_with_rivals(detector: Detector, case: Case, standing: Standing) -> tuple[float, dict[str, float]]:
    """Return a detector's time, and by label those of the rivals near it. All are over the time of sic."""

    def times(labels: list[str]) -> tuple[float, dict[str, float]]:
        rivals = [MAKERS[label](**standing[label].settings) for label in labels]
        own, *others = seconds_per_bit([detector, *rivals], case)
        unit = others[labels.index(UNIT)]
        return own / unit, {label: seconds / unit for label, seconds in zip(labels, others, strict=True)}

    rough, _ = times([UNIT])
    near = [label for label, time in _contenders(standing).items() if rough / _NEAR <= time <= rough * _NEAR]
    return times(list(dict.fromkeys([UNIT, *near])))


def rival_at_equal_time(entry: Entry, standing: Standing) -> Entry | None:
    """Return the other rival with the fewest errors at full quality, among those that take no more time."""
    if entry.time is None or (entry.role == "yours" and not entry.rival_times):
        return None
    # Either time will do, so that no table shows a quicker and better rival than that of the verdict.
    times = [*_stored_times(standing).items(), *entry.rival_times.items()]
    as_quick = [standing[label] for label, time in times if time <= _EQUAL * entry.time]
    return min((one for one in as_quick if one is not entry), key=_full_ber, default=None)


def clearly_quicker_than(label: str, times: Mapping[str, float]) -> list[str]:
    """Return the rivals that are taken to be quicker than one on any machine."""
    return [other for other, time in times.items() if _CLEARLY_QUICKER * time <= times[label]]


def _contenders(standing: Standing) -> dict[str, float]:
    """Return the stored times of the rivals that no clearly quicker one beats."""
    times = _stored_times(standing)

    def is_beaten(label: str) -> bool:
        ber = _full_ber(standing[label])
        return any(_full_ber(standing[other]) <= ber for other in clearly_quicker_than(label, times))

    return {label: time for label, time in times.items() if not is_beaten(label)}


def _stored_times(standing: Standing) -> dict[str, float]:
    return {one.label: one.time for one in standing.entries if one.time is not None}


def _full_ber(entry: Entry) -> float:
    return entry.counts["full"].ber
