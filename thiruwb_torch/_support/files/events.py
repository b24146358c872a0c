"""A TensorBoard writer that writes in its caller's thread, so that a full disk is an error like any other.

This is the one module that uses a private name of torch's SummaryWriter. That class
has no public way to do without its thread, so `_get_file_writer` is overridden.
"""

import os
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter


class DirectWriter(SummaryWriter):
    def add_summary(self, summary: Summary, step: int | None = None) -> None:
        """Write a finished summary, of a kind for which SummaryWriter has no method."""
        self._get_file_writer().add_summary(summary, step)

    def forget(self, first_step: int = -(2**62)) -> None:
        """Tell TensorBoard to drop what it has read of this folder from a step on."""
        # Its Python loader takes the first such event that it meets for the start of the run, and drops nothing.
        for _ in range(2):
            self._get_file_writer().add_event(Event(session_log=SessionLog(status=SessionLog.START)), first_step)

    def _get_file_writer(self) -> FileWriter:
        if self.file_writer is None:
            # Its constructor would start the thread.
            writer = FileWriter.__new__(FileWriter)
            writer.event_writer = _EventFile(Path(self.log_dir))
            self.file_writer, self.all_writers = writer, {str(self.log_dir): writer}  # type: ignore[assignment]
        return self.file_writer  # type: ignore[return-value]


class _EventFile:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self.add_event(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def add_event(self, event: Any) -> None:
        try:
            with self._path.open("ab") as file:
                RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def get_logdir(self) -> str:
        return str(self._path.parent)

    def flush(self) -> None:
        """Each event is written as it comes."""

    close = flush
