"""What each value of a symbol would put on the chips that any of its values reaches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch.frontend.signatures import Signatures, as_real_chips
from thiruwb_torch.link.alphabet import Alphabet


@dataclass(frozen=True, eq=False)
class Waveforms(Signatures):
    """`amplitude` and `power` have each value's, where `index` and what `total` takes have one for each symbol."""

    def by_value(self, values: Tensor) -> Tensor:
        """Return per-chip values as [users, chips of a symbol, batch, values, symbols]."""
        assert self.index is not None
        return values.unflatten(3, (-1, self.index.shape[3]))

    def moments(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        amplitude, power = self.by_value(self.amplitude), self.by_value(self.power)
        if prior is None:
            mean, square = amplitude.mean(3), power.mean(3)
        else:
            prior = self.by_value(prior)
            # The clamp keeps exp off its slow path for results that underflow.
            odds = (prior - prior.detach().amax(3, keepdim=True)).clamp_(min=-40).exp_()
            total = odds.sum(3)
            mean, square = (odds * amplitude).sum(3) / total, (odds * power).sum(3) / total
        return mean, (square - mean * mean).clamp(min=0)

    def llr(self, residual: Tensor, variance: Tensor, own_gain: Tensor | float | None) -> Tensor:
        own_gain = 1.0 if own_gain is None else own_gain
        each, weight = self.by_value(self.amplitude), (own_gain / variance)[:, :, :, None]
        return (each * torch.addcmul(residual[:, :, :, None] * weight, each, weight * (-0.5 * own_gain))).flatten(3)

    def without_priors(self) -> tuple[Tensor, ...]:
        moments = self.moments(None)
        return *moments, *map(self.total, (*moments, self.by_value(self.power.detach()).amax(3)))


def find_waveforms(pulses: Alphabet, starts: Tensor, taps: Tensor, chips: int) -> Waveforms:
    """Return the waveforms of pulses with these starts, on a time axis of that many chips."""
    (users, _, batch, symbols), length, device = starts.shape, taps.shape[2], starts.device
    width, (times, order) = pulses.width(length), starts.permute(0, 2, 3, 1).sort(stable=True)
    # A symbol's chips are laid side by side, without the gaps between its pulses.
    within = torch.nn.functional.pad(times.diff().clamp(max=length).cumsum(3), (1, 0))
    sent = pulses.spreading.permute(0, 2, 3, 1)[:, :, None] * pulses.weights[:, None]
    place = torch.empty_like(within).scatter_(3, order, within)[:, :, None].expand_as(sent)
    trains = sent.new_zeros(*sent.shape[:4], width).scatter_add(4, place, sent)
    forward, back = (torch.fft.fft, torch.fft.ifft) if taps.is_complex() else (torch.fft.rfft, torch.fft.irfft)
    size = -(-width // 16) * 16
    amplitude = back(forward(trains, size) * forward(taps, size).transpose(0, 1)[:, :, None, None], size)[..., :width]
    skipped = (times - within).diff(prepend=times.new_zeros(users, batch, symbols, 1))
    index = times.new_ones(users, batch, symbols, width).scatter_add_(3, within, skipped).cumsum(3) - 1
    index = index.clamp_(max=chips - 1) + chips * torch.arange(batch, device=device)[:, None, None]
    return Waveforms(*as_real_chips(amplitude.flatten(2, 3), index, chips))
