"""The reference of a coded sweep, which has no closed form."""

from torch import Tensor

from thiruwb_torch import counters
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detection, Detector
from thiruwb_torch.rake.observation import Observation
from thiruwb_torch.rake.rake import Rake, select_fingers
from thiruwb_torch.simulation.chips import SimulatedChips


class LoneUser(Detector):
    """The LLRs that each simulated user would have alone, with its true taps. It takes part in a sweep as any other."""

    own_fingers_only = True

    def __init__(self, rake: Rake) -> None:
        super().__init__()
        self.rake = rake

    def forward(self, observation: Observation) -> Detection:
        sent = observation.source
        assert isinstance(sent, SimulatedChips)
        snr: Tensor = energy(select_fingers(self.rake, sent.taps)) / observation.chip_noise_variance[:, None]
        bits = sent.bits[..., -observation.shape[3] :]
        noise = counters.normal(sent.keys, *bits.shape[1:], lane=counters.Lane.LONE_NOISE)
        return Detection(2 * (snr[..., None] * bits + snr[..., None].sqrt() * noise)[None])


def is_lone_user(receiver: Detector) -> bool:
    return isinstance(getattr(receiver, "detector", receiver), LoneUser)
