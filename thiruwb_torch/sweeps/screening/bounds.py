"""Finding the symbols that user 0 could get wrong.

Whatever their priors, the colliders of a pulse can move its sample by no more than Σ|g|. A bit whose LLR keeps the
right sign even then is right in every iteration, and user 0's own samples are enough to show it. Where symbols do not
touch each other, only the doubtful ones need the other users' samples, and a detector.
"""

import functools
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from thiruwb_torch._support import devices
from thiruwb_torch._support.snr import noise_variance_at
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
from thiruwb_torch.evaluation.sweep import Sweep, default_block_packets
from thiruwb_torch.frontend.collisions import Collisions, collisions_among
from thiruwb_torch.frontend.grid import pair_grid
from thiruwb_torch.frontend.observation import sample_variance
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.frontend.tables import Tables
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.simulation.draw import Draw, Seeds, expand_seeds
from thiruwb_torch.simulation.packets import Packets, sampled
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario

# A subclass could decide in any way, so only these very classes count.
_BOUNDED = (MrcRake, TurboDetector, SymbolDetector, Schedule, SoftCancellation, Exact, GaussianApproximation, Hybrid)
# If more symbols than this are doubtful at that SNR, picking them out costs about what it saves.
_MOST_DOUBT, _TRIAL_SNR_DB = 0.25, 10
# Far above rounding, which would otherwise get a second say on a tie, and in its favour.
_SLACK = 2**-14


class WorstCase(NamedTuple):
    """A pulse's LLR times its true bit is at least (signal + σ·noise) / (σ² + power), for one of the powers.

    They are [frames, batch * symbols], and leave out a positive factor that is the same for all frames.
    """

    signal: Tensor
    noise: Tensor
    powers: list[Tensor | float]


def can_screen(sweep: Sweep, detector: Detector) -> bool:
    scenario = sweep.scenario
    stand_alone = Plan(scenario).has_static_shapes and Plan(scenario).noise_is_per_pulse and not Plan(scenario).is_decoded
    counts_one_user = scenario.score == "first" and sweep.estimator == "counting"
    # A GPU would save bytes, but launch more kernels and wait for the host.
    is_host = devices.on_the_host(torch.empty(0, device=sweep.device)) is not None
    return is_host and stand_alone and counts_one_user and all(map(_is_bounded, detector.modules()))


def _is_bounded(module: nn.Module) -> bool:
    own = vars(module)
    is_patched = is_hooked(module) or any(map(callable, own.values()))
    # Learned values move the bounds, a tolerance ties symbols together, and a budget can cut vectors short.
    is_plain = not list(module.parameters()) and own.get("tolerance") is None and own.get("_memory_mb") is None
    return type(module) in _BOUNDED and is_plain and not is_patched


def pays(scenario: Scenario, seeds: Seeds) -> bool:
    """Judge it for SIC at one SNR, so that the answer does not depend on which points are listed."""
    first = first_user(scenario, seeds.packets(slice(default_block_packets(scenario, seeds.keys.device))))[1]
    worst = worst_case(TurboDetector(SoftCancellation()), first)
    margin = least_margin(worst, first.signal.new_full((1,), noise_variance_at(_TRIAL_SNR_DB)))
    return bool((margin <= 0).float().mean() <= _MOST_DOUBT)


def first_user(scenario: Scenario, seeds: Seeds) -> tuple[Draw, Packets]:
    """Return all the random numbers, and the samples of user 0."""
    draw = expand_seeds(scenario, seeds)
    fingers = select_fingers(scenario.rake, draw.known_taps)
    pairs = pair_grid(draw.pulses, fingers.shape[2], draw.taps.shape[2], observed_users=1)
    tables = Tables(fingers, draw.known_taps, pairs.lags, False, fingers is draw.known_taps)
    # Every batch of doubtful symbols needs this one too.
    tables.noise()
    return draw, sampled(draw, collisions_among(pairs, draw.pulses, tables))


def worst_case(detector: Detector, first: Packets) -> WorstCase:
    gain, added = _uncertainties(getattr(detector, "pulse_detector", None), first.collisions)
    towards = first.amplitude * per_bit(first.bits[:, :1]).contiguous()
    signal = towards * first.signal
    signal = torch.sub(signal, signal.abs(), alpha=_SLACK)
    if gain is not None:
        reach = first.collisions.pairs.total(gain.abs())
        signal = torch.addcmul(signal, first.amplitude.abs(), reach, value=-1 - _SLACK)
    energy = sample_variance(first.collisions, signal.new_ones(1))
    powers = [0.0 if power is None else _by_frame(power / energy) for power in added]
    return WorstCase(_by_frame(signal), _by_frame(towards * first.noise), powers)


def _by_frame(values: Tensor) -> Tensor:
    return values.contiguous().view(values.shape[1], -1)


def _uncertainties(pulse_detector: Any, collisions: Collisions) -> tuple[Tensor | None, list[Tensor | None]]:
    """The gains whose signs a detector weighs, and the least and the most power that it adds to the noise."""
    if isinstance(pulse_detector, SoftCancellation):
        return collisions.gain, [None, pulse_detector._power(collisions)]
    if isinstance(pulse_detector, Exact):
        return collisions.gain, [None]
    if isinstance(pulse_detector, Enumerating):
        # A ratio of two sums over the hypotheses lies between the least and the greatest ratio of their terms.
        strong, weak_power = cast(tuple[Collisions, Tensor], pulse_detector.split(collisions))
        return (
            (collisions.gain, [None, weak_power]) if isinstance(pulse_detector, Hybrid) else (strong.gain, [weak_power])
        )
    return None, [None]


def least_margin(worst: WorstCase, noise_variance: Tensor) -> Tensor:
    """For each symbol. Where it is positive, the bit is right."""
    margin = torch.addcmul(worst.signal, noise_variance.sqrt(), worst.noise)
    least = functools.reduce(torch.minimum, [margin / (noise_variance + power) for power in worst.powers])
    return functools.reduce(torch.add, least.unbind())
