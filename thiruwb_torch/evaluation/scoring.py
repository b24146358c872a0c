"""The steps of a block: simulate it, prepare a detector, and score that at an SNR.

Each step compiles into one graph. Errors are counted in `wrong_bits`.
"""

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.deferred import changed
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detector, detect, first_user_llr
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.draw import Seeds, expand_seeds
from thiruwb_torch.simulation.importance.sampler import Bias
from thiruwb_torch.simulation.packets import Packets, packets_from
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.reference import Reference, told_observation


def simulate_seeds(plan: Plan, seeds: Seeds) -> Packets:
    """Return the packets that follow from these seeds."""
    return packets_from(plan, expand_seeds(plan, seeds))


def score(
    detector: Detector,
    needs: Needs,
    packets: Packets,
    noise_variance: Tensor,
    first_only: bool,
) -> Tensor:
    """Run a detector at one SNR, and count its errors as [rows, iterations, packets].

    The rows are:

    0. The bit errors. They are NaN in a packet with a NaN LLR.
    1. The weighted bit errors, from which the BER is estimated. Here each weighs 1.
    2. The block errors: how many scored users have an error in the packet.
    3. Only where the taps are estimated: the energy of a scored user's error in them.

    A row for each of the detector's `share_names` comes after those.
    """
    observation = observation_for(detector, needs, packets, noise_variance)
    return count_errors(detector, observation, packets, first_only)


def count_errors(
    detector: Detector, observation: Observation, packets: Packets, first_only: bool
) -> Tensor:
    """Return the rows of `score`, given the detector's observation of the packets."""
    llr, shares = scored_llr(detector, observation, first_only)
    wrong = wrong_bits(llr, packets)
    errors_by_user = wrong.sum(3)
    errors = errors_by_user.sum(2)
    block_errors = errors_by_user.sign().sum(2)
    rows = [errors, errors, block_errors]
    if packets.are_estimated:
        scored_users = wrong.shape[2]
        tap_errors = energy(observation.collisions.taps - packets.taps)
        rows.append(tap_errors[:, :scored_users].mean(1))
    return torch.stack(torch.broadcast_tensors(*rows, *shares))


def weighted_score(
    detector: Detector,
    needs: Needs,
    packets: Packets,
    noise_variance: Tensor,
    first_only: bool,
    bias: Bias,
) -> Tensor:
    """Return the rows of `score` for importance-sampled packets.

    One user is scored in each packet. Bits have weights but blocks have none, so the
    block errors are 0. The shares are those of the tilted packets.
    """
    packets, weights = bias.apply(packets, noise_variance)
    observation = observation_for(detector, needs, packets, noise_variance)
    llr, shares = scored_llr(detector, observation, first_only)
    wrong = wrong_bits(llr, packets)

    iterations, batch, _, bits = wrong.shape
    scored_user = bias.user[:, None, None].expand(iterations, -1, 1, bits)
    wrong = wrong.gather(2, scored_user)[:, :, 0]
    errors = wrong.sum(2)
    weighted_errors = (wrong * weights).sum(2)
    block_errors = wrong.new_zeros((iterations, batch))
    rows = [errors, weighted_errors, block_errors]
    return torch.stack(torch.broadcast_tensors(*rows, *shares))


def observation_for(
    receiver: Detector, needs: Needs, packets: Packets, noise_variance: Tensor
) -> Observation:
    """Return what a sweep hands to a receiver: what its needs ask for, and no more."""
    detector = receiver.get_submodule("detector") if receiver._decodes else receiver
    if needs.unimpaired:
        packets = changed(packets, _impaired=None)
    if isinstance(detector, Reference):
        return told_observation(detector, packets, noise_variance)
    if needs.true_taps:
        return packets.as_told(noise_variance)
    return packets.as_received(noise_variance, receiver)


def scored_llr(
    detector: Detector, observation: Observation, first_only: bool
) -> tuple[Tensor, list[Tensor]]:
    """Run a detector, and return its LLRs and its shares.

    The LLRs are [iterations, batch, scored users, bits]. The shares are each [batch],
    in the order of `share_names`.
    """
    shares = []
    # The shortcut for user 0 gives no shares.
    if first_only and not detector.share_names:
        llr = first_user_llr(detector, observation)
    else:
        users = 1 if first_only else None
        detection = detect(detector, observation, users=users)
        llr = detection.llr_by_iteration[:, :, :users]
        like = observation.chip_noise_variance
        shares = [detection.shares[name].to(like) for name in detector.share_names]
    if len(llr) != detector.iterations:
        name = type(getattr(detector, "detector", detector)).__name__
        raise InputError(
            f"{name} returned {len(llr)} iterations; set its `iterations` attribute to "
            "that"
        )
    return llr, shares


def wrong_bits(llr: Tensor, packets: Packets) -> Tensor:
    """Return 1 for each wrong bit of the scored users, and 0 for each right one.

    The result has the shape of the LLRs, and is NaN where an LLR is.
    """
    scored_users = llr.shape[2]
    sent = packets.message[:, :scored_users]
    # An LLR of 0 decides +1. The bits are random, so that is a fair coin toss, and
    # counts stay whole numbers.
    decided = llr.sign().add(0.5).sign()
    wrong = (decided - sent).abs() / 2
    nan_or_zero = llr.clamp(0, 0)
    return wrong + nan_or_zero


def collisions_seen(collisions: Collisions, first_only: bool) -> tuple[Collisions, ...]:
    """Return all the collisions that a detector may be given.

    Finding user 0's in a list of pairs is a search, which a compiled step cannot do.
    """
    if first_only:
        return collisions, collisions.of_first_user()
    return (collisions,)


def prepare(detector: Detector, seen: tuple[Collisions, ...]) -> None:
    """Let a detector work out what it needs of the collisions, once for all SNRs."""
    for collisions in seen:
        detector.prepare(collisions)


def allow_any_length(seen: tuple[Collisions, ...]) -> None:
    """Keep the changing number of pairs in a list from causing a recompilation."""
    for collisions in seen:
        gain = collisions.gain
        cached = list(collisions._cache.values())
        for values in tree_leaves([collisions.pairs, gain, cached]):
            if isinstance(values, Tensor) and values.shape == gain.shape:
                torch._dynamo.maybe_mark_dynamic(values, 0)
