"""Detecting only the symbols that user 0 could get wrong.

Whatever their priors, the colliders of a pulse can move its sample by no more than Σ|g|. A bit whose LLR keeps the
right sign even then is right in every iteration, and user 0's own samples are enough to show it. Where symbols do not
touch each other, only the doubtful ones need the other users' samples, and a detector.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from thiruwb_torch import devices
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.enumeration import Enumerating
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.mrc import MrcRake
from thiruwb_torch.detectors.schedule import Schedule
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.symbol import SymbolDetector
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.sweep import Point, Sweep, default_block_packets
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.rake.catalogue import Catalogue
from thiruwb_torch.rake.collisions import Collisions, collisions_among, table_memo, tables_of
from thiruwb_torch.rake.grid import pair_grid
from thiruwb_torch.rake.indexing import LANES, padded
from thiruwb_torch.rake.observation import sample_variance
from thiruwb_torch.rake.rake import select_fingers
from thiruwb_torch.simulation.draw import Draw, Seeds, grow
from thiruwb_torch.simulation.packets import Packets, sampled
from thiruwb_torch.simulation.scenario import Scenario, has_static_shapes, is_decoded, noise_is_per_pulse
from thiruwb_torch.snr import noise_variance_at

# A subclass could decide in any way, so only these very classes count.
_BOUNDED = (MrcRake, TurboDetector, SymbolDetector, Schedule, SoftCancellation, Exact, GaussianApproximation, Hybrid)
# Doubtful symbols are detected in lots of this share of a block. Compiled code pads each lot to that one shape.
_LOT, _COMPILED_LOT = 2 / 5, 1 / 8
# If more symbols than this are doubtful at that SNR, picking them out costs about what it saves.
_MOST_DOUBT, _TRIAL_SNR_DB = 0.25, 10
# Far above rounding, which would otherwise get a second say on a tie, and in its favour.
_SLACK = 2**-14
# Gives a step compiled or as it is, from whether its shapes are static and the label of its detector.
Steps = Callable[..., Callable[..., Any]]


class WorstCase(NamedTuple):
    """A pulse's LLR times its true bit is at least (signal + σ·noise) / (σ² + power), for one of the powers.

    They are [frames, batch * symbols], and leave out a positive factor that is the same for all frames.
    """

    signal: Tensor
    noise: Tensor
    powers: list[Tensor | float]


def can_screen(sweep: Sweep, detector: Detector) -> bool:
    scenario = sweep.scenario
    stand_alone = has_static_shapes(scenario) and noise_is_per_pulse(scenario) and not is_decoded(scenario)
    counts_one_user = scenario.score == "first" and sweep.estimator == "counting"
    # A GPU would save bytes, but launch more kernels and wait for the host.
    is_host = devices.on_the_host(torch.empty(0, device=sweep.device)) is not None
    return is_host and stand_alone and counts_one_user and all(map(_is_bounded, detector.modules()))


def _is_bounded(module: nn.Module) -> bool:
    own, every = vars(module), nn.modules.module
    is_hooked = module._forward_hooks or module._forward_pre_hooks
    all_are_hooked = every._global_forward_hooks or every._global_forward_pre_hooks
    is_patched = is_hooked or all_are_hooked or any(map(callable, own.values()))
    # Learned values move the bounds, a tolerance ties symbols together, and a budget can cut vectors short.
    is_plain = not list(module.parameters()) and own.get("tolerance") is None and own.get("_memory_mb") is None
    return type(module) in _BOUNDED and is_plain and not is_patched


def pays(scenario: Scenario, seeds: Seeds, catalogue: Catalogue | None) -> bool:
    """Judged for SIC at one SNR, so that it does not depend on which points are listed."""
    trial = seeds.packets(slice(default_block_packets(scenario, seeds.keys.device)))
    first = first_user(scenario, trial, catalogue)[1]
    worst = worst_case(TurboDetector(SoftCancellation()), first)
    margin = least_margin(worst, first.signal.new_full((1,), noise_variance_at(_TRIAL_SNR_DB)))
    return bool((margin <= 0).float().mean() <= _MOST_DOUBT)


def first_user(scenario: Scenario, seeds: Seeds, catalogue: Catalogue | None) -> tuple[Draw, Packets]:
    """All the random numbers, and the samples of user 0."""
    draw = grow(scenario, seeds)
    fingers = select_fingers(scenario.rake, draw.known_taps)
    pairs = pair_grid(draw.pulses, fingers.shape[2], draw.taps.shape[2], heard=1)
    memo = table_memo(draw.known_taps, catalogue, keep=True)
    return draw, sampled(draw, collisions_among(pairs, draw.pulses, fingers, draw.known_taps, memo))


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
        return collisions.gain, [None, collisions.total_power(pulse_detector.true_variance)]
    if isinstance(pulse_detector, Hybrid):
        return collisions.gain, [None, pulse_detector.split(collisions).weak_power]
    if isinstance(pulse_detector, Enumerating):
        # A ratio of two sums over the hypotheses lies between the least and the greatest ratio of their terms.
        split = pulse_detector.split(collisions)
        return split.gain, [split.weak_power]
    return None, [None]


def least_margin(worst: WorstCase, noise_variance: Tensor) -> Tensor:
    """For each symbol. Where it is positive, the bit is right."""
    margin = torch.addcmul(worst.signal, noise_variance.sqrt(), worst.noise)
    least = functools.reduce(torch.minimum, [margin / (noise_variance + power) for power in worst.powers])
    return functools.reduce(torch.add, least.unbind())


def everyone(draw: Draw, first: Collisions, places: Tensor) -> Packets:
    """All users' samples of some symbols, as one packet."""
    draw = draw.picked(places)
    pairs = pair_grid(draw.pulses, first.fingers.shape[2], first.taps.shape[2])
    return sampled(draw, collisions_among(pairs, draw.pulses, first.fingers, first.taps, tables_of(first)))


def wrong_bits(detector: Detector, packets: Packets, noise_variance: Tensor) -> Tensor:
    return scoring.wrong_bits(detector, packets, packets.as_told(noise_variance), True)[:, 0, 0]


def scores(
    sweep: Sweep,
    seeds: Seeds,
    catalogue: Catalogue | None,
    points: Sequence[Point],
    step: Steps,
    compiled: bool,
    cancelled: threading.Event,
) -> list[Tensor]:
    """For each point, what `scoring.score` gives. They are incomplete once the run is cancelled."""
    detectors = {label: sweep.detectors[label] for label, _ in points}
    draw, first = step(first_user, True)(sweep.scenario, seeds, catalogue)
    variances = {snr_db: first.signal.new_full((1,), noise_variance_at(snr_db)) for _, snr_db in points}
    # With memos of its own, a detector's graphs stay valid as the other detectors finish.
    own = {label: _with_tables(first, first) for label in detectors}
    worst = {label: step(worst_case, True, label)(detector, own[label]) for label, detector in detectors.items()}
    margins = (step(least_margin, True, label)(worst[label], variances[snr_db]) for label, snr_db in points)
    # A NaN is doubtful too.
    doubtful = ~np.stack([margin.numpy() > 0 for margin in margins])
    batch, _, symbols = first.bits.shape
    errors = [np.zeros((detectors[label].iterations, batch), np.float32) for label, _ in points]
    size = LANES * math.ceil(batch * symbols * (_COMPILED_LOT if compiled else _LOT) / LANES)
    for places in _lots(doubtful, [snr_db for _, snr_db in points], size):
        # In whole vectors a symbol rounds alike wherever it stands, so no point's counts depend on another's doubts.
        lot = padded(torch.from_numpy(places), size if compiled else LANES)
        picked, packet, ready = step(everyone, True)(draw, first.collisions, lot), places // symbols, {}
        for (label, snr_db), counts, total in zip(points, doubtful.take(places, 1), errors, strict=True):
            if cancelled.is_set() or not counts.any():
                continue
            is_static = compiled and detectors[label].is_static(picked.collisions)
            if label not in ready:
                ready[label] = _with_tables(picked, own[label])
                step(scoring.prepare, is_static, label)(detectors[label], ready[label].collisions)
            wrong = step(wrong_bits, is_static, label)(detectors[label], ready[label], variances[snr_db]).numpy()
            for row, found in zip(total, np.where(counts, wrong[:, : len(places)], 0), strict=True):
                row += np.bincount(packet, found, batch)
    return [torch.from_numpy(np.stack([total, total, np.sign(total)])) for total in errors]


def _with_tables(packets: Packets, maker: Packets) -> Packets:
    memo = packets.collisions.memo | tables_of(maker.collisions)
    return replace(packets, collisions=replace(packets.collisions, memo=memo))


def _lots(doubtful: np.ndarray, snr_db: Sequence[float], size: int) -> list[np.ndarray]:
    """The places of the doubtful symbols. Those of the highest SNR come first, so its points need few of the lots."""
    left, found = np.ones(doubtful.shape[1], bool), []
    for point in np.argsort(snr_db)[::-1]:
        found.append(np.flatnonzero(doubtful[point] & left))
        left[found[-1]] = False
    places = np.concatenate(found)
    return [places[start : start + size].copy() for start in range(0, len(places), size)]
