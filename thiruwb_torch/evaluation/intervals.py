"""The toolkit's confidence interval, for errors that were counted elsewhere."""

from typing import Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.tally import Estimate, clopper_pearson


def ber_interval(errors: Any, bits: Any) -> Estimate:
    """Return an error rate with the 95 % interval that a sweep would give it.

    Errors come in bursts, so give the count of each independent packet. The interval is
    Clopper and Pearson's, on the effective sample size: the number of independent bits
    that would vary as much as those packets do.

    Args:
        errors: The errors in each packet, as a list, an array or a tensor. One number
            takes all bits as independent.
        bits: The bits in each packet, as one number or one for each; or in all, if
            `errors` is one number.

    Examples:
        >>> steady = ber_interval([1] * 40, 100)
        >>> bursty = ber_interval([20, 20] + [0] * 38, 100)
        >>> steady.ber, bursty.ber, round(steady.high, 4), round(bursty.high, 4)
        (0.01, 0.01, 0.0137, 0.0366)
    """
    errors = _counts("errors", errors)
    bits = _counts("bits", bits)
    if bits.shape not in ((), errors.shape):
        raise InputError(
            f"bits has {bits.size} counts and errors {errors.size}; give one for each "
            "packet"
        )
    if (errors > bits).any() or not (bits > 0).all():
        raise InputError(
            "bits must be positive, and at least the errors; give counts, not rates"
        )

    total = float(errors.sum())
    if errors.ndim == 0:
        # Each bit is a packet, whose count of 0 or 1 is its own square.
        packets = max(1, round(float(bits)))
        return clopper_pearson(packets, packet_bits=1, errors=total, squares=total)

    # As in a ratio estimator, each packet scatters about its own share of the errors.
    # `squares` is what packets of one size would have with that scatter.
    packets = len(errors)
    bits = np.broadcast_to(bits, errors.shape)
    expected = total * bits / bits.sum()
    squares = float(np.square(errors - expected).sum()) + total**2 / packets
    return clopper_pearson(packets, float(bits.mean()), total, squares)


def _counts(name: str, values: Any) -> np.ndarray:
    """Return a number or a flat list of counts as an array, and refuse all else."""
    try:
        # Through a list, a tensor may be on any device.
        plain = values.tolist() if hasattr(values, "tolist") else values
        counts = np.array(plain, float)
    except (TypeError, ValueError):
        counts = np.array(np.nan)
    is_flat = counts.ndim <= 1 and counts.size > 0
    are_counts = np.isfinite(counts) & (counts >= 0)
    if not is_flat or not are_counts.all():
        raise InputError(
            f"{name} must be a count, or a flat list with one for each packet; sum "
            "over each packet's bits"
        )
    return counts
