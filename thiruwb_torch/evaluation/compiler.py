"""Compiling the steps of a block, for a sweep with `compile=True`."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from thiruwb_torch._kernels import compiling

Function = Callable[..., Any]


class Compiler:
    """Holds the compiled graphs of one sweep: one for each step and detector.

    Attributes:
        is_on: Whether steps are compiled. It turns false if compiling fails.
    """

    def __init__(self, device: torch.device, is_on: bool) -> None:
        self.is_on = is_on
        self._graph = functools.cache(lambda step, _: compiling.compiled(step, device))

    def step(
        self, step: Function, label: str | None = None, *, when: bool = True
    ) -> Function:
        """Return a step in compiled form, or as it is if it is not to be compiled.

        Args:
            step: A function of tensors.
            label: The detector that the step runs, which gets a graph of its own.
            when: Whether the step has static shapes, without which it cannot compile.
        """
        if self.is_on and when:
            return self._graph(step, label)
        return step

    def forget_graphs(self) -> None:
        self._graph.cache_clear()

    def is_to_blame(self, error: Exception) -> bool:
        """Return whether an error came from torch's compiler."""
        module = type(error).__module__
        return self.is_on and module.startswith(("torch._dynamo", "torch._inductor"))

    def give_up(self, error: Exception) -> None:
        """Warn that compiling failed, and leave all later steps uncompiled."""
        compiling.warn_of_failed_compilation(error)
        self.is_on = False
