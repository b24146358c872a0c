"""Finding one response that comes again and again in a residual, with either sign, as a hidden user's pulses do.

It is expectation maximisation: given a response, each chip gets the chance that a pulse starts on it; given those
chances, the response is their weighted mean. Nothing is known of the sender's frames, codes or bits.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from thiruwb_torch.detectors.cleaners.base import fast_length, local_mean

# The first guess is centred on the strongest stretch of this many chips, with this many more before it.
_CORE, _LEAD = 11, 4
# Pulses that start within this many chips of each other are rival explanations, and not both there.
_RIVALS = 16
_LEAST_RATE, _FIRST_RATE, _MOST_RATE = 1e-3, 0.02, 0.03


class Repeats(NamedTuple):
    mean: Tensor  # of what the pulses put on the chips, [batch, chips, parts]
    variance: Tensor
    snr: Tensor  # a pulse's energy over the noise, [batch]
    rate: Tensor  # pulses for each chip, [batch]


def find_repeats(residual: Tensor, variance: Tensor, taps: int, outliers: Tensor) -> Repeats:
    """Run a round for each of `outliers`, which says past how many variances a chip is then taken for an impulse."""
    chips, size = residual.shape[1], fast_length(residual.shape[1] + taps)
    response, rate = _first_guess(residual, variance, taps), residual.new_full((len(residual), 1, 1), _FIRST_RATE)
    mean, unsure = torch.zeros_like(residual), response.square().amax(1, keepdim=True)

    def forward(values: Tensor) -> Tensor:
        return torch.fft.rfft(values.mT, size)

    def back(spectrum: Tensor, length: int) -> Tensor:
        return torch.fft.irfft(spectrum, size)[..., :length].mT

    for outlier in outliers:
        left = (residual - mean).square()
        weight = 1 / (variance + left * torch.sigmoid(2 * ((left / (variance + unsure) + 1e-6).log() - outlier.log())))
        weighted, weights = forward(weight * residual), forward(weight)
        match = back((weighted * forward(response).conj()).sum(1, keepdim=True), chips)
        energy = back((weights * forward(response.square()).conj()).sum(1, keepdim=True), chips)
        chance, signed = _posterior(match, energy, rate)
        chances, signs = forward(chance), forward(signed)
        # One more pulse's worth of weight shrinks a response that few chips speak for.
        response = back(weighted * signs.conj(), taps) / (
            back(weights * chances.conj(), taps) + weight.mean(1, keepdim=True)
        )
        rate = chance.mean(1, keepdim=True).clamp(_LEAST_RATE, _MOST_RATE)
        mean = back(signs * forward(response), chips)
        unsure = (back(chances * forward(response.square()), chips) - mean.square()).relu()
    return Repeats(mean, unsure, energy.mean((1, 2)), chance.mean((1, 2)))


@torch.no_grad()
def _first_guess(residual: Tensor, variance: Tensor, taps: int) -> Tensor:
    """Return the chips around the stretch that is most unlike noise, with any impulses clipped."""
    excess = local_mean(torch.log1p(residual.square() / variance).clamp(max=3).mean(2, keepdim=True), _CORE)
    place = excess[..., 0].argmax(1)[:, None] + torch.arange(taps, device=residual.device)
    before = _CORE // 2 + _LEAD
    guess = pad(residual, (0, 0, before, taps)).gather(1, place[..., None].expand(-1, -1, residual.shape[2]))
    core = guess[:, _LEAD : _LEAD + _CORE]
    limit = 2.5 * core.abs().flatten(1).median(1).values[:, None, None]
    return pad(core.clamp(-limit, limit), (0, 0, _LEAD, taps - _LEAD - _CORE)) * 0.7


def _posterior(match: Tensor, energy: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chance that a pulse starts on each chip, and the mean of its sign times that."""
    size = match.abs()
    odds = (size + torch.log1p(torch.exp(-2 * size)) - energy / 2 + (rate / 2).log())[..., 0]
    best = max_pool1d(odds.detach()[:, None], 2 * _RIVALS + 1, 1, _RIVALS)[:, 0].relu()
    relative = torch.exp((odds - best).clamp(min=-30))[..., None]
    # The rivals' odds and those of no pulse at all, over the best of them. Around a peak all chips share that best.
    total = (2 * _RIVALS + 1) * local_mean(relative, 2 * _RIVALS + 1) + torch.exp(-best.clamp(max=30))[..., None]
    chance = relative / total.clamp(min=1)
    return chance, chance * torch.tanh(match)
