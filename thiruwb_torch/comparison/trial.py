"""One detector in one case of the suite."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from thiruwb_torch._released.comparison import as_unpaired, began_on_a_gpus_packets
from thiruwb_torch._released.evaluation.states import earlier_weights_of
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.comparison.cases import SEED, Case, budget
from thiruwb_torch.comparison.cost import multiplication_count, parameter_count, try_out
from thiruwb_torch.comparison.entries import TOLD_MORE, UNVERIFIED, Entry, stored_board
from thiruwb_torch.comparison.equal_time import timed_with_rivals
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.loop import came_from_a_block
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.sweeps.arguments import GAUSSIAN_BOUNDS, Run, checked_run
from thiruwb_torch.sweeps.run import Interrupted, execute, open_state

_CONFIG_KEY = re.compile(r"\b(?:(?:system|channel|rake)\.|(?=snr_db\b|fec\b))(?P<name>\w+)")
_KEYS_IN_WORDS = {"snr_db": "SNR in dB", "interferer_db": "interferers in dB", "fec": "code"}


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
            try_out(self._detector, case, device)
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
        cautions = self._cautions(earlier_weights_of(self.label, state.cautions))
        unfair = [TOLD_MORE] if self._is_told_more() else []
        if self.label in state.doubted:
            unfair.append(UNVERIFIED)
        return replace(
            costs,
            counts={self._quality: results.curve(self.label)[0]},
            note="; ".join(filter(None, [*cautions, costs.note, *unfair])),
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
        try:
            time, rival_times = timed_with_rivals(self._detector, self.case, stored_board()[self.case.name])
            entry = replace(entry, time=time, rival_times=rival_times)
            return replace(entry, multiplications=multiplication_count(self._detector, self.case))
        # The counts are worth keeping, whatever a user's code raises here.
        except Exception as error:
            return replace(entry, note=f"its costs are incomplete, as {_reason(error)}")

    def _cautions(self, earlier_weights: str | None) -> list[str]:
        cautions = [_in_words(one, self.label) for one in self._run.record["cautions"] if one != GAUSSIAN_BOUNDS]
        if earlier_weights:
            # The others are about the weights that were given, which the folder may have replaced.
            cautions = [f"it has the weights {earlier_weights}, with which an earlier release began it"]
        if self._detector.iterations > self.case.iterations:
            cautions.append(f"it runs more iterations than most rivals' {self.case.iterations}")
        return cautions

    def _is_told_more(self) -> bool:
        needs = self._run.sweep.needs(self.label)
        scenario = self.case.scenario
        is_told_the_taps = needs.true_taps and scenario.estimation != "known"
        return is_told_the_taps or (needs.unimpaired and bool(scenario.impairments))


def _in_words(caution: str, label: str) -> str:
    """Return a sweep's caution as a note for a table in a paper, without the label or any config key."""
    note = caution.replace(repr(label), "it", 1)
    return _CONFIG_KEY.sub(lambda key: _KEYS_IN_WORDS.get(key["name"], key["name"].replace("_", " ")), note)


def _reason(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return first_line if isinstance(error, InputError) else f"it failed with {type(error).__name__}: {first_line}"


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
