"""What theory predicts for AMP in a large random system."""

import math

import numpy as np

from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch._support.snr import SNR_RANGE_DB, noise_variance_at
from thiruwb_torch.channels.base import FlatChannel
from thiruwb_torch.detectors.setup import Setup, received_channel
from thiruwb_torch.link.system import draws_own_links, user_energies

# The LLRs over which a soft bit's error is integrated. Past them it is negligible.
_LLRS = np.linspace(-60, 60, 24_001)


def amp_state_evolution(load: float, snr_db: float, iterations: int) -> list[float]:
    """Return the BER of undamped `Amp` after each iteration, by state evolution.

    The theory is for DS-CDMA with random codes, equal powers and many users:

        v ← σ² + load·E[1 − tanh(1/v + Z/√v)],    from v = σ² + load;    BER = Q(1/√v)

    Time hopping with multipath is not such a system, as its signatures are neither
    independent nor equally spread.

    Args:
        load: The users over the chips of a bit, β.
        snr_db: E₀/σ².
        iterations: How many to predict.

    Examples:
        >>> predicted = amp_state_evolution(load=1, snr_db=8, iterations=5)
        >>> [round(ber, 4) for ber in predicted[::2]]
        [0.1764, 0.0728, 0.0361]
    """
    load = require_number("load", load, 0, 1e6)
    noise = noise_variance_at(require_number("snr_db", snr_db, *SNR_RANGE_DB))
    iterations = require_integer("iterations", iterations, maximum=10**5)
    variances = [noise + load]
    for _ in range(iterations - 1):
        variances.append(noise + load * _soft_bit_error(variances[-1]))
    return [math.erfc(1 / math.sqrt(2 * variance)) / 2 for variance in variances]


def _soft_bit_error(variance: float) -> float:
    """Return E[1 − tanh(Λ/2)] for a Gaussian Λ of mean 2/v and variance 4/v."""
    deviation = 2 / math.sqrt(variance)
    llr = _LLRS * min(1.0, deviation / 5)
    standardised = (llr - 2 / variance) / deviation
    density = np.exp(-(standardised**2) / 2) / (deviation * math.sqrt(2 * math.pi))
    return float(np.trapezoid(density * 2 / (1 + np.exp(llr)), llr))


def is_random_cdma(scenario: Setup) -> bool:
    """Return whether a scenario is the system that state evolution describes."""
    system = scenario.system
    is_synchronous_cdma = system.chips_per_frame == 1 and system.max_delay == 0
    has_random_codes = system.code in ("long", "short") and not draws_own_links(system)
    is_known = scenario.estimation == "known" and scenario.estimation_error_db is None
    is_at_chip_rate = received_channel(scenario) is scenario.channel
    return (
        is_synchronous_cdma
        and has_random_codes
        and is_known
        and is_at_chip_rate
        and type(scenario.channel) is FlatChannel
        and scenario.fec is None
        and not scenario.impairments
        and set(user_energies(system)) == {1}
    )
