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
from thiruwb_torch.channels.ieee4a import Ieee4a
from thiruwb_torch.channels.pulse_shapes import PulseShape, Sinc, as_pulse_shape
from thiruwb_torch.channels.rays import ray_model_of
from thiruwb_torch.channels.sampled import sampling_of
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.setup import Setup, received_channel
from thiruwb_torch.estimation.estimator import (
    MAX_ROUNDS,
    ChannelEstimator,
    require_enough_pilots,
)
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.impairments.base import Impairment, as_impairments
from thiruwb_torch.link.system import (
    System,
    as_received_by,
    draws_own_links,
    require_room_for_code,
)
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
        pulse: The shape of a received pulse: "sinc", "rrc", "doublet", an instance of
            their classes, or a function from a tensor of times in chips to real values.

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
    pulse: str | PulseShape = "sinc"

    _derived = ("_estimator", "_sampled_channel", "pulse")

    def __post_init__(self) -> None:
        scenario_checks.require_main_parts(self)
        require_choice("score", self.score, ("first", "all"))
        if self.estimation_error_db is not None:
            require_number("estimation_error_db", self.estimation_error_db, -200, 20)
        if isinstance(self.channel, ChannelSet):
            self.channel.check_users(self.system.users)
        require_flag("decoder_in_loop", self.decoder_in_loop)
        pulse = as_pulse_shape(self.pulse)
        object.__setattr__(self, "pulse", pulse)
        sampled = as_received_by(self.system, self.channel, pulse)
        if sampled is not self.channel:
            object.__setattr__(self, "_sampled_channel", sampled)
            scenario_checks.require_to_work_with_samples(self)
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
        stated: dict[str, Any] = {}
        if self.impairments:
            stated["chip_ns"] = self.channel.chip_ns
        if self.pulse not in ("sinc", Sinc()):
            stated["pulse"] = self.pulse
        return stated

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
    channel = received_channel(scenario)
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
            system.chips_per_frame * sampling_of(channel).stride,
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
    return idle | _idle_array_settings(scenario)


def _idle_array_settings(scenario: Scenario) -> dict[str, str]:
    model = ray_model_of(scenario.channel)
    if not isinstance(model, Ieee4a):
        return {}
    keys = ("channel.array_spacing", "channel.angular_spread_deg")
    if scenario.system.antennas == 1:
        return dict.fromkeys(keys, "there is only one antenna")
    if model is not scenario.channel:
        reason = "a fixed set has no rays to share (channel.draws=null has)"
        return dict.fromkeys(keys, reason)
    if model.array_spacing is None:
        return {keys[1]: "antennas share rays only with a channel.array_spacing"}
    return {}
