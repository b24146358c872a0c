"""The receiver that subtracts whole frames once they have decoded."""

from collections.abc import Iterator

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import combine, spread
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.coding.interleaved import SymbolCode
from thiruwb_torch.detectors.base import gaussian_llr
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import per_bit, per_user
from thiruwb_torch.modulation.bursts import CheckedFrames

NEEDS_A_CHECK = "subtract needs frames with a check sequence, in its loop; set modulation=bpm_bpsk, or use chip_sic"
# The log-likelihood of a value that a checked frame did not send.
_RULED_OUT = -100.0


class FrameSubtraction(IterativeDetector):
    """Decodes every frame from its Rake, subtracts those that pass their check, and tries the others again.

    It is for `BpmBpsk`. Its first iteration is `MrcRake`, which ignores the other users.

    >>> import thiruwb_torch as uwb
    >>> system = uwb.System(users=2, frames_per_symbol=8, chips_per_frame=8, guard=False, interferer_db=20)
    >>> scenario = uwb.Scenario(system=system, modulation=uwb.BpmBpsk())
    >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
    >>> llr = scenario.receiver(FrameSubtraction())(packets.observe(snr_db=15)).llr_by_iteration
    >>> [torch.equal(values.sign(), packets.message) for values in llr]
    [False, True]
    """

    _learnable = ()
    takes_alphabets = True

    def __init__(self, iterations: int = 2) -> None:
        super().__init__(iterations)

    def _iterate(self, observation: Observation, prior: Tensor | None, code: SymbolCode | None) -> Iterator[Iteration]:
        seen, pulses = observation.collisions, observation.collisions.pulses
        if not isinstance(code, CheckedFrames) or not isinstance(pulses, Alphabet) or observation.source is None:
            raise InputError(NEEDS_A_CHECK)
        received, starts = observation.source.read(seen, observation.chip_noise_variance)
        starts, samples = pulses.starts() if starts is None else starts, observation.samples
        held: list[Tensor] = []
        for number in range(1, self.iterations + 1):
            llr = self.symbol_detector(gaussian_llr(samples, observation.amplitude, observation.noise_variance), prior)
            message, values, passes = code.checked(llr[:, 0].transpose(0, 1))
            found = [message, values, passes[..., None]]
            held = [torch.where(held[2], old, new) for old, new in zip(held, found, strict=True)] if held else found
            (message, values, done), value = held, torch.arange(pulses.values, device=llr.device)[:, None]
            certain = per_bit(_RULED_OUT * (values[:, :, None] != value).flatten(2))
            yield Iteration(llr, torch.where(per_user(done[..., 0]), certain, llr), None, per_bit(message))
            if number < self.iterations:
                decoded = spread(pulses.sent(values) * per_user(done[..., 0]), starts, seen.taps, received.shape[1])
                samples = pulses.matched(combine(received - decoded, starts, seen.fingers))
