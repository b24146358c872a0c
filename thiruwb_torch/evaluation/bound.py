"""The error rate of a lone user: on its own fingers, and on all its taps."""

import warnings
from dataclasses import replace

from thiruwb_torch._support import sampling
from thiruwb_torch._support.snr import ebn0_at, noise_variance_at
from thiruwb_torch.channels.base import ChannelSet, is_own
from thiruwb_torch.evaluation.fading import DrawnEnergies, exact_mean
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.evaluation.results import ANALYTIC, BOUND, Row, all_taps_label
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Stop, Sweep
from thiruwb_torch.evaluation.tally import Estimate, error_free_bound
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.system import draws_own_links
from thiruwb_torch.simulation.importance.channels import SEEN_IN_A_PACKET
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario


def with_bounds(
    rows: list[Row], sweep: Sweep, stop: Stop, state: State, asked: bool
) -> tuple[list[Row], dict[str, str]]:
    """The rows, followed by those of the bounds; and the tighter of the bounds that hold for each detector."""
    detectors = [label for label, described in state.detectors.items() if described["kind"] != LoneUser.__name__]
    all_taps = all_taps_label(detectors)
    holds = {label: all_taps if label in state.sees_more else BOUND for label in detectors}
    if sweep.plan.is_decoded:
        return sorted(rows, key=lambda row: row.detector not in holds), holds
    rakes = {BOUND: sweep.scenario.rake} | ({all_taps: Rake()} if asked or state.sees_more else {})
    points = sorted({snr_db for _, snr_db in state.tallies})
    bounds = [row for label, rake in rakes.items() for row in _lone_user_rows(sweep, stop, points, label, rake)]
    lowest = {(bound.detector, bound.snr_db): bound.ber_low for bound in bounds}

    def judged(row: Row) -> Row:
        """A row that lies under a true bound has missed the packets that make its errors."""
        is_under = lies_under(row, lowest[holds[row.detector], row.snr_db])
        return replace(row, trusted=False) if is_under else row

    return [*(map(judged, rows) if _bounds_are_true(sweep.scenario) else rows), *bounds], holds


def lies_under(row: Row, bound: float) -> bool:
    """Return whether a row is further under a bound than chance would put it."""
    # By chance 1 in 40 rows at the bound lie under it. Counted ones hide no weights,
    # and get twice their margin.
    margin = row.ber_high - row.ber
    reach = row.ber_high + margin if row.estimator == "counting" else row.ber_high
    return reach < bound


def _bounds_are_true(scenario: Scenario) -> bool:
    """Polarities that are not random can make a user's overlapping pulses add up to more than their energy."""
    system, taps = scenario.system, scenario.channel.taps
    is_random = system.code in ("long", "short") and not draws_own_links(system)
    # An impairment of a user's own may even filter the chips, and so bring other taps onto the fingers.
    return (is_random or system.guard or taps == 1) and not scenario.impairments


def _lone_user_rows(sweep: Sweep, stop: Stop, points: list[float], label: str, rake: Rake) -> list[Row]:
    """The mean of Q(√(captured energy/σ²)) over the scored users and the channel. It is exact for a fixed set."""
    scenario, channel = sweep.scenario, sweep.scenario.channel
    if isinstance(channel, ChannelSet) and not is_own(channel) and not draws_own_links(scenario.system):
        means = [exact_mean(scenario, channel, rake, noise_variance_at(snr_db)) for snr_db in points]
        found = [(Estimate(mean, mean, mean), [mean] * GROUPS) for mean in means]
    else:
        energies = DrawnEnergies(
            scenario, rake, sampling.stream(sweep.seed, "bound", device=sweep.device), sweep.block_packets
        )
        # These cost about a quarter of what the budget's own channels do.
        affordable = sweep.budget_packets(stop) * max(1, scenario.system.users // 4)
        found = [energies.mean_error_rate(noise_variance_at(snr_db), affordable) for snr_db in points]
    return [
        Row(
            label,
            1,
            snr_db,
            0,
            0,
            ber,
            low,
            high,
            ANALYTIC,
            0,
            ANALYTIC,
            trusted,
            tuple(replicates),
            ebn0_at(snr_db, Plan(scenario).code_rate),
        )
        for snr_db, ((ber, low, high, trusted), replicates) in zip(points, found, strict=True)
    ]


def unseen_fades(rows: list[Row], sweep: Sweep) -> list[str]:
    """What importance sampling may have missed of a user's own channel, whose law it does not know. It also warns."""
    packets = [row.packets for row in rows if row.estimator == "importance"]
    if not packets or not is_own(sweep.scenario.channel):
        return []
    share = error_free_bound(min(packets) * SEEN_IN_A_PACKET)
    caution = (
        f"importance sampling knows {type(sweep.scenario.channel).__name__} only by its draws, so it may have missed a "
        f"deep fade that is rarer than 1 response in {1 / share:,.0f}, which would add up to {share / 2:.1e} to the BER"
    )
    warnings.warn(
        f"{caution}; more packets, from fewer system.symbols or a smaller stop.precision, see rarer ones", stacklevel=2
    )
    return [caution]
