"""Refusing a scenario whose parts do not fit together, before any work is done."""

import math

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.channels.base import Channel, checked_draw
from thiruwb_torch.channels.sampled import sampling_of
from thiruwb_torch.coding.base import misfit
from thiruwb_torch.coding.interleaved import require_fec
from thiruwb_torch.detectors.setup import Setup, received_channel
from thiruwb_torch.detectors.shortcuts import has_own_hooks
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.impairments.base import is_written_for_samples
from thiruwb_torch.link.system import (
    MAX_POWER_DB,
    System,
    draws_own_links,
    user_energies,
)
from thiruwb_torch.modulation.base import Modulation
from thiruwb_torch.simulation.plan import Plan, carried_bits, occupied_chips


def require_main_parts(scenario: Setup) -> None:
    """Refuse a system, a channel or a Rake that cannot be simulated."""
    for name, kind in (("system", System), ("channel", Channel), ("rake", Rake)):
        part = getattr(scenario, name)
        if not isinstance(part, kind):
            raise InputError(f"{name} must be a {kind.__name__}, not {part!r}")
    channel = scenario.channel
    require_integer(f"{type(channel).__name__}.taps", getattr(channel, "taps", None))
    rake = scenario.rake
    if overrides(rake, Rake, "forward") or has_own_hooks(rake):
        raise InputError(
            f"rake is a {type(rake).__name__} with its own forward or a hook, which a "
            "simulation would pass over as it makes no chips; call it on "
            "Link.transmit, or write a detector instead"
        )


def power_spread_db(scenario: Setup) -> float:
    """Return how far the strongest user is above the weakest one that is scored."""
    energies = user_energies(scenario.system)
    scored = energies if scenario.score == "all" else energies[:1]
    return round(10 * math.log10(max(energies) / min(scored)), 6)


def require_close_powers(scenario: Setup) -> None:
    """Refuse powers so far apart that a scored user would be lost in rounding."""
    spread_db = power_spread_db(scenario)
    if spread_db > MAX_POWER_DB:
        raise InputError(
            f"system.powers_db puts a user {spread_db:g} dB above a scored one, and "
            f"single precision loses a user past {MAX_POWER_DB} dB; bring them closer"
        )


def require_to_work_with_samples(scenario: Setup) -> None:
    """Refuse the parts that need the paper's receiver, and a guard without room."""
    remedy = "use one antenna, and sinc pulses at the chip rate with system.timing=chip"
    if scenario.modulation is not None:
        raise InputError(f"a position modulation needs the paper's receiver; {remedy}")
    if draws_own_links(scenario.system):
        name = type(scenario.system).__name__
        raise InputError(f"{name}.draw_link needs the paper's receiver; {remedy}")
    taps = scenario.channel.taps
    flanks = 2 * sampling_of(received_channel(scenario)).margin
    system = scenario.system
    if flanks and system.guard and system.chips_per_frame <= taps + flanks:
        raise InputError(
            f"a guard needs system.chips_per_frame ({system.chips_per_frame}) above "
            f"{taps + flanks}, for the channel's {taps} taps and {flanks} chips of the "
            "pulse's flanks; raise it, lower channel.taps, or set system.guard=false"
        )


def require_fitting_modulation(scenario: Setup) -> None:
    """Refuse a modulation that does not fit the system's frames."""
    system = scenario.system
    modulation = scenario.modulation
    if modulation is None:
        return
    if not isinstance(modulation, Modulation):
        raise InputError(
            "modulation must be a Modulation, such as a Ppm, or None, not "
            f"{modulation!r}"
        )
    modulation.check(system, scenario.fec is not None)
    if not system.guard:
        return
    needed = occupied_chips(scenario.channel.taps, modulation)
    if system.chips_per_frame <= needed:
        raise InputError(
            f"a guard needs system.chips_per_frame above {needed}, the last position's "
            "last tap; raise it, lower modulation.shift, or set system.guard=false"
        )


def require_fitting_code(scenario: Setup) -> None:
    """Refuse a channel code whose words do not fill a packet exactly."""
    if scenario.fec is None:
        return
    word_bits = require_fec(scenario.fec).length
    carried = carried_bits(scenario.system, scenario.modulation)
    if word_bits != carried:
        symbols = scenario.system.symbols - scenario.system.pilots
        bits_per_symbol = carried // symbols
        fitting_symbols = math.ceil(word_bits / bits_per_symbol)
        raise misfit(symbols, f"whose words have {word_bits} bits", fitting_symbols)


def require_fitting_impairments(plan: Plan) -> None:
    """Refuse impairments that need too much memory, or do not suit the samples."""
    if not plan.impairments:
        return
    plan.require_room(plan.impaired_values, "the impairments")
    channel = plan.scenario.channel
    generator = sampling.stream(0, "checking")
    is_complex = checked_draw(channel, 1, plan.system.users, generator).is_complex()
    sample_ns = channel.chip_ns / plan.sampling.samples_per_chip
    for name, impairment in plan.impairments.items():
        key = f"impairments.{name}"
        require_integer(f"{key}.transmitters", impairment.transmitters, 0, 1024)
        if plan.sampling.stride > 1 and not is_written_for_samples(impairment):
            raise InputError(
                f"{key} is written for one sample of each chip, and this receiver "
                f"takes {plan.sampling.stride}; let {type(impairment).__name__} allow "
                "for air.sampling, and set handles_samples = True in that class"
            )
        try:
            impairment.check(sample_ns, is_complex)
        except InputError as error:
            raise InputError(f"{key}.{error}") from None
