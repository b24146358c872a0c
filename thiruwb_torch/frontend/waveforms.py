"""The signatures of M-ary symbols, which have a waveform for each of their values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch.frontend.signatures import Signatures, WithoutPriors, without_gaps
from thiruwb_torch.link.alphabet import Alphabet

# Log-odds are clamped here, which keeps exp off its slow path for underflows.
_LEAST_LOG_ODDS = -40
# The length of an FFT is rounded up to a multiple of this.
_FFT_MULTIPLE = 16


@dataclass(frozen=True, eq=False)
class Waveforms(Signatures):
    """What each value of a symbol would put on the chips that any value reaches.

    The last axis of `amplitude` and `power` is [values * symbols]. That of `index`, and
    of what `total` takes, is [symbols].
    """

    def by_value(self, values: Tensor) -> Tensor:
        """Return per-chip values as [users, chips, batch, values, symbols]."""
        assert self.index is not None
        symbols = self.index.shape[3]
        return values.unflatten(3, (-1, symbols))

    def moments(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        amplitude = self.by_value(self.amplitude)
        power = self.by_value(self.power)
        if prior is None:
            mean = amplitude.mean(3)
            mean_power = power.mean(3)
        else:
            odds = _odds_against_likeliest(self.by_value(prior))
            total_odds = odds.sum(3)
            mean = (odds * amplitude).sum(3) / total_odds
            mean_power = (odds * power).sum(3) / total_odds
        return mean, (mean_power - mean * mean).clamp(min=0)

    def llr(
        self, residual: Tensor, variance: Tensor, own_gain: Tensor | float | None
    ) -> Tensor:
        """Return each value's log-likelihood, own_gain·a·(residual − own_gain·a/2)/σ².

        None is a gain of 1.
        """
        if own_gain is None:
            own_gain = 1.0
        amplitude = self.by_value(self.amplitude)
        weight = (own_gain / variance).unsqueeze(3)
        past_midpoint = torch.addcmul(
            residual.unsqueeze(3) * weight, amplitude, weight * (-0.5 * own_gain)
        )
        return (amplitude * past_midpoint).flatten(3)

    def without_priors(self) -> WithoutPriors:
        mean, variance = self.moments(None)
        strongest_power = self.by_value(self.power.detach()).amax(3)
        return WithoutPriors(
            mean,
            variance,
            total_mean=self.total(mean),
            total_variance=self.total(variance),
            most_power=self.total(strongest_power),
        )


def find_waveforms(
    pulses: Alphabet, starts: Tensor, taps: Tensor, chip_count: int
) -> Waveforms:
    """Return the waveforms of pulses with these starts, on a time axis of that length.

    A symbol's chips are laid side by side, without the gaps between its pulses.
    """
    tap_count = taps.shape[2]
    width = pulses.width(tap_count)
    # These three are [users, batch, symbols, pulses], with the pulses in time order.
    times, order = starts.permute(0, 2, 3, 1).sort(stable=True)
    places = without_gaps(times, tap_count)

    amplitude = _convolve(_pulse_trains(pulses, places, order, width), taps)
    index = _places_on_the_time_axis(times, places, width, chip_count)
    return Waveforms.from_chips_last(amplitude.flatten(2, 3), index, chip_count)


def _odds_against_likeliest(prior: Tensor) -> Tensor:
    """Return each value's probability over that of its symbol's likeliest value."""
    log_odds = prior - prior.detach().amax(3, keepdim=True)
    return log_odds.clamp_(min=_LEAST_LOG_ODDS).exp_()


def _pulse_trains(
    pulses: Alphabet, places: Tensor, order: Tensor, width: int
) -> Tensor:
    """Return the chips that each value sends, [users, batch, values, symbols, width].

    `places` holds the chips on which a symbol's pulses start, sorted by `order`.
    """
    spreading = pulses.spreading.permute(0, 2, 3, 1)
    # [users, batch, values, symbols, pulses]
    sent = spreading[:, :, None] * pulses.weights[:, None]
    unsorted_places = torch.empty_like(places).scatter_(3, order, places)
    place = unsorted_places[:, :, None].expand_as(sent)
    return sent.new_zeros(*sent.shape[:4], width).scatter_add(4, place, sent)


def _convolve(trains: Tensor, taps: Tensor) -> Tensor:
    """Return pulse trains convolved with their users' taps [batch, users, taps].

    The trains have room for all their echoes, so the FFT wraps nothing round.
    """
    fft = torch.fft.fft if taps.is_complex() else torch.fft.rfft
    inverse_fft = torch.fft.ifft if taps.is_complex() else torch.fft.irfft
    width = trains.shape[-1]
    padding = -width % _FFT_MULTIPLE
    size = width + padding
    spectrum = fft(trains, size)
    response = fft(taps, size).transpose(0, 1)[:, :, None, None]
    spectrum = spectrum * response
    return inverse_fft(spectrum, size)[..., :width]


def _places_on_the_time_axis(
    times: Tensor, places: Tensor, width: int, chip_count: int
) -> Tensor:
    """Return the place of each of a symbol's chips on the flattened time axis.

    The symbol's pulses start at `times` on that axis, and at `places` among its chips.
    """
    users, batch, symbols, _ = times.shape
    # Time advances by one for each chip, and where a pulse starts by the gap before it.
    gaps = (times - places).diff(prepend=times.new_zeros(users, batch, symbols, 1))
    steps = times.new_ones(users, batch, symbols, width).scatter_add_(3, places, gaps)
    chip = steps.cumsum(3).sub_(1)
    # Chips past a symbol's last echo hold nothing, but must stay within their packet.
    chip.clamp_(max=chip_count - 1)
    packet_start = chip_count * torch.arange(batch, device=times.device)[:, None, None]
    return chip + packet_start
