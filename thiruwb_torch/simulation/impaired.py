"""A scenario's impairments on some packets: drawn once, and applied at any SNR."""

import functools
import zlib
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.channels.base import checked_draw
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.impairments.base import Air, Impairment, salts
from thiruwb_torch.link.system import System, code_shape, coded_pulses, hop_positions
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Stage(Tree):
    """One impairment with what it drew, and those that act before it."""

    impairment: Impairment
    drawn: Tensor | None
    before: "Stage | None"

    def applied(self, received: Tensor, noise_variance: Tensor) -> Tensor:
        received = received if self.before is None else self.before.applied(received, noise_variance)
        impaired = self.impairment.apply(received, self.drawn, noise_variance)
        if not isinstance(impaired, Tensor) or (impaired.shape, impaired.is_complex()) != (
            received.shape,
            received.is_complex(),
        ):
            raise InputError(
                f"{type(self.impairment).__name__}.apply must return chips like those it was given, "
                f"{list(received.shape)} of {received.dtype}"
            )
        return impaired.to(received.dtype)


@dataclass(frozen=True, eq=False)
class ImpairedChips(Tree):
    signal: Tensor  # these two on the true time axis, [batch, chips]
    noise: Tensor  # for σ = 1
    last: Stage

    def read(self, noise_variance: Tensor) -> Recorded:
        received = torch.addcmul(self.signal, noise_variance.sqrt()[:, None], self.noise)
        return Recorded(self.last.applied(received, noise_variance))


def draw_hidden_taps(scenario: Scenario, batch: int, generator: torch.Generator) -> Tensor | None:
    """Return the responses of all the impairments' transmitters. The generator is read, and not advanced."""
    impairments = Plan(scenario).impairments
    if not any(one.transmitters for one in impairments.values()):
        return None
    seed = zlib.crc32(generator.get_state().numpy().tobytes()) << 32 | generator.initial_seed() % 2**32
    return torch.cat(
        [
            checked_draw(
                scenario.channel,
                batch,
                one.transmitters,
                sampling.stream(seed, "hidden", salt, device=generator.device),
            )
            for one, salt in zip(impairments.values(), salts(impairments), strict=True)
            if one.transmitters
        ],
        1,
    )


def impaired_chips(
    scenario: Scenario, keys: Tensor, hidden_taps: Tensor | None, symbols: int, signal: Tensor, noise: Tensor
) -> ImpairedChips:
    impairments, last, first = Plan(scenario).impairments, None, 0
    for one, salt in zip(impairments.values(), salts(impairments), strict=True):
        taps = None if hidden_taps is None or not one.transmitters else hidden_taps[:, first : first + one.transmitters]
        others = functools.partial(_chips_of_others, scenario, taps, symbols, signal)
        drawn = one.draw(Air(counters.splitmix64(keys + salt), signal, scenario.channel.chip_ns, others))
        if drawn is not None and (not isinstance(drawn, Tensor) or drawn.shape[:1] != keys.shape):
            raise InputError(f"{type(one).__name__}.draw must return a tensor with air.batch packets first, or None")
        last, first = Stage(one, drawn, last), first + one.transmitters
    assert last is not None
    return ImpairedChips(signal, noise, last)


def _chips_of_others(scenario: Scenario, taps: Tensor | None, symbols: int, like: Tensor, keys: Tensor) -> Tensor:
    if taps is None:
        return torch.zeros_like(like)
    known, (_, users, length), modulation = scenario.system, taps.shape, scenario.modulation
    timing = {name: getattr(known, name) for name in ("frames_per_symbol", "chips_per_frame", "guard", "max_delay")}
    system = System(users=users, symbols=symbols, code="short" if known.code == "short" else "long", **timing)
    reached = Plan(scenario).occupied_chips
    codes = counters.integers(keys, counters.Lane.CODES, 2 * hop_positions(system, reached), *code_shape(system))
    delays = counters.integers(keys, counters.Lane.DELAYS, system.max_delay + 1, users)
    pulses = coded_pulses(system, reached, codes.permute(1, 2, 0, 3), delays)
    if modulation is None:
        sent = counters.signs(keys, counters.Lane.BITS, users, symbols)
    else:
        pulses = modulation.alphabet(system, length, pulses, delays)
        sent = counters.integers(keys, counters.Lane.BITS, modulation.order, users, symbols).float()
    return spread(pulses.sent(sent), pulses.starts(), taps.to(like.dtype), like.shape[1])
