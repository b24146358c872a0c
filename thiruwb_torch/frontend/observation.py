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
from thiruwb_torch.frontend.sources import ChipSource, Origin, Recorded, SealedSource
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
    # The factor that `believing` has put on the interference, or None if its factors
    # differ from pulse to pulse.
    _interference: Tensor | float | None = field(default=1.0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.source, Origin):
            true_variance = self.chip_noise_variance.clone()
            sealed = SealedSource(self.source, self.collisions, true_variance)
            object.__setattr__(self, "source", sealed)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of per-pulse tensors: [users, frames, batch, symbols]."""
        return tuple(self.samples.shape)

    @property
    def link(self) -> Link:
        """The link as the receiver knows it: with its estimates of the taps, and without the pilots.

        It has no place for the carrier offsets of a recording, which all the views do include.
        """
        chips = self.source._origin.chips if isinstance(self.source, SealedSource) else 0
        return link_of(self.collisions.pulses, self.collisions.taps, chips)

    def received(self) -> Signal:
        """Return the chips [batch, chips] that the samples were combined from, in time order and with the idle ones.

        They are complex if the taps are. Any pilots have been cancelled, and time starts with the first data symbol.
        """
        return self._own_copy_of_the_chips(idle=True).received

    def chips(self, taps: int | None = None, *, idle: bool = True) -> Chips:
        """Return the received chips, with what each bit puts on each of them.

        Args:
            taps: Keep only the first taps in the signatures, and count the others as noise. None keeps all.
            idle: False lets a simulation leave out chips that no pulse reaches, which is faster under a light load.
                Neighbours on the time axis then need not be neighbours in time.
        """
        recorded = self._own_copy_of_the_chips(idle)
        chips = observe_chips(recorded, self.collisions, self.chip_noise_variance, taps)
        factor = self._believed_interference()
        return chips if factor is None else chips.believing(1.0, factor)

    def bit_graph(self) -> BitGraph:
        """Return each bit's matched filter over all its taps, with the correlations between the bits."""
        pulses, band = self.collisions.pulses, self.collisions.once(find_band)
        factor = self._believed_interference()
        if factor is not None:
            band = band.with_interference(factor)
        if not self.collisions._tables.has_all_taps:
            samples = combined(self._recorded(), pulses, self.collisions.taps)
        else:
            samples = self.samples if factor is None else self.samples * factor
        # In memory the users come last, as they do in the band's own results.
        return BitGraph((pulses.spreading * samples).sum(1).permute(1, 2, 0).contiguous().mT, band)

    def joint_model(self) -> JointModel:
        """Return the Rake's samples as one linear model, with the covariance that shared chips give their noise."""
        factor = self._believed_interference()
        if factor is None:
            return JointModel(self.collisions, self.samples)
        believed = self.collisions._with_gain(self.collisions.gain * factor)
        return JointModel(believed, self.samples * factor)

    def with_received(self, received: Signal) -> "Observation":
        """Return the observation of other chips [batch, chips] on the same link, such as `received()` cleaned."""
        require_tensor("received", received, {"batch": self.shape[2], "chips": None}, self.samples.device)
        recorded = Recorded(received.to(self.collisions.taps.dtype)).read(self.collisions, self.chip_noise_variance)
        return self._of_other_chips(recorded)

    def without(self, llr: SymbolLlrs) -> "Observation":
        """Return the observation that remains when the symbols that these LLRs lead one to expect are subtracted."""
        recorded, pulses = self._recorded(), self.collisions.pulses
        sent = pulses.expected(llr) if pulses.carrier is None else pulses.expected(llr) * pulses.carrier
        signal = spread(sent, recorded.starts(pulses), self.collisions.taps, recorded.received.shape[1])
        return self._of_other_chips(replace(recorded, received=recorded.received - signal))

    def believing(self, noise: Tensor | float = 1.0, interference: Tensor | float = 1.0) -> "Observation":
        """Return this observation as it looks under another belief, in every view.

        What was received stays the same. The Rake's samples and the chips are divided
        by `interference`, with their amplitudes and noise, which is the cheaper way to
        the same LLRs. Factors that differ by pulse serve only the Rake's samples.

        Args:
            noise: A factor on σ²: one number, or one for each packet as [batch, 1].
            interference: A factor on all that the other pulses or bits add.
        """
        believed = replace(
            self,
            samples=self.samples / interference,
            amplitude=self.amplitude / interference,
            noise_variance=self.noise_variance * (noise / interference**2),
        )
        is_by_packet = _is_one_number(noise) or _is_one_for_each_packet(noise)
        if self._interference is None or not is_by_packet or not _is_one_number(interference):
            return replace(believed, _interference=None)
        if isinstance(noise, Tensor):
            noise = noise.flatten()
        if isinstance(interference, Tensor):
            interference = interference.reshape(())
        return replace(
            believed,
            chip_noise_variance=self.chip_noise_variance * noise,
            _interference=self._interference * interference,
        )

    def of_first_user(self) -> "Observation":
        """Return the samples of user 0 alone, which spares a last iteration the users that are not scored."""
        return Observation(
            self.samples[:1],
            self.amplitude[:1],
            self.noise_variance[:1],
            self.chip_noise_variance,
            self.collisions.of_first_user(),
            _interference=self._interference,
        )

    def _believed_interference(self) -> Tensor | float | None:
        """Return the factor that `believing` has put on the interference, unless it is 1."""
        factor = self._interference
        if factor is None:
            raise InputError(
                "believing was given factors that differ by pulse, which only the Rake's "
                "samples can take; give it numbers, or a noise for each packet as [batch, 1]"
            )
        return factor if isinstance(factor, Tensor) or factor != 1 else None

    def _of_other_chips(self, recorded: Recorded) -> "Observation":
        """Return the observation of other chips, with the same link and beliefs."""
        observation = observe(recorded, self.collisions, self.chip_noise_variance)
        factor = self._believed_interference()
        return observation if factor is None else observation.believing(1.0, factor)

    def _own_copy_of_the_chips(self, idle: bool) -> Recorded:
        """Return chips that a detector may edit in place, with or without the idle ones."""
        recorded = self._recorded()
        if idle and recorded.cut is not None:
            return recorded.on_the_true_axis(self.collisions)
        return replace(recorded, received=recorded.received.clone())

    def _recorded(self) -> Recorded:
        if not isinstance(self.source, SealedSource):
            raise InputError("observation has no chips; take it from Rake, or from Packets.observe")
        return self.source._read()


def _is_one_number(factor: Tensor | float) -> bool:
    return not isinstance(factor, Tensor) or factor.numel() == 1


def _is_one_for_each_packet(factor: Tensor | float) -> bool:
    """Return whether a factor on per-pulse tensors varies along their batch alone."""
    return isinstance(factor, Tensor) and factor.shape[-2:] == (factor.numel(), 1)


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
