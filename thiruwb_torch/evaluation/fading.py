"""A lone user's error rate, averaged over the channels that the scored users are really given."""

import math

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.channels.base import ChannelSet, checked_draw, energy
from thiruwb_torch.channels.rays import RayChannel
from thiruwb_torch.evaluation.tally import (
    LEAST_EFFECTIVE_SAMPLES,
    Estimate,
    Tally,
    error_free_bound,
    weighted_mean,
)
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.link.system import draw_own_link, draws_own_links, user_energies
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario

_DRAWS_AT_ONCE = 1024
_PRECISION, _MOST_FOR_PRECISION = 0.02, 32
# In deep fades the draws go on until they hold this many taps, which takes a few seconds for the IEEE models.
_MOST_TAPS, _MOST_FOR_FADES = 2**23, 1024
# A model of rays pays for each ray, however few the taps. Its draws may hold this many
# values, or be this many times as many as the sweep can afford.
_MOST_RAY_VALUES = 2**26
_TIMES_AFFORDABLE = 32
# Energies that agree this closely are one energy, as those of normalised responses are.
_ROUNDING = 1e-5


def exact_mean(scenario: Scenario, channel: ChannelSet, rake: Rake, noise_variance: float) -> float:
    captured, (first, *others) = _captured(rake, channel.responses), user_energies(scenario.system)
    users, of_first = scenario.system.users, channel._expected_uses(1)
    means = [np.exp(_log_error_rates(first * captured, noise_variance)) @ of_first]
    if Plan(scenario).scored_users > 1:
        of_others = (channel._expected_uses(users) - of_first).clip(min=0) / (users - 1)
        for power, count in zip(*np.unique(others, return_counts=True), strict=True):
            means.append(count * np.exp(_log_error_rates(power * captured, noise_variance)) @ of_others)
    return float(sum(means) / Plan(scenario).scored_users)


class DrawnEnergies:
    """The energies on the scored users' fingers, drawn as they are needed. All SNRs share them."""

    def __init__(self, scenario: Scenario, rake: Rake, generator: torch.Generator, block_packets: int) -> None:
        system, scored = scenario.system, Plan(scenario).scored_users
        self._scenario, self._rake, self._generator, self._block = scenario, rake, generator, block_packets
        self._powers, self._shares = np.array(user_energies(system)[:scored]), np.full(scored, 1 / scored)
        self._users, self._batches = system.users, list[np.ndarray]()
        if draws_own_links(system):
            self._powers = np.ones(scored)
        elif scenario.channel._treats_alike(system.users):
            self._powers, counts = np.unique(self._powers, return_counts=True)
            self._users, self._shares = 1, counts / scored

    def mean_error_rate(self, noise_variance: float, affordable: int) -> tuple[Estimate, list[float]]:
        """The mean with its interval, and its jackknife replicates.

        It takes draws until it is known to 2 %, or they pass `affordable`. If a few of them then make up the mean,
        rarer ones would change it, so it goes on for as long as more can be expected to mend that.
        """
        from scipy import special

        most = self._most_batches(affordable)
        enough = min(_MOST_FOR_PRECISION, math.ceil(affordable / _DRAWS_AT_ONCE))
        batches = 1
        while True:
            log_rates = special.logsumexp(_log_error_rates(self._energies(batches), noise_variance), 1, self._shares)
            # In units of the largest, whose powers cannot underflow.
            rates, unit, tally = np.exp(log_rates - log_rates.max())[None], math.exp(log_rates.max()), Tally.empty(1)
            tally.add(rates, rates)
            total, squares, fourths = (float(sums[0]) for sums in (tally.errors, tally.squares, tally.fourth_powers))
            ber, low, high, trusted = weighted_mean(tally.packets, 1, total, squares, fourths, most=math.inf)
            # The effective sample grows no faster than the draws. A small one is itself uncertain, hence the margin.
            reachable = 4 * total**2 / squares * most / batches
            is_hopeless = batches >= most or reachable < LEAST_EFFECTIVE_SAMPLES
            if (trusted and high - ber <= _PRECISION * ber) or (batches >= enough and (trusted or is_hopeless)):
                break
            batches = batches + 1 if batches < enough else min(2 * batches, most)
        # Fades too rare to have come may have any error rate up to a half.
        unseen = 0.0 if trusted else error_free_bound(tally.packets) / 2
        estimate = Estimate(ber * unit, low * unit * trusted, min(0.5, high * unit + unseen), trusted)
        return estimate, (unit * tally.replicates(1)[0]).tolist()

    def _most_batches(self, affordable: int) -> int:
        """Return the most batches to draw in search of deep fades."""
        channel = self._scenario.channel
        responses = _DRAWS_AT_ONCE * self._users
        most = min(_MOST_FOR_FADES, _MOST_TAPS // (responses * channel.taps))
        if not isinstance(channel, RayChannel):
            return most
        in_a_few_seconds = _MOST_RAY_VALUES / (responses * channel._values_per_draw)
        within_the_budget = _TIMES_AFFORDABLE * affordable / _DRAWS_AT_ONCE
        return min(most, int(max(in_a_few_seconds, within_the_budget)))

    def _energies(self, batches: int) -> np.ndarray:
        """[draws, scored users or their distinct powers]"""
        while len(self._batches) < batches:
            self._batches.append(_captured(self._rake, self._draw()[:, : Plan(self._scenario).scored_users]))
        captured = np.concatenate(self._batches[:batches])
        is_constant = np.ptp(captured, 0) <= _ROUNDING * captured.max(0)
        return np.where(is_constant, captured.mean(0), captured) * self._powers

    def _draw(self) -> Tensor:
        system, channel = self._scenario.system, self._scenario.channel
        if not draws_own_links(system):
            return checked_draw(channel, _DRAWS_AT_ONCE, self._users, self._generator)
        sizes = [min(self._block, _DRAWS_AT_ONCE - done) for done in range(0, _DRAWS_AT_ONCE, self._block)]
        return torch.cat([draw_own_link(system, channel, size, self._generator)[0] for size in sizes])


def _captured(rake: Rake, taps: Tensor) -> np.ndarray:
    return energy(select_fingers(rake, taps.detach().cpu()).abs().double()).numpy()


def _log_error_rates(energies: np.ndarray, noise_variance: float) -> np.ndarray:
    from scipy import special

    return special.log_ndtr(-np.sqrt(energies / noise_variance))
