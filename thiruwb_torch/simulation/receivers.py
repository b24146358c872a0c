"""Fitting a detector to a scenario: what it needs there, and the decoder behind it."""

import copy

import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.coding.interleaved import InterleavedCode, SymbolCode
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.collisions import NO_ALPHABETS
from thiruwb_torch.simulation.plan import Plan


def with_decoder(plan: Plan, detector: Detector, device: torch.device) -> Detector:
    """Return the receiver: a detector, with any decoder that the message bits need.

    A detector that cannot work in the scenario is refused.
    """
    scenario = plan.scenario
    needs = needs_of(detector, scenario)
    name = type(getattr(detector, "pulse_detector", detector)).__name__
    plan.require_room(plan.detector_values(needs), name)
    if scenario.modulation is not None and not needs.takes_alphabets:
        raise InputError(NO_ALPHABETS.format(name))

    code = code_on(plan, device)
    if code is not None:
        return CodedDetector(detector, code, scenario.decoder_in_loop)
    if detector._decodes:
        raise InputError(
            "detector has a decoder; pass the one inside it, and give its code to the "
            "Scenario as fec"
        )
    return detector


def needs_of(detector: Detector, scenario: Setup) -> Needs:
    """Ask a detector for its needs in a scenario, and check the type of its answer."""
    needs = detector.needs(scenario)
    if not isinstance(needs, Needs):
        raise InputError(
            f"{type(detector).__name__}.needs returned {needs!r:.60}; return a "
            "thiruwb_torch.Needs"
        )
    return needs


def code_on(plan: Plan, device: torch.device) -> SymbolCode | None:
    """Return the map from message bits to symbols, or None if they are the same.

    It holds a frozen copy of the channel code, and then the modulation's labels.
    """
    scenario = plan.scenario
    channel_code = None
    if scenario.fec is not None:
        fec = copy.deepcopy(scenario.fec)
        channel_code = InterleavedCode(fec, scenario.system.users)
    code: SymbolCode | None = channel_code
    if scenario.modulation is not None:
        code = scenario.modulation.code(plan.data_symbols, channel_code)
    if code is None:
        return None
    return code.to(device).eval().requires_grad_(False)
