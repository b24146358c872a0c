"""What a detector sees."""

import operator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._kernels.windows import correlate, spread
from thiruwb_torch._released.frontend import ReleasedObservation
from thiruwb_torch._support import deferred
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.deferred import later, on_demand
from thiruwb_torch._support.tensor_checks import from_numpy, require_tensor
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.channels.base import energy
from thiruwb_torch.channels.layout import Sampling
from thiruwb_torch.frontend.band import find_band
from thiruwb_torch.frontend.chips import Chips, observe_chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.graph import BitGraph
from thiruwb_torch.frontend.joint.model import JointModel
from thiruwb_torch.frontend.linear import is_neutral
from thiruwb_torch.frontend.matrix import (
    MatrixChannel,
    NeedsPulses,
    checked_matrix,
)
from thiruwb_torch.frontend.sources import ChipSource, Origin, Recorded, SealedSource
from thiruwb_torch.frontend.views import View, note_asked
from thiruwb_torch.link.link import Link, link_of
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.shapes import PerPacket, PerPulse, SymbolLlrs


@on_demand("samples")
@dataclass(frozen=True)
class Observation(Tree, ReleasedObservation):
    """All that a receiver has of some packets. Each view is made when it is asked for.

    The first view is the Rake's, with one combined sample for each pulse:

        samples = amplitude·bit + collisions.interference(bits) + noise

    Per-pulse tensors are [users, frames, batch, symbols], or broadcast to that, where
    `frames` are those of one symbol. The other views are `chips`, `bit_graph` and
    `joint_model`.

    `Packets.observe`, `Rake`, `ChannelEstimator` and `from_matrix` make observations.
    To torch, an observation is a tree of tensors.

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
        >>> observation.samples.shape, observation.received().shape
        (torch.Size([5, 5, 2, 200]), torch.Size([2, 250039]))
        >>> observation.bit_graph().matched.shape
        torch.Size([2, 5, 200])
    """

    samples: PerPulse
    amplitude: PerPulse
    noise_variance: PerPulse
    chip_noise_variance: PerPacket
    collisions: Collisions
    source: ChipSource | None = field(default=None, repr=False)
    # The factor that `believing` has put on the interference, or None if its factors
    # differ from pulse to pulse. Views read it through `_believed_interference`.
    _interference: Tensor | float | None = field(default=1.0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.source, Origin):
            true_variance = self.chip_noise_variance.clone()
            sealed = SealedSource(self.source, self.collisions, true_variance)
            object.__setattr__(self, "source", sealed)

    @staticmethod
    def from_matrix(
        received: Tensor, matrix: Tensor, noise_variance: Tensor | float
    ) -> "Observation":
        """Return the observation of any linear model: received = matrix·bits + noise.

        The bits are ±1. The detectors on `bit_graph` and `joint_model` work on it, and
        those that need pulses or chips refuse it. Gradients reach all three arguments.
        NumPy arrays may stand for the tensors, and get torch's default dtype.

        Args:
            received: y, real or complex, [batch, samples, symbols].
            matrix: H, real or complex, [batch, samples, users]. All symbols of a packet
                share it. All packets do if it has no batch axis, or a batch of 1.
            noise_variance: σ² for each real dimension, as a number or [batch]. For
                complex noise of total variance N₀, that is N₀/2.

        Examples:
            >>> import torch, thiruwb_torch as uwb
            >>> matrix = torch.tensor([[[1.0, 0.5], [0.0, 1.0], [0.5, 0.5]]])
            >>> bits = torch.tensor([[[1.0, -1.0], [-1.0, -1.0]]])
            >>> observation = Observation.from_matrix(matrix @ bits, matrix, 0.01)
            >>> torch.equal(uwb.Lmmse()(observation).llr.sign(), bits)
            True
        """
        channel, variance = checked_matrix(received, matrix, noise_variance)
        # mypy does not see that the subclass has dropped the fields of pulses.
        return MatrixObservation(chip_noise_variance=variance, _channel=channel)  # type: ignore[call-arg]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of per-pulse tensors: [users, frames, batch, symbols]."""
        return deferred.shape_of(self, "samples")

    @property
    def link(self) -> Link:
        """The link as the receiver knows it: with estimated taps, and without pilots.

        It has no place for the carrier offsets of a recording, which all the views do
        include.
        """
        return link_of(self.collisions.pulses, self.collisions.taps, self._chip_count)

    @property
    def sampling(self) -> Sampling:
        """The antennas and samples of a chip, which all views interleave."""
        return self.collisions.pulses.sampling

    def received(self, *, by_antenna: bool = False) -> Tensor:
        """Return all received chips [batch, chips] in time order, the idle ones too.

        They are complex if the taps are. Any pilots have been cancelled, and time
        starts with the first data symbol. After `from_matrix`, this is its `received`.

        Args:
            by_antenna: Return them as [batch, antennas, time], and not interleaved.
        """
        note_asked(View("received"))
        received = self._own_copy_of_the_chips(idle=True).received
        return self.sampling.by_antenna(received) if by_antenna else received

    def chips(self, taps: int | None = None, *, idle: bool = True) -> Chips:
        """Return the received chips, with what each bit puts on each of them.

        Args:
            taps: Keep only the first taps in the signatures, and count the others as
                noise. A tap is a chip, with all its samples. None keeps all.
            idle: False lets a simulation leave out chips that no pulse reaches, which
                is faster under a light load. Neighbours on the time axis then need not
                be neighbours in time.
        """
        note_asked(View("chips", taps, idle))
        recorded = self._own_copy_of_the_chips(idle)
        kept_samples = None
        if taps:
            kept_samples = (self.sampling.margin + taps) * self.sampling.stride
        variance = self.chip_noise_variance
        chips = observe_chips(recorded, self.collisions, variance, kept_samples)
        factor = self._believed_interference()
        return chips if is_neutral(factor) else chips.believing(1.0, factor)

    def bit_graph(self) -> BitGraph:
        """Return the linear model of the bits' matched filters over all their taps."""
        note_asked(View("graph"))
        collisions = self.collisions
        band = collisions.once(find_band)
        factor = self._believed_interference()
        if not is_neutral(factor):
            band = band.with_interference(factor)
        if not collisions._tables.has_all_taps:
            # A copy, since a detector may edit it.
            matched = self._sealed_source()._once(_match_all_taps, collisions).clone()
        elif is_neutral(factor):
            matched = _despread(self.samples, collisions.pulses)
        else:
            matched = _despread(self.samples * factor, collisions.pulses)
        return BitGraph(matched, band)

    def joint_model(self) -> JointModel:
        """Return the linear model of the Rake's samples, with their coloured noise."""
        factor = self._believed_interference()
        if is_neutral(factor):
            return JointModel(self.collisions, self.samples)
        believed = self.collisions._with_gain(self.collisions.gain * factor)
        return JointModel(believed, self.samples * factor)

    def with_received(self, received: Tensor) -> "Observation":
        """Return the observation of other chips [batch, chips] on the same link.

        They may be `received()` with some interference taken out, for example, and
        may be [batch, antennas, time] too.
        """
        received = from_numpy(received, self.amplitude.dtype, self.amplitude.device)
        if isinstance(received, Tensor) and received.ndim == 3:
            antennas = self.sampling.antennas
            by_antenna = {"batch": None, "antennas": antennas, "time": None}
            require_tensor("received", received, by_antenna)
            received = self.sampling.interleaved(received)
        axes = {"batch": self.shape[2], self.sampling._unit: None}
        require_tensor("received", received, axes, self.amplitude.device)
        # A copy, since the views are made later and the caller may reuse its tensor.
        chips = Recorded(received.to(self.collisions.taps.dtype, copy=True))
        # Compiled code checks no bounds, so it may skip this only for whole packets.
        is_full_length = 0 < self._chip_count <= chips.chips
        if not (is_full_length and torch.compiler.is_compiling()):
            chips.require_all_taps(self.collisions)
        return self._of_other_chips(chips)

    def without(self, llr: SymbolLlrs) -> "Observation":
        """Return this observation, less the symbols that these LLRs make one expect."""
        recorded = self._recorded()
        pulses = self.collisions.pulses
        expected = pulses.expected(llr)
        if pulses.carrier is not None:
            expected = expected * pulses.carrier
        length = recorded.received.shape[1]
        signal = spread(expected, recorded.starts(pulses), self.collisions.taps, length)
        residual = replace(recorded, received=recorded.received - signal)
        return self._of_other_chips(residual)

    def believing(
        self, noise: Tensor | float = 1.0, interference: Tensor | float = 1.0
    ) -> "Observation":
        """Return this observation as it looks under another belief, in every view.

        What was received stays the same. `samples`, `amplitude` and `chips().samples`
        are divided by `interference`, and their noise variances by its square, which is
        the cheaper way to the same LLRs. Factors that differ by pulse serve only the
        Rake's samples.

        Args:
            noise: A factor on σ²: one number, or one for each packet as [batch, 1].
            interference: A factor on all that the other pulses or bits add.
        """
        beliefs = self._beliefs_of_other_views(noise, interference)
        samples = deferred.stand_in_for(self, "samples")
        return replace(
            self,
            samples=later(operator.truediv, samples, interference, shape=self.shape),
            amplitude=self.amplitude / interference,
            noise_variance=self.noise_variance * (noise / interference**2),
            **beliefs,
        )

    def of_first_user(self) -> "Observation":
        """Return user 0's samples alone, which is all that a last iteration needs."""
        return Observation(
            self.samples[:1],
            self.amplitude[:1],
            self.noise_variance[:1],
            self.chip_noise_variance,
            self.collisions.of_first_user(),
            _interference=self._interference,
        )

    @property
    def _is_antipodal(self) -> bool:
        """Whether the symbols are ±1, and not those of a position modulation."""
        return self.collisions.pulses.values == 1

    @property
    def _chip_count(self) -> int:
        """The length of the time axis with its idle chips, or 0 if there are none."""
        has_chips = isinstance(self.source, SealedSource)
        return self._sealed_source()._origin.chips if has_chips else 0

    def _prepare(self, view: View) -> None:
        """Work out the parts of a view that do not depend on the noise variance."""
        if view.name == "received":
            self.received()
        elif view.name == "chips":
            self.chips(view.taps, idle=view.idle)
        else:
            self.collisions.once(find_band).prepare()
            if not self.collisions._tables.has_all_taps:
                self._recorded()

    def _user_energy(self) -> Tensor:
        """Return the received energy of each user's bits, [batch, users]."""
        return energy(self.collisions.taps)

    def _fingerprint(self) -> Tensor:
        """Return real values that tell this observation from another."""
        return self.samples

    def _beliefs_of_other_views(
        self, noise: Tensor | float, interference: Tensor | float
    ) -> dict[str, Any]:
        """Return the fields through which `believing` reaches all but the samples."""
        _require_factor("noise", noise, self.shape)
        _require_factor("interference", interference, self.shape)
        is_by_packet = _is_one_number(noise) or _is_one_for_each_packet(noise)
        suits_all_views = is_by_packet and _is_one_number(interference)
        if self._interference is None or not suits_all_views:
            return {"_interference": None}
        if isinstance(noise, Tensor):
            noise = noise.flatten()
        if isinstance(interference, Tensor):
            interference = interference.reshape(())
        return {
            "chip_noise_variance": self.chip_noise_variance * noise,
            "_interference": self._interference * interference,
        }

    def _believed_interference(self) -> Tensor | float:
        """Return the one factor that `believing` has put on the interference."""
        factor = self._interference
        if factor is None:
            raise InputError(
                "believing was given factors that differ by pulse, which only the "
                "Rake's samples can take; give it numbers, or a noise for each packet "
                "as [batch, 1]"
            )
        return factor

    def _of_other_chips(self, recorded: Recorded) -> "Observation":
        """Return the observation of other chips, with the same link and beliefs."""
        observation = observe(recorded, self.collisions, self.chip_noise_variance)
        factor = self._believed_interference()
        return observation if is_neutral(factor) else observation.believing(1.0, factor)

    def _own_copy_of_the_chips(self, idle: bool) -> Recorded:
        """Return chips that a detector may edit, with or without the idle ones."""
        recorded = self._recorded()
        if idle and recorded.cut is not None:
            return recorded.on_the_true_axis(self.collisions)
        return replace(recorded, received=recorded.received.clone())

    def _recorded(self) -> Recorded:
        return self._sealed_source()._read()

    def _sealed_source(self) -> SealedSource:
        if not isinstance(self.source, SealedSource):
            raise InputError(
                "observation has no chips; take it from Rake, or from Packets.observe"
            )
        return self.source


@dataclass(frozen=True)
class MatrixObservation(Observation):
    """The observation of a plain matrix, which has the linear views and no pulses."""

    _channel: MatrixChannel = field(kw_only=True, repr=False)

    samples: ClassVar[Any] = NeedsPulses()  # type: ignore[misc]
    amplitude: ClassVar[Any] = NeedsPulses()  # type: ignore[misc]
    noise_variance: ClassVar[Any] = NeedsPulses()  # type: ignore[misc]
    collisions: ClassVar[Any] = NeedsPulses()  # type: ignore[misc]
    link: ClassVar[Any] = NeedsPulses()
    sampling: ClassVar[Any] = NeedsPulses()
    chips: ClassVar[Any] = NeedsPulses()

    @property
    def shape(self) -> tuple[int, ...]:
        batch, _, users = self._channel.matrix.shape
        symbols = self._channel.received.shape[2]
        return users, 1, batch, symbols

    def received(self, *, by_antenna: bool = False) -> Tensor:
        return self._channel.as_given()

    def bit_graph(self) -> BitGraph:
        return self._channel.bit_graph(self._believed_interference())

    def joint_model(self) -> JointModel:
        return self._channel.joint_model(self._believed_interference())

    def with_received(self, received: Tensor) -> Observation:
        return replace(self, _channel=self._channel.with_received(received))

    def without(self, llr: SymbolLlrs) -> Observation:
        return replace(self, _channel=self._channel.without(soft_bits(llr)))

    def believing(
        self, noise: Tensor | float = 1.0, interference: Tensor | float = 1.0
    ) -> Observation:
        return replace(self, **self._beliefs_of_other_views(noise, interference))

    @property
    def _is_antipodal(self) -> bool:
        return True

    def _user_energy(self) -> Tensor:
        return energy(self._channel.matrix.mT)

    def _fingerprint(self) -> Tensor:
        parts = (self._channel.received, self._channel.matrix, self.chip_noise_variance)
        return torch.cat([part.flatten() for part in parts])


def observe(
    recorded: Recorded, collisions: Collisions, noise_variance: Tensor
) -> Observation:
    """Return the observation of some chips, which nobody may edit afterwards."""
    shape = sample_shape(collisions.pulses)
    return Observation(
        samples=later(rake_samples, recorded, collisions, shape=shape),
        amplitude=collisions.pulses.own_amplitude(collisions.captured()),
        noise_variance=sample_variance(collisions, noise_variance),
        chip_noise_variance=noise_variance,
        collisions=collisions,
        source=recorded,
    )


def rake_samples(recorded: Recorded, collisions: Collisions) -> Tensor:
    """Return what the Rake makes of some chips: an observation's `samples`."""
    pulses = collisions.pulses
    return pulses.matched(combined(recorded, pulses, collisions.fingers))


def combined(recorded: Recorded, pulses: Pulses, fingers: Tensor) -> Tensor:
    """Return Σₘ Re(fingers[m]*·received[start + m]) for each pulse.

    Any carrier phase is removed before the real part is taken.
    """
    samples = correlate(recorded.received, recorded.starts(pulses), fingers)
    if pulses.carrier is not None:
        samples = samples * pulses.carrier.conj()
    return samples.real.contiguous()


def _match_all_taps(recorded: Recorded, collisions: Collisions) -> Tensor:
    """Return the output of each bit's matched filter, [batch, users, symbols]."""
    pulses = collisions.pulses
    return _despread(combined(recorded, pulses, collisions.taps), pulses)


def _despread(samples: Tensor, pulses: Pulses) -> Tensor:
    """Return the sum of each bit's samples times their spreading."""
    by_user = (pulses.spreading * samples).sum(1)
    # In memory the users come last, as they do in the band's own results.
    return by_user.permute(1, 2, 0).contiguous().mT


def sample_shape(pulses: Pulses) -> tuple[int, ...]:
    """Return the shape of the Rake's samples of these pulses."""
    users, frames, batch, symbols = pulses.offset.shape
    if pulses.values > 1:
        # Under a position modulation there is one sample for each value of a symbol.
        return users, 1, batch, pulses.values * symbols
    return users, frames, batch, symbols


def sample_variance(collisions: Collisions, chip_noise_variance: Tensor) -> Tensor:
    """Return the variance of the noise in each of the Rake's samples."""
    captured = collisions.captured()
    # A silent user has no signal and no noise. Any positive variance gives its LLRs
    # their right value of zero.
    return torch.where(captured > 0, captured, 1) * chip_noise_variance[:, None]


def _require_factor(name: str, factor: Tensor | float, shape: tuple[int, ...]) -> None:
    """Check a factor for `believing`. A tensor's values would take a wait to read."""
    if not isinstance(factor, Tensor):
        if not factor > 0:
            raise InputError(f"believing needs a positive {name}, not {factor!r}")
        return
    from_the_last = zip(reversed(factor.shape), reversed(shape), strict=False)
    if not all(given in (1, wanted) for given, wanted in from_the_last):
        raise InputError(
            f"believing was given a {name} of shape {list(factor.shape)}; give it one "
            "number, or a noise for each packet as [batch, 1]"
        )


def _is_one_number(factor: Tensor | float) -> bool:
    return not isinstance(factor, Tensor) or factor.numel() == 1


def _is_one_for_each_packet(factor: Tensor | float) -> bool:
    """Return whether a factor on per-pulse tensors varies along their batch alone."""
    if not isinstance(factor, Tensor) or factor.ndim < 2:
        return False
    # The batch is the last axis but one, so it must hold all of the values.
    return factor.shape[-2] == factor.numel()
