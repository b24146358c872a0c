"""Drawing packets once, and observing them at any SNR: samples = signal + σ·noise."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch._support.snr import SNR_RANGE_DB, noise_variance_at
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.estimation.equations import Neighbours
from thiruwb_torch.estimation.estimator import ChannelEstimator
from thiruwb_torch.estimation.reception import Reception
from thiruwb_torch.frontend.collisions import Collisions, find_collisions
from thiruwb_torch.frontend.observation import Observation, combined, observe, sample_variance
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.frontend.sources import ChipSource, Origin, Recorded
from thiruwb_torch.frontend.tables import pair_gains
from thiruwb_torch.link.link import Link, link_of
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.shapes import PerMessageBit, PerPacket, PerPulse, Sent
from thiruwb_torch.simulation.chips import SimulatedChips
from thiruwb_torch.simulation.draw import Draw, draw_packets
from thiruwb_torch.simulation.impaired import ImpairedChips, impaired_chips
from thiruwb_torch.simulation.noise import combined_noise
from thiruwb_torch.simulation.scenario import Scenario, estimator_of


@dataclass(frozen=True)
class Packets(Tree):
    """Simulated packets, from `simulate`: what was sent, and its observation at any SNR. They are a tree of tensors.

    Attributes:
        bits: The symbols that were sent after the pilots, [batch, users, symbols]. They are ±1, or under a modulation
            values from 0.
        message: The bits that a detector has to find, [batch, users, message bits]. Without a code or a modulation
            they are `bits`.
        signal: The Rake's samples without noise or impairments, [users, frames, batch, symbols].
        noise: Their noise for σ = 1.
        amplitude: Each pulse's own amplitude.
        collisions: The collisions, with the taps that the receiver is told.
        source: Where the chips come from.
        taps: The true taps, [batch, users, taps].

    Examples:
        >>> packets = simulate(Scenario(), 2, torch.Generator().manual_seed(0))
        >>> packets.observe(torch.tensor([0.0, 10.0])).chip_noise_variance
        tensor([1.0000, 0.1000])
        >>> packets.link.transmit(packets.bits).shape
        torch.Size([2, 250039])
    """

    bits: Sent
    signal: PerPulse
    noise: PerPulse
    amplitude: PerPulse
    collisions: Collisions
    source: ChipSource | None = None
    message: PerMessageBit = None  # type: ignore[assignment]
    taps: Tensor = None  # type: ignore[assignment]
    _impaired: ImpairedChips | None = field(default=None, kw_only=True, repr=False)

    are_estimated: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.message is None:
            object.__setattr__(self, "message", self.bits)
        if self.taps is None:
            object.__setattr__(self, "taps", self.collisions.taps)

    @property
    def link(self) -> Link:
        """The true link of the symbols after the pilots. `observation.link` is what the receiver believes."""
        pulses = self.collisions.pulses
        pilots = pulses.offset.shape[3] - self.bits.shape[2]
        chips = self.source.chips if isinstance(self.source, Origin) else 0
        return link_of(pulses.after(pilots), self.taps, chips - pilots * pulses.period)

    def observe(self, snr_db: float | PerPacket, detector: Detector | None = None) -> Observation:
        """Return what a receiver has of these packets. Every call shares the same noise, scaled.

        Args:
            snr_db: One SNR, or one for each packet.
            detector: With `estimation="turbo"`, the detector whose decisions refine the taps.
        """
        if isinstance(snr_db, Tensor):
            return self.as_received(torch.pow(10, -snr_db.to(self.signal) / 10).expand(len(self.bits)), detector)
        variance = noise_variance_at(require_number("snr_db", snr_db, *SNR_RANGE_DB))
        return self.as_received(self.signal.new_full((len(self.bits),), variance), detector)

    def as_received(self, noise_variance: Tensor, detector: Detector | None) -> Observation:
        return self.as_told(noise_variance)

    def as_told(self, noise_variance: Tensor) -> Observation:
        if self._impaired is not None:
            return observe(self._impaired.read(noise_variance), self.collisions, noise_variance)
        samples, collisions = torch.addcmul(self.signal, noise_variance.sqrt()[:, None], self.noise), self.collisions
        variance = sample_variance(collisions, noise_variance)
        return Observation(samples, self.amplitude, variance, noise_variance, collisions, self.source)


@dataclass(frozen=True, kw_only=True)
class PacketsWithPilots(Packets):
    """Their receiver estimates the channel. `collisions` and `source` cover the pilots too."""

    pilots: Tensor  # their pulses' amplitudes
    estimator: ChannelEstimator

    are_estimated = True

    def as_received(self, noise_variance: Tensor, detector: Detector | None) -> Observation:
        return self.estimator.observe(self._reception(noise_variance), detector)

    def as_told(self, noise_variance: Tensor) -> Observation:
        return self._reception(noise_variance).observe(self.estimator.rake, self.taps, noise_variance)

    def _reception(self, noise_variance: Tensor) -> Reception:
        assert isinstance(self.source, Origin)
        impaired = self._impaired
        chips = self.source.read(self.collisions, noise_variance) if impaired is None else impaired.read(noise_variance)
        shared = self.collisions.once(_neighbours_by_length, chips.cut is None)
        return Reception(chips, self.collisions.pulses, self.pilots, self.taps.shape[2], shared)


def _neighbours_by_length(collisions: Collisions, is_on_the_true_axis: bool) -> dict[int, Neighbours]:
    """Return the store that all SNRs of some packets share."""
    return {}


def simulate(scenario: Scenario, batch: int, generator: torch.Generator, bits: PerMessageBit | None = None) -> Packets:
    """Draw random packets. Their observations have the statistics of `Rake` on a noisy `Link`, and are much faster to
    make.

    Args:
        scenario: What to simulate.
        batch: The number of packets.
        generator: The source of all their randomness. They are made on its device.
        bits: Bits of ±1 to send in place of random ones, [batch, users, message bits]. With a code they are encoded.

    Examples:
        >>> packets = simulate(Scenario(), 3, torch.Generator().manual_seed(0))
        >>> packets.bits.shape, packets.observe(snr_db=10).samples.shape
        (torch.Size([3, 5, 200]), torch.Size([5, 5, 3, 200]))
    """
    return packets_from(scenario, draw_packets(scenario, require_integer("batch", batch), generator, bits))


def packets_from(scenario: Scenario, draw: Draw) -> Packets:
    packets = _unimpaired(scenario, draw)
    if not scenario.impairments:
        return packets
    assert isinstance(packets.source, SimulatedChips)
    symbols, chips = packets.collisions.pulses.offset.shape[3], packets.source.on_the_true_axis(packets.collisions)
    return replace(packets, _impaired=impaired_chips(scenario, draw.keys, draw.hidden_taps, symbols, *chips))


def _unimpaired(scenario: Scenario, draw: Draw) -> Packets:
    count, estimator = scenario.system.pilots, estimator_of(scenario)
    if estimator is None:
        return synthesise(draw.after(count) if count else draw, scenario.rake)
    whole = synthesise(draw, scenario.rake)
    signal, noise = (
        part.unflatten(3, (draw.pulses.values, -1))[..., count:].flatten(3) for part in (whole.signal, whole.noise)
    )
    data = (draw.bits[..., count:], signal, noise, whole.amplitude[..., -signal.shape[3] :])
    pilots = draw.pulses.sent(draw.bits)[..., :count]
    return PacketsWithPilots(
        *data, whole.collisions, whole.source, draw.message, draw.taps, pilots=pilots, estimator=estimator
    )


def synthesise(draw: Draw, rake: Rake) -> Packets:
    pulses = draw.pulses
    collisions = find_collisions(pulses, select_fingers(rake, draw.known_taps), draw.known_taps)
    source = SimulatedChips(draw.taps, draw.bits, draw.keys, draw.white_noise, draw.chips)
    if draw.white_noise is not None:
        return replace(sampled(draw, collisions), source=source)
    *chips, cut = source.parts(collisions)
    signal, noise = (pulses.matched(combined(Recorded(part, cut), pulses, collisions.fingers)) for part in chips)
    amplitude = pulses.own_amplitude(collisions.captured())
    return Packets(draw.bits, signal, noise, amplitude, collisions, source, draw.message, draw.taps)


def sampled(draw: Draw, collisions: Collisions) -> Packets:
    """Return the samples of the pulses that these collisions are about, without making any chips."""
    assert draw.white_noise is not None
    pairs, amplitude = collisions.pairs, draw.pulses.own_amplitude(collisions.captured())
    true_amplitude, true_gain = amplitude, collisions.gain
    if draw.estimate is not None:
        table = gain_table(collisions.fingers, draw.taps, pairs.lags)
        own = table[..., -pairs.lags.start].diagonal(dim1=1, dim2=2)
        true_amplitude = (draw.pulses.spreading * draw.pulses._per_user(own))[: len(amplitude)]
        true_gain = pair_gains(pairs, draw.pulses, table)
    bits = per_bit(draw.bits).contiguous()
    signal = torch.addcmul(pairs.weighted_total(true_gain, bits), true_amplitude, bits[: len(amplitude)])
    noise = combined_noise(collisions, draw.white_noise)
    return Packets(draw.bits, signal, noise, amplitude, collisions, None, draw.message, draw.taps)
