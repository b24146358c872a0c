"""Compiling the steps of a run with `compile=True`, and naming those that cannot be."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from thiruwb_torch._kernels import compiling
from thiruwb_torch._support.checks import is_out_of_memory

Function = Callable[..., Any]

SIMULATION = "the simulation"
_EVERYTHING = "everything"
_TORCH_FOLDER = str(Path(torch.__file__).parent)


class Compiler:
    """Holds the compiled graphs of one run: one for each step and detector.

    Attributes:
        is_on: Whether steps are compiled. It turns false if the machine cannot compile.
        left_out: What runs uncompiled, such as a detector's label, with the reason.
    """

    def __init__(self, device: torch.device, is_on: bool) -> None:
        self.is_on = is_on
        self.left_out: dict[str, str] = {}
        self._graph = functools.cache(lambda step, _: compiling.compiled(step, device))

    def step(
        self, step: Function, name: str = SIMULATION, *, when: bool = True
    ) -> Function:
        """Return a step in compiled form, or as it is if it is not to be compiled.

        If compiling fails, all steps of that name run uncompiled from then on.

        Args:
            step: A plain function of tensors.
            name: What the step belongs to. Each name has graphs of its own.
            when: Whether the step has static shapes, without which it cannot compile.
        """
        if not (when and self.compiles(name)):
            return step

        def run(*arguments: Any) -> Any:
            try:
                return self._graph(step, name)(*arguments)
            except Exception as error:
                if is_out_of_memory(error) or not _is_from_the_compiler(error):
                    raise
                failure = error
            # This comes first, so that the step's own faults are raised as such.
            result = step(*arguments)
            self._note_failure(name, failure)
            return result

        return run

    def compiles(self, name: str) -> bool:
        """Return whether the steps of this name are still to be compiled."""
        return self.is_on and name not in self.left_out

    def leave_out(self, name: str, reason: str) -> None:
        """Warn, once, that the steps of this name run uncompiled."""
        if self.compiles(name):
            self.left_out[name] = reason
            message = f"compile=true leaves {name} uncompiled, only slower: {reason}"
            warnings.warn(message, stacklevel=2)

    def forget_graphs(self) -> None:
        self._graph.cache_clear()

    def _note_failure(self, name: str, error: Exception) -> None:
        cause = getattr(error, "inner_exception", error)
        kind = type(cause).__name__
        reason = _first_line(cause) + _place_of(error)
        if reason.startswith("Data-dependent branching"):
            reason = (
                f"it branches on a tensor's values{_place_of(error)}; "
                "use torch.where there"
            )
        if kind == "FailOnRecompileLimitHit":
            reason = "its shapes, or values that it keeps, change from call to call"
        if kind == "CppCompileError" and " " in _TORCH_FOLDER:
            reason = "torch cannot link from a path with a space; move the venv"
            name = _EVERYTHING
        if kind in ("InvalidCxxCompiler", "TritonMissing", "GPUTooOldForTriton"):
            name = _EVERYTHING
        self.leave_out(name, reason)
        if name == _EVERYTHING:
            self.is_on = False


def _is_from_the_compiler(error: Exception) -> bool:
    compiler_modules = ("torch._dynamo", "torch._inductor", "torch.fx", "torch._subcl")
    return type(error).__module__.startswith(compiler_modules)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200]


def _place_of(error: Exception) -> str:
    """Return the line at which tracing stopped, if torch has recorded it."""
    frames = getattr(error, "real_stack", None) or []
    outside = [one for one in frames if not one.filename.startswith(_TORCH_FOLDER)]
    if not outside:
        return ""
    return f", in line {outside[-1].lineno} of {Path(outside[-1].filename).name}"
