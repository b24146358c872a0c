"""Running a sweep's blocks until every point has stopped.

Any thread of any rank may compute a block, but blocks are judged in the order of their
indices, so the counts do not depend on how the work was shared out.

A task is the few blocks that one thread runs together. A round is the tasks that are
handed out at once, after which the ranks exchange their errors.
"""

import contextlib
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import torch

from thiruwb_torch._support.interception import allow_tracing_on_passing_threads
from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch._support.signals import on_stop_signals
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockErrors, BlockRunner
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Point, Stop

# More threads would mostly wait for the interpreter. Further cores need more ranks.
_MAX_THREADS = 8
# A worker gets one more task in a round for each so many blocks that it has run.
_BLOCKS_FOR_ANOTHER_TASK = 16
_MAX_TASKS_PER_WORKER = 4
_NOTE = "It was raised while a block of packets was simulated or detected."
# By block index: its errors, what it raised, or None if the run was cancelled.
_Outcomes = dict[int, BlockErrors | Exception | None]


class _Round(NamedTuple):
    """The blocks of all ranks in a round, and this rank's tasks among them."""

    indices: range
    own_tasks: list[Future[_Outcomes]]


def run_blocks(
    runner: BlockRunner,
    stop: Stop,
    state: State,
    after_round: Callable[[list[Point]], None],
) -> bool:
    """Advance `state` until every point has stopped. Return False if interrupted first.

    `after_round` is given the points that are still open.
    """
    # A detector may come with a `torch.compile` of its own.
    if runner.compiler.is_on or "torch._dynamo" in sys.modules:
        allow_tracing_on_passing_threads()
    device = runner.sweep.device
    threads = min(torch.get_num_threads(), _MAX_THREADS) if device.type == "cpu" else 1
    with (
        on_stop_signals(runner.cancelled.set),
        _thread_pool(threads, runner.cancelled) as pool,
    ):
        workers = min(ranks.gather(threads)) * ranks.world_size()
        dispatcher = _Dispatcher(runner, stop, state, pool)
        # The first round has one task for each rank, so that one thread compiles.
        rounds = deque([dispatcher.start_round(tasks=ranks.world_size())])
        blocks_done = 0
        while dispatcher.open_points:
            began = time.perf_counter()
            oldest = rounds.popleft()
            if not dispatcher.finish_round(oldest):
                return False
            blocks_done += len(oldest.indices)
            # One more round is always queued, so that no thread waits for the slowest.
            while dispatcher.open_points and len(rounds) < 2:
                tasks = _tasks_in_a_round(workers, blocks_done)
                rounds.append(dispatcher.start_round(tasks))
            state.seconds += time.perf_counter() - began
            after_round(dispatcher.open_points)
    return True


def came_from_a_block(error: Exception) -> bool:
    """Return whether a detector or a scenario raised an error, not a disk or caller."""
    return _NOTE in getattr(error, "__notes__", ())


class _Dispatcher:
    """Hands out blocks to a pool of threads, and takes their errors into the state.

    Attributes:
        open_points: The points that have not stopped yet.
    """

    def __init__(
        self, runner: BlockRunner, stop: Stop, state: State, pool: ThreadPoolExecutor
    ) -> None:
        sweep = runner.sweep
        self._sweep = sweep
        self._runner = runner
        self._stop = stop
        self._state = state
        self._pool = pool
        self._budget_packets = sweep.budget_packets(stop)
        self._budget_blocks = len(range(0, self._budget_packets, sweep.block_packets))
        self._first_not_handed_out = 0
        self.open_points = [
            point for point in sweep.points if state.is_open(point, sweep, stop)
        ]

    def start_round(self, tasks: int) -> _Round:
        """Hand out that many tasks among all ranks, as far as the budget reaches."""
        together = self._runner.blocks_together
        # Which blocks run together depends on their indices alone, so that they round
        # alike however a run is shared out or resumed.
        first_needed = min(map(self._next_block, self.open_points), default=0)
        first = max(self._first_not_handed_out, first_needed // together * together)
        indices = range(first, min(first + tasks * together, self._budget_blocks))
        self._first_not_handed_out = indices.stop

        starts = range(0, len(indices), together)
        own_tasks = []
        for start in starts[ranks.rank() :: ranks.world_size()]:
            task = indices[start : start + together]
            points = [
                point
                for point in self.open_points
                if self._next_block(point) < task.stop
            ]
            own_tasks.append(self._pool.submit(self._compute, task, points))
        return _Round(indices, own_tasks)

    def finish_round(self, started: _Round) -> bool:
        """Wait for a round, and take in its blocks. Return False if cancelled."""
        own_outcomes: _Outcomes = {}
        for task in started.own_tasks:
            own_outcomes |= task.result()
        outcomes: _Outcomes = {}
        for of_one_rank in ranks.gather(own_outcomes):
            outcomes |= of_one_rank

        for index in started.indices:
            outcome = outcomes[index]
            if outcome is None:
                return False
            self._take(index, outcome)
        return True

    def _take(self, index: int, outcome: BlockErrors | Exception) -> None:
        """Add a block's errors to each open point that is waiting for this block."""
        due = [point for point in self.open_points if self._next_block(point) == index]
        for point in due:
            # A failure counts only if a point needs its block, and then on every rank.
            if isinstance(outcome, Exception):
                outcome.add_note(_NOTE)
                raise outcome
            self._state.take(point, index, outcome, self._sweep, self._stop)
            if not self._state.is_open(point, self._sweep, self._stop):
                self.open_points.remove(point)

    def _next_block(self, point: Point) -> int:
        return self._state.tallies[point].packets // self._sweep.block_packets

    def _compute(self, task: range, points: list[Point]) -> _Outcomes:
        """Run a task on a worker's thread, and return the outcome of each block."""
        if not points:
            return {index: {} for index in task}
        size = self._sweep.block_packets
        packets = min(len(task) * size, self._budget_packets - task.start * size)
        try:
            errors = self._runner(task.start, points, packets)
        except Exception as error:
            if len(task) == 1:
                return {task.start: ranks.sendable(error)}
            # Only the block that fails by itself is to blame.
            outcomes: _Outcomes = {}
            for index in task:
                outcomes |= self._compute(range(index, index + 1), points)
            return outcomes
        if errors is None:
            return dict.fromkeys(task)
        return {
            index: _packets_of(errors, start=position * size, count=size)
            for position, index in enumerate(task)
        }


def _packets_of(errors: BlockErrors, start: int, count: int) -> BlockErrors:
    return {point: rows[..., start : start + count] for point, rows in errors.items()}


def _tasks_in_a_round(workers: int, blocks_done: int) -> int:
    """Let rounds grow with the run, so that little is computed past the last stop."""
    per_worker = 1 + blocks_done // (_BLOCKS_FOR_ANOTHER_TASK * workers)
    return workers * min(per_worker, _MAX_TASKS_PER_WORKER)


@contextlib.contextmanager
def _thread_pool(
    threads: int, cancelled: threading.Event
) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool whose threads each use one core, and cancel their work on leaving.

    A block to each core shares out even the kernels that torch runs serially, and
    rounds alike on any machine.
    """
    threads_before = torch.get_num_threads()
    torch.set_num_threads(1)
    scratch_memory = []

    def start_worker() -> None:
        torch.set_num_threads(1)
        scratch_memory.append(reserve_scratch_memory())

    pool = ThreadPoolExecutor(threads, initializer=start_worker)
    try:
        yield pool
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads_before)
