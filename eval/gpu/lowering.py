"""torch.compile's own CUDA code for a sweep's graphs, made without a GPU. It leans on the insides of torch 2.13."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
from torch._inductor import compile_fx, config
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime.hints import DeviceProperties
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.cpp_extension import load_inline

from thiruwb_torch._kernels import compiling, hypotheses
from thiruwb_torch.evaluation.compiler import Compiler, Function
from thiruwb_torch.sweeps.screening import bounds as screening

_A100 = DeviceProperties("cuda", 0, 108, 80, 8, 65536, 2048, 1024, 32)
_LEFT_TO_TORCH = ("extern_kernels.", "aten.", "torch.ops.")
_VIEWS = (".view.dtype", ".view_as_real.default", ".view_as_complex.default")
_GUARD = """
#include <c10/core/impl/DeviceGuardImplInterface.h>
C10_REGISTER_GUARD_IMPL(CUDA, c10::impl::NoOpDeviceGuardImpl<c10::DeviceType::CUDA>);
"""


@dataclass
class Graph:
    name: str
    source: str  # the wrapper, with its Triton kernels
    bytes_moved: int
    inputs: tuple  # of its first call, with the eager outputs
    outputs: tuple
    calls: int = 0

    @property
    def launches(self) -> int:
        """The kernels of one call: Triton's, and those that are left to torch."""
        call = self.source.partition("    def call(self")[2].partition("\nrunner = ")[0]
        code = re.sub(r"#.*", "", call)
        called = re.findall(r"([\w.]+)\(", code)
        in_triton = [name for name in called if name.endswith(".run")]
        in_torch = [name for name in called if name.startswith(_LEFT_TO_TORCH)]
        views = [name for name in in_torch if name.endswith(_VIEWS)]
        return len(in_triton) + len(in_torch) - len(views)


@contextlib.contextmanager
def lowered_graphs() -> Iterator[list[Graph]]:
    """Let compile=true run each graph as traced on the CPU, and keep its CUDA code."""
    load_inline("no_op_cuda_guard", _GUARD, is_python_module=False, no_implicit_headers=True)
    graphs: list[Graph] = []
    step_name = ""
    plain_compiled = compiling.compiled

    def compiled(function: Function, *arguments: Any, **options: Any) -> Function:
        step = plain_compiled(function, *arguments, **options)

        def run(*inputs: Any) -> Any:
            nonlocal step_name
            step_name = function.__name__
            # A mode that counts the eager operations must not see those of a graph.
            with _disable_current_modes():
                return step(*inputs)

        return run

    def generate_code(module: torch.fx.GraphModule, examples: Any, options: Any) -> Function:
        graph = None

        def run(*inputs: torch.Tensor) -> Any:
            nonlocal graph
            outputs = module(*inputs)
            if graph is None:
                graph = Graph(step_name, *_lower(module, inputs), inputs, tuple(outputs))
                graphs.append(graph)
            graph.calls += 1
            return outputs

        return run

    def fail(compiler: Compiler, name: str, error: Exception) -> None:
        raise error

    # The graphs are traced on CPU tensors, but must take a GPU's path.
    with (
        mock.patch.object(hypotheses, "_is_for_a_cpu", _never),
        mock.patch.object(screening, "can_screen", _never),
        mock.patch.multiple(compiling, compiled=compiled, generate_code=generate_code),
        mock.patch.object(Compiler, "_note_failure", fail),
    ):
        yield graphs


def _never(*_: object) -> bool:
    return False


class _Lowered(BaseException):
    """Stops the compiler before it would load its kernels."""


def _lower(module: torch.fx.GraphModule, inputs: tuple[torch.Tensor, ...]) -> tuple[str, int]:
    traced, cuda = make_fx(module, tracing_mode="fake")(*inputs), torch.device("cuda", 0)
    for node in traced.graph.nodes:
        node.meta.clear()
        if "device" in node.kwargs:
            node.update_kwarg("device", cuda)
    traced.recompile()

    def stop(graph: GraphLowering) -> None:
        source = graph.codegen()[0].value
        raise _Lowered(source, graph.count_bytes()[0])

    card = SimpleNamespace(name="A100", major=8, minor=0, multi_processor_count=108, total_memory=2**35, gcnArchName="")
    stubs: dict[str, Any] = {
        "torch._inductor.graph.GraphLowering.compile_to_module": stop,
        "torch._inductor.runtime.hints.DeviceProperties.create": lambda _: _A100,
        "torch._inductor.scheduler.has_triton": lambda: True,
        "torch._inductor.scheduler.Scheduler.update_graph_partition_cudagraph_map": lambda _: None,
        "torch.utils._triton.triton_hash_with_backend": lambda: "",
        "torch.cuda.get_device_properties": lambda *_: card,
        "torch.cuda.current_device": lambda: 0,
    }
    settings = {"joint_graph_constant_folding": False, "shape_padding": False, "force_disable_caches": True}
    with contextlib.ExitStack() as stack:
        for name, stub in stubs.items():
            stack.enter_context(mock.patch(name, stub, create=True))
        stack.enter_context(config.patch(settings | compiling.FUSION | {"compile_threads": 1}))
        with FakeTensorMode():
            fakes = [torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=cuda) for x in inputs]
        try:
            compile_fx.compile_fx(traced, fakes)
        except _Lowered as lowered:
            return lowered.args
    return "", 0
