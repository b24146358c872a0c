"""One detector in one case of the suite."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from thiruwb_torch._released.comparison import as_unpaired, began_on_a_gpus_packets
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.comparison.cases import SEED, Case, budget
from thiruwb_torch.comparison.cost import multiplication_count, parameter_count, seconds_per_bit
from thiruwb_torch.comparison.entries import TOLD_MORE, UNVERIFIED, Entry, stored_board
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.loop import came_from_a_block
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.sweeps.arguments import GAUSSIAN_BOUNDS, Run, checked_run
from thiruwb_torch.sweeps.run import Interrupted, execute, open_state


class Trial:
    """A detector in a case. It is built, tried and checked against the folder before any runs.

    Attributes:
        fault: What it raised on this rank before the sweep, if anything.
        was_built: Whether there is a detector for this case.
        description: That of the detector, if its sweep could be planned.
    """

    def __init__(
        self,
        case: Case,
        label: str,
        build: Callable[[Case], Detector],
        quality: str,
        device: torch.device,
        folder: Path | None,
    ) -> None:
        self.case = case
        self.label = label
        self.fault: Exception | None = None
        self.was_built = False
        self.description: dict[str, Any] | None = None
        self._quality = quality
        self._device = device
        self._folder = folder and folder / case.name
        self._is_paired = not ranks.on_first_rank(lambda: began_on_a_gpus_packets(self._folder))
        try:
            detector = require_detector(build(case), f"detectors[{label!r}]")
            self.was_built = True
            self._run = planned_run(case, label, detector, quality, device, self._is_paired)
            self.description = self._run.sweep.described["detectors"][label]
            seconds_per_bit([self._detector], case, device, turns=1)
        # A network that was built for other sizes fails with whatever torch raises.
        except Exception as error:
            self.fault = error
        self._refusal = next(filter(None, ranks.gather(self.fault and _reason(self.fault))), None)
        if self._refusal is None:
            open_state(self._run, self._folder, None)

    @property
    def _detector(self) -> Detector:
        """The sweep's own copy, in which any lazy layers have their weights."""
        return self._run.sweep.detectors[self.label]

    def run(self, progress: Callable[[float], object], earlier: Entry | None) -> Entry:
        """Count the detector's errors, and measure its costs. A failure becomes the entry's note.

        Args:
            progress: A function of the share that is done.
            earlier: What an earlier run in the folder found, which a failure does not erase.
        """
        entry = self._counted(progress, earlier)
        return entry if self._is_paired else as_unpaired(entry)

    def _counted(self, progress: Callable[[float], object], earlier: Entry | None) -> Entry:
        if self._refusal:
            return self._failed(self._refusal, earlier, "in a later run")
        run, state = open_state(self._run, self._folder, None)

        def show(_: int, __: int, bits: int) -> None:
            progress(min(1.0, bits / run.stop.max_bits))

        try:
            results, finished = execute(run, state, self._folder, show)
        except Exception as error:
            if not isinstance(error, InputError) and not came_from_a_block(error):
                raise
            return self._failed(_reason(error), earlier, "on later packets")
        if not finished:
            raise Interrupted(results)
        costs = ranks.on_first_rank(self._costs)
        unfair = [TOLD_MORE] if self._is_told_more() else []
        if self.label in state.doubted:
            unfair.append(UNVERIFIED)
        return replace(
            costs,
            counts={self._quality: results.curve(self.label)[0]},
            note="; ".join(filter(None, [*self._cautions(), costs.note, *unfair])),
            sees_more=self.label in state.sees_more,
            is_fair=not unfair,
            description=state.detectors[self.label],
        )

    def _failed(self, reason: str, earlier: Entry | None, when: str) -> Entry:
        """Return the entry of a failure, with any counts that were finished earlier."""
        if earlier is None or not earlier.counts:
            return Entry(self.label, "yours", note=reason)
        return replace(earlier, note=f"{when}, {reason}", is_fair=False)

    def _costs(self) -> Entry:
        """Return an entry with the detector's costs, and without any counts."""
        entry = Entry(self.label, "yours", parameters=parameter_count(self._detector))
        reference = reference_sic(stored_board()[self.case.name]["sic"].settings)
        try:
            own, unit = seconds_per_bit([self._detector, reference], self.case, self._device)
            entry = replace(entry, time=own / unit)
            return replace(entry, multiplications=multiplication_count(self._detector, self.case))
        # The counts are worth keeping, whatever a user's code raises here.
        except Exception as error:
            return replace(entry, note=f"its costs are incomplete, as {_reason(error)}")

    def _cautions(self) -> list[str]:
        cautions = [one for one in self._run.record["cautions"] if one != GAUSSIAN_BOUNDS]
        if self._detector.iterations > self.case.iterations:
            cautions.append(f"it runs more iterations than the rivals' {self.case.iterations}")
        return cautions

    def _is_told_more(self) -> bool:
        needs = self._run.sweep.needs(self.label)
        scenario = self.case.scenario
        is_told_the_taps = needs.true_taps and scenario.estimation != "known"
        return is_told_the_taps or (needs.unimpaired and bool(scenario.impairments))


def _reason(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return first_line if isinstance(error, InputError) else f"it failed with {type(error).__name__}: {first_line}"


def reference_sic(settings: Mapping[str, float]) -> Detector:
    """Return the `sic` with these tuned settings, whose time is the unit."""
    layer = SoftCancellation(true_variance=bool(settings["true_variance"]))
    return TurboDetector(layer, int(settings["iterations"]), damping=settings["damping"])


def planned_run(
    case: Case, label: str, detector: Detector, quality: str, device: torch.device, is_paired: bool = True
) -> Run:
    """Return the sweep of one detector in a case. If it is paired, it has the rivals' packets on any device."""
    stop = budget(case, quality)
    with warnings.catch_warnings():
        # They become the row's note.
        warnings.filterwarnings("ignore", ".*(far outside what it was|was never) trained")
        return plain_run(case.scenario, {label: detector}, case.snr_db, stop, SEED, device, seeds_on_cpu=is_paired)


def plain_run(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: float,
    stop: Stop,
    seed: int,
    device: torch.device,
    matched_filter: bool = False,
    seeds_on_cpu: bool = True,
) -> Run:
    """Return a checked sweep that counts, uncompiled and in the usual blocks."""
    return checked_run(
        scenario,
        detectors,
        snr_db,
        stop=stop,
        seed=seed,
        matched_filter=matched_filter,
        device=device,
        seeds_on_cpu=seeds_on_cpu,
    )
