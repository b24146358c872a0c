"""Drawing packets once, and observing them at any SNR: samples = signal + σ·noise."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch._kernels.windows import combine
from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch._support.devices import moved
from thiruwb_torch._support.snr import SNR_RANGE_DB, noise_variance_at
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.estimation.estimator import ChannelEstimator
from thiruwb_torch.estimation.reception import Reception
from thiruwb_torch.frontend.catalogue import Catalogue
from thiruwb_torch.frontend.collisions import Collisions, find_collisions, pair_gains
from thiruwb_torch.frontend.observation import Observation, own_amplitude, sample_variance
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.shapes import PerMessageBit, PerPacket, PerPulse, Sent
from thiruwb_torch.simulation.chips import SimulatedChips
from thiruwb_torch.simulation.draw import Draw, draw_packets
from thiruwb_torch.simulation.noise import combined_noise
from thiruwb_torch.simulation.scenario import Scenario, estimator_of


@dataclass(frozen=True)
class Packets:
    """Simulated packets: their `bits` [batch, users, symbols], and their observation at any SNR.

    With a code, `bits` are the symbols sent, and `message` is what they encode. Without one both are the same.
    Neither includes the pilots. With a `modulation`, the symbols are values from 0, and not ±1.

    >>> packets = simulate(Scenario(), 2, torch.Generator().manual_seed(0))
    >>> packets.observe(torch.tensor([0.0, 10.0])).chip_noise_variance
    tensor([1.0000, 0.1000])
    """

    bits: Sent
    signal: PerPulse
    noise: PerPulse  # for σ = 1
    amplitude: PerPulse
    collisions: Collisions
    source: SimulatedChips | None = None
    message: PerMessageBit = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.message is None:
            object.__setattr__(self, "message", self.bits)

    def to(self, *args: Any, **kwargs: Any) -> "Packets":
        """On another device or in another precision, as `Tensor.to` takes them."""
        return moved(self, *args, **kwargs)

    def observe(self, snr_db: float | PerPacket, detector: Detector | None = None) -> Observation:
        """At one SNR, or at one for each packet. Every call shares the same noise, scaled.

        It has the taps that the scenario's `estimation` gives. For "turbo", pass the `detector` that refines them.
        """
        if isinstance(snr_db, Tensor):
            return self.as_received(torch.pow(10, -snr_db.to(self.signal) / 10).expand(len(self.bits)), detector)
        variance = noise_variance_at(require_number("snr_db", snr_db, *SNR_RANGE_DB))
        return self.as_received(self.signal.new_full((len(self.bits),), variance), detector)

    def as_received(self, noise_variance: Tensor, detector: Detector | None) -> Observation:
        return self.as_told(noise_variance)

    def as_told(self, noise_variance: Tensor) -> Observation:
        samples, collisions = torch.addcmul(self.signal, noise_variance.sqrt()[:, None], self.noise), self.collisions
        variance = sample_variance(collisions, noise_variance)
        return Observation(samples, self.amplitude, variance, noise_variance, collisions, self.source)


@dataclass(frozen=True, kw_only=True)
class PacketsWithPilots(Packets):
    """Their receiver estimates the channel. `collisions` and `source` cover the pilots too."""

    pilots: Tensor  # their pulses' amplitudes
    estimator: ChannelEstimator

    def as_received(self, noise_variance: Tensor, detector: Detector | None) -> Observation:
        assert self.source is not None
        chips = self.source.read(self.collisions, noise_variance)
        reception = Reception(*chips, self.collisions.pulses, self.pilots, self.source.taps.shape[2])
        return self.estimator.observe(reception, detector)


def simulate(scenario: Scenario, batch: int, generator: torch.Generator, bits: PerMessageBit | None = None) -> Packets:
    """`batch` random packets on the generator's device, with the statistics of `Rake` on a noisy `Link`.

    `bits` of ±1 are sent in place of random ones. With a code they are the message, which is encoded.

    >>> packets = simulate(Scenario(), 3, torch.Generator().manual_seed(0))
    >>> packets.bits.shape, packets.observe(snr_db=10).samples.shape
    (torch.Size([3, 5, 200]), torch.Size([5, 5, 3, 200]))
    """
    return packets_from(scenario, draw_packets(scenario, require_integer("batch", batch), generator, bits))


def packets_from(scenario: Scenario, draw: Draw, catalogue: Catalogue | None = None) -> Packets:
    count, estimator = scenario.system.pilots, estimator_of(scenario)
    if estimator is None:
        return synthesise(draw.after(count) if count else draw, scenario.rake, catalogue)
    whole = synthesise(draw, scenario.rake, catalogue)
    signal, noise = (
        part.unflatten(3, (draw.pulses.values, -1))[..., count:].flatten(3) for part in (whole.signal, whole.noise)
    )
    data = (draw.bits[..., count:], signal, noise, whole.amplitude[..., -signal.shape[3] :])
    pilots = draw.pulses.sent(draw.bits)[..., :count]
    return PacketsWithPilots(*data, whole.collisions, whole.source, draw.message, pilots=pilots, estimator=estimator)


def synthesise(draw: Draw, rake: Rake, catalogue: Catalogue | None = None) -> Packets:
    collisions = find_collisions(draw.pulses, select_fingers(rake, draw.known_taps), draw.known_taps, catalogue)
    if isinstance(draw.pulses, Alphabet):
        source = SimulatedChips(draw.taps, draw.bits, draw.keys, None, draw.chips)
        *chips, starts, _ = source.parts(collisions)
        signal, noise = (draw.pulses.matched(combine(part, starts, collisions.fingers)) for part in chips)
        return Packets(draw.bits, signal, noise, own_amplitude(collisions), collisions, source, draw.message)
    source = SimulatedChips(draw.taps, draw.bits, draw.keys, draw.white_noise, draw.chips)
    return replace(sampled(draw, collisions), source=source)


def sampled(draw: Draw, collisions: Collisions) -> Packets:
    """The samples of the pulses that these collisions are about, with no way to their chips."""
    pairs, amplitude = collisions.pairs, own_amplitude(collisions)
    true_amplitude, true_gain = amplitude, collisions.gain
    if draw.estimate is not None:
        table = gain_table(collisions.fingers, draw.taps, pairs.lags)
        own = table[..., -pairs.lags.start].diagonal(dim1=1, dim2=2)
        true_amplitude = (draw.pulses.spreading * draw.pulses.per_user(own))[: len(amplitude)]
        true_gain = pair_gains(pairs, draw.pulses, table)
    bits = per_bit(draw.bits).contiguous()
    signal = torch.addcmul(pairs.weighted_total(true_gain, bits), true_amplitude, bits[: len(amplitude)])
    noise = combined_noise(collisions, draw.white_noise)
    return Packets(draw.bits, signal, noise, amplitude, collisions, message=draw.message)
