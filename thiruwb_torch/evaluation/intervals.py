"""The toolkit's interval, for errors that were counted elsewhere."""

from typing import Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.tally import Estimate, counted


def ber_interval(errors: Any, bits: Any) -> Estimate:
    """Return an error rate with the 95 % interval that a sweep would give it.

    Errors come in bursts, so give the count of each independent packet. The interval is Clopper and Pearson's, on the
    number of independent bits that would vary as much as those packets do.

    Args:
        errors: The errors in each packet, as a list, an array or a tensor. One number takes all bits as independent.
        bits: The bits in each packet, as one number or one for each; or in all, if `errors` is one number.

    Examples:
        >>> steady, bursty = ber_interval([1] * 40, 100), ber_interval([20, 20] + [0] * 38, 100)
        >>> steady.ber, bursty.ber, round(steady.high, 4), round(bursty.high, 4)
        (0.01, 0.01, 0.0137, 0.0366)
    """
    errors, bits = _counts("errors", errors), _counts("bits", bits)
    if bits.shape not in ((), errors.shape):
        raise InputError(f"bits has {bits.size} counts and errors {errors.size}; give one for each packet")
    if (errors > bits).any() or not (bits > 0).all():
        raise InputError("bits must be positive, and at least the errors; give counts, not rates")
    if not errors.ndim:
        return counted(max(1, round(float(bits))), 1, float(errors), float(errors))
    bits, total = np.broadcast_to(bits, errors.shape), float(errors.sum())
    # Packets of unequal size scatter about their own shares of the errors.
    squares = float(np.square(errors - total * bits / bits.sum()).sum()) + total**2 / len(errors)
    return counted(len(errors), float(bits.mean()), total, squares)


def _counts(name: str, values: Any) -> np.ndarray:
    try:
        counts = np.array(values.tolist() if hasattr(values, "tolist") else values, float)
    except (TypeError, ValueError):
        counts = np.array(np.nan)
    if counts.ndim > 1 or not counts.size or not (np.isfinite(counts) & (counts >= 0)).all():
        raise InputError(
            f"{name} must be a count, or a flat list with one for each packet; sum over each packet's bits"
        )
    return counts
