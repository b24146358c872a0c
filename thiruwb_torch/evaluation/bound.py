"""The single-user bounds of a sweep: on the Rake's fingers, and on all taps."""

import warnings
from dataclasses import replace

from thiruwb_torch._support import sampling
from thiruwb_torch._support.snr import ebn0_at, noise_variance_at
from thiruwb_torch.channels.base import ChannelSet, is_own
from thiruwb_torch.evaluation.fading import DrawnEnergies, MeanBer, exact_mean
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.results import ANALYTIC, BOUND, Row, all_taps_label
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Stop, Sweep
from thiruwb_torch.evaluation.tally import error_free_bound
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.system import draws_own_links
from thiruwb_torch.simulation.importance.channels import SEEN_IN_A_PACKET
from thiruwb_torch.simulation.plan import Plan


def with_bounds(
    rows: list[Row], sweep: Sweep, stop: Stop, state: State, asked: bool
) -> tuple[list[Row], dict[str, str]]:
    """Return the rows followed by those of the bounds, and each detector's bound.

    A detector's bound is the label of the tighter one that holds for it. The all-taps
    (matched-filter) bound is added if a detector needs it, or if it is `asked` for.
    """
    detectors = [
        label
        for label, description in state.detectors.items()
        if description["kind"] != LoneUser.__name__
    ]
    all_taps = all_taps_label(detectors)
    bound_of = {
        label: all_taps if label in state.sees_more else BOUND for label in detectors
    }
    if sweep.plan.is_decoded:
        # With a decoder there is no formula, and the sweep has simulated the bounds.
        of_detectors = [row for row in rows if row.detector in bound_of]
        of_bounds = [row for row in rows if row.detector not in bound_of]
        return of_detectors + of_bounds, bound_of

    points = sorted({snr_db for _, snr_db in state.tallies})
    bounds = _bound_rows(BOUND, sweep.scenario.rake, sweep, stop, points)
    if asked or state.sees_more:
        bounds += _bound_rows(all_taps, Rake(), sweep, stop, points)
    if _bounds_are_true(sweep.plan):
        rows = _distrust_rows_under(rows, bounds, bound_of)
    return rows + bounds, bound_of


def _distrust_rows_under(
    rows: list[Row], bounds: list[Row], bound_of: dict[str, str]
) -> list[Row]:
    """Mark the rows under their bound, which missed the packets that make errors."""
    lower_ends = {(bound.detector, bound.snr_db): bound.ber_low for bound in bounds}
    judged = []
    for row in rows:
        is_under = lies_under(row, lower_ends[bound_of[row.detector], row.snr_db])
        judged.append(replace(row, trusted=False) if is_under else row)
    return judged


def lies_under(row: Row, bound: float) -> bool:
    """Return whether a row is further under a bound than chance would put it."""
    # By chance 1 in 40 rows at the bound lie under it. Counted ones hide no weights,
    # and get twice their margin.
    margin = row.ber_high - row.ber
    reach = row.ber_high + margin if row.estimator == "counting" else row.ber_high
    return reach < bound


def _bounds_are_true(plan: Plan) -> bool:
    """Return whether no detector can do better than the calculated bounds."""
    scenario = plan.scenario
    # A user's impairment may even filter the chips, and bring other taps to a finger.
    if scenario.impairments:
        return False
    # Without random polarities, overlapping pulses can sum to more than their energy.
    system = scenario.system
    has_random_signs = system.code in ("long", "short") and not draws_own_links(system)
    pulses_are_apart = system.guard or plan.occupied_chips == 1
    return has_random_signs or pulses_are_apart


def _bound_rows(
    label: str, rake: Rake, sweep: Sweep, stop: Stop, points: list[float]
) -> list[Row]:
    """Return the rows of a lone user with this Rake, at each SNR in `points`."""
    means = _lone_user_bers(rake, sweep, stop, points)
    return [
        Row(
            detector=label,
            iteration=1,
            snr_db=snr_db,
            bits=0,
            errors=0,
            ber=estimate.ber,
            ber_low=estimate.low,
            ber_high=estimate.high,
            stop_reason=ANALYTIC,
            packets=0,
            estimator=ANALYTIC,
            trusted=estimate.trusted,
            replicates=tuple(replicates),
            ebn0_db=ebn0_at(snr_db, sweep.plan.code_rate),
        )
        for snr_db, (estimate, replicates) in zip(points, means, strict=True)
    ]


def _lone_user_bers(
    rake: Rake, sweep: Sweep, stop: Stop, points: list[float]
) -> list[MeanBer]:
    """Return a lone user's mean BER at each SNR: exact for a fixed set, or drawn."""
    scenario = sweep.scenario
    channel = sweep.plan.channel
    variances = [noise_variance_at(snr_db) for snr_db in points]

    has_own_draws = is_own(channel) or draws_own_links(scenario.system)
    if isinstance(channel, ChannelSet) and not has_own_draws:
        return [exact_mean(sweep.plan, channel, rake, one) for one in variances]

    generator = sampling.stream(sweep.seed, "bound", device=sweep.seed_device)
    energies = DrawnEnergies(sweep, rake, generator)
    # This many draws cost about a quarter of what the budget's own channels do.
    affordable = sweep.budget_packets(stop) * max(1, scenario.system.users // 4)
    return [energies.mean_error_rate(one, affordable) for one in variances]


def unseen_fades(rows: list[Row], sweep: Sweep) -> list[str]:
    """Warn that importance sampling may miss the deep fades of a user's own channel.

    It does not know that channel's law. Return the caution, for the results to keep.
    """
    channel = sweep.scenario.channel
    packets = [row.packets for row in rows if row.estimator == "importance"]
    if not packets or not is_own(channel):
        return []
    share = error_free_bound(min(packets) * SEEN_IN_A_PACKET)
    caution = (
        f"importance sampling knows {type(channel).__name__} only by its draws, so it "
        f"may have missed a deep fade that is rarer than 1 response in "
        f"{1 / share:,.0f}, which would add up to {share / 2:.1e} to the BER"
    )
    remedy = (
        "more packets, from fewer system.symbols or a smaller stop.precision, see "
        "rarer ones"
    )
    warnings.warn(f"{caution}; {remedy}", stacklevel=2)
    return [caution]
