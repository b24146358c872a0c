"""Soft cancellation on chips, one group of users after another."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch.coding.interleaved import SymbolCode
from thiruwb_torch.detectors.chip_cancellation import ChipCancellation, chip_llr, expected_chips
from thiruwb_torch.detectors.iterative import Iteration
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.frontend.observation import Observation


class LayeredDetector(TurboDetector):
    """`TurboDetector` on chips, with the users in `groups` that take turns within each iteration.

    Each group already cancels what the groups before it have just found. An iteration costs the same multiplications,
    and does the work of nearly two. With one group it is `TurboDetector`, whose arguments and shapes it has.

    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> LayeredDetector(ChipCancellation(), iterations=3)(packets.observe(snr_db=10)).llr_by_iteration.shape
    torch.Size([3, 2, 5, 200])
    """

    def __init__(
        self,
        pulse_detector: ChipCancellation,
        iterations: int = 2,
        *,
        groups: int = 8,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        if type(pulse_detector) is not ChipCancellation:
            raise InputError(f"pulse_detector must be a ChipCancellation, not {pulse_detector!r}; or use TurboDetector")
        super().__init__(pulse_detector, iterations, damping=damping, learn=learn, tolerance=tolerance)
        self.groups = require_integer("groups", groups, maximum=64)

    def _iterate(
        self,
        observation: Observation,
        prior: Tensor | None,
        code: SymbolCode | None,
        last: Observation | None = None,
    ) -> Iterator[Iteration]:
        assert isinstance(self.pulse_detector, ChipCancellation)
        chips, users = self.pulse_detector.front_end(observation), observation.shape[0]
        size = -(-users // self.groups)
        groups = [slice(first, first + size) for first in range(0, users, size)]
        priors = [None if prior is None else prior[group] for group in groups]
        expected = list(map(expected_chips, map(chips.signatures.of_users, groups), priors))
        pulse_llr: dict[int, Tensor] = {}
        for step in self.schedule.steps(observation.samples):
            believed, found = step.believed(chips), []
            for turn, own in enumerate(expected):
                totals = torch.stack([group.totals for group in expected]).sum(0)
                pulse_llr[turn] = step.blend(chip_llr(believed, own, totals), pulse_llr.get(turn))
                found.append(self.decide(pulse_llr[turn], priors[turn], code, groups[turn]))
                feedback = self.symbol_detector.feedback(found[turn][0], pulse_llr[turn], step.weight)
                expected[turn] = expected_chips(own.signatures, feedback)
            llr, decided = map(torch.cat, zip(*found, strict=True))
            yield Iteration(torch.cat(list(pulse_llr.values())), llr, step.weight, decided)
