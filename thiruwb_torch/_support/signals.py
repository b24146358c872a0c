"""Ctrl-C and SIGTERM as a request to stop, so that they cannot land in the middle of a count or a step."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def on_stop_signals(request: Callable[[], None]) -> Iterator[None]:
    handled = []
    if threading.current_thread() is threading.main_thread():
        # A launcher may have its own use for SIGTERM: Slurm sends it before the signal on which submitit requeues.
        handled = [signal.SIGINT, *([signal.SIGTERM] if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL else [])]
    before = {number: signal.signal(number, lambda *_: request()) for number in handled}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
