"""Drawing packets once, and observing them at any SNR: samples = signal + σ·noise."""

import functools
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch._support import deferred
from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch._support.deferred import later, on_demand, stand_in_for
from thiruwb_torch._support.snr import SNR_RANGE_DB, noise_variance_at
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.channels.sampled import require_pulse_to_fit
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.estimation.equations import Neighbours
from thiruwb_torch.estimation.estimator import ChannelEstimator
from thiruwb_torch.estimation.reception import Reception
from thiruwb_torch.frontend.collisions import Collisions, find_collisions
from thiruwb_torch.frontend.observation import (
    Observation,
    observe,
    rake_samples,
    sample_shape,
    sample_variance,
)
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
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario, estimator_of


@on_demand("signal", "noise")
@dataclass(frozen=True)
class Packets(Tree):
    """Simulated packets, from `simulate`: what was sent, and how it looks at any SNR.

    `signal` and `noise` are made when they are first read. To torch, packets are a
    tree of tensors.

    Attributes:
        bits: The symbols that were sent after the pilots, [batch, users, symbols]. They
            are ±1, or under a modulation values from 0.
        message: The bits that a detector has to find, [batch, users, message bits].
            Without a code or a modulation they are `bits`.
        signal: The Rake's samples without noise or impairments, [users, frames, batch,
            symbols].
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
        """The true link after the pilots. `observation.link` is the receiver's."""
        pulses = self.collisions.pulses
        pilots = pulses.offset.shape[3] - self.bits.shape[2]
        chips = self.source.chips if isinstance(self.source, Origin) else 0
        return link_of(pulses.after(pilots), self.taps, chips - pilots * pulses.period)

    def observe(
        self, snr_db: float | PerPacket, detector: Detector | None = None
    ) -> Observation:
        """Return what a receiver has of these packets. All SNRs scale the same noise.

        Args:
            snr_db: One SNR, or one for each packet.
            detector: With `estimation="turbo"`, the detector whose decisions refine the
                taps.
        """
        batch = len(self.bits)
        if isinstance(snr_db, Tensor):
            variance = torch.pow(10, -snr_db.to(self.amplitude) / 10).expand(batch)
        else:
            snr_db = require_number("snr_db", snr_db, *SNR_RANGE_DB)
            variance = self.amplitude.new_full((batch,), noise_variance_at(snr_db))
        return self.as_received(variance, detector)

    def as_received(
        self, noise_variance: Tensor, detector: Detector | None
    ) -> Observation:
        # Return the observation at σ² [batch], with estimated taps if it has any.
        return self.as_told(noise_variance)

    def as_told(self, noise_variance: Tensor) -> Observation:
        # Return the observation at σ² [batch] of a receiver that is told the taps.
        if self._impaired is not None:
            chips = self._impaired.read(noise_variance)
            return observe(chips, self.collisions, noise_variance)
        # samples = signal + σ·noise
        samples = later(
            torch.addcmul,
            stand_in_for(self, "signal"),
            noise_variance.sqrt()[:, None],
            stand_in_for(self, "noise"),
            shape=deferred.shape_of(self, "signal"),
        )
        return Observation(
            samples=samples,
            amplitude=self.amplitude,
            noise_variance=sample_variance(self.collisions, noise_variance),
            chip_noise_variance=noise_variance,
            collisions=self.collisions,
            source=self.source,
        )


@dataclass(frozen=True, kw_only=True)
class PacketsWithPilots(Packets):
    """Packets whose receiver estimates the channel.

    Their `collisions` and `source` cover the pilots too.
    """

    pilots: Tensor  # the amplitudes of the pilots' pulses
    estimator: ChannelEstimator

    are_estimated = True

    def as_received(
        self, noise_variance: Tensor, detector: Detector | None
    ) -> Observation:
        return self.estimator.observe(self._reception(noise_variance), detector)

    def as_told(self, noise_variance: Tensor) -> Observation:
        reception = self._reception(noise_variance)
        return reception.observe(self.estimator.rake, self.taps, noise_variance)

    def _reception(self, noise_variance: Tensor) -> Reception:
        assert isinstance(self.source, Origin)
        if self._impaired is None:
            chips = self.source.read(self.collisions, noise_variance)
        else:
            chips = self._impaired.read(noise_variance)
        neighbours = self.collisions.once(_store_of_neighbours, chips.cut is None)
        tap_count = self.taps.shape[2]
        return Reception(
            chips, self.collisions.pulses, self.pilots, tap_count, neighbours
        )


def _store_of_neighbours(
    collisions: Collisions, is_on_the_true_axis: bool
) -> dict[int, Neighbours]:
    """Return an empty store, which `Collisions.once` then shares between all SNRs."""
    return {}


def simulate(
    scenario: Scenario,
    batch: int,
    generator: torch.Generator,
    bits: PerMessageBit | None = None,
) -> Packets:
    """Draw random packets.

    Their observations have the statistics of `Rake` on a noisy `Link`, and are much
    faster to make.

    Args:
        scenario: What to simulate.
        batch: The number of packets.
        generator: The source of all their randomness. They are made on its device.
        bits: Bits of ±1 to send in place of random ones, [batch, users, message bits].
            With a code they are encoded.

    Examples:
        >>> packets = simulate(Scenario(), 3, torch.Generator().manual_seed(0))
        >>> packets.bits.shape, packets.observe(snr_db=10).samples.shape
        (torch.Size([3, 5, 200]), torch.Size([5, 5, 3, 200]))
    """
    batch = require_integer("batch", batch)
    plan = Plan(scenario)
    require_pulse_to_fit(plan.channel, generator.device)
    return packets_from(plan, draw_packets(plan, batch, generator, bits))


def packets_from(plan: Plan, draw: Draw) -> Packets:
    """Return the packets of a draw, with the scenario's pilots and impairments."""
    scenario = plan.scenario
    pilots = plan.system.pilots
    estimator = estimator_of(scenario)
    if estimator is not None:
        packets = _with_pilots(draw, scenario.rake, pilots, estimator)
    else:
        packets = synthesise(draw.after(pilots) if pilots else draw, scenario.rake)
    if not scenario.impairments:
        return packets
    assert isinstance(packets.source, SimulatedChips)
    symbols = packets.collisions.pulses.offset.shape[3]
    signal, noise = packets.source.on_the_true_axis(packets.collisions)
    impaired = impaired_chips(plan, draw.keys, draw.hidden_taps, symbols, signal, noise)
    return deferred.changed(packets, _impaired=impaired)


def synthesise(draw: Draw, rake: Rake) -> Packets:
    """Return the packets of a draw, as this Rake sees them."""
    # The views are made later, and the caller may edit `packets.bits` or `.taps`.
    kept = replace(draw, bits=draw.bits.clone(), taps=draw.taps.clone())
    fingers = select_fingers(rake, kept.known_taps, draw.pulses.sampling)
    collisions = find_collisions(draw.pulses, fingers, kept.known_taps)
    source = SimulatedChips(
        kept.taps, kept.bits, draw.keys, draw.white_noise, draw.chips
    )
    if draw.white_noise is not None:
        return sampled(draw, collisions, source)
    # No noise was drawn for the pulses, so their samples are combined from chips.
    shape = sample_shape(draw.pulses)
    return Packets(
        bits=draw.bits,
        signal=later(_signal_from_chips, source, collisions, shape=shape),
        noise=later(_noise_from_chips, source, collisions),
        amplitude=draw.pulses.own_amplitude(collisions.captured()),
        collisions=collisions,
        source=source,
        message=draw.message,
        taps=draw.taps,
    )


def sampled(
    draw: Draw, collisions: Collisions, source: ChipSource | None = None
) -> Packets:
    """Return packets whose samples come straight from collisions, without any chips."""
    amplitude = draw.pulses.own_amplitude(collisions.captured())
    # The collisions may be those of user 0 alone.
    shape = (len(amplitude), *draw.pulses.offset.shape[1:])
    true_taps = None if draw.estimate is None else draw.taps
    assert draw.white_noise is not None
    # The white noise is large and nobody else edits it, so `later` need not copy it.
    noise_of = functools.partial(combined_noise, white=draw.white_noise)
    return Packets(
        bits=draw.bits,
        signal=later(
            _signal_from_pairs, collisions, draw.bits, amplitude, true_taps, shape=shape
        ),
        noise=later(noise_of, collisions),
        amplitude=amplitude,
        collisions=collisions,
        source=source,
        message=draw.message,
        taps=draw.taps,
    )


def _signal_from_pairs(
    collisions: Collisions, bits: Tensor, amplitude: Tensor, true_taps: Tensor | None
) -> Tensor:
    """Return each pulse's own bit times its amplitude, plus what its colliders add.

    `amplitude` follows from the taps that the receiver is told. `true_taps` is None if
    those are the true ones.
    """
    pairs = collisions.pairs
    pulses = collisions.pulses
    users = pairs.shape[0]
    if true_taps is None:
        gain = collisions.gain
    else:
        # The receiver's fingers are wrong, and it is the true taps that land on them.
        table = gain_table(
            collisions.fingers, true_taps, pairs.lags, pulses.sampling.stride
        )
        # A pulse meets its own user's fingers, at a lag of zero.
        zero_lag = abs(pairs.lags.start)  # the lags run upwards from a negative one
        own_gain = table[..., zero_lag].diagonal(dim1=1, dim2=2)
        amplitude = (pulses.spreading * pulses._per_user(own_gain))[:users]
        gain = pair_gains(pairs, pulses, table)
    bits = per_bit(bits).contiguous()
    interference = pairs.weighted_total(gain, bits)
    return torch.addcmul(interference, amplitude, bits[:users])


def _signal_from_chips(source: SimulatedChips, collisions: Collisions) -> Tensor:
    signal, _, cut = source.parts(collisions)
    return rake_samples(Recorded(signal, cut), collisions)


def _noise_from_chips(source: SimulatedChips, collisions: Collisions) -> Tensor:
    _, noise, cut = source.parts(collisions)
    return rake_samples(Recorded(noise, cut), collisions)


def _with_pilots(
    draw: Draw, rake: Rake, pilots: int, estimator: ChannelEstimator
) -> Packets:
    """Return packets that start with this many pilot symbols."""
    whole = synthesise(draw, rake)
    values = draw.pulses.values

    def after_pilots(samples: Tensor) -> Tensor:
        by_value = samples.unflatten(3, (values, -1))
        return by_value[..., pilots:].flatten(3)

    shape = sample_shape(draw.pulses.after(pilots))
    return PacketsWithPilots(
        bits=draw.bits[..., pilots:],
        signal=later(after_pilots, stand_in_for(whole, "signal"), shape=shape),
        noise=later(after_pilots, stand_in_for(whole, "noise")),
        amplitude=whole.amplitude[..., -shape[3] :],
        collisions=whole.collisions,
        source=whole.source,
        message=draw.message,
        taps=draw.taps,
        pilots=draw.pulses.sent(draw.bits)[..., :pilots],
        estimator=estimator,
    )
