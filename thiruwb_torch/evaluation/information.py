"""What LLRs say of their bits: mutual information, calibration, and the curves of an EXIT chart."""

import math

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.detectors.base import Detector, error_share
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.iterative import Loop
from thiruwb_torch.frontend.observation import Observation

_SIZE_EDGES = np.concatenate([[0], np.geomspace(0.02, 200, 48)])
# Standard deviations of the Gaussian priors, whose information runs from 0 to over 0.999.
_PRIOR_SPREADS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 3.6, 4.4, 5.5, 8)
# A decoder's curve is steepest where the information is near its rate.
_DECODER_SPREADS = (*np.arange(0, 4.01, 0.2).tolist(), 5, 6, 8)
_DECODER_BITS = 30_000


def mutual_information(margins: np.ndarray) -> float:
    """Between a bit and its LLR, from the error rate at each |LLR|. It does not assume that the LLRs are calibrated."""
    from scipy import special

    count, wrong, _ = _by_size(margins)
    rate = wrong / count
    return float(1 - np.average(special.entr(rate) + special.entr(1 - rate), weights=count) / math.log(2))


def calibration(margins: np.ndarray, least_errors: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """For bins of |LLR| with enough errors: the error rate that the LLRs claim, and the one observed."""
    count, wrong, claimed = _by_size(margins)
    return (claimed / count)[wrong >= least_errors], (wrong / count)[wrong >= least_errors]


def _by_size(margins: np.ndarray) -> list[np.ndarray]:
    """For each occupied bin of |LLR|: its count, its errors, and the errors that its LLRs predict."""
    margins = margins.ravel().astype(float)
    bins = np.searchsorted(_SIZE_EDGES, np.abs(margins))
    weights = (np.ones_like(margins), error_share(margins), np.exp(-np.logaddexp(0, np.abs(margins))))
    sums = [np.bincount(bins, values) for values in weights]
    return [values[sums[0] > 0] for values in sums]


def transfer_curves(
    detector: Detector, receiver: Detector, bits: Tensor, observation: Observation, generator: torch.Generator
) -> list[np.ndarray]:
    """Return both detectors' answers to calibrated Gaussian LLRs, as [2, points, 2], if the detector gives its own."""
    noise = sampling.normal(generator, *observation.samples.shape)

    def information(llr: Tensor) -> float:
        return mutual_information((llr * bits).cpu().numpy())

    loop = Loop([], code=receiver.code if isinstance(receiver, CodedDetector) and receiver.in_loop else None)
    curves = []
    for spread in _PRIOR_SPREADS:
        prior = spread**2 / 2 * bits + spread * noise
        if (from_pulses := detector.pulse_llr(observation, prior)) is None:
            return []
        given, from_symbols = information(prior), loop.decide(prior).llr - prior
        curves.append([(given, information(from_pulses)), (information(from_symbols), given)])
    return [np.array(curves).transpose(1, 0, 2)]


def decoder_curve(fec: Fec, generator: torch.Generator) -> np.ndarray:
    words = fec.encode(sampling.signs(generator, -(-_DECODER_BITS // fec.length), 1, fec.message_bits).float())
    noise, points = sampling.normal(generator, *words.shape), []
    for spread in _DECODER_SPREADS:
        given = spread**2 / 2 * words + spread * noise
        points.append([mutual_information((llr * words).cpu().numpy()) for llr in (given, fec(given)[1])])
    return np.array(points)


def trajectory(pulse_llr: np.ndarray, feedback: np.ndarray) -> np.ndarray:
    """Return the steps that the iterations take through the EXIT chart, from their messages times the true bits."""
    steps, information_in = [], 0.0
    for from_pulses, from_symbols in zip(pulse_llr, feedback, strict=True):
        information_out = mutual_information(from_pulses)
        steps.append((information_in, information_out))
        information_in = mutual_information(from_symbols)
        steps.append((information_in, information_out))
    return np.array(steps)
