"""Tables and progress on the terminal, or as plain lines in a log file."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from thiruwb_torch.evaluation import ranks

_LOG_SECONDS = 10


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, quiet=ranks.rank() != 0)
    if not console.is_terminal:
        console.width = 200
    return console


def say(text: str) -> None:
    _console().print(text, soft_wrap=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    _console().print(table)


def with_margin(value: float, high: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.2f}" if math.isnan(high) else f"{value:.2f} ± {high - value:.2f}"


@contextlib.contextmanager
def sweep_progress(max_bits: int) -> Iterator[Callable[[int, int, int], None]]:
    with show_progress(max_bits) as show:
        yield lambda done, points, bits: show(
            bits, f"{done} of {points} points done, {bits:,} of at most {max_bits:,} bits"
        )


@contextlib.contextmanager
def show_progress(total: float) -> Iterator[Callable[[float, str], None]]:
    console, began = _console(stderr=True), time.monotonic()
    columns = (BarColumn(20), TextColumn("{task.description}"), TimeElapsedColumn())
    live = console.is_terminal and not console.quiet
    logged = -math.inf
    with Progress(*columns, console=console, transient=True) if live else contextlib.nullcontext() as bar:
        task = bar.add_task("starting", total=total) if bar else None

        def update(completed: float, text: str) -> None:
            nonlocal logged
            if bar and task is not None:
                bar.update(task, completed=completed, description=text)
            elif time.monotonic() - logged >= _LOG_SECONDS:
                logged = time.monotonic()
                console.print(f"[{logged - began:4.0f} s] {text}")

        yield update
