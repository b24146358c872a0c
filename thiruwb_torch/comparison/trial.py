"""One detector in one case of the suite."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.comparison.cases import SEED, Case, budget
from thiruwb_torch.comparison.cost import multiplication_count, parameter_count, seconds_per_bit
from thiruwb_torch.comparison.entries import Entry, stored_board
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.sweeps.run import (
    GAUSSIAN_BOUNDS,
    Interrupted,
    Run,
    execute,
    on_first_rank,
    open_state,
    plan_run,
)

# The engine needs one, though a single SNR crosses none.
_TARGET_BER = 1e-3


class Trial:
    """A detector in a case. It is planned, tried on a few packets and checked against the folder before any runs."""

    def __init__(
        self, case: Case, label: str, detector: Detector, quality: str, device: torch.device, folder: Path | None
    ) -> None:
        self.case, self.label, self._detector, self._quality, self._device = case, label, detector, quality, device
        self._folder = folder and folder / case.name
        self.fault: Exception | None = None
        try:
            with warnings.catch_warnings():
                # They become the row's note.
                warnings.filterwarnings("ignore", ".*(far outside what it was|was never) trained")
                self._plan = self._planned()
            seconds_per_bit([detector], case, device, turns=1)
        # A network that was built for other sizes fails with whatever torch raises.
        except Exception as error:
            self.fault = error
        self._refusal = next(filter(None, ranks.gather(self.fault and _reason(self.fault))), None)
        if self._refusal is None:
            open_state(self._plan, self._folder, None)

    def _planned(self) -> Run:
        case, detectors, stop = self.case, {self.label: self._detector}, budget(self.case, self._quality)
        return plain_run(case.scenario, detectors, case.snr_db, stop, SEED, self._device)

    def run(self, progress: Callable[[float], object]) -> Entry:
        if self._refusal:
            return Entry(self.label, "yours", note=self._refusal)
        run, state = open_state(self._plan, self._folder, None)

        def show(_: int, __: int, bits: int) -> None:
            progress(min(1.0, bits / run.stop.max_bits))

        try:
            results, finished = execute(run, state, self._folder, show)
        except InputError as error:
            return Entry(self.label, "yours", note=_reason(error))
        if not finished:
            raise Interrupted(results)
        detector, reference = self._detector, reference_sic(stored_board()[self.case.name]["sic"].settings)
        own, unit = on_first_rank(lambda: seconds_per_bit([detector, reference], self.case, self._device))
        notes = [caution for caution in results.config["cautions"] if caution != GAUSSIAN_BOUNDS]
        if detector.iterations > self.case.iterations:
            notes.append(f"it runs more iterations than the rivals' {self.case.iterations}")
        needs = run.sweep.needs(self.label)
        if (needs.true_taps and self.case.scenario.estimation != "known") or (
            needs.unimpaired and self.case.scenario.impairments
        ):
            notes.append("it is told more than the rivals are")
        return Entry(
            self.label,
            "yours",
            {self._quality: results.curve(self.label)[0]},
            parameters=parameter_count(detector),
            multiplications=multiplication_count(detector, self.case),
            time=own / unit,
            note="; ".join(notes),
        )


def _reason(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return first_line if isinstance(error, InputError) else f"it failed with {type(error).__name__}: {first_line}"


def reference_sic(settings: Mapping[str, float]) -> Detector:
    """Return the `sic` with these tuned settings, whose time is the unit."""
    layer = SoftCancellation(true_variance=bool(settings["true_variance"]))
    return TurboDetector(layer, int(settings["iterations"]), damping=settings["damping"])


def plain_run(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: float,
    stop: Stop,
    seed: int,
    device: torch.device,
    matched_filter: bool = False,
) -> Run:
    """Plan a sweep that counts, uncompiled and in the device's usual blocks."""
    options = ("counting", _TARGET_BER, matched_filter, device, False, None, None)
    return plan_run(scenario, detectors, snr_db, None, stop, seed, *options)
