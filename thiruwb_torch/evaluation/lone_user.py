"""The reference of a sweep with a code or a position modulation, which has no closed form."""

from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detection, Detector
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.frontend.waveforms import find_waveforms
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.simulation.chips import SimulatedChips


class LoneUser(Detector):
    """The LLRs that each simulated user would have alone, with its true taps. It takes part in a sweep as any other."""

    own_fingers_only = True
    takes_alphabets = True

    def __init__(self, rake: Rake) -> None:
        super().__init__()
        self.rake = rake

    def forward(self, observation: Observation) -> Detection:
        sent = observation.source
        assert isinstance(sent, SimulatedChips)
        if isinstance(pulses := observation.collisions.pulses, Alphabet):
            return Detection(_alone(pulses, sent, observation)[None])
        snr: Tensor = energy(select_fingers(self.rake, sent.taps)) / observation.chip_noise_variance[:, None]
        bits = sent.bits[..., -observation.shape[3] :]
        noise = counters.normal(sent.keys, *bits.shape[1:], lane=counters.Lane.LONE_NOISE)
        return Detection(2 * (snr[..., None] * bits + snr[..., None].sqrt() * noise)[None])


def _alone(pulses: Alphabet, sent: SimulatedChips, observation: Observation) -> Tensor:
    """Each symbol by itself, on all its taps."""
    symbols = observation.shape[3] // pulses.values

    def correlations(_: object) -> tuple[Tensor, Tensor]:
        data = pulses.after(pulses.offset.shape[3] - symbols)
        waveforms = find_waveforms(data, data.starts(), sent.taps, sent.length)
        each = waveforms.by_value(waveforms.amplitude).permute(2, 0, 1, 3, 4)
        own = each.take_along_dim(sent.bits[:, :, None, None, -symbols:].long(), 3)
        noise = counters.normal(sent.keys, *own.shape[1:], lane=counters.Lane.LONE_NOISE)
        return (each * (own - each / 2)).sum(2).flatten(2), (each * noise).sum(2).flatten(2)

    signal, noise = observation.collisions.shared("alone", correlations)
    variance = observation.chip_noise_variance[:, None, None]
    return signal / variance + noise / variance.sqrt()


def is_lone_user(receiver: Detector) -> bool:
    return isinstance(getattr(receiver, "detector", receiver), LoneUser)
