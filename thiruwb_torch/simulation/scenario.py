"""Everything about a simulation except its detectors and its SNR."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.channels.base import Channel, ChannelSet, checked_draw, mean_profile
from thiruwb_torch.channels.ieee3a import Ieee3a
from thiruwb_torch.coding.base import Fec, misfit
from thiruwb_torch.coding.interleaved import InterleavedCode, SymbolCode, require_fec
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.shortcuts import has_own_hooks
from thiruwb_torch.estimation.estimator import (
    MAX_ROUNDS,
    ChannelEstimator,
    require_enough_pilots,
)
from thiruwb_torch.frontend.collisions import NO_ALPHABETS
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.impairments.base import Impairment, as_impairments
from thiruwb_torch.link.system import (
    MAX_POWER_DB,
    System,
    draws_own_links,
    require_room_for_code,
    user_energies,
)
from thiruwb_torch.modulation.base import Modulation
from thiruwb_torch.simulation.plan import Plan, carried_bits, occupied_chips


@dataclass(frozen=True, kw_only=True)
class Scenario(Part):
    """Everything about a simulation but its detectors and its SNR. The defaults are the paper's, with CM1 drawn anew.

    Args:
        system: How the users transmit.
        channel: Where their responses come from.
        rake: Which taps are combined.
        score: Whose errors are counted: the "first" user's, or those of "all".
        estimation_error_db: The receiver knows each response only up to white Gaussian errors, whose total energy is
            this far from the response's own.
        fec: A channel code. Each user's packet is then one codeword behind its own interleaver, and the message bits
            are scored.
        decoder_in_loop: Put its decoder inside the loop of each detector that iterates.
        modulation: One in place of the paper's antipodal symbols.
        estimation: The taps and the noise are "known", come from the system's "pilots", or are refined from decisions
            ("turbo").
        estimation_rounds: How often "turbo" refines them.
        estimation_prior: Whether the estimator knows the channel's mean delay profile.
        impairments: What else acts on the received chips, in this order: a list, or a dict by name. A list becomes a
            dict, with names such as "tone" and "hidden_users".

    Examples:
        >>> Scenario(system=System(users=8), channel=Ieee3a(3), rake=Rake(10), score="all").channel.taps
        80
    """

    system: System = field(default_factory=System)
    channel: Channel = field(default_factory=Ieee3a)
    rake: Rake = field(default_factory=lambda: Rake(25))
    score: str = "first"
    estimation_error_db: float | None = None
    fec: Fec | None = None
    decoder_in_loop: bool = True
    modulation: Modulation | None = None
    estimation: str = "known"
    estimation_rounds: int = 1
    estimation_prior: bool = True
    impairments: Sequence[Impairment] | Mapping[str, Impairment] | None = None

    _derived = ("_estimator",)

    def __post_init__(self) -> None:
        for name, kind in (("system", System), ("channel", Channel), ("rake", Rake)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be a {kind.__name__}, not {getattr(self, name)!r}")
        require_integer(f"{type(self.channel).__name__}.taps", getattr(self.channel, "taps", None))
        if overrides(self.rake, Rake, "forward") or has_own_hooks(self.rake):
            raise InputError(
                f"rake is a {type(self.rake).__name__} with its own forward or a hook, which a simulation would pass "
                "over as it makes no chips; call it on Link.transmit, or write a detector instead"
            )
        require_choice("score", self.score, ("first", "all"))
        if self.estimation_error_db is not None:
            require_number("estimation_error_db", self.estimation_error_db, -200, 20)
        if isinstance(self.channel, ChannelSet):
            self.channel.check_users(self.system.users)
        require_flag("decoder_in_loop", self.decoder_in_loop)
        if (spread := power_spread_db(self)) > MAX_POWER_DB:
            raise InputError(
                f"system.powers_db puts a user {spread:g} dB above a scored one, and single precision loses a user "
                f"past {MAX_POWER_DB} dB; bring them closer"
            )
        if self.modulation is not None:
            _require_modulation(self)
        if self.fec is not None:
            _require_fitting_code(self, require_fec(self.fec))
        object.__setattr__(self, "impairments", as_impairments(self.impairments))
        plan = Plan(self)
        require_room_for_code(self.system, plan.occupied_chips)
        plan.require_room(plan.packet_values)
        if self.estimation != "known":
            plan.require_room(plan.chip_values, "the estimator")
        _require_impairments(self, plan)
        object.__setattr__(self, "_estimator", _build_estimator(self))

    def _stated(self) -> dict[str, Any]:
        return {"chip_ns": self.channel.chip_ns} if self.impairments else {}

    def receiver(self, detector: Detector, device: str | torch.device = "cpu") -> Detector:
        """The detector with what turns its LLRs into those of the message: the decoder, and a modulation's labels."""
        return with_decoder(self, require_detector(detector), torch.device(device))


def _require_modulation(scenario: Scenario) -> None:
    system, modulation = scenario.system, scenario.modulation
    if not isinstance(modulation, Modulation):
        raise InputError(f"modulation must be a Modulation, such as a Ppm, or None, not {modulation!r}")
    modulation.check(system, scenario.fec is not None)
    if system.guard and system.chips_per_frame <= (needed := occupied_chips(scenario.channel.taps, modulation)):
        raise InputError(
            f"a guard needs system.chips_per_frame above {needed}, the last position's last tap; raise it, lower "
            "modulation.shift, or set system.guard=false"
        )


def _require_fitting_code(scenario: Scenario, fec: Fec) -> None:
    carried = carried_bits(scenario.system, scenario.modulation)
    if fec.length != carried:
        symbols = scenario.system.symbols - scenario.system.pilots
        fitting_symbols = math.ceil(fec.length / (carried // symbols))
        raise misfit(symbols, f"whose words have {fec.length} bits", fitting_symbols)


def _require_impairments(scenario: Scenario, plan: Plan) -> None:
    impairments = plan.impairments
    if not impairments:
        return
    plan.require_room(plan.impaired_values, "the impairments")
    is_complex = checked_draw(scenario.channel, 1, scenario.system.users, sampling.stream(0, "checking")).is_complex()
    for name, one in impairments.items():
        require_integer(f"impairments.{name}.transmitters", one.transmitters, 0, 1024)
        try:
            one.check(scenario.channel.chip_ns, is_complex)
        except InputError as error:
            raise InputError(f"impairments.{name}.{error}") from None


def _build_estimator(scenario: Scenario) -> ChannelEstimator | None:
    system, channel = scenario.system, scenario.channel
    rounds = require_integer("estimation_rounds", scenario.estimation_rounds, maximum=MAX_ROUNDS)
    require_flag("estimation_prior", scenario.estimation_prior)
    if require_choice("estimation", scenario.estimation, ("known", "pilots", "turbo")) == "known":
        return None
    if not system.pilots:
        raise InputError(f"estimation={scenario.estimation} needs known symbols; set system.pilots, say to 8")
    if scenario.estimation_error_db is not None:
        raise InputError(f"estimation={scenario.estimation} makes its own errors; set estimation_error_db to null")
    if not scenario.estimation_prior:
        sizes = (system.users, channel.taps, system.frames_per_symbol, system.chips_per_frame)
        require_enough_pilots("estimation_prior=true", system.pilots, *sizes)
    profile = mean_profile(channel, system.users) if scenario.estimation_prior else None
    return ChannelEstimator(scenario.rake, rounds=rounds * (scenario.estimation == "turbo"), profile=profile)


def idle_settings(scenario: Scenario) -> dict[str, str]:
    """The config keys that have no effect in this scenario, each with the reason."""
    system, idle = scenario.system, {}
    if system.powers_db is not None and not draws_own_links(system):
        idle["system.interferer_db"] = "system.powers_db stands in its place"
    if system.users == 1:
        idle["system.interferer_db"] = "there is only one user"
    if scenario.rake.select == "all":
        idle["rake.fingers"] = "rake.select=all takes every tap"
    if scenario.estimation != "turbo":
        idle["estimation_rounds"] = "only estimation=turbo has rounds"
    return idle


def estimator_of(scenario: Scenario) -> ChannelEstimator | None:
    return getattr(scenario, "_estimator", None)


def power_spread_db(scenario: Scenario) -> float:
    """How far the strongest user is above the weakest one that is scored."""
    energies = user_energies(scenario.system)
    scored = energies if scenario.score == "all" else energies[:1]
    return round(10 * math.log10(max(energies) / min(scored)), 6)


def code_on(scenario: Scenario, device: torch.device) -> SymbolCode | None:
    outer = None if scenario.fec is None else InterleavedCode(copy.deepcopy(scenario.fec), scenario.system.users)
    code = outer if scenario.modulation is None else scenario.modulation.code(Plan(scenario).data_symbols, outer)
    return None if code is None else code.to(device).eval().requires_grad_(False)


def with_decoder(scenario: Scenario, detector: Detector, device: torch.device) -> Detector:
    """Return what finds the scenario's message bits, or refuse a detector that cannot work in it."""
    needs, name = needs_of(detector, scenario), type(getattr(detector, "pulse_detector", detector)).__name__
    plan = Plan(scenario)
    plan.require_room(plan.detector_values(needs), name)
    if scenario.modulation is not None and not needs.takes_alphabets:
        raise InputError(NO_ALPHABETS.format(name))
    if (code := code_on(scenario, device)) is not None:
        return CodedDetector(detector, code, scenario.decoder_in_loop)
    if detector._decodes:
        raise InputError("detector has a decoder; pass the one inside it, and give its code to the Scenario as fec")
    return detector


def needs_of(detector: Detector, scenario: Scenario) -> Needs:
    if not isinstance(needs := detector.needs(scenario), Needs):
        raise InputError(f"{type(detector).__name__}.needs returned {needs!r:.60}; return a thiruwb_torch.Needs")
    return needs
