"""What LLRs say of their bits: mutual information, calibration and EXIT charts.

A *margin* is an LLR times its true bit, so it is negative where the decision is wrong.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.detectors.base import Detector, error_share
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.iterative import Loop
from thiruwb_torch.frontend.observation import Observation

_MAGNITUDE_EDGES = np.concatenate([[0], np.geomspace(0.02, 200, 48)])
# Standard deviations of the Gaussian priors, whose information runs from 0 to 0.999.
_PRIOR_SPREADS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 3.6, 4.4, 5.5, 8)
# A decoder's curve is steepest where the information is near its rate.
_DECODER_SPREADS = (*np.arange(0, 4.01, 0.2).tolist(), 5, 6, 8)
_DECODER_BITS = 30_000


class _Histogram(NamedTuple):
    """Sums over each occupied bin of |LLR|."""

    bits: np.ndarray
    errors: np.ndarray
    predicted_errors: np.ndarray  # the sum of 1 / (1 + exp |LLR|)


def _histogram(margins: np.ndarray) -> _Histogram:
    margins = margins.ravel().astype(float)
    magnitudes = np.abs(margins)
    bins = np.searchsorted(_MAGNITUDE_EDGES, magnitudes)
    error_probabilities = np.exp(-np.logaddexp(0, magnitudes))

    bits = np.bincount(bins).astype(float)
    errors = np.bincount(bins, error_share(margins))
    predicted_errors = np.bincount(bins, error_probabilities)
    is_occupied = bits > 0
    return _Histogram(
        bits[is_occupied], errors[is_occupied], predicted_errors[is_occupied]
    )


def mutual_information(margins: np.ndarray) -> float:
    """Return the mutual information between a bit and its LLR, in bits.

    Each bin of |LLR| is taken as a binary symmetric channel with the error rate that
    was seen in it, so the LLRs need not be calibrated.
    """
    from scipy import special

    histogram = _histogram(margins)
    error_rates = histogram.errors / histogram.bits
    entropies = special.entr(error_rates) + special.entr(1 - error_rates)
    return float(1 - np.average(entropies, weights=histogram.bits) / math.log(2))


def calibration(
    margins: np.ndarray, least_errors: int = 5
) -> tuple[np.ndarray, np.ndarray]:
    """Return a reliability diagram: the predicted error rates, and the observed ones.

    It has a point for each bin of |LLR| with at least `least_errors` errors.
    """
    histogram = _histogram(margins)
    predicted = histogram.predicted_errors / histogram.bits
    observed = histogram.errors / histogram.bits
    has_enough = histogram.errors >= least_errors
    return predicted[has_enough], observed[has_enough]


def transfer_curves(
    detector: Detector,
    receiver: Detector,
    bits: Tensor,
    observation: Observation,
    generator: torch.Generator,
) -> np.ndarray | None:
    """Return the EXIT curves of the pulse detector and of the symbol detector.

    They are [2, points, 2], and a point is the information in λ₂ and that in λ₁. Each
    is measured on Gaussian priors. A detector without `pulse_llr` has none.

    `receiver` is the detector with any decoder, and `bits` broadcasts to the pulses.
    """
    noise = sampling.normal(generator, *observation.shape)
    code = None
    if isinstance(receiver, CodedDetector) and receiver.in_loop:
        code = receiver.code
    loop = Loop([], code=code)

    pulse_curve = []
    symbol_curve = []
    for spread in _PRIOR_SPREADS:
        prior = _gaussian_llr(bits, spread, noise)
        pulse_extrinsic = detector.pulse_llr(observation, prior)
        if pulse_extrinsic is None:
            return None
        symbol_extrinsic = loop.decide(prior).llr - prior
        given = _information(prior, bits)
        pulse_curve.append((given, _information(pulse_extrinsic, bits)))
        # In an EXIT chart the second curve has its axes swapped.
        symbol_curve.append((_information(symbol_extrinsic, bits), given))
    return np.array([pulse_curve, symbol_curve])


def decoder_curve(fec: Fec, generator: torch.Generator) -> np.ndarray:
    """Return a decoder's EXIT curve, as (a priori, extrinsic) information."""
    word_count = math.ceil(_DECODER_BITS / fec.length)
    messages = sampling.signs(generator, word_count, 1, fec.message_bits).float()
    words = fec.encode(messages)
    noise = sampling.normal(generator, *words.shape)
    points = []
    for spread in _DECODER_SPREADS:
        prior = _gaussian_llr(words, spread, noise)
        extrinsic = fec(prior)[1]
        points.append((_information(prior, words), _information(extrinsic, words)))
    return np.array(points)


def trajectory(pulse_llr: np.ndarray, feedback: np.ndarray) -> np.ndarray:
    """Return the staircase that the iterations take through the EXIT chart.

    The arguments are the margins of λ₁ and λ₂, as [iterations, pulses].
    """
    steps = []
    in_feedback = 0.0
    for pulse_margins, feedback_margins in zip(pulse_llr, feedback, strict=True):
        in_pulse_llr = mutual_information(pulse_margins)
        steps.append((in_feedback, in_pulse_llr))
        in_feedback = mutual_information(feedback_margins)
        steps.append((in_feedback, in_pulse_llr))
    return np.array(steps)


def _gaussian_llr(bits: Tensor, spread: float, noise: Tensor) -> Tensor:
    """Return consistent Gaussian LLRs of some bits: the mean is half the variance."""
    return spread**2 / 2 * bits + spread * noise


def _information(llr: Tensor, bits: Tensor) -> float:
    return mutual_information((llr * bits).cpu().numpy())
