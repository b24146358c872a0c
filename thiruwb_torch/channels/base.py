"""What a channel is, and the two that need no statistical model."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch import sampling
from thiruwb_torch.checks import InputError, require_flag, require_integer
from thiruwb_torch.settings import overrides, plain_settings
from thiruwb_torch.shapes import Responses, Taps
from thiruwb_torch.tensor_checks import require_finite, require_tensor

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


class Channel(ABC):
    """A source of chip-spaced impulse responses of `taps` taps, with a nominal energy of 1.

    >>> class TwoPaths(Channel):
    ...     taps = 2
    ...     def draw(self, batch, users, generator):
    ...         return torch.tensor([0.8, 0.6], device=generator.device).expand(batch, users, 2)
    >>> TwoPaths().fixed(10).responses.shape
    torch.Size([10, 2])
    """

    taps: int
    report: tuple[str, ...] = ()  # how it was made from files, if it was
    profile: DelayProfile | None = None  # and what they held

    @property
    def name(self) -> str:
        """What plots call this channel."""
        return type(self).__name__

    @abstractmethod
    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        """Responses [batch, users, taps] in single precision, on the generator's device."""

    def describe(self) -> dict[str, Any]:
        """What tells this channel from another, as JSON values. A run resumes only if it is unchanged."""
        return {"name": self.name, **plain_settings(self)}

    def fixed(self, draws: int, seed: int = 0) -> "ChannelSet":
        """A fixed set of draws from this channel, the same on every device."""
        draws = require_integer("draws", draws, maximum=MAX_FIXED_DRAWS)
        generator = sampling.stream(require_integer("seed", seed, 0), "fixed channels")
        return ChannelSet(self.draw(draws, 1, generator)[:, 0], name=f"{draws} draws of {self.name}", normalise=False)


def mean_profile(channel: Channel) -> Tensor:
    """The mean power of each tap."""
    is_set = isinstance(channel, ChannelSet) and not overrides(channel, ChannelSet, "draw")
    taps = channel.responses if is_set else channel.draw(512, 1, sampling.stream(0, "profile"))[:, 0]  # type: ignore[attr-defined]
    return taps.detach().abs().square().mean(0)


class FlatChannel(Channel):
    """One tap of gain 1.

    >>> FlatChannel().draw(1, 2, torch.Generator()).tolist()
    [[[1.0], [1.0]]]
    """

    taps = 1
    name = "flat channel"

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        return torch.ones(batch, users, 1, device=generator.device, dtype=torch.float32)


class ChannelSet(Channel):
    """Given responses [draws, taps], of which the users of one packet get different ones.

    Responses that share a value in `sources` (the file they came from, say) go to one packet only when it has more
    users than there are sources. `allow_repeats` admits more users than responses. Responses that require gradients get
    them through `simulate`, and every draw reads their current values.

    >>> ChannelSet(torch.tensor([[3.0, 4.0]])).draw(1, 1, torch.Generator())
    tensor([[[0.6000, 0.8000]]])
    """

    def __init__(
        self,
        responses: Responses,
        *,
        name: str | None = None,
        sources: Sequence[int] | None = None,
        normalise: bool = True,
        allow_repeats: bool = False,
    ) -> None:
        require_finite("responses", require_tensor("responses", responses, {"draws": None, "taps": None}))
        silent = (~responses.detach().cpu().bool().any(1)).nonzero()
        if len(silent):
            raise InputError(f"responses[{int(silent[0])}] is all zeros; remove it")
        if sources is not None and len(sources) != len(responses):
            raise InputError(f"sources must have one entry for each of the {len(responses)} responses")
        self._normalise = require_flag("normalise", normalise)
        self._learned = responses if responses.requires_grad else None
        self._responses = self._prepared(responses.detach())
        self.taps = require_integer("taps", responses.shape[1], maximum=MAX_TAPS)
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
        """[draws, taps] on the CPU, as they are drawn."""
        return self._responses if self._learned is None else self._prepared(self._learned.detach())

    @responses.setter
    def responses(self, values: Tensor) -> None:
        self._responses = values

    def _prepared(self, responses: Tensor) -> Tensor:
        responses = responses.cpu().to(torch.complex128 if responses.is_complex() else torch.float64)
        responses = unit_energy(responses) if self._normalise else responses
        return responses.to(torch.complex64 if responses.is_complex() else torch.float32).contiguous()

    def check_users(self, users: int) -> None:
        if users > len(self._order) and not self.allow_repeats:
            raise InputError(
                f"{users} users need different responses, but the channel has only {len(self.responses)}; give it "
                "more (channel.draws for a model), lower system.users, or for a file set channel.allow_repeats=true"
            )

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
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
            seat = sampling.uniform(generator, batch, users).argsort() % len(by_source)
            dealt = dealt.flatten(1).gather(1, unused_first.gather(1, seat))
        return by_source[dealt.view(batch, users)]

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(self.responses.numpy().tobytes() + repr(self._sizes).encode()).hexdigest()
        return {"name": self.name, "taps": self.taps, "responses": digest[:16]}
