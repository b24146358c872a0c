"""Kernel launches and memory traffic of one GPU-sized block, counted on the CPU."""

import contextlib
import importlib.util
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import thiruwb_torch as uwb
from thiruwb_torch._kernels import arithmetic, convergence, enumeration
from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support import deferred, devices
from thiruwb_torch.channels import rays
from thiruwb_torch.evaluation.block_sizes import usual_packets
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.routes import EverySymbol
from thiruwb_torch.evaluation.sweep_checks import checked_sweep
from thiruwb_torch.frontend import band, crowded
from thiruwb_torch.frontend.grid import PairGrid
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.simulation.plan import Plan

_GPU_BUDGET = 2**31


class _Counter(TorchDispatchMode):
    """Each operation that is not a view reads its inputs and writes its outputs, once."""

    launches = bytes_moved = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func.__name__.startswith(("empty", "new_empty", "_unsafe_view")):
            tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
            self.launches += 1
            self.bytes_moved += sum(min(x.numel() * x.element_size(), x.untyped_storage().nbytes()) for x in tensors)
        return result


@contextlib.contextmanager
def counting() -> Iterator[_Counter]:
    """Count the operations of a run, which makes its views on demand as it always does."""
    # Under any other dispatch mode, views are made at once, and outside the mode.
    as_if_unwatched = mock.patch.multiple(
        deferred,
        is_intercepted=torch.compiler.is_compiling,
        unintercepted=contextlib.nullcontext,
    )
    with as_if_unwatched, _Counter() as counter:
        yield counter


@contextlib.contextmanager
def late_convergence(steps: float) -> Iterator[None]:
    """Let loops hear of their convergence as from a GPU: this many steps late."""

    def send_to_host(is_moving: torch.Tensor) -> convergence._Report:
        steps_passed = itertools.count(1)
        arrival = mock.Mock(query=lambda: next(steps_passed) >= steps)
        return convergence._Report(is_moving.clone(), arrival)

    with (
        mock.patch.object(convergence, "answers_at_once", return_value=False),
        mock.patch.object(convergence, "_send_to_host", send_to_host),
    ):
        yield


def _matvec_on_a_gpu(matrices: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
    return materialise((matrices * materialise(vectors)[..., None, :]).sum(-1))


def count_block(
    scenario: uwb.Scenario,
    detectors: Mapping[str, uwb.Detector],
    snr_db: Sequence[float],
    compile: bool,
    packets: int | None = None,
    steps_behind: float = 1,
) -> Iterator[tuple[str, int, int, int]]:
    """How it ran, its scored bits, its launches and its bytes: eager, and compiled if Triton is installed.

    The GPU has room for the whole block, of `packets` or of the usual size, which a CPU can count. It is
    `steps_behind` the host in the estimator's solver, where 1 means that it keeps up, as it does if launches are
    the limit.
    """
    packets = packets or usual_packets(Plan(scenario), torch.device("cuda"))
    sweep = checked_sweep(scenario, detectors, snr_db, device=torch.device("cpu"), block_packets=packets)
    route = EverySymbol(sweep)
    bits = packets * sweep.packet_bits
    with paths_of_a_gpu(packets, steps_behind), counting() as counter:
        BlockRunner(route)(0, sweep.points)
    yield "eager", bits, counter.launches, counter.bytes_moved
    if compile and importlib.util.find_spec("triton"):
        with paths_of_a_gpu(packets, steps_behind):
            launches, bytes_moved = _count_compiled(route)
        yield "compiled", bits, launches, bytes_moved


def _count_compiled(route: EverySymbol) -> tuple[int, int]:
    """Return the launches and bytes of a block's graphs and of the work between them."""
    from eval.gpu.lowering import lowered_graphs

    runner = BlockRunner(route, compile=True)
    with lowered_graphs() as graphs:
        # The first block also rehearses and compiles.
        runner(0, route.sweep.points)
        for graph in graphs:
            graph.calls = 0
        with counting() as counter:
            runner(0, route.sweep.points)
    launches = sum(graph.calls * graph.launches for graph in graphs)
    bytes_moved = sum(graph.calls * graph.bytes_moved for graph in graphs)
    return counter.launches + launches, counter.bytes_moved + bytes_moved


@contextlib.contextmanager
def paths_of_a_gpu(packets: int, steps_behind: float = 1) -> Iterator[None]:
    """Take a GPU's path wherever it differs from a CPU's."""
    # The compiler can trace plain functions, but no mocks.
    with (
        mock.patch.object(PairGrid, "weighted_total", Pairs.weighted_total),
        mock.patch.multiple(enumeration, budget_bytes=lambda *_: _GPU_BUDGET),
        mock.patch("thiruwb_torch._kernels.tables._SHORT_SUM", 0),
        mock.patch.object(band, "matvec", _matvec_on_a_gpu),
        mock.patch.object(rays, "single_matmul", arithmetic.matmul),
        mock.patch.object(crowded, "single_matmul", arithmetic.matmul),
        mock.patch.multiple(devices, on_the_host=lambda _: None),
        mock.patch("thiruwb_torch.evaluation.blocks.packets_at_once", return_value=packets),
        mock.patch.object(rays, "by_device", lambda _, on_a_cpu, elsewhere: elsewhere),
        late_convergence(steps_behind),
    ):
        yield
