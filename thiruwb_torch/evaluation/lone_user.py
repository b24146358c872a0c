"""The simulated bound of a sweep with a code or a position modulation.

Such a sweep's bound has no closed form, so a lone user runs in it like a detector.
"""

from typing import cast

from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch.channels.base import energy
from thiruwb_torch.channels.layout import Sampling
from thiruwb_torch.detectors.base import Detection
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.frontend.waveforms import find_waveforms
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.simulation.chips import SimulatedChips
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.reference import Reference, ToldObservation


class LoneUser(Reference):
    """Gives the LLRs that each simulated user would have alone, with its true taps."""

    def __init__(self, rake: Rake) -> None:
        super().__init__()
        self.rake = rake

    def needs(self, scenario: Setup) -> Needs:
        return Needs(
            own_fingers_only=True, takes_alphabets=True, true_taps=True, unimpaired=True
        )

    def observe(self, packets: Packets, noise_variance: Tensor) -> Observation:
        # Unlike that of packets with pilots, this method makes no chips.
        return Packets.as_told(packets, noise_variance)

    def forward(self, observation: Observation) -> Detection:
        assert isinstance(observation, ToldObservation)
        sent = observation.packets.source
        assert isinstance(sent, SimulatedChips)
        collisions = observation.collisions
        variance = observation.chip_noise_variance[:, None, None]
        values_of_a_symbol = collisions.pulses.values
        data_symbols = observation.shape[3] // values_of_a_symbol

        if values_of_a_symbol == 1:
            llr = self._antipodal_llr(
                sent, observation.sampling, variance, data_symbols
            )
        else:
            signal, noise = collisions.once(
                _correlations_alone,
                sent.taps,
                sent.bits,
                sent.keys,
                sent.length,
                data_symbols,
            )
            llr = signal / variance + noise / variance.sqrt()
        return Detection(llr[None])

    def _antipodal_llr(
        self,
        sent: SimulatedChips,
        sampling: Sampling,
        variance: Tensor,
        data_symbols: int,
    ) -> Tensor:
        """Return 2·(SNR·bit + √SNR·noise), with the SNR that the fingers capture."""
        captured = energy(select_fingers(self.rake, sent.taps, sampling))
        snr = captured[..., None] / variance
        bits = sent.bits[..., -data_symbols:]
        noise = _lone_noise(sent.keys, like=bits)
        return 2 * (snr * bits + snr.sqrt() * noise)


def _correlations_alone(
    collisions: Collisions,
    taps: Tensor,
    sent_values: Tensor,
    keys: Tensor,
    chips: int,
    data_symbols: int,
) -> tuple[Tensor, Tensor]:
    """Return the signal and the noise in each value's log-likelihood, for σ = 1.

    Each symbol is received by itself, on all its taps. With the waveform w of a value
    and s of the one that was sent, they are w·(s - w/2) and w·noise.
    """
    pilots = collisions.pulses.offset.shape[3] - data_symbols
    data = cast(Alphabet, collisions.pulses.after(pilots))
    waveforms = find_waveforms(data, data.starts(), taps, chips)
    # This is [batch, users, chips of a symbol, values, symbols].
    of_each_value = waveforms.by_value(waveforms.amplitude).permute(2, 0, 1, 3, 4)
    sent_value = sent_values[:, :, None, None, -data_symbols:].long()
    of_sent_value = of_each_value.take_along_dim(sent_value, 3)

    chip_noise = _lone_noise(keys, like=of_sent_value)
    signal = (of_each_value * (of_sent_value - of_each_value / 2)).sum(2)
    noise = (of_each_value * chip_noise).sum(2)
    return signal.flatten(2), noise.flatten(2)


def _lone_noise(keys: Tensor, like: Tensor) -> Tensor:
    """Return standard normal noise that is independent of the detectors' noise."""
    return counters.normal(keys, *like.shape[1:], lane=counters.Lane.LONE_NOISE)
