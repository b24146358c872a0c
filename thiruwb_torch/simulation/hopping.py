"""The random time-hopping codes and delays that follow from a packet's key."""

from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch.link.system import System, code_shape, hop_positions


def codes_and_delays(
    system: System, occupied_chips: int, keys: Tensor
) -> tuple[Tensor, Tensor]:
    """Return codes [batch, users, frames, symbols or 1] and delays [batch, users].

    A code is twice a pulse's hop, plus 1 if its polarity is positive.
    """
    code_values = 2 * hop_positions(system, occupied_chips)
    codes = counters.integers(keys, Lane.CODES, code_values, *code_shape(system))
    delays = counters.integers(keys, Lane.DELAYS, system.max_delay + 1, system.users)
    return codes, delays
