"""The steps of a block, each of which compiles into one graph: simulate, prepare a detector, and score it at an SNR."""

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detector, detect, first_user_llr
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.draw import Seeds, expand_seeds
from thiruwb_torch.simulation.importance.sampler import Bias
from thiruwb_torch.simulation.packets import Packets, packets_from
from thiruwb_torch.simulation.reference import observation_for
from thiruwb_torch.simulation.scenario import Scenario


def simulate_seeds(scenario: Scenario, seeds: Seeds) -> Packets:
    return packets_from(scenario, expand_seeds(scenario, seeds))


def parts_of(collisions: Collisions, first_only: bool) -> tuple[Collisions, ...]:
    """Return the collisions that a detector may be given. A list is searched for user 0's, which no graph can do."""
    return (collisions, collisions.of_first_user()) if first_only else (collisions,)


def prepare(detector: Detector, parts: tuple[Collisions, ...]) -> None:
    for part in parts:
        detector.prepare(part)


def allow_any_length(parts: tuple[Collisions, ...]) -> None:
    """Keep the changing number of pairs in a list from causing a recompilation."""
    for part in parts:
        for values in tree_leaves([part.pairs, part.gain, list(part._cache.values())]):
            if isinstance(values, Tensor) and values.shape == part.gain.shape:
                torch._dynamo.maybe_mark_dynamic(values, 0)


def score(
    detector: Detector, packets: Packets, first_only: bool, needs: Needs, bias: Bias | None, noise_variance: Tensor
) -> Tensor:
    """Errors, scores and lost blocks, as [3, iterations, packets]. A packet with a NaN LLR has NaN errors.

    Where the taps are estimated, a fourth row holds the energy of a scored user's error in them.
    """
    if bias is not None:
        packets, weights = bias.apply(packets, noise_variance)
    observation = observation_for(detector, needs, packets, noise_variance)
    wrong = wrong_bits(detector, packets, observation, first_only)
    if bias is None:
        by_user = wrong.sum(3)
        errors = by_user.sum(2)
        rows = [errors, errors, by_user.sign().sum(2)]
        if packets.are_estimated:
            rows.append(energy(observation.collisions.taps - packets.taps)[:, : wrong.shape[2]].mean(1))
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
