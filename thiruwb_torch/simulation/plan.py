"""What follows from a scenario: its sizes, the layout of its draws, and its memory."""

from collections.abc import Mapping
from typing import NamedTuple

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.sampled import sampling_of
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup, received_channel
from thiruwb_torch.frontend.band import BandSize, band_size
from thiruwb_torch.frontend.collisions import suits_grid
from thiruwb_torch.frontend.graph import require_small_enough
from thiruwb_torch.frontend.joint.banded import MAX_UNKNOWNS, window_size
from thiruwb_torch.frontend.rake import finger_span
from thiruwb_torch.impairments.base import Impairment
from thiruwb_torch.link.alphabet import covered_chips
from thiruwb_torch.link.pulses import frames_are_isolated
from thiruwb_torch.link.system import System, hop_positions, offset_reach, packet_chips
from thiruwb_torch.modulation.base import Modulation

MAX_PACKET_VALUES = 2**26
_FEW_USERS = 12


class Geometry(NamedTuple):
    """The numbers that decide which pulses can collide. Lengths are in samples."""

    users: int
    reach: int  # the most by which two pulses' offsets in a frame can differ
    chips_per_frame: int
    span: int  # of the Rake's fingers
    taps: int


class Plan:
    """A scenario with the numbers that follow from it.

    A sweep derives its plan once, and passes it to the steps of every block. Memory is
    planned in values: the length of the largest array for one packet.

    Attributes:
        scenario: The scenario that the plan was derived from.
        system: That scenario's system.
        channel: Its channel as the receiver samples it, from which taps are drawn.
        sampling: The layout of those taps, and of the received signal.
        geometry: The numbers that decide which pulses can collide.
        data_symbols: The symbols of a packet that follow its pilots.
        message_bits: The message bits of each user in a packet.
        code_rate: The message bits for each symbol that is sent, pilots included.
        scored_users: How many users, from user 0 on, have their errors counted.
        is_decoded: Whether a code or a modulation lies between message and symbols.
        occupied_chips: How far from its hop a pulse's echoes can reach.
        packet_samples: The most samples that a received packet can fill.
        impairments: The scenario's impairments by name, which may be none.
        noise_is_per_pulse: Whether the pulses that share noise come in small groups.
            If they do not, it is cheaper to draw the noise on their chips.
        has_static_shapes: Whether the simulation sorts nothing, so that it compiles.
        packet_values: The memory for the pairs, their tables and the fingers' noise.
        chip_values: The chips that a packet's pulses reach, counted for every pulse.
        impaired_values: The memory for the impairments, or 0 if there are none.
    """

    def __init__(self, scenario: Setup) -> None:
        system = scenario.system
        modulation = scenario.modulation
        self.channel = received_channel(scenario)
        self.sampling = sampling_of(self.channel)
        stride = self.sampling.stride
        taps = self.channel.taps
        chips = taps // stride
        self.scenario = scenario
        self.system = system
        self.geometry = Geometry(
            users=system.users,
            reach=offset_reach(system, chips) * stride,
            chips_per_frame=system.chips_per_frame * stride,
            span=finger_span(scenario.rake, taps, self.sampling),
            taps=taps,
        )
        self._modulation = modulation
        self._has_all_taps = scenario.rake.fingers in (None, scenario.channel.taps)
        self._hop_samples = hop_positions(system, chips) * stride

        self.data_symbols = system.symbols - system.pilots
        if scenario.fec is None:
            self.message_bits = carried_bits(system, modulation)
        else:
            self.message_bits = scenario.fec.message_bits
        self.code_rate = self.message_bits / system.symbols
        self.scored_users = system.users if scenario.score == "all" else 1
        self.is_decoded = scenario.fec is not None or modulation is not None
        self.occupied_chips = occupied_chips(chips, modulation)
        self.packet_samples = packet_chips(system, self.occupied_chips) * stride
        self.impairments: Mapping[str, Impairment] = {}
        if isinstance(scenario.impairments, Mapping):
            self.impairments = scenario.impairments

        self.noise_is_per_pulse = self._noise_is_per_pulse()
        self.has_static_shapes = self._has_static_shapes()

        self._pulses = system.users * system.frames_per_symbol * system.symbols
        self.packet_values = self._packet_values()
        self.chip_values = self._pulses * taps
        self.impaired_values = self._impaired_values()

    def detector_values(self, needs: Needs) -> int:
        """Return the memory for a detector, or 0 if the simulation's own covers it."""
        values_of_view = {
            "samples": lambda: 0,
            "chips": lambda: self.chip_values,
            "graph": self._graph_values,
            "dense": self._dense_values,
            "joint": self._joint_values,
        }
        return max(needs.values, values_of_view[needs.view]())

    def require_room(self, values: int, used_by: str = "") -> None:
        """Refuse a scenario in which one packet needs too large an array."""
        if values <= MAX_PACKET_VALUES:
            return
        where = f" in {used_by}" if used_by else ""
        raise InputError(
            f"one packet of {self.system.users} users and {self.system.symbols} "
            f"symbols needs arrays of {values:.2g} values{where}, past the limit of "
            f"{MAX_PACKET_VALUES:.2g}; lower system.symbols or system.users"
        )

    def _noise_is_per_pulse(self) -> bool:
        users, _, _, span, _ = self.geometry
        if is_drawn_by_frame(*self.geometry):
            return users <= _FEW_USERS
        return users * span <= self._hop_samples

    def _has_static_shapes(self) -> bool:
        users, _, chips_per_frame, span, taps = self.geometry
        # Noise on the chips is drawn for all of them if the fingers could touch all.
        fills_its_frames = users * span >= chips_per_frame + taps
        return (
            suits_grid(*self.geometry)
            and is_drawn_by_frame(*self.geometry)
            and (self.noise_is_per_pulse or fills_its_frames)
            and not self.system.pilots
            and self._modulation is None
            and not self.impairments
        )

    def _packet_values(self) -> int:
        users, _, _, span, taps = self.geometry
        if self._modulation is not None:
            width = covered_chips(*self._modulation.runs(self.system, taps), taps)
            return users * self.system.symbols * self._modulation.order * width
        stride = self.sampling.stride
        lags = (span + taps) // stride  # a table has one for each chip
        tables = users * max(users, span) * lags
        if is_drawn_by_frame(*self.geometry):
            # The noise under the fingers counts only with several samples in a chip,
            # since the sizes at the chip rate decide the numbers of released seeds.
            has_long_windows = stride > 1 and not self.noise_is_per_pulse
            window = span if has_long_windows else 0
            return max(self._pulses * max(users, window), tables // 2)
        noise_of_a_pulse = 4 if self.noise_is_per_pulse else span / 4
        pairs_of_a_pulse = 2 * users * (span + taps) / self._hop_samples
        of_a_pulse = max(noise_of_a_pulse, pairs_of_a_pulse)
        return max(int(self._pulses * of_a_pulse), tables // 2)

    def _impaired_values(self) -> int:
        if not self.impairments:
            return 0
        hidden_users = sum(one.transmitters for one in self.impairments.values())
        of_hidden_users = self.chip_values // self.system.users * hidden_users
        return max(self.packet_samples, self.chip_values, of_hidden_users)

    def _band_size(self) -> BandSize:
        _, reach, chips_per_frame, _, taps = self.geometry
        return band_size(self.system.frames_per_symbol, chips_per_frame, reach, taps)

    def _graph_values(self) -> int:
        band = self._band_size()
        slots = self.system.symbols + band.later_slots
        entries = slots * (2 * band.coupled + 1) * self.system.users**2
        return max(entries, self.chip_values // 2)

    def _dense_values(self) -> int:
        if not self._band_size().coupled:
            return self._graph_values()
        require_small_enough(self.system.users, self.data_symbols)
        bits = self.system.users * self.data_symbols
        return max(self._graph_values(), bits**2)

    def _joint_values(self) -> int:
        users, reach, chips_per_frame, _, taps = self.geometry
        frames = self.system.frames_per_symbol
        if frames_are_isolated(reach, taps, chips_per_frame):
            return users * self._pulses
        window_symbols, unknowns = window_size(
            users, frames, chips_per_frame, taps, self._has_all_taps
        )
        if unknowns > MAX_UNKNOWNS:
            # The solver refuses such a window, with advice of its own.
            return 0
        chips_per_symbol = frames * self.system.chips_per_frame
        delayed_symbols = self.system.max_delay // chips_per_symbol
        slots = self.system.symbols + delayed_symbols
        return slots * unknowns**2 // (2 * window_symbols)


def is_drawn_by_frame(
    users: int, reach: int, chips_per_frame: int, span: int, taps: int
) -> bool:
    """Return whether the noise of all users in a frame is drawn together.

    This decides a seed's numbers, so it must never be tuned.
    """
    is_dense = (span + taps) / (reach + 1) >= 1 / 6
    is_isolated = frames_are_isolated(reach, taps, chips_per_frame)
    return is_isolated and (users <= _FEW_USERS or is_dense)


def carried_bits(system: System, modulation: Modulation | None) -> int:
    """Return the bits that the symbols after the pilots carry: a codeword's length."""
    symbols = system.symbols - system.pilots
    return symbols if modulation is None else modulation.bits(symbols)


def occupied_chips(taps: int, modulation: Modulation | None) -> int:
    """Return how many chips from its hop a pulse's echoes can reach."""
    return taps if modulation is None else taps + modulation.overhang(taps)
