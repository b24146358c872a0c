"""Counts for tests of verdicts, without a simulation."""

import thiruwb_torch as uwb
from thiruwb_torch.evaluation.tally import Tally


def row_of(errors):
    """The row of these errors in each packet of 1,000 bits."""
    tally = Tally.empty(1)
    tally.add(errors[None], errors[None])
    (estimate,) = tally.estimates(1000, False)
    counts = (1000 * len(errors), int(errors.sum()), *estimate[:3], "budget", len(errors), "counting", True)
    return uwb.Row("a", 1, 0.0, *counts, tuple(tally.replicates(1000)[0]))
