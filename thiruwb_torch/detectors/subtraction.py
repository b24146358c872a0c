"""The receiver that subtracts whole frames once they have decoded."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.modulation.bursts import BpmBpsk

_NEEDS_A_CHECK = (
    "subtract needs frames with a check sequence, in its loop; set "
    "modulation=bpm_bpsk, or use chip_sic"
)
# The log-likelihood of a value that a checked frame did not send.
_RULED_OUT = -100.0


class _Frames(NamedTuple):
    """The decoder's verdict on each user's frame.

    Attributes:
        message: The LLRs of the message bits, [batch, users, message bits].
        values: The value that was decided for each symbol, [batch, users, symbols].
        passed: Whether the frame passed its check sequence, [batch, users, 1].
    """

    message: Tensor
    values: Tensor
    passed: Tensor


class FrameSubtraction(IterativeDetector):
    """Successive cancellation of the frames that pass their check sequence.

    It decodes every frame from its Rake, subtracts those that pass, and tries again. It
    is for `BpmBpsk`, and gives LLRs of the message bits [batch, users, message bits].
    Its first iteration is `MrcRake`, which ignores the other users.

    Args:
        iterations: How often to decode.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> frames = {"frames_per_symbol": 8, "chips_per_frame": 8, "guard": False}
        >>> system = uwb.System(users=2, interferer_db=20, **frames)
        >>> scenario = uwb.Scenario(system=system, modulation=uwb.BpmBpsk())
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
        >>> receiver = scenario.receiver(FrameSubtraction())
        >>> llr = receiver(packets.observe(snr_db=15)).llr_by_iteration
        >>> [torch.equal(values.sign(), packets.message) for values in llr]
        [False, True]
    """

    def __init__(self, iterations: int = 2) -> None:
        super().__init__(iterations)

    def needs(self, scenario: Setup) -> Needs:
        if not isinstance(scenario.modulation, BpmBpsk) or not scenario.decoder_in_loop:
            raise InputError(_NEEDS_A_CHECK)
        return replace(super().needs(scenario), takes_alphabets=True)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations. A frame that passes its check keeps its decisions."""
        if loop.code is None or not loop.code.has_check:
            raise InputError(_NEEDS_A_CHECK)
        device = observation.chip_noise_variance.device
        alphabet = torch.arange(observation.collisions.pulses.values, device=device)
        remaining = observation
        frames = None
        for _ in loop.steps:
            llr = _rake_llr(remaining)
            if loop.prior is not None:
                llr = llr + loop.prior
            message, values, passed = loop.code.checked(llr)
            decoded = _Frames(message, values, passed[..., None])
            frames = decoded if frames is None else _keep_passed(frames, decoded)

            is_other_value = frames.values[:, :, None] != alphabet[:, None]
            certain_llr = _RULED_OUT * is_other_value.flatten(2)
            decided_llr = torch.where(frames.passed, certain_llr, llr)
            yield Iteration(llr, decided_llr, frames.message)
            # A frame that has not passed gets LLRs of 0. With all its values equally
            # likely it is expected to be silent, so nothing of it is subtracted.
            remaining = observation.without(certain_llr * frames.passed)


def _rake_llr(observation: Observation) -> Tensor:
    """Return the symbols' LLRs without regard to interference, with the batch first."""
    llr = 2 * observation.amplitude * observation.samples / observation.noise_variance
    return llr[:, 0].transpose(0, 1)


def _keep_passed(earlier: _Frames, new: _Frames) -> _Frames:
    """Return the earlier verdicts on frames that had passed, and new ones on others."""
    return _Frames(
        message=torch.where(earlier.passed, earlier.message, new.message),
        values=torch.where(earlier.passed, earlier.values, new.values),
        passed=earlier.passed | new.passed,
    )
