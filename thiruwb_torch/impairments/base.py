"""What an impairment is, what it is given, and several of them in a row."""

import itertools
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling
from thiruwb_torch.shapes import PerPacket, Signal


class Air:
    """What `Impairment.draw` is given: the size of some packets, and random numbers.

    A packet's numbers are the same however a sweep is split, and are apart from those
    of its bits, its noise and the other impairments. Each call gives new ones.

    Attributes:
        batch: The number of packets.
        chips: The length of each, in chips.
        samples: The length of each in samples, at all antennas together.
        sampling: How those samples are interleaved. By default a chip has one.
        dtype: That of the samples, which is complex if the taps are.
        device: Where they are.
        chip_ns: The duration of a chip.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> class Offset(uwb.Impairment):
        ...     def draw(self, air):
        ...         return air.normal(1).expand(air.batch, air.chips)
        >>> scenario = uwb.Scenario(impairments=[Offset()])
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
        >>> packets.observe(snr_db=10).received().shape
        torch.Size([2, 250039])
    """

    def __init__(
        self,
        _keys: Tensor,
        _like: Tensor,
        _chip_ns: float,
        _others: Callable[[Tensor], Tensor],
        _sampling: Sampling = CHIP_RATE,
    ) -> None:
        self.batch, self.samples = _like.shape
        self.chips = self.samples // _sampling.stride
        self.sampling = _sampling
        self.dtype = _like.dtype
        self.device = _like.device
        self.chip_ns = _chip_ns
        self._keys = _keys
        self._others = _others
        self._calls = itertools.count()

    def uniform(self, *shape: int) -> Tensor:
        """Return numbers that are uniform on [0, 1), as [batch, *shape]."""
        keys = self._next_keys()
        numbers = counters.uniform(keys, counters.Lane.NOISE, *shape or (1,))
        return numbers.view(self.batch, *shape)

    def normal(self, *shape: int) -> Tensor:
        """Return Gaussian numbers [batch, *shape] of the samples' type.

        They have a variance of 1 in each real dimension.
        """
        numbers = counters.normal(self._next_keys(), *shape or (1,), dtype=self.dtype)
        return numbers.reshape(self.batch, *shape)

    def other_users(self) -> Signal:
        """Return the samples of the impairment's `transmitters` together.

        Each is like user 0, with its own channel.
        """
        return self._others(self._next_keys())

    def _next_keys(self) -> Tensor:
        return counters.splitmix64(self._keys + next(self._calls))


class Impairment(Part):
    """The base of what acts on the received chips, after the Gaussian noise.

    It comes before any estimator or detector. A subclass defines `draw` for what is
    random, `apply` for what it does to the chips, or both. σ² and the SNR stay those of
    the Gaussian noise alone. On a CPU several threads call one impairment at once, so
    it must store nothing on `self`.

    Attributes:
        transmitters: How many further users `air.other_users()` makes.
        handles_samples: Set it beside `draw` and `apply` if they allow for several
            samples of a chip, as `air.sampling` lays them out. Without it, a scenario
            with several antennas or samples a chip is refused.

    Examples:
        >>> class Limiter(Impairment):
        ...     def apply(self, received, drawn, noise_variance):
        ...         return received.clamp(-1, 1)
        >>> import torch, thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(impairments=[Limiter()])
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
        >>> packets.observe(snr_db=0).received().max().item()
        1.0
    """

    transmitters = 0
    handles_samples = False

    def draw(self, air: Air) -> Tensor | None:
        """Return what is random, with the batch first.

        It is drawn once for all SNRs, and only from `air`.
        """
        return None

    def apply(
        self, received: Signal, drawn: Tensor | None, noise_variance: PerPacket
    ) -> Signal:
        """Return the impaired chips, and leave `received` as it is.

        The default adds σ times what was drawn.
        """
        if drawn is None:
            raise InputError(
                f"{type(self).__name__} must define draw(air), or "
                "apply(received, drawn, noise_variance)"
            )
        return received + noise_variance.sqrt()[:, None] * drawn

    def share_of_packets(self, chips: int, chip_ns: float) -> float:
        """Return the chance that a packet of this length is hit at all, by default 1.

        Until a sweep has met enough packets that are, its intervals allow for their
        errors.
        """
        return 1.0

    def check(self, chip_ns: float, is_complex: bool) -> None:
        """Raise an `InputError` if the impairment cannot work on such chips.

        With several samples a chip, `chip_ns` is the time from one to the next, as that
        sets the band which is received.
        """


def is_written_for_samples(impairment: Impairment) -> bool:
    """Return whether `handles_samples` was set for the `draw` and `apply` in use.

    A subclass that replaces either does not inherit the promise.
    """
    for holder in (impairment, *type(impairment).__mro__):
        names = vars(holder)
        if "handles_samples" in names:
            return bool(impairment.handles_samples)
        if "draw" in names or "apply" in names:
            break
    return False


class Impairments(Part, Mapping[str, Impairment]):
    """A scenario's impairments by name, in the order in which they act."""

    def __init__(self, **named: Impairment) -> None:
        for name, one in named.items():
            if not isinstance(one, Impairment):
                raise InputError(
                    "impairments must be instances of Impairment, such as Tone(), but "
                    f"{name} is {one!r:.60}"
                )
        vars(self).update(named)

    def __getitem__(self, name: str) -> Impairment:
        return self._named()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._named())

    def __len__(self) -> int:
        return len(self._named())

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return repr(self._named())

    def _named(self) -> dict[str, Impairment]:
        return {
            name: one for name, one in vars(self).items() if isinstance(one, Impairment)
        }


def as_impairments(given: Any) -> Impairments | None:
    """Return impairments by name, given one, a sequence or a mapping of them."""
    if isinstance(given, Impairments) or given is None:
        return given or None
    if isinstance(given, Mapping):
        named = dict(given)
    else:
        named = _named_by_class(given if isinstance(given, Sequence) else [given])
    for name in named:
        is_word = isinstance(name, str) and re.fullmatch(r"[^\W_][\w-]*", name)
        if not is_word or hasattr(Impairments, name):
            raise InputError(
                f"impairments cannot have the name {name!r}; use another word"
            )
    return Impairments(**named) if named else None


def _named_by_class(impairments: Sequence[Any]) -> dict[str, Any]:
    """Name each after its class, as `hidden_users`, and then `hidden_users_2`."""
    named: dict[str, Any] = {}
    for impairment in impairments:
        kind = name_of(impairment)
        numbers = itertools.count(2)
        name = kind
        while name in named:
            name = f"{kind}_{next(numbers)}"
        named[name] = impairment
    return named


def name_of(impairment: object) -> str:
    """Return the name of an impairment's class in snake case."""
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(impairment).__name__)
    return words.lower().strip("_")


def salts(impairments: Mapping[str, Impairment]) -> list[int]:
    """Return a number for each, which stays when one of another class is added."""
    kinds = [name_of(one) for one in impairments.values()]
    return [
        zlib.crc32(f"{kind} {kinds[:place].count(kind)}".encode())
        for place, kind in enumerate(kinds)
    ]
