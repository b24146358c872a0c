"""What torch.compile has to be told."""

import contextlib
import functools
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., Any]

# By default the compiler would cut a pulse's hypotheses into several kernels, and store
# them in between.
FUSION: dict[str, Any] = {"max_fusion_size": 512}
# The compiler's own generator would give dropout other numbers than it has uncompiled.
_SAME_RANDOM_NUMBERS = {"fallback_random": True}
_ON_A_CPU = {
    # The C++ wrapper releases the interpreter lock, so threads run blocks together.
    "cpp_wrapper": True,
    "assert_indirect_indexing": False,
    "cpp.enable_floating_point_contract_flag": "fast",
}
_FOR_GRADIENTS = {
    # Otherwise a ReLU stores a mask beside its output, which takes longer than the ReLU.
    "recompute_views": True,
    # A backward pass that cannot be compiled then fails while we can still fall back.
    "force_non_lazy_backward_lowering": True,
}


def materialise(values: Tensor) -> Tensor:
    """Return the same values, which the compiler then stores and does not recompute."""
    if not torch.compiler.is_compiling():
        return values
    return values.contiguous().as_strided((values.numel(),), (1,)).view(values.shape)


def end_of_iteration() -> None:
    """Mark where a loop's iteration ends, so that `compiled` can reuse its code."""


def compiled(function: Function, device: torch.device) -> Function:
    """Compile a function whole, for static shapes. Like iterations share their code."""
    # Imported here, since torch takes seconds to load its compiler.
    from thiruwb_torch._kernels.repeats import reusing_repeats

    options = FUSION | _ON_A_CPU if device.type == "cpu" else FUSION
    generate = functools.partial(generate_code, options=options | _SAME_RANDOM_NUMBERS)

    def compile_piece(piece: Function, is_dynamic: bool) -> Function:
        # The piece has been traced already, so only its inputs need checking.
        traced = torch.compiler.allow_in_graph(lambda *inputs: piece(*inputs))
        return _traced_whole(lambda *inputs: traced(*inputs), generate, is_dynamic)

    torch.compiler.allow_in_graph(end_of_iteration)
    backend = reusing_repeats(end_of_iteration, generate, compile_piece)
    return _traced_whole(function, backend)


@contextlib.contextmanager
def for_training() -> Iterator[None]:
    """Set up the compiler for the calls inside, which have a backward pass."""
    from torch._dynamo import config as tracing
    from torch._functorch import config as differentiating

    # With several ranks, torch would cut the graph up for their exchange.
    with tracing.patch(optimize_ddp=False), differentiating.patch(_FOR_GRADIENTS):
        yield


def generate_code(graph: torch.fx.GraphModule, inputs: Sequence[Any], options: dict[str, Any]) -> Function:
    """Return the machine code of a traced graph."""
    from torch._inductor import compile as compile_graph

    code: Any = compile_graph(graph, list(inputs), options)
    return code


def _traced_whole(function: Function, backend: Function, is_dynamic: bool = False) -> Function:
    # torch keeps graphs with a function's code object, and allows it only eight. With a
    # copy of that object, no step or sweep meets another's graphs.
    own_copy = types.FunctionType(
        function.__code__.replace(),
        function.__globals__,
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    return torch.compile(
        own_copy,
        backend=backend,
        fullgraph=True,
        dynamic=None if is_dynamic else False,
    )
