"""How large a scenario's arrays are, and which way of drawing its packets follows from that."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.frontend.collisions import suits_grid
from thiruwb_torch.frontend.graph import band_size, require_small_enough
from thiruwb_torch.frontend.joint.banded import MAX_UNKNOWNS, window_size
from thiruwb_torch.frontend.rake import finger_span
from thiruwb_torch.impairments.base import Impairment
from thiruwb_torch.link.alphabet import covered_chips
from thiruwb_torch.link.pulses import frames_are_isolated
from thiruwb_torch.link.system import (
    System,
    hop_positions,
    offset_reach,
    packet_chips,
)

if TYPE_CHECKING:
    from thiruwb_torch.simulation.scenario import Scenario

MAX_PACKET_VALUES = 2**26
_FEW_USERS = 12


def require_room_for_a_packet(system: System, values: int, used_by: str = "") -> None:
    if values > MAX_PACKET_VALUES:
        raise InputError(
            f"one packet of {system.users} users and {system.symbols} symbols needs arrays of {values:.2g} values"
            f"{used_by and f' in {used_by}'}, past the limit of {MAX_PACKET_VALUES:.2g}; lower system.symbols or "
            "system.users"
        )


def impairments_of(scenario: "Scenario") -> Mapping[str, Impairment]:
    return scenario.impairments if isinstance(scenario.impairments, Mapping) else {}


def impaired_values(scenario: "Scenario") -> int:
    """Return the length of the largest array that the impairments need for one packet, or 0."""
    system, impairments = scenario.system, impairments_of(scenario)
    hidden = chip_values(scenario) // system.users * sum(one.transmitters for one in impairments.values())
    return max(packet_chips(system, occupied_chips(scenario)), chip_values(scenario), hidden) if impairments else 0


def occupied_chips(scenario: "Scenario") -> int:
    """How far from its hop a pulse's echoes can reach."""
    taps = scenario.channel.taps
    return taps if scenario.modulation is None else taps + scenario.modulation.overhang(taps)


def data_symbols(scenario: "Scenario") -> int:
    return scenario.system.symbols - scenario.system.pilots


def is_drawn_by_frame(users: int, reach: int, chips_per_frame: int, span: int, taps: int) -> bool:
    """Whether all users of a frame are taken together. It decides a seed's numbers, so it must never be tuned."""
    return frames_are_isolated(reach, taps, chips_per_frame) and (
        users <= _FEW_USERS or (span + taps) / (reach + 1) >= 1 / 6
    )


def _geometry(scenario: "Scenario") -> tuple[int, int, int, int, int]:
    system, taps = scenario.system, scenario.channel.taps
    return system.users, offset_reach(system, taps), system.chips_per_frame, finger_span(scenario.rake, taps), taps


def noise_is_per_pulse(scenario: "Scenario") -> bool:
    """Whether the pulses that share noise come in small groups. If not, it is cheaper to draw it on their chips."""
    system, taps = scenario.system, scenario.channel.taps
    if is_drawn_by_frame(*_geometry(scenario)):
        return system.users <= _FEW_USERS
    return system.users * finger_span(scenario.rake, taps) <= hop_positions(system, taps)


def has_static_shapes(scenario: "Scenario") -> bool:
    """Whether a simulation sorts nothing, so that it compiles."""
    system, taps = scenario.system, scenario.channel.taps
    # Noise on the chips is drawn for all of them if the fingers could touch all.
    fills_its_frames = system.users * finger_span(scenario.rake, taps) >= system.chips_per_frame + taps
    return (
        suits_grid(*_geometry(scenario))
        and is_drawn_by_frame(*_geometry(scenario))
        and (noise_is_per_pulse(scenario) or fills_its_frames)
        and not system.pilots
        and scenario.modulation is None
        and not scenario.impairments
    )


def packet_values(scenario: "Scenario") -> int:
    """Roughly the length of the largest array that one packet needs: its pairs, its tables or its finger noise."""
    system, taps = scenario.system, scenario.channel.taps
    span, positions = finger_span(scenario.rake, taps), hop_positions(system, taps)
    if scenario.modulation is not None:
        width = covered_chips(*scenario.modulation.runs(system, taps), taps)
        return system.users * system.symbols * scenario.modulation.order * width
    pulses = system.users * system.frames_per_symbol * system.symbols
    tables = system.users * max(system.users, span) * (span + taps)
    if is_drawn_by_frame(*_geometry(scenario)):
        return max(pulses * system.users, tables // 2)
    noise = 4 if noise_is_per_pulse(scenario) else span / 4
    return max(int(pulses * max(noise, 2 * system.users * (span + taps) / positions)), tables // 2)


def chip_values(scenario: "Scenario") -> int:
    """The number of chips that all of a packet's pulses reach, each counted for every pulse."""
    system = scenario.system
    return system.users * system.symbols * system.frames_per_symbol * scenario.channel.taps


def detector_values(scenario: "Scenario", needs: Needs) -> int:
    """Return the length of a detector's largest array for one packet, or 0 if the simulation's own are as large."""
    return max(needs.values, _VIEW_VALUES[needs.view](scenario))


def _graph_values(scenario: "Scenario") -> int:
    system, taps = scenario.system, scenario.channel.taps
    later, coupled = band_size(system.frames_per_symbol, system.chips_per_frame, offset_reach(system, taps), taps)
    return max((system.symbols + later) * (2 * coupled + 1) * system.users**2, chip_values(scenario) // 2)


def _dense_values(scenario: "Scenario") -> int:
    system, taps = scenario.system, scenario.channel.taps
    if not band_size(system.frames_per_symbol, system.chips_per_frame, offset_reach(system, taps), taps).coupled:
        return _graph_values(scenario)
    require_small_enough(system.users, data_symbols(scenario))
    return max(_graph_values(scenario), (system.users * data_symbols(scenario)) ** 2)


def _joint_values(scenario: "Scenario") -> int:
    system, taps = scenario.system, scenario.channel.taps
    if frames_are_isolated(offset_reach(system, taps), taps, system.chips_per_frame):
        return system.users**2 * system.symbols * system.frames_per_symbol
    timing = (system.frames_per_symbol, system.chips_per_frame)
    held, size = window_size(system.users, *timing, taps, scenario.rake.fingers in (None, taps))
    # A window that is too large is refused with advice of its own.
    return (system.symbols + system.max_delay // math.prod(timing)) * size**2 // (2 * held) * (size <= MAX_UNKNOWNS)


_VIEW_VALUES = {
    "samples": lambda _: 0,
    "chips": chip_values,
    "graph": _graph_values,
    "dense": _dense_values,
    "joint": _joint_values,
}
