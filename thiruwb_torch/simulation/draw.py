"""The random part of a simulation, in two steps.

`draw_seeds` takes from a generator each packet's taps and one key. `expand_seeds` then
makes the packet's hops, bits and noise from that key alone, so they do not depend on
which other packets are simulated with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch._support import sampling
from thiruwb_torch._support.tensor_checks import require_signs, require_tensor
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.link.system import (
    coded_pulses,
    draw_own_link,
    draw_taps,
    draws_own_links,
)
from thiruwb_torch.simulation.hopping import codes_and_delays
from thiruwb_torch.simulation.impaired import draw_hidden_taps
from thiruwb_torch.simulation.noise import white_noise
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import code_on

_Batched = TypeVar("_Batched", bound=Any)


@dataclass(frozen=True)
class Seeds:
    """What a generator decides about some packets. Each tensor has the batch first.

    Seeds are small, so a block of any size can be seeded at once.

    Attributes:
        taps: The true responses, [batch, users, taps].
        estimate: The taps that the receiver is told, if they are not the true ones.
        keys: For each packet, the key of its counter-based random numbers.
        codes: The hops and polarities, if the system draws its own links.
        delays: The users' delays, in that case too.
        message: The message bits, if they were given or have to be encoded.
        bits: The symbols that carry that message, after any pilots.
        hidden_taps: The responses of the impairments' transmitters.
    """

    taps: Tensor
    estimate: Tensor | None
    keys: Tensor
    codes: Tensor | None = None
    delays: Tensor | None = None
    message: Tensor | None = None
    bits: Tensor | None = None
    hidden_taps: Tensor | None = None

    def packets(self, part: slice) -> "Seeds":
        """Return the seeds of some of these packets."""
        chosen = {name: values[part] for name, values in _tensors_of(self).items()}
        return replace(self, **chosen)

    def to(self, device: torch.device) -> "Seeds":
        """Return these seeds on a device, where they expand to the same packets."""
        moved = {name: values.to(device) for name, values in _tensors_of(self).items()}
        return replace(self, **moved)


def concatenated(parts: Sequence[_Batched]) -> _Batched:
    """Concatenate dataclasses whose tensors have the batch first, such as `Seeds`."""
    if len(parts) == 1:
        return parts[0]
    whole = {}
    for name in _tensors_of(parts[0]):
        whole[name] = torch.cat([getattr(part, name) for part in parts])
    return replace(parts[0], **whole)


def _tensors_of(batched: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that are not None, by name."""
    fields = vars(batched)
    return {name: values for name, values in fields.items() if values is not None}


@dataclass(frozen=True)
class Draw:
    """All the random numbers of some packets.

    Attributes:
        taps: The true responses, [batch, users, taps].
        estimate: The taps that the receiver is told, if they are not the true ones.
        pulses: When each pulse starts, and with which sign.
        bits: The symbols that are sent, pilots included, [batch, users, symbols].
        white_noise: The normal numbers behind the Rake's noise, from `white_noise`.
            It is None under a modulation, whose noise is drawn on the chips.
        keys: For each packet, the key of its counter-based random numbers.
        chips: The length of a packet's time axis.
        message: The bits that a detector has to find, [batch, users, message bits].
        hidden_taps: The responses of the impairments' transmitters.
    """

    taps: Tensor
    estimate: Tensor | None
    pulses: Pulses
    bits: Tensor
    white_noise: Tensor | None
    keys: Tensor
    chips: int
    message: Tensor
    hidden_taps: Tensor | None = None

    @property
    def known_taps(self) -> Tensor:
        """The taps that the receiver is told."""
        return self.taps if self.estimate is None else self.estimate

    def after(self, symbols: int) -> "Draw":
        """Drop the first symbols, which leaves what remains once they are cancelled."""
        chips = self.chips - symbols * self.pulses.period
        white = self.white_noise
        if white is not None:
            is_per_pulse = white.ndim > 2
            white = white[..., symbols:] if is_per_pulse else white[:, -chips:]
        return replace(
            self,
            pulses=self.pulses.after(symbols),
            bits=self.bits[..., symbols:],
            white_noise=white,
            chips=chips,
        )


def draw_packets(
    plan: Plan,
    batch: int,
    generator: torch.Generator,
    message: Tensor | None = None,
) -> Draw:
    """Draw the seeds of some packets, and expand them."""
    return expand_seeds(plan, draw_seeds(plan, batch, generator, message))


def draw_seeds(
    plan: Plan,
    batch: int,
    generator: torch.Generator,
    message: Tensor | None = None,
) -> Seeds:
    """Draw the seeds of some packets, which carry `message` if it is given."""
    system = plan.system
    channel = plan.channel
    hidden_taps = draw_hidden_taps(plan.impairments, channel, batch, generator)
    codes = delays = None
    if draws_own_links(system):
        taps, codes, delays = draw_own_link(system, channel, batch, generator)
    else:
        taps = draw_taps(system, channel, batch, generator)
    seeds = seeds_for(plan.scenario, taps, generator)
    seeds = replace(seeds, codes=codes, delays=delays, hidden_taps=hidden_taps)
    if message is None and not plan.is_decoded:
        # The bits are plain random signs, which can wait for `expand_seeds`.
        return seeds
    return _with_message(plan, seeds, message)


def seeds_for(scenario: Setup, taps: Tensor, generator: torch.Generator) -> Seeds:
    """Return seeds with these taps, by drawing their keys and any estimation error."""
    keys = counters.draw_keys(generator, len(taps))
    if scenario.estimation_error_db is None:
        return Seeds(taps=taps, estimate=None, keys=keys)
    # Drawn last, so that runs with and without this error share everything else.
    unit_error = sampling.normal(generator, *taps.shape, dtype=taps.dtype)
    deviation = error_variance(scenario, taps).sqrt()[..., None]
    return Seeds(taps=taps, estimate=taps + deviation * unit_error, keys=keys)


def error_variance(scenario: Setup, taps: Tensor) -> Tensor:
    """Return the variance of the estimation error in each real dimension of a tap."""
    assert scenario.estimation_error_db is not None
    dimensions_of_a_tap = 2 if taps.is_complex() else 1
    dimensions = taps.shape[-1] * dimensions_of_a_tap
    return 10 ** (scenario.estimation_error_db / 10) * energy(taps) / dimensions


def _with_message(plan: Plan, seeds: Seeds, message: Tensor | None) -> Seeds:
    """Add a message, given or random, and the pilots and symbols that carry it."""
    keys = seeds.keys
    users = plan.system.users
    pilots = plan.system.pilots
    modulation = plan.scenario.modulation
    signs = counters.signs(keys, Lane.BITS, users, pilots + plan.message_bits)
    if message is None:
        message = signs[..., pilots:]
    else:
        axes: dict[str, int | None] = {
            "batch": len(keys),
            "users": users,
            "message bits": plan.message_bits,
        }
        require_signs("bits", require_tensor("bits", message, axes))
        message = message.to(keys.device, torch.float32)

    code = code_on(plan, message.device)
    data_symbols = message if code is None else code.encode(message)
    pilot_symbols = signs[..., :pilots]
    if modulation is not None and pilots:
        order = modulation.order
        pilot_values = counters.integers(keys, Lane.PILOTS, order, users, pilots)
        pilot_symbols = pilot_values.float()
    bits = torch.cat([pilot_symbols, data_symbols], 2)
    return replace(seeds, message=message, bits=bits)


def expand_seeds(plan: Plan, seeds: Seeds) -> Draw:
    """Return all the random numbers of some packets, each from its own seeds alone."""
    system = plan.system
    pulses = _pulses_of(plan, seeds)

    bits = seeds.bits
    if bits is None:
        bits = counters.signs(seeds.keys, Lane.BITS, system.users, system.symbols)
    message = seeds.message
    if message is None:
        message = bits[..., system.pilots :]

    white = None
    if plan.scenario.modulation is None:
        white = white_noise(plan, seeds.taps, seeds.keys)

    return Draw(
        taps=seeds.taps,
        estimate=seeds.estimate,
        pulses=pulses,
        bits=bits,
        white_noise=white,
        keys=seeds.keys,
        chips=plan.packet_samples,
        message=message,
        hidden_taps=seeds.hidden_taps,
    )


def _pulses_of(plan: Plan, seeds: Seeds) -> Pulses:
    """Return the packets' pulses. Under a modulation each symbol value has its own."""
    system = plan.system
    modulation = plan.scenario.modulation
    codes = seeds.codes
    delays = seeds.delays
    if codes is None or delays is None:
        codes, delays = codes_and_delays(system, plan.occupied_chips, seeds.keys)
    pulses = coded_pulses(
        system,
        plan.occupied_chips,
        codes.permute(1, 2, 0, 3),
        delays,
        drawn_by_subclass=seeds.codes is not None,
    )
    if modulation is None:
        return pulses._sampled(plan.sampling)
    tap_count = seeds.taps.shape[2]
    return modulation.alphabet(system, tap_count, pulses, delays)
