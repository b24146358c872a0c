"""The error rate of a lone user: on its own fingers, and on all its taps."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch import sampling
from thiruwb_torch.channels.base import ChannelSet, energy
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.evaluation.results import ANALYTIC, BOUND, Row, all_taps_label
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Stop, Sweep
from thiruwb_torch.evaluation.tally import Tally, averaged
from thiruwb_torch.link.system import draw_own_link, draws_own_links, user_energies
from thiruwb_torch.rake.rake import Rake, select_fingers
from thiruwb_torch.settings import overrides
from thiruwb_torch.simulation.scenario import Scenario, code_rate, is_decoded, scored_users
from thiruwb_torch.snr import ebn0_at, noise_variance_at

_DRAWS_AT_ONCE = 1024
_MAX_DRAWS = 32 * _DRAWS_AT_ONCE
_PRECISION = 0.02


def with_bounds(
    rows: list[Row], sweep: Sweep, stop: Stop, state: State, asked: bool
) -> tuple[list[Row], dict[str, str]]:
    """The rows, followed by those of the bounds; and the tighter of the bounds that hold for each detector."""
    detectors = [label for label, described in state.detectors.items() if described["kind"] != LoneUser.__name__]
    all_taps = all_taps_label(detectors)
    holds = {label: all_taps if label in state.sees_more else BOUND for label in detectors}
    if is_decoded(sweep.scenario):
        return sorted(rows, key=lambda row: row.detector not in holds), holds
    rakes = {BOUND: sweep.scenario.rake} | ({all_taps: Rake()} if asked or state.sees_more else {})
    points = sorted({snr_db for _, snr_db in state.tallies})
    bounds = [row for label, rake in rakes.items() for row in _lone_user_rows(sweep, stop, points, label, rake)]
    lowest = {(bound.detector, bound.snr_db): bound.ber_low for bound in bounds}

    def judged(row: Row) -> Row:
        """A row that lies under a true bound has missed the packets that make its errors."""
        # By chance 1 in 40 rows at the bound lie under it. Counted ones hide no weights, and get twice their margin.
        reach = row.ber_high + (row.ber_high - row.ber) * (row.estimator == "counting")
        return replace(row, trusted=False) if reach < lowest[holds[row.detector], row.snr_db] else row

    return [*(map(judged, rows) if _bounds_are_true(sweep.scenario) else rows), *bounds], holds


def _bounds_are_true(scenario: Scenario) -> bool:
    """Polarities that are not random can make a user's overlapping pulses add up to more than their energy."""
    system, taps = scenario.system, scenario.channel.taps
    is_random = system.code in ("long", "short") and not draws_own_links(system)
    return is_random or system.guard or taps == 1


def _lone_user_rows(sweep: Sweep, stop: Stop, points: list[float], label: str, rake: Rake) -> list[Row]:
    """The mean of Q(√(captured energy/σ²)) over the scored users and the channel.

    It is exact for a fixed set. For a model it is averaged over draws of its own, until it is known to 2 % or they
    would cost about a quarter of what the budget's own channels do.
    """
    scenario, channel = sweep.scenario, sweep.scenario.channel
    own_links = draws_own_links(scenario.system)
    powers, users = np.unique(user_energies(scenario.system)[: scored_users(scenario)], return_counts=True)

    def error_rates(taps: Tensor, snr_db: float) -> np.ndarray:
        """For each draw of taps [draws, users or 1, taps]."""
        from scipy import special

        captured = energy(select_fingers(rake, taps).abs().double()).numpy() * (1 if own_links else powers)
        rates = special.ndtr(-np.sqrt(captured / noise_variance_at(snr_db)))
        return np.average(rates, axis=1, weights=None if own_links else users)

    def row(snr_db: float, ber: float, low: float, high: float, replicates: list[float]) -> Row:
        ebn0_db = ebn0_at(snr_db, code_rate(scenario))
        return Row(label, 1, snr_db, 0, 0, ber, low, high, ANALYTIC, 0, ANALYTIC, True, tuple(replicates), ebn0_db)

    if isinstance(channel, ChannelSet) and not overrides(channel, ChannelSet, "draw") and not own_links:
        means = {
            snr_db: float(error_rates(channel.responses.detach().cpu()[:, None], snr_db).mean()) for snr_db in points
        }
        return [row(snr_db, ber, ber, ber, [ber] * GROUPS) for snr_db, ber in means.items()]

    most_draws = min(_MAX_DRAWS, sweep.budget_packets(stop) * max(1, scenario.system.users // 4))
    rows, tallies = [], {snr_db: Tally.empty(1) for snr_db in points}
    generator = sampling.stream(sweep.seed, "bound", device=sweep.device)
    while tallies:
        taps = _own_taps(scenario, sweep.block_packets, generator) if own_links else None
        taps = (channel.draw(_DRAWS_AT_ONCE, 1, generator) if taps is None else taps).detach().cpu()
        for snr_db, tally in list(tallies.items()):
            rates = error_rates(taps, snr_db)[None]
            tally.add(rates, rates)
            estimate = averaged(tally.packets, float(tally.errors[0]), float(tally.squares[0]))
            if estimate.high - estimate.ber <= _PRECISION * estimate.ber or tally.packets >= most_draws:
                rows.append(row(snr_db, estimate.ber, estimate.low, estimate.high, tally.replicates(1)[0].tolist()))
                del tallies[snr_db]
    return sorted(rows, key=lambda row: row.snr_db)


def _own_taps(scenario: Scenario, block: int, generator: torch.Generator) -> Tensor:
    """The scored users' taps, with their powers, from a system's own links."""
    sizes = [min(block, _DRAWS_AT_ONCE - done) for done in range(0, _DRAWS_AT_ONCE, block)]
    taps = torch.cat([draw_own_link(scenario.system, scenario.channel, size, generator)[0] for size in sizes])
    return taps[:, : scored_users(scenario)]
