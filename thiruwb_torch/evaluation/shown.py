"""Gathering the tensors that a detector hands to `show`."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.devices import at_least_single
from thiruwb_torch.detectors.showing import Listener
from thiruwb_torch.simulation.batch import Batch

Calls = dict[int, list[Tensor]]  # what was shown under one name, by iteration

_MOST_SHOWN_VALUES = 2**22


class Shown:
    """Keeps the first batch's tensors, and every batch's values that go by bit.

    Attributes:
        views: The view of each name that is not drawn as a histogram.
        notes: A line for each tensor that does not fit the view that it asked for.
    """

    def __init__(self) -> None:
        self.views: dict[str, str] = {}
        self.notes: list[str] = []
        self._first: dict[str, Calls] = {}
        # Errors are rare, so one batch would hold too few.
        self._by_bit: dict[str, Calls] = defaultdict(lambda: defaultdict(list))
        self._batches = 0

    def add(self, heard: Listener, batch: Batch, iterations: int) -> None:
        """Take what was shown while a detector of so many iterations ran on a batch."""
        if self._batches == 0:
            self._first = heard.shown
            self.views = {
                name: view for name, view in heard.views.items() if view != "histogram"
            }
        self._batches += 1

        for name, view in list(self.views.items()):
            calls = heard.shown.get(name, {})
            if problem := _misfit(view, calls, batch, iterations):
                del self.views[name]
                self.notes.append(
                    f"{name!r} is drawn as a histogram, as view={view!r} {problem}."
                )
            elif view == "by_error":
                # Outside any loop, the last call goes with the final decisions.
                later = iterations - len(calls) if name in heard.counted else 0
                for iteration, (values,) in calls.items():
                    scored = batch.scored(values).flatten().cpu()
                    self._by_bit[name][iteration + later].append(scored)

    def arrays(self) -> dict[str, dict[int, np.ndarray]]:
        """Return the values by name and iteration."""
        arrays = {}
        for name, calls in self._first.items():
            if self.views.get(name) == "by_error":
                # An iteration that some batch left out no longer lines up with Λ.
                arrays[name] = {
                    iteration: at_least_single(torch.cat(parts)).numpy()
                    for iteration, parts in self._by_bit[name].items()
                    if len(parts) == self._batches
                }
            else:
                arrays[name] = {
                    iteration: _one_array(parts) for iteration, parts in calls.items()
                }
        return {
            name: by_iteration for name, by_iteration in arrays.items() if by_iteration
        }


def _misfit(view: str, calls: Calls, batch: Batch, iterations: int) -> str | None:
    """Say what a view needs that the tensors under one name lack, if anything."""
    if any(len(parts) > 1 for parts in calls.values()):
        return "needs one tensor in an iteration, and was given several"
    for (tensor,) in calls.values():
        shape = list(tensor.shape)
        if view == "matrix" and (tensor.ndim < 2 or tensor.numel() == 0):
            return f"needs values along two axes or more, not the shape {shape}"
        if view == "by_error" and tensor.shape != batch.message.shape:
            return (
                "needs the shape of the message, [batch, users, bits] = "
                f"{list(batch.message.shape)}, not {shape}"
            )
    if view == "by_error" and max(calls, default=1) > iterations:
        return (
            f"needs decisions for each of its {max(calls)} iterations, and the "
            f"detector returned those of {iterations}"
        )
    return None


def _one_array(calls: list[Tensor]) -> np.ndarray:
    """Return what was shown under one name in one iteration.

    Several tensors are flattened and joined. A huge one is cut along its first axis.
    """
    if len(calls) == 1:
        values = calls[0]
    else:
        values = torch.cat([tensor.flatten() for tensor in calls])
    if values.numel() > _MOST_SHOWN_VALUES:
        kept = len(values) * _MOST_SHOWN_VALUES // values.numel()
        values = values[: max(1, kept)]
    return at_least_single(values).numpy(force=True)
