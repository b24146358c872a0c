"""Telling the user, once, that a long uncompiled run would gain from compiling."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from time import monotonic

HINT = (
    "This is a long run, which compile=true would probably speed up. With an "
    "output_dir, it can be stopped and carried on that way."
)
# A run's pace is judged only after this time, by which most sweeps have ended.
_SECONDS_TO_WATCH = 60
# Compiling takes about a minute, and then saves about half of the time.
_LEAST_SECONDS_LEFT = 180

Say = Callable[[str], None]
_DISPLAY: ContextVar[Say | None] = ContextVar("display", default=None)


class CompileHint:
    """Follows the pace of one run, and says whether compiling it would pay."""

    def __init__(self, suits_the_compiler: Callable[[], bool]) -> None:
        self._suits_the_compiler = suits_the_compiler
        # The time and the work done when the run was first seen. It may be resumed.
        self._start: tuple[float, int] | None = None
        self._is_settled = False

    def offer(self, done: int, total: int, say: Say) -> None:
        """Note how much of the work is done, and say the hint if it is now due."""
        if self._is_settled:
            return
        now = monotonic()
        if self._start is None:
            self._start = (now, done)
        began, done_before = self._start
        seconds = now - began
        if seconds < _SECONDS_TO_WATCH or done == done_before:
            return

        self._is_settled = True
        seconds_left = seconds * (total - done) / (done - done_before)
        if seconds_left >= _LEAST_SECONDS_LEFT and self._suits_the_compiler():
            say(HINT)


@contextlib.contextmanager
def displaying_hints(say: Say) -> Iterator[None]:
    """Give a display the hint of this thread's sweeps, once for all of them."""
    token = _DISPLAY.set(functools.cache(say))
    try:
        yield
    finally:
        _DISPLAY.reset(token)


def hint_display() -> Say | None:
    """Return the function that shows a sweep's hint, if there is a display."""
    return _DISPLAY.get()
