"""Checking a device against the CPU."""

import copy
import math

import thiruwb_torch as uwb
import torch
from eval.gpu.reporting.counting import Count, paper_detectors
from eval.gpu.reporting.outcome import FAILED, PASSED, SKIPPED, Outcome

_CPU = torch.device("cpu")
# An LLR may differ by this much, and by this share of its size.
_TOLERANCE = 0.01
# Chance alone parts two BERs by this many standard errors once in 16,000 runs.
_STANDARD_ERRORS = 4
_BITS = 400_000
_SNR_DB = 6


def _cases() -> dict[str, tuple[uwb.Scenario, dict[str, uwb.Detector]]]:
    delayed = uwb.Scenario(system=uwb.System(guard=False, max_delay=1249))
    under_load: dict[str, uwb.Detector] = {
        "chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), 4, damping=0.3),
        "amp": uwb.Amp(8),
        "ep": uwb.ExpectationPropagation(2),
    }
    return {
        "the paper's scenario": (uwb.Scenario(), paper_detectors()),
        "delays": (delayed, paper_detectors()),
        "48 users": (uwb.suite()["users_48"].scenario, under_load),
    }


@torch.no_grad()
def same_llrs(device: torch.device) -> Outcome:
    """Require the device to give the CPU's LLRs on the same packets."""
    errors = {}
    for name, (scenario, detectors) in _cases().items():
        packets = uwb.simulate(scenario, 4, torch.Generator().manual_seed(0))
        for label, detector in detectors.items():
            expected = detector(packets.observe(10)).llr
            moved = copy.deepcopy(detector).to(device)
            found = moved(packets.to(device).observe(10)).llr.cpu()
            error = (found - expected).abs() / (1 + expected.abs())
            errors[f"{label} with {name}"] = float(error.nan_to_num(math.inf).max())

    worst = max(errors, key=lambda name: errors[name])
    summary = f"The largest relative error is {errors[worst]:.1e}, of {worst}."
    if errors[worst] > _TOLERANCE:
        return Outcome(FAILED, summary)
    if device.type == "cpu":
        return Outcome(SKIPPED, "It ran, but with the CPU on both sides.")
    return Outcome(PASSED, summary)


def same_ber(device: torch.device, compile: bool) -> Outcome:
    """Require the device to give the uncompiled CPU's BER, on other packets."""
    detectors = {"sic": paper_detectors()["sic"]}
    there = Count(uwb.Scenario(), detectors, [_SNR_DB], device, compile)
    there.run(_BITS)
    if there.fell_back:
        return Outcome(FAILED, "The sweep could not be compiled.")
    on_cpu = Count(uwb.Scenario(), detectors, [_SNR_DB], _CPU, compile=False, seed=1)
    on_cpu.run(_BITS)

    found, its_error = there.ber("sic", _SNR_DB)
    expected, cpus_error = on_cpu.ber("sic", _SNR_DB)
    allowed = _STANDARD_ERRORS * math.hypot(its_error, cpus_error)
    summary = (
        f"SIC has {found:.3e} on {device}, and {expected:.3e} on the CPU with another "
        f"seed. They may differ by {allowed:.1e}."
    )
    return Outcome(PASSED if abs(found - expected) <= allowed else FAILED, summary)
