"""Everything about a simulation except its detectors and its SNR."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch.channels.base import Channel, ChannelSet, mean_profile
from thiruwb_torch.channels.ieee3a import Ieee3a
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.estimation.estimator import (
    MAX_ROUNDS,
    ChannelEstimator,
    require_enough_pilots,
)
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.impairments.base import Impairment, as_impairments
from thiruwb_torch.link.system import System, draws_own_links, require_room_for_code
from thiruwb_torch.modulation.base import Modulation
from thiruwb_torch.simulation import scenario_checks
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import with_decoder


@dataclass(frozen=True, kw_only=True)
class Scenario(Part):
    """Everything about a simulation except its detectors and its SNR.

    The defaults are the paper's, with a new draw of channel model CM1 for each packet.

    Args:
        system: How the users transmit.
        channel: Where the users' impulse responses come from.
        rake: Which taps are combined.
        score: Whose errors are counted: the "first" user's, or those of "all".
        estimation_error_db: The receiver knows each response only up to white Gaussian
            errors, whose total energy is this far from the response's own.
        fec: A channel code. Each user's packet is then one codeword behind its own
            interleaver, and the message bits are scored.
        decoder_in_loop: Put the code's decoder inside the loop of each detector that
            iterates.
        modulation: A modulation in place of the paper's antipodal symbols.
        estimation: The taps and the noise are "known", come from the system's "pilots",
            or are refined from decisions ("turbo").
        estimation_rounds: How often "turbo" refines the estimates.
        estimation_prior: Whether the estimator knows the channel's mean delay profile.
        impairments: What else acts on the received chips, in this order: a list, or a
            dict by name. A list becomes a dict, with names such as "tone" and
            "hidden_users".

    Examples:
        >>> scenario = Scenario(system=System(users=8), channel=Ieee3a(3), score="all")
        >>> scenario.channel.taps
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
        scenario_checks.require_main_parts(self)
        require_choice("score", self.score, ("first", "all"))
        if self.estimation_error_db is not None:
            require_number("estimation_error_db", self.estimation_error_db, -200, 20)
        if isinstance(self.channel, ChannelSet):
            self.channel.check_users(self.system.users)
        require_flag("decoder_in_loop", self.decoder_in_loop)
        scenario_checks.require_close_powers(self)
        scenario_checks.require_fitting_modulation(self)
        scenario_checks.require_fitting_code(self)
        object.__setattr__(self, "impairments", as_impairments(self.impairments))

        # A plan can be made only of parts that have passed the checks above.
        plan = Plan(self)
        require_room_for_code(self.system, plan.occupied_chips)
        plan.require_room(plan.packet_values)
        if self.estimation != "known":
            plan.require_room(plan.chip_values, "the estimator")
        scenario_checks.require_fitting_impairments(plan)
        object.__setattr__(self, "_estimator", _build_estimator(self))

    def _stated(self) -> dict[str, Any]:
        return {"chip_ns": self.channel.chip_ns} if self.impairments else {}

    def receiver(
        self, detector: Detector, device: str | torch.device = "cpu"
    ) -> Detector:
        """Return a detector with what turns its LLRs into those of the message bits.

        That is the channel decoder and a modulation's labels, if there are any.

        Args:
            detector: The detector of the symbols.
            device: Where the decoder is put.
        """
        require_detector(detector)
        return with_decoder(Plan(self), detector, torch.device(device))


def estimator_of(scenario: Setup) -> ChannelEstimator | None:
    """Return a scenario's channel estimator, or None if the taps are known."""
    return getattr(scenario, "_estimator", None)


def _build_estimator(scenario: Scenario) -> ChannelEstimator | None:
    """Check a scenario's settings for estimation, and build its estimator."""
    system = scenario.system
    channel = scenario.channel
    rounds = require_integer(
        "estimation_rounds", scenario.estimation_rounds, maximum=MAX_ROUNDS
    )
    require_flag("estimation_prior", scenario.estimation_prior)
    require_choice("estimation", scenario.estimation, ("known", "pilots", "turbo"))
    if scenario.estimation == "known":
        return None
    if not system.pilots:
        raise InputError(
            f"estimation={scenario.estimation} needs known symbols; set system.pilots, "
            "say to 8"
        )
    if scenario.estimation_error_db is not None:
        raise InputError(
            f"estimation={scenario.estimation} makes its own errors; set "
            "estimation_error_db to null"
        )

    profile = None
    if scenario.estimation_prior:
        profile = mean_profile(channel, system.users)
    else:
        require_enough_pilots(
            "estimation_prior=true",
            system.pilots,
            system.users,
            channel.taps,
            system.frames_per_symbol,
            system.chips_per_frame,
        )
    if scenario.estimation != "turbo":
        rounds = 0
    return ChannelEstimator(scenario.rake, rounds=rounds, profile=profile)


def idle_settings(scenario: Scenario) -> dict[str, str]:
    """Return the config keys that have no effect in a scenario, with the reasons."""
    system = scenario.system
    idle = {}
    if system.powers_db is not None and not draws_own_links(system):
        idle["system.interferer_db"] = "system.powers_db stands in its place"
    if system.users == 1:
        idle["system.interferer_db"] = "there is only one user"
    if scenario.rake.select == "all":
        idle["rake.fingers"] = "rake.select=all takes every tap"
    if scenario.estimation != "turbo":
        idle["estimation_rounds"] = "only estimation=turbo has rounds"
    return idle
