"""Finding a hidden user's pulses in a residual, as one response that keeps repeating.

The method is expectation maximisation. Given a response, each chip gets the chance that
a pulse of either sign starts on it. Given those chances, the response is the weighted
mean of the chips that follow. Nothing is known of the sender's frames, codes or bits.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from thiruwb_torch._kernels import repeatable
from thiruwb_torch.detectors.cleaners.base import fast_length, local_mean

# The first guess of the response is the strongest stretch of this many chips,
_CORE = 11
# with this many zeros before it.
_LEAD = 4
# Pulses that start within this many chips of each other are rival explanations, of
# which at most one is true.
_RIVALS = 16
# The chance that a pulse starts on a chip: its first value, and its limits.
_FIRST_RATE = 0.02
_LEAST_RATE = 1e-3
_MOST_RATE = 0.03


class Repeats(NamedTuple):
    """The pulses that were found in a residual.

    Attributes:
        mean: The posterior mean of what they put on the chips, [batch, chips, parts].
        variance: Its posterior variance, in the same shape.
        snr: A pulse's energy over the noise, [batch].
        rate: The pulses for each chip, [batch].
    """

    mean: Tensor
    variance: Tensor
    snr: Tensor
    rate: Tensor


def find_repeats(
    residual: Tensor, variance: Tensor, taps: int, outliers: Tensor
) -> Repeats:
    """Return the pulses of the one response that repeats most clearly in a residual.

    Args:
        residual: The chips to search, [batch, chips, parts].
        variance: Their expected variance without those pulses, in the same shape.
        taps: The length of the response.
        outliers: For each round, past how many variances a chip's power is taken for
            an impulse.
    """
    batch, chips, _ = residual.shape
    size = fast_length(chips + taps)

    # Correlations and convolutions along the time axis are products of spectra.
    def fft(values: Tensor) -> Tensor:
        return torch.fft.rfft(values.mT, size)

    def inverse_fft(spectrum: Tensor, length: int) -> Tensor:
        return torch.fft.irfft(spectrum, size)[..., :length].mT

    def correlation(spectrum: Tensor, template: Tensor) -> Tensor:
        """Return on each chip the match with a template, summed over the parts."""
        product = spectrum * fft(template).conj()
        return inverse_fft(product.sum(1, keepdim=True), chips)

    response = _first_guess(residual, variance, taps)
    rate = residual.new_full((batch, 1, 1), _FIRST_RATE)
    mean = torch.zeros_like(residual)
    uncertainty = response.square().amax(1, keepdim=True)
    for outlier in outliers:
        weight = _chip_weights(residual - mean, variance, uncertainty, outlier)
        residual_spectrum = fft(weight * residual)
        weight_spectrum = fft(weight)

        # Expectation: where pulses with this response start.
        match = correlation(residual_spectrum, response)
        energy = correlation(weight_spectrum, response.square())
        chance, signed_chance = _posterior(match, energy, rate)
        chance_spectrum = fft(chance)
        signed_spectrum = fft(signed_chance)

        # Maximisation: the response and the rate that suit those starts. One more
        # pulse's worth of weight shrinks a response that few chips speak for.
        weighted_sum = inverse_fft(residual_spectrum * signed_spectrum.conj(), taps)
        total_weight = inverse_fft(weight_spectrum * chance_spectrum.conj(), taps)
        response = weighted_sum / (total_weight + weight.mean(1, keepdim=True))
        rate = chance.mean(1, keepdim=True).clamp(_LEAST_RATE, _MOST_RATE)

        mean = inverse_fft(signed_spectrum * fft(response), chips)
        mean_square = inverse_fft(chance_spectrum * fft(response.square()), chips)
        uncertainty = (mean_square - mean.square()).relu()
    return Repeats(mean, uncertainty, snr=energy.mean((1, 2)), rate=chance.mean((1, 2)))


@torch.no_grad()
def _first_guess(residual: Tensor, variance: Tensor, taps: int) -> Tensor:
    """Return as a response the stretch of chips that is most unlike noise."""
    surprise = torch.log1p(residual.square() / variance).clamp(max=3)
    local_surprise = local_mean(surprise.mean(2, keepdim=True), _CORE)
    centre = local_surprise[..., 0].argmax(1)

    # With half a stretch of padding in front, the stretch starts at its centre's index.
    padded = pad(residual, (0, 0, _CORE // 2, _CORE // 2))
    place = centre[:, None] + torch.arange(_CORE, device=residual.device)
    parts = residual.shape[2]
    core = padded.gather(1, place[..., None].expand(-1, -1, parts))

    # Clipping keeps an impulse in the stretch from passing for a tap.
    limit = 2.5 * repeatable.median(core.abs().flatten(1), 1)[:, None, None]
    clipped = core.clamp(-limit, limit)
    return pad(clipped, (0, 0, _LEAD, taps - _LEAD - _CORE)) * 0.7


def _chip_weights(
    unexplained: Tensor, variance: Tensor, uncertainty: Tensor, outlier: Tensor
) -> Tensor:
    """Return each chip's precision, which is lowered where it looks like an impulse."""
    power = unexplained.square()
    log_ratio = (power / (variance + uncertainty) + 1e-6).log()
    impulse_chance = torch.sigmoid(2 * (log_ratio - outlier.log()))
    return 1 / (variance + power * impulse_chance)


def _posterior(match: Tensor, energy: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chance that a pulse starts on each chip, and its signed form.

    The signed chance is the chance times the pulse's mean sign.
    """
    # log(2·cosh(match)) sums the likelihoods of both signs. This form stays finite.
    size = match.abs()
    of_both_signs = size + torch.log1p(torch.exp(-2 * size))
    log_odds = (of_both_signs - energy / 2 + (rate / 2).log())[..., 0]

    # Odds are taken relative to the best of the rivals, or to those of no pulse at all.
    # Around a peak all chips share that best.
    window = 2 * _RIVALS + 1
    best = max_pool1d(log_odds.detach()[:, None], window, stride=1, padding=_RIVALS)
    best = best[:, 0].relu()
    odds = torch.exp((log_odds - best).clamp(min=-30))[..., None]
    odds_of_rivals = window * local_mean(odds, window)
    odds_of_no_pulse = torch.exp(-best.clamp(max=30))[..., None]
    chance = odds / (odds_of_rivals + odds_of_no_pulse).clamp(min=1)
    return chance, chance * torch.tanh(match)
