"""Compiling the Triton kernels in torch.compile's CUDA code, and running that code in Triton's interpreter."""

import ast
import math
import re
import runpy
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

_TILES = {"XBLOCK": 256, "YBLOCK": 16, "R0_BLOCK": 64}
# The interpreter has no libdevice.
_MATHS = SimpleNamespace(
    mul_rn=lambda a, b: a * b,
    **{name: lambda *x, name=name: getattr(tl, name)(*x) for name in ("abs", "cos", "exp2", "log", "rsqrt", "sin")},
)


class Kernel:
    """A Triton kernel with fixed tiles, in place of the one that torch.compile would tune."""

    def __init__(self, function: Any, triton_meta: dict[str, Any], **_: Any) -> None:
        self._function = function
        self._signature = triton_meta["signature"]
        self._tiles = {name: size for name, size in _TILES.items() if name in self._signature}

    def compile_for_sm_80(self) -> bytes:
        source = ASTSource(self._function, self._signature, self._tiles)
        return triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]

    def run(self, *arguments: Any, stream: None) -> None:
        given = dict(zip(self._signature, arguments, strict=False))
        axes = [axis for axis in "XY" if f"{axis}BLOCK" in self._tiles]
        grid = tuple(math.ceil(given[f"{axis.lower()}numel"] / self._tiles[f"{axis}BLOCK"]) for axis in axes)
        self._function[grid](*arguments, **self._tiles)


def kernels_in(source: str, interpreted: bool = False) -> Iterator[tuple[str, Kernel]]:
    """Yield the name and the kernel of each Triton function in a wrapper's source."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.value).startswith("async_compile.triton("):
            name, text = (ast.literal_eval(argument) for argument in node.value.args[:2])  # type: ignore[attr-defined]
            text = re.sub(r"@triton_heuristics\.\w+", "@keep", text.replace("triton_helpers.set_driver_to_gpu()", ""))
            text = re.sub(r"\b(libdevice|tl_math)\.", "maths.", text) if interpreted else text
            # Triton reads a kernel's source from its file.
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"{name[:80]}.py"
                path.write_text(text)
                names = {"keep": lambda **meta: lambda function: Kernel(function, **meta), "maths": _MATHS}
                yield name, runpy.run_path(str(path), names)[name]


def interpret(source: str, inputs: tuple[torch.Tensor, ...]) -> tuple[torch.Tensor, ...]:
    """Return the wrapper's outputs for CPU tensors. TRITON_INTERPRET=1 must be set before Triton is imported."""
    from torch._inductor.select_algorithm import extern_kernels

    guards = torch._C._dynamo.guards
    names: dict[str, Callable[..., Any] | Any] = {
        "torch": torch,
        "aten": torch.ops.aten,
        "extern_kernels": extern_kernels,
        "empty_strided_cuda": lambda shape, strides, dtype: torch.empty_strided(shape, strides, dtype=dtype),
        "reinterpret_tensor": guards._reinterpret_tensor,  # type: ignore[attr-defined]
        "assert_size_stride": guards.assert_size_stride,
        "assert_alignment": lambda *_: None,
        "copy_if_misaligned": lambda tensor: tensor,
        "get_raw_stream": lambda _: None,
    }
    # The files of the kernels live only as long as this loop's turn, so each is parsed at once.
    for name, kernel in kernels_in(source, interpreted=True):
        kernel._function.rewrite()
        names[name] = kernel
    call = textwrap.dedent(source[source.index("    def call(self") : source.index("\nrunner = ")])
    exec(re.sub(r"with torch\.cuda\._DeviceGuard\(0\):\s+torch\.cuda\.set_device\(0\)", "if True:", call), names)
    return names["call"](None, list(inputs))
