"""Ending a loop once its batch has converged, without ever waiting for a GPU."""

from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support.devices import answers_at_once


class _Report(NamedTuple):
    """Flags on their way to the host. They may be read once the event has passed."""

    is_moving: Tensor
    arrival: torch.cuda.Event


class ConvergenceWatch:
    """Tells one loop when none of its packets moves any more.

    A CPU answers at once. A CUDA device sends its answer while it works, so that comes
    a step late, or later if the device is behind the host. Other devices never answer.
    The loop must therefore have a limit, and leave a converged packet exactly as it is.
    """

    def __init__(self) -> None:
        self._report: _Report | None = None

    def has_converged(self, is_moving: Tensor) -> bool:
        """Return whether these flags, or earlier ones, are known to be all false."""
        if answers_at_once(is_moving.device):
            return not bool(is_moving.any())
        if self._report is not None:
            if not self._report.arrival.query():
                return False
            if not any(self._report.is_moving.tolist()):
                return True
        self._report = _send_to_host(is_moving.flatten())
        return False


def _send_to_host(is_moving: Tensor) -> _Report | None:
    """Queue a copy of the flags behind the device's work, if the device can."""
    if not is_moving.is_cuda or torch.compiler.is_compiling():
        return None
    # Torch pins the target of such a copy, so the host does not wait for it.
    on_the_host = is_moving.to("cpu", non_blocking=True)
    arrival = torch.cuda.current_stream(is_moving.device).record_event()
    return _Report(on_the_host, arrival)
