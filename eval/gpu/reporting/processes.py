"""Running each part in a process of its own, within one time limit.

Compiling takes most of the time, so the parts start side by side. A part that measures
speed then waits, and is timed when nothing else runs.
"""

import contextlib
import os
import signal
import subprocess
import time
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from eval.gpu.reporting.outcome import (
    FAILED,
    LOG_FILE,
    OUT_OF_TIME,
    OUTCOME_FILE,
    READY_FILE,
    Outcome,
)

ROOT = Path(__file__).parents[3]
# This share of the time is kept for the parts that wait to be timed.
_SHARE_FOR_TIMING = 0.2
_POLL_SECONDS = 0.05
_LOG_LINES = 60


class Part:
    """A command, which is given its folder as a last argument.

    It saves its `Outcome` there. To be timed alone, it first makes `READY_FILE` there,
    and reads a line from its input.
    """

    def __init__(self, name: str, command: Sequence[str]) -> None:
        self.name = name
        self.outcome = Outcome(OUT_OF_TIME, "No time was left to start it.")
        # The time for which the part ran, without its wait.
        self.seconds = 0.0
        self._command = command
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, folder: Path, environment: Mapping[str, str]) -> None:
        folder.mkdir()
        self._folder = folder
        self._since = time.monotonic()
        with (folder / LOG_FILE).open("wb") as log:
            # In a session of its own, a part's compilers can be ended along with it.
            self._process = subprocess.Popen(
                [*self._command, str(folder)],
                bufsize=0,
                cwd=ROOT,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def has_ended(self) -> bool:
        assert self._process
        has_exited = self._process.poll() is not None
        return has_exited or (self._folder / OUTCOME_FILE).exists()

    def is_ready(self) -> bool:
        return (self._folder / READY_FILE).exists()

    def pause_the_clock(self) -> None:
        self.seconds += time.monotonic() - self._since

    def give_its_turn(self) -> None:
        assert self._process
        assert self._process.stdin
        self._since = time.monotonic()
        # A part that died while it waited is reported by `finish`.
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(b"\n")

    def finish(self) -> None:
        """End the part's processes, if it has any, and note how it went."""
        process, self._process = self._process, None
        if process is None:
            return
        self.pause_the_clock()
        exit_code = process.poll()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        # A process that hangs in a GPU's driver may not die, and is left behind.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=1)

        if (self._folder / OUTCOME_FILE).exists():
            self.outcome = Outcome.load(self._folder)
        elif exit_code is None:
            self.outcome = Outcome(OUT_OF_TIME, "It was stopped before its end.")
        else:
            self.outcome = Outcome(FAILED, f"It crashed with exit code {exit_code}.")
        if self.outcome.status in (FAILED, OUT_OF_TIME):
            log = (self._folder / LOG_FILE).read_text("utf-8", errors="replace")
            self.outcome.log = "\n".join(log.splitlines()[-_LOG_LINES:])
        print(f"{self.name}: {self.outcome.status}", flush=True)


def run_parts(
    parts: Sequence[Part],
    folder: Path,
    environment: Mapping[str, str],
    seconds: float,
    at_once: int,
) -> None:
    """Run the parts, starting them in their order, and give each its outcome."""
    deadline = time.monotonic() + seconds
    try:
        first_deadline = deadline - _SHARE_FOR_TIMING * seconds
        ready = _run_side_by_side(parts, folder, environment, first_deadline, at_once)
        _time_in_turn(ready, deadline)
    finally:
        for part in parts:
            part.finish()


def _run_side_by_side(
    parts: Sequence[Part],
    folder: Path,
    environment: Mapping[str, str],
    deadline: float,
    at_once: int,
) -> list[Part]:
    """Run each part until it ends or waits for its turn. Return those that wait."""
    queued = deque(enumerate(parts))
    running: list[Part] = []
    ready = []
    while (queued or running) and time.monotonic() < deadline:
        while queued and len(running) < at_once:
            number, part = queued.popleft()
            part.start(folder / str(number), environment)
            running.append(part)
        time.sleep(_POLL_SECONDS)
        for part in list(running):
            if part.has_ended():
                part.finish()
                running.remove(part)
            elif part.is_ready():
                part.pause_the_clock()
                running.remove(part)
                ready.append(part)
    for part in running:
        part.finish()
    return ready


def _time_in_turn(ready: list[Part], deadline: float) -> None:
    """Let the parts go on one at a time. Each may use its share of the time left."""
    for number, part in enumerate(ready):
        now = time.monotonic()
        end_of_turn = now + (deadline - now) / (len(ready) - number)
        part.give_its_turn()
        while not part.has_ended() and time.monotonic() < end_of_turn:
            time.sleep(_POLL_SECONDS)
        part.finish()
