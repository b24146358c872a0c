"""Why a detector erred: as the optimum would have, or because its search failed."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.base import Detector, error_share
from thiruwb_torch.evaluation.intervals import ber_interval
from thiruwb_torch.evaluation.optimum import Optimum
from thiruwb_torch.simulation.batch import Batch
from thiruwb_torch.simulation.receivers import needs_of
from thiruwb_torch.simulation.scenario import Scenario

# The kinds of error, and what tables and pictures call them.
KINDS = {"shared": "optimum errs too", "search": "search errors"}
HEADER = tuple(f"{name} (95 %)" for name in KINDS.values())


@dataclass(frozen=True)
class ErrorSplit:
    """A detector's bit errors by iteration, split by the estimated optimum.

    An error is shared if the likeliest word that was found has that bit wrong too. All
    others are search errors. An LLR of 0 counts as half an error.

    Attributes:
        shared: The shared errors of each packet, [iterations, packets].
        search: Its search errors.
        bits: The scored bits of each packet.
        searched: How many symbols the optimum searched.
        unsettled: In how many of those a wider search may find a likelier word.
        is_shared: The shared errors of `Inspection.packet`, as a mask in its shape.
        is_search: Its search errors. Bits that are not scored are in neither mask.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = uwb.MrcRake()
        >>> split = uwb.inspect_llrs(uwb.Scenario(), rake, snr_db=8, bits=1000).split
        >>> split.search.shape, list(split.summary())[:3]
        ((1, 5), ['shared_errors', 'shared_low', 'shared_high'])
    """

    shared: np.ndarray
    search: np.ndarray
    bits: np.ndarray
    searched: int
    unsettled: int
    is_shared: np.ndarray
    is_search: np.ndarray

    def summary(self) -> dict[str, np.ndarray]:
        """Return each kind's count by iteration, and the ends of its 95 % interval.

        The interval is that of `ber_interval` over the packets, times all their bits.
        """
        bits = self.bits.sum()
        columns = {}
        for kind, errors in {"shared": self.shared, "search": self.search}.items():
            rates = [ber_interval(by_packet, self.bits) for by_packet in errors]
            columns[f"{kind}_errors"] = errors.sum(1)
            columns[f"{kind}_low"] = bits * np.array([rate.low for rate in rates])
            columns[f"{kind}_high"] = bits * np.array([rate.high for rate in rates])
        return columns


def errors_text(errors: float) -> str:
    """Return a count of errors as text. It has a half if an LLR was 0."""
    return f"{errors:,.1f}".removesuffix(".0")


def counted_errors(errors: float) -> str:
    """Return a count of errors with its noun."""
    return "1 error" if errors == 1 else f"{errors_text(errors)} errors"


def table_rows(split: ErrorSplit) -> list[tuple[str, ...]]:
    """Return the cells under `HEADER` for each iteration."""
    summary = split.summary()

    def cell(kind: str, index: int) -> str:
        errors = errors_text(summary[f"{kind}_errors"][index])
        low = np.floor(summary[f"{kind}_low"][index])
        high = np.ceil(summary[f"{kind}_high"][index])
        return f"{errors} ({low:,.0f} to {high:,.0f})"

    iterations = range(len(split.shared))
    return [tuple(cell(kind, index) for kind in KINDS) for index in iterations]


def caveats(scenario: Scenario, detector: Detector) -> list[str]:
    """Return a line for each cause of errors that the split puts under another name."""
    lines = []
    on_fingers = needs_of(detector, scenario).view in ("samples", "joint")
    if on_fingers and scenario.rake.fingers not in (None, scenario.channel.taps):
        lines.append(
            "The optimum sees all taps, so the search errors of a detector on the "
            "Rake's samples include those from having fewer fingers."
        )
    if scenario.estimation != "known" or scenario.estimation_error_db is not None:
        lines.append(
            "The optimum is given the detector's estimated taps, so its errors include "
            "those of estimation."
        )
    if scenario.impairments:
        lines.append(
            "The optimum takes the impairments for white noise, so a detector that "
            "cleans them can avoid errors that it makes."
        )
    return lines


class Splitter:
    """Gathers an `ErrorSplit` batch by batch, or the reason why there is none."""

    def __init__(self, width: int) -> None:
        self.refusal = "" if width else "optimum_width is 0"
        self._width = width
        self._optimum: Optimum | None = None
        self._shared: list[Tensor] = []
        self._search: list[Tensor] = []
        self._bits: list[Tensor] = []
        self._searched = 0
        self._unsettled = 0.0
        self._masks_of_batch: tuple[Tensor, ...] = ()
        self._masks_of_packet: list[np.ndarray] = []

    def look_at(self, batch: Batch) -> None:
        """Take what the optimum needs of a batch, before the detector runs on it."""
        if self.refusal:
            return
        if batch.receiver._decodes:
            self.refusal = "the optimum knows no code and no modulation"
            return
        try:
            self._optimum = Optimum(batch.observation, self._width)
        except InputError as error:
            self.refusal = str(error)

    def add(self, batch: Batch, llr: Tensor) -> None:
        """Split the errors in that batch's LLRs, [iterations, batch, users, bits]."""
        if self.refusal:
            return
        assert self._optimum is not None
        is_scored = batch.is_scored()
        errors = error_share(llr * batch.message) * is_scored
        is_wrong = errors > 0
        verdict = self._optimum.judge(llr, batch.message, is_wrong.any(0))
        is_shared = is_wrong & verdict.errs_too
        is_search = is_wrong & ~verdict.errs_too

        self._shared.append((errors * is_shared).sum((2, 3)).cpu())
        self._search.append((errors * is_search).sum((2, 3)).cpu())
        self._bits.append(is_scored.sum((1, 2)).cpu())
        self._searched += verdict.searched
        self._unsettled += verdict.unsettled
        self._masks_of_batch = (is_shared, is_search)

    def keep(self, packet: int) -> None:
        """Keep the marks of one packet of the last batch, as those of the worst."""
        masks = self._masks_of_batch
        self._masks_of_packet = [mask[:, packet].cpu().numpy() for mask in masks]

    def split(self) -> ErrorSplit | None:
        """Return the split of all batches, if each of them had one."""
        if self.refusal:
            return None
        bits = torch.cat(self._bits)
        is_scored = bits > 0
        is_shared, is_search = self._masks_of_packet
        return ErrorSplit(
            shared=torch.cat(self._shared, 1)[:, is_scored].double().numpy(),
            search=torch.cat(self._search, 1)[:, is_scored].double().numpy(),
            bits=bits[is_scored].numpy(),
            searched=self._searched,
            unsettled=round(self._unsettled),
            is_shared=is_shared,
            is_search=is_search,
        )

    def note(self) -> str:
        """Return a line on how far to trust the split, or on why there is none."""
        if self.refusal:
            return f"The errors are not split: {self.refusal}."
        unsettled = round(self._unsettled)
        remedy = "; a larger optimum_width may settle more" if unsettled else ""
        return (
            f"The optimum is an estimate. Its search left {unsettled:,} of "
            f"{self._searched:,} symbols unsettled{remedy}."
        )
