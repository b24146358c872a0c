"""What all iterating detectors share: priors, the decoder, learned values, traces, and stopping on convergence."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._released.detectors import ReleasedIterativeDetector
from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch._support.devices import answers_at_once
from thiruwb_torch.coding.interleaved import EVERYONE, SymbolCode
from thiruwb_torch.detectors.base import Detection, Detector, checked_prior
from thiruwb_torch.detectors.schedule import Schedule, Step, learnable_names
from thiruwb_torch.detectors.shortcuts import is_hooked
from thiruwb_torch.detectors.showing import mark_iteration
from thiruwb_torch.detectors.symbol import SymbolDetector
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import in_time_order, per_bit
from thiruwb_torch.shapes import PerBit

MAX_ITERATIONS = 1000


class Iteration(NamedTuple):
    """The outcome of one iteration: what `loop.decide` returns, and `IterativeDetector.iterate` yields.

    Attributes:
        extrinsic: What the samples say, λ₁: for each bit [batch, users, symbols], or for each of its pulses or chips
            [users, messages, batch, symbols].
        llr: Λ, which adds the prior and the decoder's extrinsic LLRs. It broadcasts against `extrinsic`.
        message: With a decoder in the loop, its LLRs of the message bits, [batch, users, message bits].

    Examples:
        >>> Iteration(torch.zeros(2, 5, 200), torch.zeros(2, 5, 200)).message is None
        True
    """

    extrinsic: Tensor
    llr: Tensor
    message: Tensor | None = None


@dataclass(frozen=True)
class Loop:
    """What `IterativeDetector.iterate` is given beside the observation.

    Attributes:
        steps: A `Step` for each iteration, with its damping and its learned values.
        prior: The LLRs that the caller knew beforehand, [batch, users, symbols], or None.
        code: The decoder that is in the loop, or None. `decide` calls it.
        first_user_only: Whether only user 0 is wanted, so that the last iteration may leave out the others.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> loop = Loop([uwb.Step()], prior=torch.ones(1, 1, 2))
        >>> loop.decide(torch.tensor([[[2.0, -4.0]]])).llr
        tensor([[[ 3., -3.]]])
    """

    steps: list[Step]
    prior: PerBit | None = None
    code: SymbolCode | None = None
    first_user_only: bool = False
    _symbol_detector: SymbolDetector | None = None

    def decide(self, extrinsic: Tensor, users: slice = EVERYONE) -> Iteration:
        """Sum each bit's extrinsic LLRs, and add its prior and what the decoder says.

        Args:
            extrinsic: One for each bit [batch, users, symbols], or several [users, messages, batch, symbols].
            users: Whose they are, if not everyone's.
        """
        prior, is_per_bit = None if self.prior is None else self.prior[:, users], extrinsic.ndim == 3
        if is_per_bit:
            llr = extrinsic if prior is None else extrinsic + prior
        else:
            llr = (self._symbol_detector or SymbolDetector())(extrinsic, None if prior is None else per_bit(prior))
        if self.code is None:
            return Iteration(extrinsic, llr)
        message, from_code = self.code(_by_packet(llr), users)
        return Iteration(extrinsic, llr + (from_code if is_per_bit else per_bit(from_code)), message)


class IterativeDetector(Detector, ReleasedIterativeDetector):
    """The base of detectors with a loop. A subclass defines `iterate`, a generator that keeps any state it likes.

    In return it takes priors, has a code's decoder inside its loop, gives traces and the LLR views, and can stop on
    convergence. Its own parameters, such as a network for each iteration, are trained as any module's are.

    Args:
        iterations: How many iterations to run.
        damping: The share of the last iteration's message that `Step.blend` keeps, from 0 to 0.9.
        learn: Which of `learnable` become a parameter for each iteration. True takes all.
        tolerance: A packet keeps its LLRs once no soft bit tanh(Λ/2) moves by more than this.

    Attributes:
        learnable: The values of a `Step` that this class uses, from "damping", "scale", "weight", "noise" and
            "interference".

    Examples:
        >>> class Cancelling(IterativeDetector):
        ...     def iterate(self, observation, loop):
        ...         graph, soft_bits = observation.bit_graph(), torch.zeros(())
        ...         for step in loop.steps:
        ...             residual = graph.matched - graph.multiply(soft_bits) + graph.energy * soft_bits
        ...             iteration = loop.decide(2 * residual / observation.chip_noise_variance[:, None, None])
        ...             yield iteration
        ...             soft_bits = torch.tanh(iteration.llr / 2)
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> Cancelling(iterations=3)(packets.observe(snr_db=10)).llr_by_iteration.shape
        torch.Size([3, 2, 5, 200])
    """

    learnable: ClassVar[tuple[str, ...]] = ()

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

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield `loop.decide(extrinsic)` once for each of `loop.steps`. Code after the last yield is never run."""
        raise NotImplementedError(f"{type(self).__name__} must define iterate(observation, loop)")

    def forward(
        self,
        observation: Observation,
        prior: PerBit | None = None,
        *,
        trace: bool = False,
        code: SymbolCode | None = None,
    ) -> Detection:
        """Run the loop.

        Args:
            observation: What was received.
            prior: LLRs that are known beforehand, [batch, users, symbols].
            trace: Also return λ₁ and λ₂.
            code: The decoder to put in the loop. `CodedDetector` passes it.
        """
        return self._run_loop(observation, prior, trace, code)

    def start_learning(self, learn: bool | Iterable[str]) -> None:
        """Make these of the `learnable` values into parameters, which start by changing nothing."""
        self.learn = tuple(name for name in learnable_names(learn) if name in self.learnable)
        self.schedule = Schedule(self.iterations, self.learn, self.damping)

    def learned_values(self) -> dict[str, Tensor]:
        """Return the learned values by name: `damping` from iteration 2 on, `weight` for all but the last."""
        return self.schedule()

    def lone_user_gain(self) -> Tensor | float:
        """Return the ratio of a lone user's last LLRs to their true values. Training keeps it near 1."""
        *_, last = self.schedule.steps(None)
        return last.scale / last.noise

    def llr_of_first_user(self, observation: Observation, restricted: Observation | None = None) -> Tensor:
        if self.tolerance is not None or is_hooked(self):
            return super().llr_of_first_user(observation)
        loop = Loop(self.schedule.steps(observation.samples), None, None, True, self.symbol_detector)
        return torch.stack([_by_packet(found.llr)[:, :1] for found in self._iterations(observation, loop)])

    @property
    def _stops_early(self) -> bool:
        return self.tolerance is not None

    def _run_loop(
        self, observation: Observation, prior: Tensor | None, trace: bool, code: SymbolCode | None
    ) -> Detection:
        steps = self.schedule.steps(observation.samples)
        loop = Loop(steps, checked_prior(prior, observation), code, False, self.symbol_detector)
        outputs = map(self._outputs, self._iterations(observation, loop), steps, itertools.repeat(trace))
        used = None
        if self.tolerance is not None:
            used = torch.ones_like(observation.chip_noise_variance, dtype=torch.int64)
            outputs = self._until_converged(outputs, self.tolerance, used)  # type: ignore[assignment]
        decided, llr, *traces = zip(*outputs, strict=True)
        pulse_llr, feedback = [torch.stack(series) for series in traces] or (None, None)
        return Detection(torch.stack(decided), pulse_llr, feedback, used, None if code is None else llr[-1])

    def _iterations(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        name, (users, _, batch, symbols) = type(self).__name__, observation.shape
        iterations = iter(self.iterate(observation, loop))
        for number in range(self.iterations):
            mark_iteration(number + 1)
            found = next(iterations, None)
            mark_iteration(None)
            if not isinstance(found, Iteration):
                raise InputError(
                    f"{name}.iterate gave {type(found).__name__} in step {number + 1}, and must yield loop.decide(…)"
                )
            shape = _by_packet(found.llr).shape
            is_first_user = loop.first_user_only and shape == (batch, 1, symbols)
            if shape != (batch, users, symbols) and not is_first_user:
                raise InputError(
                    f"{name}.iterate decided {list(shape)} bits, where the observation has {[batch, users, symbols]}"
                )
            yield found

    def _outputs(self, found: Iteration, step: Step, trace: bool) -> tuple[Tensor, ...]:
        """Return what is decided, Λ, and if traced λ₁ and λ₂, each with the batch first."""
        llr = _by_packet(found.llr)
        outputs = (llr if found.message is None else found.message, llr)
        if not trace:
            return outputs
        if found.extrinsic.ndim == 3:
            return *outputs, found.extrinsic, llr - found.extrinsic
        feedback = self.symbol_detector.feedback(found.llr, found.extrinsic, step.weight)
        return *outputs, in_time_order(found.extrinsic), in_time_order(feedback)

    def _until_converged(
        self, outputs: Iterator[tuple[Tensor, ...]], tolerance: float, used: Tensor
    ) -> Iterator[tuple[Tensor, ...]]:
        """Freeze each packet once it has converged, and add the iterations that it ran to `used`."""
        held = next(outputs)
        yield held
        moving = torch.ones_like(used, dtype=torch.bool)
        for _ in range(1, self.iterations):
            if not answers_at_once(used.device) or bool(moving.any()):
                step = next(outputs)
                used += moving
                change = (torch.tanh(step[0] / 2) - torch.tanh(held[0] / 2)).abs().amax((1, 2))
                held = tuple(torch.where(moving[:, None, None], new, old) for new, old in zip(step, held, strict=True))
                moving = moving & (change > tolerance)
            yield held


def _by_packet(llr: Tensor) -> Tensor:
    """Return Λ as [batch, users, symbols]."""
    return llr if llr.ndim < 4 else llr[:, 0].transpose(0, 1)
