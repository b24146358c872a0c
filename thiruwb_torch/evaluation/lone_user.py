"""The reference of a sweep with a code or a position modulation, which has no closed form."""

from typing import cast

from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detection
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.frontend.waveforms import find_waveforms
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.simulation.chips import SimulatedChips
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.reference import Reference, ToldObservation
from thiruwb_torch.simulation.scenario import Scenario


class LoneUser(Reference):
    """The LLRs that each simulated user would have alone, with its true taps. It takes part in a sweep as any other."""

    def __init__(self, rake: Rake) -> None:
        super().__init__()
        self.rake = rake

    def needs(self, scenario: Scenario) -> Needs:
        return Needs(own_fingers_only=True, takes_alphabets=True, true_taps=True, unimpaired=True)

    def observe(self, packets: Packets, noise_variance: Tensor) -> Observation:
        # The base class's way makes no chips, and leaves any pilots alone.
        return Packets.as_told(packets, noise_variance)

    def forward(self, observation: Observation) -> Detection:
        assert isinstance(observation, ToldObservation)
        sent = observation.packets.source
        variance = observation.chip_noise_variance[:, None, None]
        assert isinstance(sent, SimulatedChips)
        collisions, symbols = observation.collisions, observation.shape[3] // observation.collisions.pulses.values
        if collisions.pulses.values > 1:
            signal, noise = collisions.once(_alone, sent.taps, sent.bits, sent.keys, sent.length, symbols)
            return Detection((signal / variance + noise / variance.sqrt())[None])
        snr, bits = energy(select_fingers(self.rake, sent.taps))[..., None] / variance, sent.bits[..., -symbols:]
        noise = counters.normal(sent.keys, *bits.shape[1:], lane=counters.Lane.LONE_NOISE)
        return Detection(2 * (snr * bits + snr.sqrt() * noise)[None])


def _alone(
    collisions: Collisions, taps: Tensor, bits: Tensor, keys: Tensor, length: int, symbols: int
) -> tuple[Tensor, Tensor]:
    """Return the signal and the noise in each value's correlation, for each symbol by itself on all its taps."""
    data = cast(Alphabet, collisions.pulses.after(collisions.pulses.offset.shape[3] - symbols))
    waveforms = find_waveforms(data, data.starts(), taps, length)
    each = waveforms.by_value(waveforms.amplitude).permute(2, 0, 1, 3, 4)
    own = each.take_along_dim(bits[:, :, None, None, -symbols:].long(), 3)
    noise = counters.normal(keys, *own.shape[1:], lane=counters.Lane.LONE_NOISE)
    return (each * (own - each / 2)).sum(2).flatten(2), (each * noise).sum(2).flatten(2)
