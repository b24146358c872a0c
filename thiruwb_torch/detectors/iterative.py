"""The loop that all iterating detectors share.

It handles priors, the decoder, learned values, traces, and stopping on convergence.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import end_of_iteration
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
    """The outcome of one iteration, which `loop.decide` returns and `iterate` yields.

    Attributes:
        extrinsic: The extrinsic LLRs λ₁, which are what the samples say: for each bit
            [batch, users, symbols], or for each of its pulses or chips
            [users, messages, batch, symbols].
        llr: The bits' LLRs Λ, which add the prior and the decoder's extrinsic LLRs.
            They broadcast against `extrinsic`.
        message: With a decoder in the loop, its LLRs of the message bits,
            [batch, users, message bits].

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
        prior: The LLRs that the caller knew beforehand, [batch, users, symbols], or
            None.
        code: The decoder that is in the loop, or None. `decide` calls it.
        first_user_only: Whether only user 0 is wanted, so that the last iteration may
            leave out the others.
        shares: Where `iterate` may put the `shares` of its `Detection`.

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
    shares: dict[str, Tensor] = field(default_factory=dict, kw_only=True)

    def decide(self, extrinsic: Tensor, users: slice | None = None) -> Iteration:
        """Sum each bit's extrinsic LLRs, and add its prior and what the decoder says.

        Args:
            extrinsic: One LLR for each bit [batch, users, symbols], or several
                [users, messages, batch, symbols].
            users: The users whose LLRs these are, if not everyone.
        """
        # torch 2.11 cannot trace a default that is a slice.
        users = EVERYONE if users is None else users
        prior = None if self.prior is None else self.prior[:, users]
        is_per_bit = extrinsic.ndim == 3
        if is_per_bit:
            llr = extrinsic if prior is None else extrinsic + prior
        else:
            symbol_detector = self._symbol_detector or SymbolDetector()
            prior = None if prior is None else per_bit(prior)
            llr = symbol_detector(extrinsic, prior)
        if self.code is None:
            return Iteration(extrinsic, llr)

        message, from_decoder = self.code(_batch_first(llr), users)
        if not is_per_bit:
            from_decoder = per_bit(from_decoder)
        return Iteration(extrinsic, llr + from_decoder, message)


class _Output(NamedTuple):
    """One iteration's part of a `Detection`. Each tensor has the batch first.

    Attributes:
        decided: The LLRs that are scored: with a decoder, those of the message bits.
        symbol_llr: The LLRs Λ of the symbols that were sent.
        pulse_llr: If traced, the extrinsic LLRs λ₁.
        feedback: If traced, the feedback λ₂.
    """

    decided: Tensor
    symbol_llr: Tensor
    pulse_llr: Tensor | None = None
    feedback: Tensor | None = None


class IterativeDetector(Detector, ReleasedIterativeDetector):
    """The base of detectors with a loop.

    A subclass defines `iterate`, a generator that keeps any state it likes. In return
    it takes priors, has a code's decoder inside its loop, gives traces and the LLR
    views, and can stop on convergence. Its own parameters, such as a network for each
    iteration, are trained as any module's are.

    Args:
        iterations: How many iterations to run.
        damping: The share of the last iteration's message that `Step.blend` keeps, from
            0 to 0.9.
        learn: Which of `learnable` become a parameter for each iteration. True takes
            all.
        tolerance: A packet keeps its LLRs once no soft bit tanh(Λ/2) moves by more than
            this.

    Attributes:
        learnable: The values of a `Step` that this class uses, from "damping", "scale",
            "weight", "noise" and "interference".

    Examples:
        >>> class Cancelling(IterativeDetector):
        ...     def iterate(self, observation, loop):
        ...         graph = observation.bit_graph()
        ...         noise = observation.chip_noise_variance[:, None, None]
        ...         soft_bits = torch.zeros_like(graph.matched)
        ...         for step in loop.steps:
        ...             others = graph.multiply(soft_bits) - graph.energy * soft_bits
        ...             iteration = loop.decide(2 * (graph.matched - others) / noise)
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
        self.iterations = require_integer(
            "iterations", iterations, maximum=MAX_ITERATIONS
        )
        self.damping = require_number("damping", damping, 0, 0.9)
        if tolerance is not None:
            tolerance = require_number("tolerance", tolerance, 0, 2)
        self.tolerance = tolerance
        self.start_learning(learn)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield `loop.decide(extrinsic)` once for each of `loop.steps`.

        Code after the last yield is never run.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define iterate(observation, loop)"
        )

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
            trace: Also return the extrinsic LLRs λ₁ and the feedback λ₂.
            code: The decoder to put in the loop. `CodedDetector` passes it.
        """
        return self._run_loop(observation, prior, trace, code)

    def start_learning(self, learn: bool | Iterable[str]) -> None:
        """Turn some `learnable` values into parameters, which start with no effect."""
        names = learnable_names(learn)
        self.learn = tuple(name for name in names if name in self.learnable)
        self.schedule = Schedule(self.iterations, self.learn, self.damping)

    def learned_values(self) -> dict[str, Tensor]:
        """Return the learned values by name, with one item for each iteration.

        `damping` has none for the first iteration, and `weight` none for the last.
        """
        return self.schedule()

    def lone_user_gain(self) -> Tensor | float:
        """Return the ratio of a lone user's last LLRs to their true values.

        Training keeps it near 1.
        """
        last = self.schedule.steps(None)[-1]
        return last.scale / last.noise

    def llr_of_first_user(self, observation: Observation) -> Tensor:
        # Convergence is judged on all users, and a hook must see the plain call.
        if self.tolerance is not None or is_hooked(self):
            return super().llr_of_first_user(observation)
        loop = Loop(
            self.schedule.steps(observation.chip_noise_variance),
            first_user_only=True,
            _symbol_detector=self.symbol_detector,
        )
        iterations = self._checked_iterations(observation, loop)
        return torch.stack([_batch_first(one.llr)[:, :1] for one in iterations])

    @property
    def _stops_early(self) -> bool:
        return self.tolerance is not None

    def _run_loop(
        self,
        observation: Observation,
        prior: Tensor | None,
        trace: bool,
        code: SymbolCode | None,
    ) -> Detection:
        loop = Loop(
            self.schedule.steps(observation.chip_noise_variance),
            prior=checked_prior(prior, observation),
            code=code,
            _symbol_detector=self.symbol_detector,
        )
        iterations = self._checked_iterations(observation, loop)
        # An iteration is run only when its output is asked for.
        lazy_outputs = (
            self._output_of(iteration, step, trace)
            for iteration, step in zip(iterations, loop.steps, strict=False)
        )
        iterations_used = None
        if self.tolerance is None:
            outputs = list(lazy_outputs)
        else:
            outputs, iterations_used = _until_converged(
                lazy_outputs, self.iterations, self.tolerance
            )
        return Detection(
            llr_by_iteration=torch.stack([output.decided for output in outputs]),
            pulse_llr_by_iteration=_stacked([output.pulse_llr for output in outputs]),
            feedback_by_iteration=_stacked([output.feedback for output in outputs]),
            iterations_used=iterations_used,
            symbol_llr=None if code is None else outputs[-1].symbol_llr,
            shares=loop.shares,
        )

    def _checked_iterations(
        self, observation: Observation, loop: Loop
    ) -> Iterator[Iteration]:
        """Yield what `iterate` yields, and refuse anything of a wrong type or shape."""
        name = type(self).__name__
        users, _, batch, symbols = observation.shape
        iterations = iter(self.iterate(observation, loop))
        for number in range(1, self.iterations + 1):
            mark_iteration(number)
            iteration = next(iterations, None)
            mark_iteration(None)
            end_of_iteration()
            if not isinstance(iteration, Iteration):
                raise InputError(
                    f"{name}.iterate gave {type(iteration).__name__} in step {number}, "
                    "and must yield loop.decide(…)"
                )
            shape = _batch_first(iteration.llr).shape
            is_first_user = loop.first_user_only and shape == (batch, 1, symbols)
            if shape != (batch, users, symbols) and not is_first_user:
                raise InputError(
                    f"{name}.iterate decided {list(shape)} bits, where the observation "
                    f"has {[batch, users, symbols]}"
                )
            yield iteration

    def _output_of(self, iteration: Iteration, step: Step, trace: bool) -> _Output:
        llr = _batch_first(iteration.llr)
        decided = llr if iteration.message is None else iteration.message
        if not trace:
            return _Output(decided, llr)
        extrinsic = iteration.extrinsic
        if extrinsic.ndim == 3:
            return _Output(decided, llr, extrinsic, llr - extrinsic)
        feedback = self.symbol_detector.feedback(iteration.llr, extrinsic, step.weight)
        return _Output(decided, llr, in_time_order(extrinsic), in_time_order(feedback))


def _until_converged(
    outputs: Iterator[_Output], iterations: int, tolerance: float
) -> tuple[list[_Output], Tensor]:
    """Run a loop in which each packet keeps its output once it has converged.

    Returns:
        The output after each iteration, and the iterations that each packet ran.
    """
    held = next(outputs)
    history = [held]
    iterations_used = held.decided.new_ones(held.decided.shape[0], dtype=torch.int64)
    is_moving = torch.ones_like(iterations_used, dtype=torch.bool)
    # Asking if all have converged would stall an accelerator, and cannot be exported.
    may_ask = answers_at_once(is_moving.device) and not torch.compiler.is_exporting()
    for _ in range(1, iterations):
        if not may_ask or bool(is_moving.any()):
            new = next(outputs)
            iterations_used += is_moving
            change = torch.tanh(new.decided / 2) - torch.tanh(held.decided / 2)
            held = _updated(held, new, is_moving)
            is_moving = is_moving & (change.abs().amax((1, 2)) > tolerance)
        history.append(held)
    return history, iterations_used


def _updated(held: _Output, new: _Output, is_moving: Tensor) -> _Output:
    """Return the new output for packets that still move, and the held for the rest."""
    is_moving = is_moving[:, None, None]
    parts: list[Any] = [
        None if old is None or fresh is None else torch.where(is_moving, fresh, old)
        for old, fresh in zip(held, new, strict=True)
    ]
    return _Output(*parts)


def _stacked(by_iteration: list[Any]) -> Tensor | None:
    """Stack the tensors of a trace, or return None if there was no trace."""
    return None if by_iteration[0] is None else torch.stack(by_iteration)


def _batch_first(llr: Tensor) -> Tensor:
    """Return an iteration's LLRs Λ as [batch, users, symbols]."""
    return llr if llr.ndim < 4 else llr[:, 0].transpose(0, 1)
