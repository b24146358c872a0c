"""A lone user's BER, averaged over the channels that the scored users are given.

On one channel it is Q(√(E/σ²)), where E is the energy that the Rake's fingers capture.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.channels.base import ChannelSet, checked_draw, energy
from thiruwb_torch.channels.layout import Sampling
from thiruwb_torch.channels.rays import RayChannel
from thiruwb_torch.channels.sampled import SampledChannel
from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.evaluation.tally import (
    LEAST_EFFECTIVE_SAMPLES,
    Estimate,
    Tally,
    error_free_bound,
    skewed_mean,
)
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.link.system import draw_own_link, draws_own_links, user_energies
from thiruwb_torch.simulation.plan import Plan

# The channels are drawn in batches of this many.
_DRAWS_AT_ONCE = 1024
# The wanted margin over the mean, and the most batches that are drawn for it.
_PRECISION = 0.02
_MOST_FOR_PRECISION = 32
# In deep fades the draws go on, up to this many batches or this many taps. That takes a
# few seconds for the IEEE models.
_MOST_FOR_FADES = 1024
_MOST_TAPS = 2**23
# A model of rays pays for each ray, however few the taps. Its draws may hold this many
# values, or be this many times as many as the sweep can afford.
_MOST_RAY_VALUES = 2**26
_TIMES_AFFORDABLE = 32
# Energies that agree this closely are one energy, as those of normalised responses are.
_ROUNDING = 1e-5


class MeanBer(NamedTuple):
    estimate: Estimate
    replicates: list[float]  # of the jackknife


def exact_mean(
    plan: Plan, channel: ChannelSet, rake: Rake, noise_variance: float
) -> MeanBer:
    """Return the mean BER over a fixed set, each response weighted by its use."""
    responses = channel._at_one_antenna(channel.responses)
    captured = _captured_energy(rake, responses, plan.sampling)

    def error_rates(power: float) -> np.ndarray:
        return np.exp(_log_error_rates(power * captured, noise_variance))

    first_power, *other_powers = user_energies(plan.system)
    uses_by_first = channel._expected_uses(1)
    sums = [error_rates(first_power) @ uses_by_first]
    if plan.scored_users > 1:
        users = plan.system.users
        uses_by_others = (channel._expected_uses(users) - uses_by_first).clip(min=0)
        uses_by_another = uses_by_others / (users - 1)
        powers, counts = np.unique(other_powers, return_counts=True)
        for power, count in zip(powers, counts, strict=True):
            sums.append(count * error_rates(power) @ uses_by_another)
    mean = float(sum(sums) / plan.scored_users)
    return MeanBer(Estimate(mean, low=mean, high=mean), [mean] * GROUPS)


class _SampleMean(NamedTuple):
    """The mean BER of some draws, in units of their largest so that none underflows."""

    unit: float
    tally: Tally
    estimate: Estimate
    effective_samples: float

    @property
    def is_precise(self) -> bool:
        ber, _, high, trusted = self.estimate
        return trusted and high - ber <= _PRECISION * ber

    def as_ber(self) -> MeanBer:
        """Return the mean as a BER. If it is not trusted, its interval is widened."""
        ber = self.estimate.ber * self.unit
        low = self.estimate.low * self.unit
        high = self.estimate.high * self.unit
        if not self.estimate.trusted:
            low = 0.0
            # Fades too rare to have come may have any error rate up to a half.
            high += error_free_bound(self.tally.packets) / 2
        estimate = Estimate(ber, low, min(0.5, high), self.estimate.trusted)
        replicates = self.unit * self.tally.replicates(packet_bits=1)[0]
        return MeanBer(estimate, replicates.tolist())


class DrawnEnergies:
    """A Monte Carlo sample of the energies on the scored users' fingers.

    It grows as it is needed, and all SNRs share it.
    """

    def __init__(self, sweep: Sweep, rake: Rake, generator: torch.Generator) -> None:
        self._system = sweep.scenario.system
        self._channel = sweep.plan.channel
        self._sampling = sweep.plan.sampling
        self._scored_users = sweep.plan.scored_users
        self._block_packets = sweep.block_packets
        self._rake = rake
        self._generator = generator
        self._batches: list[np.ndarray] = []

        # The mean is over `_powers`, each of which has a share of the scored users.
        self._drawn_users = self._system.users
        self._powers = np.array(user_energies(self._system)[: self._scored_users])
        self._shares = np.full(self._scored_users, 1 / self._scored_users)
        if draws_own_links(self._system):
            # The taps of such a link include the powers.
            self._powers = np.ones(self._scored_users)
        elif self._channel._treats_alike(self._system.users):
            # One user's draws then serve for all.
            self._drawn_users = 1
            self._powers, counts = np.unique(self._powers, return_counts=True)
            self._shares = counts / self._scored_users

    def mean_error_rate(self, noise_variance: float, affordable: int) -> MeanBer:
        """Return the mean BER, with its interval and its jackknife replicates.

        Channels are drawn until it is known to 2 %, or they pass `affordable`. If a few
        deep fades then make up the mean, rarer ones would change it. So the draws go on
        for as long as they can be expected to make it trusted.
        """
        usual_batches = min(_MOST_FOR_PRECISION, math.ceil(affordable / _DRAWS_AT_ONCE))
        most_batches = self._most_batches(affordable)

        batches = 1
        mean = self._sample_mean(batches, noise_variance)
        while not mean.is_precise and batches < usual_batches:
            batches += 1
            mean = self._sample_mean(batches, noise_variance)

        while not mean.estimate.trusted and batches < most_batches:
            # The effective sample size grows no faster than the draws. A small one is
            # itself uncertain, hence the factor of 4.
            reachable = 4 * mean.effective_samples * most_batches / batches
            if reachable < LEAST_EFFECTIVE_SAMPLES:
                break
            batches = min(2 * batches, most_batches)
            mean = self._sample_mean(batches, noise_variance)
        return mean.as_ber()

    def _most_batches(self, affordable: int) -> int:
        """Return the most batches to draw in search of deep fades."""
        channel = self._channel
        responses = _DRAWS_AT_ONCE * self._drawn_users
        most = min(_MOST_FOR_FADES, _MOST_TAPS // (responses * channel.taps))
        if not isinstance(channel, RayChannel | SampledChannel):
            return most
        in_a_few_seconds = _MOST_RAY_VALUES / (responses * channel._values_per_draw)
        within_the_budget = _TIMES_AFFORDABLE * affordable / _DRAWS_AT_ONCE
        return min(most, int(max(in_a_few_seconds, within_the_budget)))

    def _sample_mean(self, batches: int, noise_variance: float) -> _SampleMean:
        """Return the mean BER over the first batches of draws."""
        from scipy import special

        by_power = _log_error_rates(self._energies(batches), noise_variance)
        log_rates = special.logsumexp(by_power, axis=1, b=self._shares)
        largest = log_rates.max()
        rates = np.exp(log_rates - largest)[None]

        # Each draw is tallied as a packet of one bit.
        tally = Tally.empty(iterations=1)
        tally.add(rates, rates)
        total = float(tally.errors[0])
        squares = float(tally.squares[0])
        fourth_powers = float(tally.fourth_powers[0])
        estimate = skewed_mean(
            tally.packets, 1, total, squares, fourth_powers, most=math.inf
        )
        return _SampleMean(math.exp(largest), tally, estimate, total**2 / squares)

    def _energies(self, batches: int) -> np.ndarray:
        """Return the captured energies in the first batches, as [draws, powers]."""
        while len(self._batches) < batches:
            taps = self._draw_batch()[:, : self._scored_users]
            self._batches.append(_captured_energy(self._rake, taps, self._sampling))
        captured = np.concatenate(self._batches[:batches])
        is_constant = np.ptp(captured, axis=0) <= _ROUNDING * captured.max(0)
        return np.where(is_constant, captured.mean(0), captured) * self._powers

    def _draw_batch(self) -> Tensor:
        """Return new impulse responses, as [draws, users, taps]."""
        channel = self._channel
        generator = self._generator
        if not draws_own_links(self._system):
            return checked_draw(channel, _DRAWS_AT_ONCE, self._drawn_users, generator)
        # A whole link is large, so no more are drawn at once than a block holds.
        parts = []
        for done in range(0, _DRAWS_AT_ONCE, self._block_packets):
            size = min(self._block_packets, _DRAWS_AT_ONCE - done)
            parts.append(draw_own_link(self._system, channel, size, generator).taps)
        return torch.cat(parts)


def _captured_energy(rake: Rake, taps: Tensor, sampling: Sampling) -> np.ndarray:
    """Return the energy of each response that falls on the Rake's fingers."""
    on_fingers = select_fingers(rake, taps.detach().cpu(), sampling)
    return energy(on_fingers.abs().double()).numpy()


def _log_error_rates(energies: np.ndarray, noise_variance: float) -> np.ndarray:
    """Return log Q(√(E/σ²)), which does not underflow at a high SNR."""
    from scipy import special

    return special.log_ndtr(-np.sqrt(energies / noise_variance))
