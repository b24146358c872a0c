"""What all iterating detectors share: priors, learned values, traces, and stopping on convergence."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch.coding.interleaved import EVERYONE, SymbolCode
from thiruwb_torch.detectors.base import Detection, Detector, prior_per_bit
from thiruwb_torch.detectors.schedule import LEARNABLE, Schedule, learnable_names
from thiruwb_torch.detectors.symbol import SymbolDetector
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import in_time_order, per_bit
from thiruwb_torch.shapes import PerBit

MAX_ITERATIONS = 1000


class Iteration(NamedTuple):
    pulse_llr: Tensor
    llr: Tensor
    weight: Tensor | None  # of `pulse_llr` in the feedback, if it is not 1
    decided: Tensor  # `llr`, or with a code the LLRs of the message bits


class IterativeDetector(Detector):
    _learnable: tuple[str, ...] = LEARNABLE

    def __init__(
        self,
        iterations: int = 2,
        *,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        self.symbol_detector = SymbolDetector()
        self.iterations = require_integer("iterations", iterations, maximum=MAX_ITERATIONS)
        self.damping = require_number("damping", damping, 0, 0.9)
        self.tolerance = None if tolerance is None else require_number("tolerance", tolerance, 0, 2)
        self.start_learning(learn)

    def start_learning(self, learn: bool | Iterable[str]) -> None:
        """Make those of these values that the detector has into parameters, which start by changing nothing."""
        self.learn = tuple(name for name in learnable_names(learn) if name in self._learnable)
        self.schedule = Schedule(self.iterations, self.learn, self.damping)

    def learned_values(self) -> dict[str, Tensor]:
        """Those that are learned: `damping` from iteration 2 on, `weight` for all but the last, the others for all."""
        return self.schedule()

    def lone_user_gain(self) -> Tensor | float:
        """A lone user's last LLRs over their true values."""
        *_, last = self.schedule.steps(None)
        return last.scale / last.noise

    def forward(self, observation: Observation, prior: PerBit | None = None, *, trace: bool = False) -> Detection:
        """Detect, with optional LLRs [batch, users, symbols] known beforehand. `trace` also returns λ₁ and λ₂."""
        return self.detect(observation, prior, trace, None)

    def detect(self, observation: Observation, prior: Tensor | None, trace: bool, code: SymbolCode | None) -> Detection:
        # With a memo of its own, what the iterations share is freed on return.
        steps = self._iterate(replace(observation), prior_per_bit(prior, observation), code)
        messages: Iterator[tuple[Tensor, ...]] = (
            (step.decided, step.llr, *(self._traced(step) if trace else ())) for step in steps
        )
        used = None
        if self.tolerance is not None:
            used = torch.ones_like(observation.chip_noise_variance, dtype=torch.int64)
            messages = self._until_converged(messages, self.tolerance, used)
        llr, symbol_llr, *traces = zip(*messages, strict=True)
        pulse_llr, feedback = [torch.stack(list(map(in_time_order, series))) for series in traces] or (None, None)
        symbols = None if code is None else stack_bits(symbol_llr[-1:])[0]
        return Detection(stack_bits(llr), pulse_llr, feedback, used, symbols)

    def _iterate(self, observation: Observation, prior: Tensor | None, code: SymbolCode | None) -> Iterator[Iteration]:
        raise NotImplementedError

    def decide(
        self, pulse_llr: Tensor, prior: Tensor | None, code: SymbolCode | None, users: slice = EVERYONE
    ) -> tuple[Tensor, Tensor]:
        llr = self.symbol_detector(pulse_llr, prior)
        if code is None:
            return llr, llr
        decoded = code(llr[:, 0].transpose(0, 1), users)
        return llr + per_bit(decoded.extrinsic), per_bit(decoded.message)

    def _traced(self, step: Iteration) -> tuple[Tensor, ...]:
        return step.pulse_llr, self.symbol_detector.feedback(step.llr, step.pulse_llr, step.weight)

    def _until_converged(
        self, messages: Iterator[tuple[Tensor, ...]], tolerance: float, used: Tensor
    ) -> Iterator[tuple[Tensor, ...]]:
        """Freeze each packet once it has converged, and add the iterations that it ran to `used`."""
        held = next(messages)
        yield held
        moving = torch.ones_like(used, dtype=torch.bool)
        for _ in range(1, self.iterations):
            # Asking whether all have converged would stall an accelerator, so only a CPU skips the work.
            if used.device.type != "cpu" or bool(moving.any()):
                step = next(messages)
                used += moving
                change = (torch.tanh(step[0] / 2) - torch.tanh(held[0] / 2)).abs().amax((0, 1, 3))
                held = tuple(torch.where(moving[:, None], new, old) for new, old in zip(step, held, strict=True))
                moving = moving & (change > tolerance)
            yield held


def stack_bits(llr: Iterable[Tensor]) -> Tensor:
    return torch.stack([values[:, 0].transpose(0, 1) for values in llr])
