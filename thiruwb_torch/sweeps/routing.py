"""Choosing the route by which a sweep's seeds become errors."""

from thiruwb_torch.evaluation.routes import EverySymbol, ImportanceSampled, Route
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.sweeps.screening.route import Screened, is_worth_screening


def choose_route(sweep: Sweep, *, may_screen: bool = True) -> Route:
    """Return the fastest route for a sweep. Screening never changes its counts."""
    if sweep.estimator == "importance":
        return ImportanceSampled(sweep)
    if may_screen and is_worth_screening(sweep):
        return Screened(sweep)
    return EverySymbol(sweep)
