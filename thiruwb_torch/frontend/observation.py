"""What a detector sees."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import correlate, spread
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.frontend.chips import Chips, observe_chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.graph import BitGraph, find_band
from thiruwb_torch.frontend.joint.model import JointModel
from thiruwb_torch.frontend.sources import ChipSource, Recorded
from thiruwb_torch.link.link import Link, link_of
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.shapes import PerPacket, PerPulse, Signal, SymbolLlrs


@dataclass(frozen=True)
class Observation(Tree):
    """All that a receiver has of some packets. It holds the Rake's samples, and gives every other view on demand.

    There is one combined sample for each pulse: samples = amplitude·bit + collisions.interference(bits) + noise.
    Per-pulse tensors are [users, frames, batch, symbols], or broadcast to that; `frames` are those of one symbol.
    `Rake`, `ChannelEstimator` and `Packets.observe` make observations. To torch, one is a tree of tensors.

    Attributes:
        samples: y, each pulse's combined sample.
        amplitude: A, what the pulse's own bit of +1 adds to it.
        noise_variance: σ²E, the variance of its noise.
        chip_noise_variance: σ², for each chip and real dimension, [batch].
        collisions: What the other pulses add to it.
        source: Where the chips come from.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> observation = packets.observe(snr_db=10)
        >>> observation.samples.shape, observation.received().shape, observation.bit_graph().matched.shape
        (torch.Size([5, 5, 2, 200]), torch.Size([2, 250039]), torch.Size([2, 5, 200]))
    """

    samples: PerPulse
    amplitude: PerPulse
    noise_variance: PerPulse
    chip_noise_variance: PerPacket
    collisions: Collisions
    source: ChipSource | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of per-pulse tensors: [users, frames, batch, symbols]."""
        return tuple(self.samples.shape)

    @property
    def link(self) -> Link:
        """The link as the receiver knows it: with its estimates of the taps, and without the pilots.

        It has no place for the carrier offsets of a recording, which all the views do include.
        """
        return link_of(self.collisions.pulses, self.collisions.taps)

    def received(self) -> Signal:
        """Return the chips [batch, chips] that the samples were combined from, in time order and with the idle ones.

        They are complex if the taps are. Any pilots have been cancelled, and time starts with the first data symbol.
        """
        return self._recorded().on_the_true_axis(self.collisions).received

    def chips(self, taps: int | None = None, *, idle: bool = True) -> Chips:
        """Return the received chips, with what each bit puts on each of them.

        Args:
            taps: Keep only the first taps in the signatures, and count the others as noise. None keeps all.
            idle: False lets a simulation leave out chips that no pulse reaches, which is faster under a light load.
                Neighbours on the time axis then need not be neighbours in time.
        """
        recorded = self._recorded().on_the_true_axis(self.collisions) if idle else self._recorded()
        return observe_chips(recorded, self.collisions, self.chip_noise_variance, taps)

    def bit_graph(self) -> BitGraph:
        """Return each bit's matched filter over all its taps, with the correlations between the bits."""
        pulses, band = self.collisions.pulses, self.collisions.once(find_band)
        has_all_taps = self.collisions._tables.has_all_taps
        samples = self.samples if has_all_taps else combined(self._recorded(), pulses, self.collisions.taps)
        # In memory the users come last, as they do in the band's own results.
        return BitGraph((pulses.spreading * samples).sum(1).permute(1, 2, 0).contiguous().mT, band)

    def joint_model(self) -> JointModel:
        """Return the Rake's samples as one linear model, with the covariance that shared chips give their noise."""
        return JointModel(self.collisions, self.samples)

    def with_received(self, received: Signal) -> "Observation":
        """Return the observation of other chips [batch, chips] on the same link, such as `received()` cleaned."""
        require_tensor("received", received, {"batch": self.shape[2], "chips": None}, self.samples.device)
        recorded = Recorded(received.to(self.collisions.taps.dtype)).read(self.collisions, self.chip_noise_variance)
        return observe(recorded, self.collisions, self.chip_noise_variance)

    def without(self, llr: SymbolLlrs) -> "Observation":
        """Return the observation that remains when the symbols that these LLRs lead one to expect are subtracted."""
        recorded, pulses = self._recorded(), self.collisions.pulses
        sent = pulses.expected(llr) if pulses.carrier is None else pulses.expected(llr) * pulses.carrier
        signal = spread(sent, recorded.starts(pulses), self.collisions.taps, recorded.received.shape[1])
        return observe(
            replace(recorded, received=recorded.received - signal), self.collisions, self.chip_noise_variance
        )

    def believing(self, noise: Tensor | float, interference: Tensor | float) -> "Observation":
        """Return the samples with the noise variance and the colliders' gains scaled, as a detector may assume them."""
        # Shrinking everything else is the same as growing the gains, and touches far fewer numbers.
        return replace(
            self,
            samples=self.samples / interference,
            amplitude=self.amplitude / interference,
            noise_variance=self.noise_variance * (noise / interference**2),
        )

    def of_first_user(self) -> "Observation":
        """Return the samples of user 0 alone, which spares a last iteration the users that are not scored."""
        parts = (self.samples[:1], self.amplitude[:1], self.noise_variance[:1])
        return Observation(*parts, self.chip_noise_variance, self.collisions.of_first_user())

    def _recorded(self) -> Recorded:
        if self.source is None:
            raise InputError("observation has no chips; take it from Rake, or from Packets.observe")
        return self.source.read(self.collisions, self.chip_noise_variance)


def observe(recorded: Recorded, collisions: Collisions, noise_variance: Tensor) -> Observation:
    samples = collisions.pulses.matched(combined(recorded, collisions.pulses, collisions.fingers))
    amplitude = collisions.pulses.own_amplitude(collisions.captured())
    return Observation(
        samples, amplitude, sample_variance(collisions, noise_variance), noise_variance, collisions, recorded
    )


def combined(recorded: Recorded, pulses: Pulses, fingers: Tensor) -> Tensor:
    """Return Σₘ Re(fingers[m]* · received[start + m]) for each pulse, with its carrier turned back."""
    samples = correlate(recorded.received, recorded.starts(pulses), fingers)
    return (samples if pulses.carrier is None else samples * pulses.carrier.conj()).real.contiguous()


def sample_variance(collisions: Collisions, chip_noise_variance: Tensor) -> Tensor:
    captured = collisions.captured()
    # A silent user has no signal and no noise. Any positive variance gives its LLRs their right value of zero.
    return torch.where(captured > 0, captured, 1) * chip_noise_variance[:, None]
