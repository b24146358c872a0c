"""Running a sweep: blocks are computed by any thread of any rank, and judged in the order of their index."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import torch

from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch._support.signals import on_stop_signals
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockErrors, BlockRunner
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Point, Stop

# Past this many, threads mostly wait for the interpreter; further cores are better used by more ranks.
_MAX_THREADS = 8
_MAX_BLOCKS_PER_ROUND = 4
_Computed = dict[int, BlockErrors | Exception | None]
_NOTE = "It was raised while a block of packets was simulated or detected."


def run_blocks(runner: BlockRunner, stop: Stop, state: State, after_round: Callable[[list[Point]], None]) -> bool:
    """Advance `state` until every point has stopped, and return False if it was interrupted first.

    `after_round` is given the points that are still open.
    """
    sweep = runner.sweep
    size, together, budget = sweep.block_packets, runner.together, sweep.budget_packets(stop)
    open_points = [point for point in sweep.points if state.is_open(point, sweep, stop)]

    def next_block(point: Point) -> int:
        return state.tallies[point].packets // size

    def start_round(after: int, count: int) -> tuple[range, list[Future[_Computed]]]:
        # Which blocks run together depends on their indices alone, so they round alike however a run is shared out.
        first = max(after, min(map(next_block, open_points), default=after) // together * together)
        indices = range(first, min(first + count * together, -(-budget // size)))
        tasks = [indices[start : start + together] for start in range(0, len(indices), together)]
        return indices, [
            pool.submit(_compute, runner, budget, task, [one for one in open_points if next_block(one) < task.stop])
            for task in tasks[ranks.rank() :: ranks.world_size()]
        ]

    with on_stop_signals(runner.cancelled.set), _workers(sweep.device, runner.cancelled) as (pool, threads):
        workers = min(ranks.gather(threads)) * ranks.world_size()
        # The first round compiles, alone. After it one is always queued, so that no thread waits for the slowest.
        rounds, done = deque([start_round(0, ranks.world_size())]), 0
        while open_points:
            began = time.perf_counter()
            indices, futures = rounds.popleft()
            computed = {index: block for future in futures for index, block in future.result().items()}
            blocks = {index: block for share in ranks.gather(computed) for index, block in share.items()}
            for index in indices:
                due = [point for point in open_points if next_block(point) == index]
                if (block := blocks[index]) is None:
                    return False
                if isinstance(block, Exception) and due:
                    block.add_note(_NOTE)
                    raise block
                for point in due:
                    assert isinstance(block, dict)
                    state.take(point, index, block, sweep, stop)
                    if not state.is_open(point, sweep, stop):
                        open_points.remove(point)
            done += len(indices)
            while open_points and len(rounds) < 2:
                # Rounds grow with the run, so that little is computed past the last stop.
                count = workers * min(_MAX_BLOCKS_PER_ROUND, 1 + done // (16 * workers))
                rounds.append(start_round((rounds[-1][0] if rounds else indices).stop, count))
            state.seconds += time.perf_counter() - began
            after_round(open_points)
    return True


def came_from_a_block(error: Exception) -> bool:
    """Return whether a detector or a scenario raised an error, and not a disk or a caller."""
    return _NOTE in getattr(error, "__notes__", ())


def _compute(runner: BlockRunner, budget: int, indices: range, points: list[Point]) -> _Computed:
    size = runner.sweep.block_packets
    try:
        found = runner(indices[0], points, min(len(indices) * size, budget - indices[0] * size)) if points else {}
    # A failure counts only if its own block's turn comes, and then on every rank.
    except Exception as error:
        if len(indices) == 1:
            return {indices[0]: ranks.sendable(error)}
        return {index: _compute(runner, budget, range(index, index + 1), points)[index] for index in indices}
    return {
        index: found and {point: errors[..., n * size : (n + 1) * size] for point, errors in found.items()}
        for n, index in enumerate(indices)
    }


@contextlib.contextmanager
def _workers(device: torch.device, cancelled: threading.Event) -> Iterator[tuple[ThreadPoolExecutor, int]]:
    """On a CPU, one block to each core: that also shares out the serial kernels, and rounds alike on any machine."""
    before = torch.get_num_threads()
    threads = min(before, _MAX_THREADS) if device.type == "cpu" else 1
    torch.set_num_threads(1)
    scratch = []

    def start_worker() -> None:
        torch.set_num_threads(1)
        scratch.append(reserve_scratch_memory())

    pool = ThreadPoolExecutor(threads, initializer=start_worker)
    try:
        yield pool, threads
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)
