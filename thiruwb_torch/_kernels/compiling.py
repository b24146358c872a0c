"""What torch.compile has to be told."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# By default the compiler would cut a pulse's hypotheses into several kernels, and store them in between.
FUSION: dict[str, Any] = {"max_fusion_size": 512}
# Each detector gets a cache of its own, or a long list of them would reach the limit on recompilations.
WHOLE_GRAPH: dict[str, Any] = {"fullgraph": True, "dynamic": False, "isolate_recompiles": True}


def materialise(values: Tensor) -> Tensor:
    """Return the same values. The compiler stores them once, where it would otherwise recompute them for each use."""
    if not torch.compiler.is_compiling():
        return values
    return values.contiguous().as_strided((values.numel(),), (1,)).view(values.shape)


def compiled(function: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    """Compile a function into one graph of static shapes."""
    # A graph serves one sweep, in which no module changes. Checking them all would slow each call.
    options = FUSION | {"guard_filter_fn": torch.compiler.skip_guard_on_globals_unsafe}
    if device.type == "cpu":
        # The C++ wrapper lets go of the interpreter lock, without which threads would run their blocks in turn.
        options |= {"cpp_wrapper": True, "assert_indirect_indexing": False}
        options["cpp.enable_floating_point_contract_flag"] = "fast"
    return torch.compile(function, options=options, **WHOLE_GRAPH)


def warn_of_failed_compilation(error: Exception) -> None:
    cause = str(getattr(error, "inner_exception", error)).strip().partition("\n")[0][:200]
    if " " in torch.__file__:
        cause += " (torch cannot link from a path with a space, so move the venv to one without)"
    warnings.warn(f"compile=true failed, so the sweep runs uncompiled, only slower: {cause}", stacklevel=2)
