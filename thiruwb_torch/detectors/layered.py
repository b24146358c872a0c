"""The turbo loop, with one group of users after another."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.iterative import Iteration, Loop
from thiruwb_torch.detectors.turbo import TWO_UNLESS_LISTED, TurboDetector, extrinsic_llr
from thiruwb_torch.frontend.chips import Chips, Expected
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import per_bit


class LayeredDetector(TurboDetector):
    """`TurboDetector` with the users in groups that take turns, so that each cancels what the others have just found.

    On chips an iteration costs the same multiplications, and does the work of nearly two. A pulse detector on the
    Rake's samples is run whole for each group. With one group it is `TurboDetector`, whose shapes it has.

    Args:
        pulse_detector: Any pulse detector, or a list with one for each iteration.
        iterations: How many iterations to run.
        groups: How many groups take turns, up to 64.
        damping: The share of the last λ₁ that is kept, from 0 to 0.9.
        learn: Which values become a parameter for each iteration, as in `TurboDetector`.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> LayeredDetector(uwb.ChipCancellation(), iterations=3)(packets.observe(snr_db=10)).llr_by_iteration.shape
        torch.Size([3, 2, 5, 200])
    """

    def __init__(
        self,
        pulse_detector: PulseDetector | Sequence[PulseDetector],
        iterations: int = TWO_UNLESS_LISTED,
        *,
        groups: int = 8,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(pulse_detector, iterations, damping=damping, learn=learn, tolerance=tolerance)
        self.groups = require_integer("groups", groups, maximum=64)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations, in each of which every group has had a turn."""
        users = observation.shape[0]
        groups = [slice(first, first + -(-users // self.groups)) for first in range(0, users, -(-users // self.groups))]
        priors = [None if loop.prior is None else per_bit(loop.prior)[group] for group in groups]
        expected: dict[int, Expected] = {}
        found: dict[int, Iteration] = {}
        for step, (pulse_detector, seen) in zip(loop.steps, self._layers(observation, Loop(loop.steps)), strict=True):
            seen = step.believed(seen)
            for turn, group in enumerate(groups):
                if isinstance(seen, Chips):
                    llr = _turn_on_chips(pulse_detector, seen, groups, priors, expected, turn)
                else:
                    everyone = [_expanded(prior, seen.samples[one]) for prior, one in zip(priors, groups, strict=True)]
                    llr = extrinsic_llr(pulse_detector, seen, torch.cat(everyone))[group]
                found[turn] = loop.decide(step.blend(llr, found[turn].extrinsic if turn in found else None), group)
                priors[turn] = self.symbol_detector.feedback(found[turn].llr, found[turn].extrinsic, step.weight)
                expected.pop(turn, None)
            extrinsic, totals, messages = zip(*found.values(), strict=True)
            yield Iteration(
                torch.cat(extrinsic), torch.cat(totals), None if loop.code is None else torch.cat(messages, 1)
            )


def _turn_on_chips(
    detector: PulseDetector,
    chips: Chips,
    groups: list[slice],
    priors: list[Tensor | None],
    expected: dict[int, Expected],
    turn: int,
) -> Tensor:
    """Detect one group on chips from which the others are cancelled. `expected` keeps what their priors give."""
    for number, group in enumerate(groups):
        if number not in expected:
            part = chips.of_users(group)
            priors[number] = None if (prior := priors[number]) is None else prior.expand(part.shape)
            expected[number] = part.expected(priors[number])
    others = [one for number, one in expected.items() if number != turn]
    return extrinsic_llr(
        detector, chips.of_users(groups[turn]).cancelling(others, (priors[turn], expected[turn])), priors[turn]
    )


def _expanded(prior: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if prior is None else prior.expand_as(like)
