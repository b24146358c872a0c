"""The receiver that subtracts whole frames once they have decoded."""

from collections.abc import Iterator

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.modulation.bursts import BpmBpsk

_NEEDS_A_CHECK = "subtract needs frames with a check sequence, in its loop; set modulation=bpm_bpsk, or use chip_sic"
# The log-likelihood of a value that a checked frame did not send.
_RULED_OUT = -100.0


class FrameSubtraction(IterativeDetector):
    """The receiver that decodes every frame from its Rake, subtracts those that pass their check, and tries again.

    It is for `BpmBpsk`, and gives LLRs of the message bits [batch, users, message bits]. Its first iteration is
    `MrcRake`, which ignores the other users.

    Args:
        iterations: How often to decode.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> system = uwb.System(users=2, frames_per_symbol=8, chips_per_frame=8, guard=False, interferer_db=20)
        >>> scenario = uwb.Scenario(system=system, modulation=uwb.BpmBpsk())
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
        >>> llr = scenario.receiver(FrameSubtraction())(packets.observe(snr_db=15)).llr_by_iteration
        >>> [torch.equal(values.sign(), packets.message) for values in llr]
        [False, True]
    """

    takes_alphabets = True

    def __init__(self, iterations: int = 2) -> None:
        super().__init__(iterations)

    def needs(self, scenario: Setup) -> Needs:
        if not isinstance(scenario.modulation, BpmBpsk) or not scenario.decoder_in_loop:
            raise InputError(_NEEDS_A_CHECK)
        return super().needs(scenario)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations. A frame that has passed its check keeps its decisions."""
        if loop.code is None or not loop.code.has_check:
            raise InputError(_NEEDS_A_CHECK)
        seen, held = observation, list[Tensor]()
        value = torch.arange(observation.collisions.pulses.values, device=observation.samples.device)[:, None]
        for _ in loop.steps:
            llr = (2 * seen.amplitude * seen.samples / seen.noise_variance)[:, 0].transpose(0, 1)
            llr = llr if loop.prior is None else llr + loop.prior
            message, values, passes = loop.code.checked(llr)
            found = [message, values, passes[..., None]]
            held = [torch.where(held[2], old, new) for old, new in zip(held, found, strict=True)] if held else found
            message, values, done = held
            certain = _RULED_OUT * (values[:, :, None] != value).flatten(2)
            yield Iteration(llr, torch.where(done, certain, llr), message)
            # With all its values equally likely, a frame that has not passed is expected to be silent.
            seen = observation.without(certain * done)
