"""The random part of a simulation, in two steps: a few numbers for each packet, and all that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._support import sampling
from thiruwb_torch._support.tensor_checks import require_signs, require_tensor
from thiruwb_torch.channels.base import energy
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.link.system import (
    code_shape,
    coded_pulses,
    draw_own_link,
    draw_taps,
    draws_own_links,
    hop_positions,
    packet_chips,
)
from thiruwb_torch.simulation.impaired import draw_hidden_taps
from thiruwb_torch.simulation.noise import white_noise
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import (
    Scenario,
    code_on,
)

_Batch = TypeVar("_Batch", bound=Any)


@dataclass(frozen=True)
class Seeds:
    """What a generator decides about some packets. It is small, so a block of any size can be seeded at once."""

    taps: Tensor
    estimate: Tensor | None  # the taps that the receiver believes in, if they are not the true ones
    keys: Tensor  # [batch], for the counter-based numbers
    codes: Tensor | None = None  # these two, if the system draws its own links
    delays: Tensor | None = None
    message: Tensor | None = None  # these two, if the bits are given or coded
    bits: Tensor | None = None
    hidden_taps: Tensor | None = None  # those of the impairments' transmitters

    def packets(self, part: slice) -> "Seeds":
        return replace(self, **{name: values[part] for name, values in vars(self).items() if values is not None})


def joined(parts: Sequence[_Batch]) -> _Batch:
    """Dataclasses whose tensors have the batch first, as one."""
    if len(parts) == 1:
        return parts[0]
    given = [name for name, values in vars(parts[0]).items() if values is not None]
    return replace(parts[0], **{name: torch.cat([getattr(part, name) for part in parts]) for name in given})


@dataclass(frozen=True)
class Draw:
    """All the random numbers of some packets."""

    taps: Tensor
    estimate: Tensor | None
    pulses: Pulses
    bits: Tensor
    white_noise: Tensor | None  # None for an alphabet, whose noise is drawn on the chips
    keys: Tensor
    chips: int
    message: Tensor
    hidden_taps: Tensor | None = None

    @property
    def known_taps(self) -> Tensor:
        return self.taps if self.estimate is None else self.estimate

    def after(self, symbols: int) -> "Draw":
        """As if the first symbols had not been sent, which is what remains once they are cancelled."""
        white, chips = self.white_noise, self.chips - symbols * self.pulses.period
        if white is not None:
            white = white[..., symbols:] if white.ndim > 2 else white[:, -chips:]
        return replace(
            self, pulses=self.pulses.after(symbols), bits=self.bits[..., symbols:], white_noise=white, chips=chips
        )


def draw_packets(scenario: Scenario, batch: int, generator: torch.Generator, message: Tensor | None = None) -> Draw:
    return expand_seeds(scenario, draw_seeds(scenario, batch, generator, message))


def draw_seeds(scenario: Scenario, batch: int, generator: torch.Generator, message: Tensor | None = None) -> Seeds:
    hidden_taps = draw_hidden_taps(scenario, batch, generator)
    if draws_own_links(scenario.system):
        taps, codes, delays = draw_own_link(scenario.system, scenario.channel, batch, generator)
        seeds = replace(seeds_for(scenario, taps, generator), codes=codes, delays=delays)
    else:
        seeds = seeds_for(scenario, draw_taps(scenario.system, scenario.channel, batch, generator), generator)
    seeds = replace(seeds, hidden_taps=hidden_taps)
    return seeds if message is None and not Plan(scenario).is_decoded else _with_message(scenario, seeds, message)


def _with_message(scenario: Scenario, seeds: Seeds, message: Tensor | None) -> Seeds:
    users, size = scenario.system.users, Plan(scenario).message_bits
    pilots = scenario.system.pilots
    drawn = counters.signs(seeds.keys, counters.Lane.BITS, users, pilots + size)
    if message is None:
        message = drawn[..., pilots:]
    else:
        axes: dict[str, int | None] = {"batch": len(seeds.keys), "users": users, "message bits": size}
        require_signs("bits", require_tensor("bits", message, axes))
        message = message.to(seeds.keys.device, torch.float32)
    code = code_on(scenario, message.device)
    data = message if code is None else code.encode(message)
    if scenario.modulation is not None and pilots:
        drawn = counters.integers(seeds.keys, counters.Lane.PILOTS, scenario.modulation.order, users, pilots).float()
    return replace(seeds, message=message, bits=torch.cat([drawn[..., :pilots], data], 2))


def seeds_for(scenario: Scenario, taps: Tensor, generator: torch.Generator) -> Seeds:
    seeds = Seeds(taps, None, counters.draw_keys(generator, len(taps)))
    if scenario.estimation_error_db is None:
        return seeds
    # Drawn last, so that runs with and without an estimation error share everything else.
    error = error_variance(scenario, taps).sqrt()[..., None] * sampling.normal(generator, *taps.shape, dtype=taps.dtype)
    return replace(seeds, estimate=taps + error)


def error_variance(scenario: Scenario, taps: Tensor) -> Tensor:
    """The variance of the error in each real dimension of a response's estimate."""
    assert scenario.estimation_error_db is not None
    dimensions = taps.shape[-1] * (2 if taps.is_complex() else 1)
    return 10 ** (scenario.estimation_error_db / 10) * energy(taps) / dimensions


def expand_seeds(scenario: Scenario, seeds: Seeds) -> Draw:
    """A packet's numbers depend on its own seeds alone."""
    system, keys, length = scenario.system, seeds.keys, Plan(scenario).occupied_chips
    codes, delays = seeds.codes, seeds.delays
    if codes is None or delays is None:
        codes = counters.integers(keys, counters.Lane.CODES, 2 * hop_positions(system, length), *code_shape(system))
        delays = counters.integers(keys, counters.Lane.DELAYS, system.max_delay + 1, system.users)
    pulses = coded_pulses(system, length, codes.permute(1, 2, 0, 3), delays, seeds.codes is not None)
    bits = counters.signs(keys, counters.Lane.BITS, system.users, system.symbols) if seeds.bits is None else seeds.bits
    message = bits[..., system.pilots :] if seeds.message is None else seeds.message
    white: Tensor | None
    if scenario.modulation is None:
        white = white_noise(scenario, seeds.taps, keys)
    else:
        pulses, white = scenario.modulation.alphabet(system, seeds.taps.shape[2], pulses, delays), None
    return Draw(
        seeds.taps, seeds.estimate, pulses, bits, white, keys, packet_chips(system, length), message, seeds.hidden_taps
    )
