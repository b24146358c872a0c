"""Finding the symbols that user 0 could get wrong.

Whatever their priors, the colliders of a pulse can move its sample by no more than
Σ|g|, the sum of their gains. A bit whose LLR keeps the right sign even then is right in
every iteration, and user 0's own samples are enough to show it. Where symbols do not
touch each other, only the doubtful ones need the other users' samples, and a detector.
"""

import functools
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from thiruwb_torch._support import devices
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.channels.layout import CHIP_RATE
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.exact import Enumerating, Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.mrc import MrcRake
from thiruwb_torch.detectors.schedule import Schedule
from thiruwb_torch.detectors.shortcuts import is_hooked
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.symbol import SymbolDetector
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.evaluation.block_sizes import default_block_packets
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.frontend.collisions import Collisions, collisions_among
from thiruwb_torch.frontend.grid import pair_grid
from thiruwb_torch.frontend.observation import sample_variance
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.frontend.tables import Tables
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.simulation.draw import Draw, Seeds, expand_seeds
from thiruwb_torch.simulation.packets import Packets, sampled
from thiruwb_torch.simulation.plan import Plan

# The modules for which the bound holds. A subclass could decide in any way, so only
# these very classes count.
_BOUNDED = (
    MrcRake,
    TurboDetector,
    SymbolDetector,
    Schedule,
    SoftCancellation,
    Exact,
    GaussianApproximation,
    Hybrid,
)
# If a larger share of the symbols is doubtful at the trial SNR, picking them out costs
# about what it saves.
_MOST_DOUBTFUL_SHARE = 0.25
_TRIAL_SNR_DB = 10
# The bound is lowered by this share. That is far above rounding, which could otherwise
# pass a tie as right without asking the detector.
_SLACK = 2**-14


class WorstCase(NamedTuple):
    """The terms of a lower bound on each of user 0's pulse LLRs, times its true bit.

    The bound is (signal + σ·noise) / (σ² + power), for whichever power makes it least.
    The terms are [frames, batch * symbols], and leave out a positive factor that is the
    same for all frames.
    """

    signal: Tensor
    noise: Tensor
    powers: list[Tensor | float]


class _Treatment(NamedTuple):
    """How a pulse detector treats the interference on a pulse."""

    # The gains of the colliders whose signs it weighs, or None if there are none.
    weighed_gain: Tensor | None
    # The least and the most power that it adds to the noise. None stands for 0.
    added_powers: list[Tensor | None]


def can_screen(sweep: Sweep, detector: Detector) -> bool:
    """Return whether the bound holds for a detector, on a device that gains by it."""
    plan = sweep.plan
    symbols_stand_alone = (
        plan.has_static_shapes and plan.noise_is_per_pulse and not plan.is_decoded
    )
    counts_one_user = sweep.scores_first_user_only and sweep.estimator == "counting"
    # A GPU would save bytes, but launch more kernels and wait for the host.
    is_host = devices.on_the_host(torch.empty(0, device=sweep.device)) is not None
    is_bounded = all(map(_is_bounded, detector.modules()))
    is_at_chip_rate = plan.sampling == CHIP_RATE
    bound_holds = symbols_stand_alone and is_at_chip_rate and is_bounded
    return bound_holds and counts_one_user and is_host


def _is_bounded(module: nn.Module) -> bool:
    if type(module) not in _BOUNDED:
        return False
    attributes = vars(module)
    is_patched = is_hooked(module) or any(map(callable, attributes.values()))
    # Learned values move the bounds.
    is_learned = bool(list(module.parameters()))
    # A tolerance ties symbols together.
    has_tolerance = attributes.get("tolerance") is not None
    # A memory budget can cut vectors short, so that symbols round by their place.
    has_budget = attributes.get("_memory_mb") is not None
    return not (is_patched or is_learned or has_tolerance or has_budget)


def pays(sweep: Sweep, seeds: Seeds) -> bool:
    """Return whether few enough symbols of some trial packets are doubtful.

    It is judged for SIC at one SNR, so that it does not depend on the listed points.
    """
    trial_seeds = seeds.packets(slice(default_block_packets(sweep.plan, sweep.device)))
    _, first_user = simulate_first_user(sweep.plan, trial_seeds)
    worst = worst_case(TurboDetector(SoftCancellation()), first_user)
    variance = first_user.taps.real.new_full((1,), noise_variance_at(_TRIAL_SNR_DB))
    is_doubtful = least_margin(worst, variance) <= 0
    return bool(is_doubtful.float().mean() <= _MOST_DOUBTFUL_SHARE)


def simulate_first_user(plan: Plan, seeds: Seeds) -> tuple[Draw, Packets]:
    """Return all users' random numbers, and packets with only user 0's samples."""
    draw = expand_seeds(plan, seeds)
    taps = draw.known_taps
    fingers = select_fingers(plan.scenario.rake, taps)
    pairs = pair_grid(draw.pulses, fingers.shape[2], taps.shape[2], observed_users=1)
    tables = Tables(fingers, taps, pairs.lags, False, fingers is taps)
    # Cache the table of the noise, which every batch of doubtful symbols needs too.
    tables.noise()
    return draw, sampled(draw, collisions_among(pairs, draw.pulses, tables))


def worst_case(detector: Detector, first_user: Packets) -> WorstCase:
    """Return the parts of a detector's bound that do not depend on the SNR."""
    collisions = first_user.collisions
    amplitude = first_user.amplitude
    treatment = _treatment(getattr(detector, "pulse_detector", None), collisions)

    # Times this, a sample is positive if it speaks for the bit that was sent.
    towards_truth = amplitude * per_bit(first_user.bits[:, :1]).contiguous()
    signal = towards_truth * first_user.signal
    signal = torch.sub(signal, signal.abs(), alpha=_SLACK)
    if treatment.weighed_gain is not None:
        largest_shift = collisions.pairs.total(treatment.weighed_gain.abs())
        signal = torch.addcmul(
            signal, amplitude.abs(), largest_shift, value=-1 - _SLACK
        )

    energy = sample_variance(collisions, signal.new_ones(1))
    powers: list[Tensor | float] = [
        0.0 if power is None else _by_frame(power / energy)
        for power in treatment.added_powers
    ]
    noise = towards_truth * first_user.noise
    return WorstCase(_by_frame(signal), _by_frame(noise), powers)


def least_margin(worst: WorstCase, noise_variance: Tensor) -> Tensor:
    """Return the bound on each symbol's LLR times its bit. If positive, it is right."""
    sample = torch.addcmul(worst.signal, noise_variance.sqrt(), worst.noise)
    for_each_power = [sample / (noise_variance + power) for power in worst.powers]
    for_each_frame = functools.reduce(torch.minimum, for_each_power)
    return functools.reduce(torch.add, for_each_frame.unbind())


def _treatment(pulse_detector: nn.Module | None, collisions: Collisions) -> _Treatment:
    if isinstance(pulse_detector, SoftCancellation):
        return _Treatment(collisions.gain, [None, pulse_detector._power(collisions)])
    if isinstance(pulse_detector, Exact):
        return _Treatment(collisions.gain, [None])
    if isinstance(pulse_detector, Enumerating):
        # A ratio of two sums over the hypotheses lies between the least and the
        # greatest ratio of their terms.
        split = pulse_detector.split(collisions)
        strong, weak_power = cast(tuple[Collisions, Tensor], split)
        if isinstance(pulse_detector, Hybrid):
            return _Treatment(collisions.gain, [None, weak_power])
        return _Treatment(strong.gain, [weak_power])
    # The Rake ignores the interference.
    return _Treatment(None, [None])


def _by_frame(values: Tensor) -> Tensor:
    """Reshape user 0's [1, frames, batch, symbols] to [frames, batch * symbols]."""
    frames = values.shape[1]
    return values.contiguous().view(frames, -1)
