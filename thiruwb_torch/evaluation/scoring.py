"""The steps of a block, each of which compiles into one graph: simulate, prepare a detector, and score it at an SNR."""

import functools
import os
import subprocess
import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detector, detect, first_user_llr
from thiruwb_torch.evaluation.lone_user import is_lone_user
from thiruwb_torch.frontend.catalogue import Catalogue
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.neighbours import PairList
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.draw import Seeds, expand_seeds
from thiruwb_torch.simulation.importance.sampler import Bias
from thiruwb_torch.simulation.packets import Packets, PacketsWithPilots, packets_from
from thiruwb_torch.simulation.scenario import Scenario

# By default the compiler would cut a pulse's hypotheses into several kernels, and store them in between.
FUSION = {"max_fusion_size": 512}
# Each detector gets a cache of its own, or a long list of them would reach the limit on recompilations.
WHOLE_GRAPH: dict[str, Any] = {"fullgraph": True, "dynamic": False, "isolate_recompiles": True}


def simulate_seeds(scenario: Scenario, seeds: Seeds, catalogue: Catalogue | None = None) -> Packets:
    return packets_from(scenario, expand_seeds(scenario, seeds), catalogue)


def prepare(detector: Detector, collisions: Collisions) -> None:
    detector.prepare(collisions)


def score(detector: Detector, packets: Packets, first_only: bool, bias: Bias | None, noise_variance: Tensor) -> Tensor:
    """Errors, scores and lost blocks, as [3, iterations, packets]. A packet with a NaN LLR has NaN errors.

    Where the taps are estimated, a fourth row holds the energy of a scored user's error in them.
    """
    if bias is not None:
        packets, weights = bias.apply(packets, noise_variance)
    observation = (
        packets.as_told(noise_variance) if is_lone_user(detector) else packets.as_received(noise_variance, detector)
    )
    wrong = wrong_bits(detector, packets, observation, first_only)
    if bias is None:
        by_user = wrong.sum(3)
        errors = by_user.sum(2)
        rows = [errors, errors, by_user.sign().sum(2)]
        if isinstance(packets, PacketsWithPilots) and packets.source is not None:
            rows.append(energy(observation.collisions.taps - packets.source.taps)[:, : wrong.shape[2]].mean(1))
        return torch.stack(torch.broadcast_tensors(*rows))
    wrong = wrong.gather(2, bias.user[:, None, None].expand(len(wrong), -1, 1, wrong.shape[3]))[:, :, 0]
    return torch.stack([wrong.sum(2), (wrong * weights).sum(2), wrong.new_zeros(wrong.shape[:2])])


def wrong_bits(detector: Detector, packets: Packets, observation: Observation, first_only: bool) -> Tensor:
    """1 for each error, as [iterations, batch, scored users, bits]."""
    if first_only:
        llr, bits = first_user_llr(detector, observation), packets.message[:, :1]
    else:
        llr, bits = detect(detector, observation).llr_by_iteration, packets.message
    if len(llr) != detector.iterations:
        name = type(getattr(detector, "detector", detector)).__name__
        raise InputError(f"{name} returned {len(llr)} iterations; set its `iterations` attribute to that")
    # An LLR of 0 decides +1. The bits are random, so that is a fair coin toss, and counts stay whole numbers.
    # The last term is 0, or carries a NaN along.
    return (llr.sign().add(0.5).sign() - bits).abs() / 2 + llr.clamp(0, 0)


def compiled(function: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    # The C++ wrapper lets go of the interpreter lock, without which threads would run their blocks in turn.
    cpu_options = {
        "cpp_wrapper": True,
        "assert_indirect_indexing": False,
        "cpp.enable_floating_point_contract_flag": "fast",
    }
    options: dict[str, Any] = FUSION | (cpu_options | _whole_vector_moves() if device.type == "cpu" else {})
    # A graph serves one sweep, in which no module changes. Checking them all would slow each call.
    options["guard_filter_fn"] = torch.compiler.skip_guard_on_globals_unsafe
    return torch.compile(function, options=options, **WHOLE_GRAPH)


@functools.cache
def _whole_vector_moves() -> dict[str, str]:
    """With AVX2, torch loads integers through a copy. GCC makes it in halves unless told, and each load then stalls."""
    from torch._inductor import config

    flags = ["-mmove-max=256", "-mstore-max=256"]
    if torch.backends.cpu.get_cpu_capability() != "AVX2" or getattr(config.cpp, "march", "") is not None:
        return {}
    try:
        probe = [os.environ.get("CXX", "g++"), *flags, "-Werror", "-fsyntax-only", "-x", "c++", os.devnull]
        subprocess.run(probe, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return {}
    return {"cpp.march": " ".join(["native", *flags])}


def warn_of_failed_compilation(error: Exception) -> None:
    cause = str(getattr(error, "inner_exception", error)).strip().partition("\n")[0][:200]
    if " " in torch.__file__:
        cause += " (torch cannot link from a path with a space, so move the venv to one without)"
    warnings.warn(f"compile=true failed, so the sweep runs uncompiled, only slower: {cause}", stacklevel=2)


def prepare_lists(collisions: Collisions, first_only: bool) -> None:
    """Do the searches that no graph can, and keep the changing number of pairs from causing a recompilation."""
    if not isinstance(collisions.pairs, PairList):
        return
    per_pair = [values for values in collisions.memo.values() if isinstance(values, Tensor) and values.ndim == 1]
    for part in (collisions, collisions.on_first_user()) if first_only else (collisions,):
        pairs = cast(PairList, part.pairs)
        per_pair += [pairs.cell, pairs.own, pairs.other, part.gain, *([] if pairs.kept is None else [pairs.kept])]
    for values in per_pair:
        torch._dynamo.maybe_mark_dynamic(values, 0)
