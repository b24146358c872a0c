"""A scenario's impairments on some packets: drawn once, and applied at any SNR."""

import functools
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.channels.base import Channel, checked_draw
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.impairments.base import Air, Impairment, salts
from thiruwb_torch.link.system import System, coded_pulses
from thiruwb_torch.simulation.hopping import codes_and_delays
from thiruwb_torch.simulation.plan import Plan


@dataclass(frozen=True, eq=False)
class Stage(Tree):
    """One impairment with what it drew, linked to the stage that acts before it."""

    impairment: Impairment
    drawn: Tensor | None
    before: "Stage | None"

    def applied(self, received: Tensor, noise_variance: Tensor) -> Tensor:
        """Return the chips after all earlier stages and then this one."""
        if self.before is not None:
            received = self.before.applied(received, noise_variance)
        impaired = self.impairment.apply(received, self.drawn, noise_variance)
        is_like_received = (
            isinstance(impaired, Tensor)
            and impaired.shape == received.shape
            and impaired.is_complex() == received.is_complex()
        )
        if not is_like_received:
            raise InputError(
                f"{type(self.impairment).__name__}.apply must return chips like those "
                f"it was given, {list(received.shape)} of {received.dtype}"
            )
        return impaired.to(received.dtype)


@dataclass(frozen=True, eq=False)
class ImpairedChips(Tree):
    """The chips of some packets, with the impairments that act on them.

    Attributes:
        signal: The users' signal on the true time axis, [batch, chips].
        noise: The Gaussian noise on that axis, for σ = 1.
        last: The impairment that acts last, which leads to all the others.
    """

    signal: Tensor
    noise: Tensor
    last: Stage

    def read(self, noise_variance: Tensor) -> Recorded:
        """Return the impaired chips at σ² [batch]."""
        deviation = noise_variance.sqrt()[:, None]
        received = torch.addcmul(self.signal, deviation, self.noise)
        return Recorded(self.last.applied(received, noise_variance))


def draw_hidden_taps(
    impairments: Mapping[str, Impairment],
    channel: Channel,
    batch: int,
    generator: torch.Generator,
) -> Tensor | None:
    """Return the responses of all the impairments' transmitters, if there are any.

    The generator is read and not advanced, so impairments change no other draw.
    """
    if not any(impairment.transmitters for impairment in impairments.values()):
        return None
    state_hash = zlib.crc32(generator.get_state().numpy().tobytes())
    seed = (state_hash << 32) | (generator.initial_seed() % 2**32)
    taps = []
    for impairment, salt in zip(impairments.values(), salts(impairments), strict=True):
        if impairment.transmitters:
            stream = sampling.stream(seed, "hidden", salt, device=generator.device)
            taps.append(checked_draw(channel, batch, impairment.transmitters, stream))
    return torch.cat(taps, 1)


def impaired_chips(
    plan: Plan,
    keys: Tensor,
    hidden_taps: Tensor | None,
    symbols: int,
    signal: Tensor,
    noise: Tensor,
) -> ImpairedChips:
    """Let each of a scenario's impairments make its draws for some packets.

    Args:
        plan: The plan of a scenario with at least one impairment.
        keys: For each packet, the key of its counter-based random numbers.
        hidden_taps: The packets' responses from `draw_hidden_taps`.
        symbols: How many symbols the time axis holds.
        signal: The users' signal on the true time axis, [batch, chips].
        noise: The Gaussian noise on that axis, for σ = 1.
    """
    chip_ns = plan.scenario.channel.chip_ns
    impairments = plan.impairments
    stage = None
    transmitters_used = 0
    for impairment, salt in zip(impairments.values(), salts(impairments), strict=True):
        taps = None
        if hidden_taps is not None and impairment.transmitters:
            taps = hidden_taps.narrow(1, transmitters_used, impairment.transmitters)
            transmitters_used += impairment.transmitters
        chips_of_hidden_users = functools.partial(
            _chips_of_hidden_users, plan, taps, symbols, signal
        )
        own_keys = counters.splitmix64(keys + salt)
        air = Air(own_keys, signal, chip_ns, chips_of_hidden_users, plan.sampling)
        stage = Stage(impairment, _drawn_by(impairment, air), before=stage)
    assert stage is not None
    return ImpairedChips(signal, noise, last=stage)


def _drawn_by(impairment: Impairment, air: Air) -> Tensor | None:
    """Call an impairment's `draw`, and check what it returns."""
    drawn = impairment.draw(air)
    if drawn is None:
        return None
    if not isinstance(drawn, Tensor) or drawn.shape[:1] != (air.batch,):
        raise InputError(
            f"{type(impairment).__name__}.draw must return a tensor with air.batch "
            "packets first, or None"
        )
    return drawn


def _chips_of_hidden_users(
    plan: Plan,
    taps: Tensor | None,
    symbols: int,
    like: Tensor,
    keys: Tensor,
) -> Tensor:
    """Return the chips of users with these taps, who send random codes and symbols."""
    if taps is None:
        return torch.zeros_like(like)
    _, users, tap_count = taps.shape
    system = _with_same_timing(plan.system, users, symbols)
    codes, delays = codes_and_delays(system, plan.occupied_chips, keys)
    codes = codes.permute(1, 2, 0, 3)
    pulses = coded_pulses(system, plan.occupied_chips, codes, delays)
    pulses = pulses._sampled(plan.sampling)

    modulation = plan.scenario.modulation
    if modulation is None:
        sent = counters.signs(keys, Lane.BITS, users, symbols)
    else:
        pulses = modulation.alphabet(system, tap_count, pulses, delays)
        values = counters.integers(keys, Lane.BITS, modulation.order, users, symbols)
        sent = values.float()
    chips = like.shape[1]
    return spread(pulses.sent(sent), pulses.starts(), taps.to(like.dtype), chips)


def _with_same_timing(known: System, users: int, symbols: int) -> System:
    """Return a system of hidden users, with the known users' frames and delays."""
    return System(
        users=users,
        symbols=symbols,
        code="short" if known.code == "short" else "long",
        frames_per_symbol=known.frames_per_symbol,
        chips_per_frame=known.chips_per_frame,
        guard=known.guard,
        max_delay=known.max_delay,
    )
