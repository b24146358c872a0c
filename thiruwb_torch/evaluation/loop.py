"""Running a sweep: blocks are computed by any thread of any rank, and judged in the order of their index."""

import contextlib
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockErrors, BlockRunner
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Point, Stop

# Past this many, threads mostly wait for the interpreter; further cores are better used by more ranks.
_MAX_THREADS = 8
_MAX_BLOCKS_PER_ROUND = 4
_Computed = BlockErrors | InputError | None


def run_blocks(runner: BlockRunner, stop: Stop, state: State, after_round: Callable[[list[Point]], None]) -> bool:
    """Advance `state` until every point has stopped, and return False if it was interrupted first.

    `after_round` is given the points that are still open.
    """
    sweep = runner.sweep
    size, budget = sweep.block_packets, sweep.budget_packets(stop)
    open_points = [point for point in sweep.points if state.is_open(point, sweep, stop)]

    def next_block(point: Point) -> int:
        return state.tallies[point].packets // size

    def start_round(after: int, count: int) -> tuple[range, dict[int, Future[_Computed]]]:
        first = max(after, min(map(next_block, open_points), default=after))
        indices = range(first, min(first + count, -(-budget // size)))
        return indices, {
            index: pool.submit(
                _compute, runner, budget, index, [one for one in open_points if next_block(one) <= index]
            )
            for index in indices[ranks.rank() :: ranks.world_size()]
        }

    with _cancel_on_signal(runner.cancelled), _workers(sweep.device, runner.cancelled) as (pool, threads):
        workers = min(ranks.gather(threads)) * ranks.world_size()
        # The first round compiles, alone. After it one is always queued, so that no thread waits for the slowest.
        rounds, done = deque([start_round(0, ranks.world_size())]), 0
        while open_points:
            began = time.perf_counter()
            indices, futures = rounds.popleft()
            computed = {index: future.result() for index, future in futures.items()}
            blocks = {index: block for share in ranks.gather(computed) for index, block in share.items()}
            for index in indices:
                due = [point for point in open_points if next_block(point) == index]
                if (block := blocks[index]) is None:
                    return False
                if isinstance(block, InputError) and due:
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


def _compute(runner: BlockRunner, budget: int, index: int, points: list[Point]) -> _Computed:
    size = runner.sweep.block_packets
    try:
        return runner(index, points, min(size, budget - index * size)) if points else {}
    # A refusal counts only if its own block's turn comes, and then on every rank.
    except InputError as error:
        return error


@contextlib.contextmanager
def _workers(device: torch.device, cancelled: threading.Event) -> Iterator[tuple[ThreadPoolExecutor, int]]:
    """On a CPU, one block to each core: that also shares out the serial kernels, and rounds alike on any machine."""
    before = torch.get_num_threads()
    threads = min(before, _MAX_THREADS) if device.type == "cpu" else 1
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield pool, threads
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)


@contextlib.contextmanager
def _cancel_on_signal(cancelled: threading.Event) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into a flag, so that they cannot land in the middle of a count."""
    handled = []
    if threading.current_thread() is threading.main_thread():
        # A launcher may have its own use for SIGTERM: Slurm sends it before the signal on which submitit requeues.
        handled = [signal.SIGINT, *([signal.SIGTERM] if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL else [])]
    before = {number: signal.signal(number, lambda *_: cancelled.set()) for number in handled}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
