"""What a channel is, and the two that need no statistical model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Inexact
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_flag, require_integer
from thiruwb_torch._support.description.arrays import fingerprint
from thiruwb_torch._support.description.code import library_of
from thiruwb_torch._support.description.compare import unknown_values
from thiruwb_torch._support.description.objects import describe, describe_attributes
from thiruwb_torch._support.description.parts import Part, makes_a_part
from thiruwb_torch._support.settings import overrides
from thiruwb_torch._support.tensor_checks import require_finite, require_tensor
from thiruwb_torch.shapes import Responses, Taps

MAX_TAPS = 4096
MAX_FIXED_DRAWS = 100_000


def energy(taps: Tensor) -> Tensor:
    """Σ|h|² over the last axis."""
    return (taps * taps.conj()).real.sum(-1)


def unit_energy(taps: Tensor) -> Tensor:
    return taps / energy(taps).sqrt()[..., None]


class DelayProfile(NamedTuple):
    """The mean power of some files' responses as they were read, against the delay from their first paths."""

    delays_ns: np.ndarray
    power: np.ndarray
    kept_ns: float


class Channel(Part, ABC):
    """The base of all channels: a source of chip-spaced impulse responses with a nominal energy of 1.

    A subclass sets `taps` and defines `draw`. What it returns is checked.

    Attributes:
        taps: The length of a response.
        chip_ns: The duration of a chip, by which impairments place their frequencies.
        report: For a channel from files, lines that say how they were read.

    Examples:
        >>> class TwoPaths(Channel):
        ...     taps = 2
        ...     def draw(self, batch, users, generator):
        ...         return torch.tensor([0.8, 0.6], device=generator.device).expand(batch, users, 2)
        >>> TwoPaths().fixed(10).responses.shape
        torch.Size([10, 2])
    """

    taps: int
    chip_ns: float = 2.0
    report: tuple[str, ...] = ()
    profile: DelayProfile | None = None  # and what they held

    @property
    def name(self) -> str:
        """The name that plots give this channel."""
        return type(self).__name__

    @abstractmethod
    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        """Draw responses [batch, users, taps] in single precision, on the generator's device."""

    def describe(self) -> dict[str, Any]:
        """Return what tells this channel from another, as JSON values. A run resumes only if it is unchanged.

        It covers every attribute. Override it to leave out one that does not affect the draws, such as a cache.
        """
        return describe_attributes(self)

    @makes_a_part
    def fixed(self, draws: int, seed: int = 0) -> "ChannelSet":
        """Return a fixed set of draws from this channel, the same on every device."""
        draws, seed = require_integer("draws", draws, maximum=MAX_FIXED_DRAWS), require_integer("seed", seed, 0)
        recipe = describe(self) | {"draws": draws, "seed": seed}
        responses = self._draw_a_set(draws, sampling.stream(seed, "fixed channels"))
        drawn = ChannelSet(responses, name=f"{draws} draws of {self.name}", normalise=False)
        drawn.chip_ns = self.chip_ns
        # Without a whole recipe, only their values can tell these responses from others.
        drawn._recipe = None if any(unknown_values(recipe)) else recipe
        return drawn

    def _draw_a_set(self, draws: int, generator: torch.Generator) -> Tensor:
        return checked_draw(self, draws, 1, generator)[:, 0]

    def _stated(self) -> dict[str, Any]:
        return {"name": self.name}

    def _own_description(self) -> dict[str, Any] | None:
        return self.describe() if overrides(self, Channel, "describe") else None

    def _check_antennas(self, antennas: int) -> None:
        """Raise an `InputError` if this channel cannot feed that many antennas."""

    def _at_antennas(self, batch: int, users: int, antennas: int, generator: torch.Generator) -> Tensor:
        """Draw responses [batch, users, antennas, taps], whose nominal energy is 1 over all antennas."""
        draws = [checked_draw(self, batch, users, generator) for _ in range(antennas)]
        return torch.stack(draws, 2) / math.sqrt(antennas)

    @property
    def _unsampled(self) -> "Channel":
        """The channel that makes the draws, which another may only sample."""
        return self

    def _treats_alike(self, users: int) -> bool:
        """Whether it is known that this many users all have the law of a lone one."""
        return False


def is_own(channel: Channel) -> bool:
    """Whether the draws are made by a user's code."""
    source = channel._unsampled
    return draws_by_itself(source) or _has_own(source, "rays")


def draws_by_itself(channel: Channel) -> bool:
    """Whether a user's `draw` makes the taps, whatever rays the channel may have."""
    return _has_own(channel, "draw")


def _has_own(channel: Channel, method: str) -> bool:
    holders = [channel, *(base for base in type(channel).__mro__ if not library_of(base))]
    return any(method in vars(holder) for holder in holders)


def checked_draw(channel: Channel, batch: int, users: int, generator: torch.Generator) -> Tensor:
    """The channel's responses, in single precision. Those of a user's class are checked."""
    taps = channel.draw(batch, users, generator)
    if not is_own(channel):
        return taps
    name = f"what {type(channel._unsampled).__name__}.draw returns"
    require_tensor(name, taps, {"batch": batch, "users": users, "taps": channel.taps})
    if taps.device.type != generator.device.type:
        raise InputError(f"{name} is on {taps.device}; make it on generator.device, which is {generator.device}")
    taps = taps.to(torch.complex64 if taps.is_complex() else torch.float32)
    require_finite(name, taps)
    return taps


def mean_profile(channel: Channel, users: int) -> Tensor:
    """The mean power of each tap."""
    if isinstance(channel, ChannelSet) and not is_own(channel):
        taps = channel._at_one_antenna(channel.responses)
    else:
        taps = checked_draw(channel, 512, users if is_own(channel) else 1, sampling.stream(0, "profile")).flatten(0, 1)
    return taps.detach().abs().square().mean(0)


class FlatChannel(Channel):
    """The channel without multipath: every response is one tap of gain 1, [batch, users, 1].

    Examples:
        >>> FlatChannel().draw(1, 2, torch.Generator()).tolist()
        [[[1.0], [1.0]]]
    """

    taps = 1
    name = "flat channel"

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        return torch.ones(batch, users, 1, device=generator.device, dtype=torch.float32)

    def _treats_alike(self, users: int) -> bool:
        return not is_own(self)


class ChannelSet(Channel):
    """A channel of given responses, of which the users of one packet get different ones.

    Responses that require gradients get them through `simulate`, and every draw reads their current values.

    Args:
        responses: Real or complex, [draws, taps] or [draws, antennas, taps]. The antennas of a draw stay together. A
            receiver with fewer takes the first ones, and `draw` gives the first.
        name: What plots call the channel.
        sources: A number for each response, such as that of its file. Responses of one source go to one packet only
            when it has more users than there are sources. User 0 gets each source equally often, whatever its size.
        normalise: Scale each draw to unit energy, over all the antennas that are used.
        allow_repeats: Admit more users than there are responses.

    Examples:
        >>> ChannelSet(torch.tensor([[3.0, 4.0]])).draw(1, 1, torch.Generator())
        tensor([[[0.6000, 0.8000]]])
    """

    _derived = (
        *("_normalise", "_learned", "_responses", "_order", "_on_device", "_sizes", "_name", "_recipe"),
        *("allow_repeats", "report", "profile", "chip_ns"),
    )
    _recipe: dict[str, Any] | None = None  # how the responses were drawn, if they were

    def __init__(
        self,
        responses: Responses | Inexact[Tensor, "draws antennas taps"],
        *,
        name: str | None = None,
        sources: Sequence[int] | None = None,
        normalise: bool = True,
        allow_repeats: bool = False,
    ) -> None:
        has_antennas = isinstance(responses, Tensor) and responses.ndim > 2
        axes = ("draws", "antennas", "taps") if has_antennas else ("draws", "taps")
        require_finite("responses", require_tensor("responses", responses, dict.fromkeys(axes)))
        silent = (~responses.detach().cpu().bool().flatten(1).any(1)).nonzero()
        if len(silent):
            raise InputError(f"responses[{int(silent[0])}] is all zeros; remove it")
        if sources is not None and len(sources) != len(responses):
            raise InputError(f"sources must have one entry for each of the {len(responses)} responses")
        self._normalise = require_flag("normalise", normalise)
        self._learned = responses if responses.requires_grad else None
        self._responses = self._prepared(responses.detach())
        self.taps = require_integer("taps", responses.shape[-1], maximum=MAX_TAPS)
        self.allow_repeats = require_flag("allow_repeats", allow_repeats)
        labels = torch.tensor(range(len(responses)) if sources is None else list(sources), device="cpu")
        sizes = labels.unique(return_counts=True)[1]
        self._order = labels.argsort(stable=True)
        self._on_device = {torch.device("cpu"): (self._responses[self._order], sizes)}
        self._sizes: list[int] = sizes.tolist()
        self._name = name or f"{len(responses)} given responses"

    @property
    def name(self) -> str:
        return self._name

    @property
    def responses(self) -> Tensor:
        """The set's responses as they are drawn, [draws, taps] or [draws, antennas, taps], on the CPU."""
        return self._responses if self._learned is None else self._prepared(self._learned.detach())

    @responses.setter
    def responses(self, values: Tensor) -> None:
        antennas = {"antennas": self._antennas} if self._antennas else {}
        require_tensor("responses", values, {"draws": len(self._order), **antennas, "taps": self.taps})
        self._responses, self._learned, self._recipe = values.detach().cpu(), None, None
        self._on_device = {torch.device("cpu"): (self._responses[self._order], torch.tensor(self._sizes, device="cpu"))}

    def _prepared(self, responses: Tensor) -> Tensor:
        responses = responses.cpu().to(torch.complex128 if responses.is_complex() else torch.float64)
        responses = unit_energy(responses.flatten(1)).view_as(responses) if self._normalise else responses
        return responses.to(torch.complex64 if responses.is_complex() else torch.float32).contiguous()

    def check_users(self, users: int) -> None:
        if users > len(self._order) and not self.allow_repeats:
            raise InputError(
                f"{users} users need different responses, but the channel has only {len(self.responses)}; give it "
                "more (channel.draws for a model), lower system.users, or for a file set channel.allow_repeats=true"
            )

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        return self._at_one_antenna(self._deal(batch, users, generator))

    @property
    def _antennas(self) -> int | None:
        """The length of the responses' antenna axis, if they have one."""
        return self._responses.shape[1] if self._responses.ndim == 3 else None

    @property
    def _deals_antennas(self) -> bool:
        return self._antennas is not None and not draws_by_itself(self)

    def _check_antennas(self, antennas: int) -> None:
        if not self._deals_antennas:
            return
        if antennas > (held := self._responses.shape[1]):
            raise InputError(
                f"system.antennas={antennas} is more than the {held} that the channel's responses have; lower it, or "
                "for a file check channel.antenna_axis"
            )
        silent = (~self.responses[:, :antennas].bool().flatten(1).any(1)).nonzero()
        if len(silent):
            raise InputError(
                f"system.antennas={antennas} leaves only zeros of the channel's responses[{int(silent[0])}]; use more "
                "antennas, or remove that draw"
            )

    def _at_antennas(self, batch: int, users: int, antennas: int, generator: torch.Generator) -> Tensor:
        if not self._deals_antennas:
            return super()._at_antennas(batch, users, antennas, generator)
        return self._first_antennas(self._deal(batch, users, generator), antennas)

    def _draw_a_set(self, draws: int, generator: torch.Generator) -> Tensor:
        if not self._deals_antennas:
            return super()._draw_a_set(draws, generator)
        return self._deal(draws, 1, generator)[:, 0]

    def _at_one_antenna(self, responses: Tensor) -> Tensor:
        """Return some of this set's responses as a receiver with one antenna gets them, […, taps]."""
        return responses if self._antennas is None else self._first_antennas(responses, 1)[..., 0, :]

    def _first_antennas(self, responses: Tensor, antennas: int) -> Tensor:
        """Return the first antennas of responses […, antennas, taps], scaled to make up for the others."""
        held = responses.shape[-2]
        if antennas == held:
            return responses
        kept = responses[..., :antennas, :]
        if not self._normalise:
            return kept * math.sqrt(held / antennas)
        total = energy(kept).sum(-1)[..., None, None]
        return kept / total.clamp(min=torch.finfo(total.dtype).tiny).sqrt()

    def _deal(self, batch: int, users: int, generator: torch.Generator) -> Tensor:
        """Give each user a response, with any antennas: [batch, users, …, taps]."""
        self.check_users(users)
        device = generator.device
        if device not in self._on_device:
            by_source, sizes = self._on_device[torch.device("cpu")]
            self._on_device[device] = by_source.to(device), sizes.to(device)
        by_source, sizes = self._on_device[device]
        if self._learned is not None:
            by_source = self._prepared(self._learned)[self._order].to(device)
        # Deal like cards: the sources in a random order, each from a random place, round after round.
        sources = min(users, len(sizes))
        rounds = min(users - sources + 1, max(self._sizes))
        source = sampling.distinct(generator, len(sizes), batch, sources)[:, None]
        size, first = sizes[source], (sizes.cumsum(0) - sizes)[source]
        turn = torch.arange(rounds, device=device)[:, None]
        dealt = first + (sampling.integers(generator, 2**27, batch, 1, sources) + turn) % size
        if users > sources:
            unused_first = (turn >= size).flatten(1).to(torch.uint8).argsort(stable=True)
            order = sampling.uniform(generator, batch, users)
            if not self._has_equal_sources:
                # Later rounds favour the larger sources, so user 0 always takes the first card.
                order[:, 0] = -1
            dealt = dealt.flatten(1).gather(1, unused_first.gather(1, order.argsort() % len(by_source)))
        return by_source[dealt.view(batch, users)]

    @property
    def _has_equal_sources(self) -> bool:
        return min(self._sizes) == max(self._sizes)

    def _treats_alike(self, users: int) -> bool:
        return not is_own(self) and (users <= len(self._sizes) or self._has_equal_sources)

    def _expected_uses(self, users: int) -> np.ndarray:
        """How often each response is expected to occur among that many users of a packet."""
        sizes = np.array(self._sizes)
        whole_decks, left = divmod(users, len(self._order))
        cards = whole_decks * sizes.astype(float)
        for turn in range(min(left, sizes.max())):
            # The last round ends early, at a random one of the sources that still have cards.
            dealt = min(left, takers := int((sizes > turn).sum()))
            cards, left = cards + (sizes > turn) * dealt / takers, left - dealt
        return np.repeat(cards / sizes, sizes)[self._order.argsort().numpy()]

    def _stated(self) -> dict[str, Any]:
        responses = fingerprint(self.responses, repr(self._sizes))._replace(is_drawn=self._recipe is not None)
        is_grouped = max(self._sizes) > 1 or not torch.equal(self._order, self._order.sort().values)
        sources = str(fingerprint(self._order, repr(self._sizes))) if is_grouped else None
        recipe = {key: value for key, value in (self._recipe or {}).items() if key != "kind"}
        return recipe | {"name": self.name, "responses": str(responses), "sources": sources}
