"""The single-user bound of a scenario."""

import numpy as np
import torch

from thiruwb_torch import sampling
from thiruwb_torch.channels.base import ChannelSet
from thiruwb_torch.detectors.mrc import single_user_ber
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.evaluation.sweep import BOUND, Stop, Sweep
from thiruwb_torch.evaluation.tally import GROUPS, Tally, averaged
from thiruwb_torch.link.system import user_energies
from thiruwb_torch.rake.rake import Rake, select_fingers
from thiruwb_torch.simulation.scenario import noise_variance_at, scored_users

_DRAWS_AT_ONCE = 1024
_MAX_DRAWS = 32 * _DRAWS_AT_ONCE
_PRECISION = 0.02


def bound_rows(sweep: Sweep, stop: Stop) -> list[Row]:
    """The mean of Q(√(captured energy/σ²)) over the scored users and the channel.

    It is exact for a fixed set. For a model it is averaged over draws of its own, until it is known to 2 % or they
    would cost about a quarter of what the budget's own channels do.
    """
    scenario = sweep.scenario
    energies, users = np.unique(user_energies(scenario.system)[: scored_users(scenario)], return_counts=True)

    def error_rates(taps: torch.Tensor, snr_db: float) -> np.ndarray:
        fingers = select_fingers(scenario.rake, taps).abs().double()
        rates = [single_user_ber(fingers, Rake(), noise_variance_at(snr_db) / energy).numpy() for energy in energies]
        return np.average(rates, axis=0, weights=users)

    def row(snr_db: float, ber: float, low: float, high: float, replicates: list[float]) -> Row:
        return Row(BOUND, 1, snr_db, 0, 0, ber, low, high, "analytic", 0, "analytic", True, tuple(replicates))

    if isinstance(scenario.channel, ChannelSet):
        means = {snr_db: float(error_rates(scenario.channel.responses, snr_db).mean()) for snr_db in sweep.snr_db}
        return [row(snr_db, ber, ber, ber, [ber] * GROUPS) for snr_db, ber in means.items()]

    most_draws = min(_MAX_DRAWS, sweep.budget_packets(stop) * max(1, scenario.system.users // 4))
    rows, tallies = [], {snr_db: Tally.empty(1) for snr_db in sweep.snr_db}
    generator = sampling.stream(sweep.seed, "bound", device=sweep.device)
    while tallies:
        taps = scenario.channel.draw(_DRAWS_AT_ONCE, 1, generator)[:, 0].cpu()
        for snr_db, tally in list(tallies.items()):
            rates = error_rates(taps, snr_db)[None]
            tally.add(rates, rates)
            estimate = averaged(tally.packets, float(tally.errors[0]), float(tally.squares[0]))
            if estimate.high - estimate.ber <= _PRECISION * estimate.ber or tally.packets >= most_draws:
                rows.append(row(snr_db, estimate.ber, estimate.low, estimate.high, tally.replicates(1)[0].tolist()))
                del tallies[snr_db]
    return sorted(rows, key=lambda row: row.snr_db)
