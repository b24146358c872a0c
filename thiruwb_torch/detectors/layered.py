"""The turbo loop, with one group of users after another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.iterative import Iteration, Loop
from thiruwb_torch.detectors.turbo import TurboDetector, extrinsic_llr
from thiruwb_torch.frontend.chips import Chips, Expected
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import per_bit


class LayeredDetector(TurboDetector):
    """`TurboDetector` with the users in groups that take turns.

    Each group cancels what the others have just found. On chips an iteration costs the
    same multiplications, and does the work of nearly two. A pulse detector on the
    Rake's samples is run whole for each group. With one group it is `TurboDetector`,
    whose shapes it has.

    Args:
        pulse_detector: Any pulse detector, or a list with one for each iteration.
        iterations: How many iterations to run. None runs 2, or one for each pulse
            detector in a list.
        groups: How many groups take turns, up to 64.
        damping: The share of the last λ₁ that is kept, from 0 to 0.9.
        learn: Which values become a parameter for each iteration, as in
            `TurboDetector`.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = LayeredDetector(uwb.ChipCancellation(), iterations=3)
        >>> detector(packets.observe(snr_db=10)).llr_by_iteration.shape
        torch.Size([3, 2, 5, 200])
    """

    def __init__(
        self,
        pulse_detector: PulseDetector | Sequence[PulseDetector],
        iterations: int | None = None,
        *,
        groups: int = 8,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(
            pulse_detector,
            iterations,
            damping=damping,
            learn=learn,
            tolerance=tolerance,
        )
        self.groups = require_integer("groups", groups, maximum=64)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations, in each of which every group has had a turn."""
        groups = _split_users(observation.shape[0], self.groups, loop.prior)
        layers = self._layers(observation, first_user_only=False)
        for step, (pulse_detector, seen) in zip(loop.steps, layers, strict=True):
            seen = step.believed(seen)
            for group in groups:
                if isinstance(seen, Chips):
                    llr = _turn_on_chips(pulse_detector, seen, groups, group)
                else:
                    llr = _turn_on_samples(pulse_detector, seen, groups, group)
                last_llr = None if group.latest is None else group.latest.extrinsic
                group.latest = loop.decide(step.blend(llr, last_llr), group.users)
                group.prior = self.symbol_detector.feedback(
                    group.latest.llr, group.latest.extrinsic, step.weight
                )
                group.expected = None
            yield _of_all_users(groups)


class _Group:
    """Some users that are detected together, with the state of their messages.

    Attributes:
        users: Which users they are.
        prior: Their present priors λ₂, or None for zeros.
        expected: What that prior is expected to put on the chips, once it is computed.
        latest: The outcome of their last turn.
    """

    def __init__(self, users: slice, prior: Tensor | None) -> None:
        self.users = users
        self.prior = prior
        self.expected: Expected | None = None
        self.latest: Iteration | None = None


def _split_users(users: int, most_groups: int, prior: Tensor | None) -> list[_Group]:
    size = math.ceil(users / most_groups)
    groups = []
    for first in range(0, users, size):
        members = slice(first, first + size)
        own_prior = None if prior is None else per_bit(prior)[members]
        groups.append(_Group(members, own_prior))
    return groups


def _turn_on_chips(
    detector: PulseDetector, chips: Chips, groups: list[_Group], own: _Group
) -> Tensor:
    """Return one group's λ₁, from chips on which the other groups are cancelled."""
    known = (own.prior, _expected_of(own, chips))
    turn = groups.index(own)
    # Rounding depends on this order: the group that has waited longest comes first.
    in_order = groups[turn + 1 :] + groups[:turn]
    others = [_expected_of(group, chips) for group in in_order]
    own_chips = chips.of_users(own.users).cancelling(others, known)
    return extrinsic_llr(detector, own_chips, own.prior)


def _expected_of(group: _Group, chips: Chips) -> Expected:
    """Return what a group is expected to put on the chips, and keep it in the group."""
    if group.expected is None:
        own_chips = chips.of_users(group.users)
        if group.prior is not None:
            group.prior = group.prior.expand(own_chips.shape)
        group.expected = own_chips.expected(group.prior)
    return group.expected


def _turn_on_samples(
    detector: PulseDetector, observation: Observation, groups: list[_Group], own: _Group
) -> Tensor:
    """Return one group's λ₁, by running the pulse detector for all users."""
    priors = []
    for group in groups:
        samples = observation.samples[group.users]
        if group.prior is None:
            priors.append(torch.zeros_like(samples))
        else:
            priors.append(group.prior.expand_as(samples))
    return extrinsic_llr(detector, observation, torch.cat(priors))[own.users]


def _of_all_users(groups: list[_Group]) -> Iteration:
    """Join the groups' latest outcomes into one iteration."""
    outcomes = [cast(Iteration, group.latest) for group in groups]
    messages = [one.message for one in outcomes if one.message is not None]
    return Iteration(
        extrinsic=torch.cat([one.extrinsic for one in outcomes]),
        llr=torch.cat([one.llr for one in outcomes]),
        message=torch.cat(messages, 1) if messages else None,
    )
