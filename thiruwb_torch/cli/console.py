"""Tables and progress on the terminal, or as plain lines in a log file.

Only rank 0 prints.
"""

import contextlib
import itertools
import math
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from tqdm import tqdm

from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.compile_hint import displaying_hints

# A function of how much is done, and of a text that says so.
ShowProgress = Callable[[float, str], None]

_SECONDS_BETWEEN_LOG_LINES = 10
_LOG_WIDTH = 200
_COLUMN_GAP = "  "


def say(text: str) -> None:
    """Print a text above any progress bar."""
    if ranks.rank() == 0:
        with tqdm.external_write_mode(nolock=True):
            print(text, flush=True)


def announce_compiling() -> None:
    """Explain the pause that compile=true makes, which would look like a hang."""
    say("Progress will pause while each detector is compiled, for a minute or so.")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """Print a table. Its first columns are text, and the others are set flush right."""
    body = [list(map(str, row)) for row in rows]
    widths = _column_widths([header, *body])
    is_unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")
    dash = "─" if is_unicode else "-"

    lines = _lines_of_a_row(header, widths, text_columns)
    lines.append(dash * _table_width(widths))
    for row in body:
        lines += _lines_of_a_row(row, widths, text_columns)
    indented = [f" {line} " for line in lines]
    say("\n".join(["", *indented, ""]))


def _column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    """Return each column's width. The widest are narrowed until the table fits."""
    columns = itertools.zip_longest(*rows, fillvalue="")
    widths = [max(1, *map(len, column)) for column in columns]
    is_terminal = sys.stdout.isatty()
    screen = shutil.get_terminal_size().columns if is_terminal else _LOG_WIDTH
    # A space stands on either side of the table.
    while _table_width(widths) + 2 > screen and max(widths) > 1:
        widths[widths.index(max(widths))] -= 1
    return widths


def _table_width(widths: Sequence[int]) -> int:
    return sum(widths) + len(_COLUMN_GAP) * (len(widths) - 1)


def _lines_of_a_row(row: Sequence[str], widths: Sequence[int], text_columns: int) -> list[str]:
    """Return the lines of a row. A cell that is too wide goes on in the next line."""
    missing = [""] * (len(widths) - len(row))
    folded = [
        textwrap.wrap(cell, width, break_on_hyphens=False) or [""]
        for cell, width in zip([*row, *missing], widths, strict=True)
    ]
    lines = []
    for pieces in itertools.zip_longest(*folded, fillvalue=""):
        cells = []
        for column, (piece, width) in enumerate(zip(pieces, widths, strict=True)):
            align = str.ljust if column < text_columns else str.rjust
            cells.append(align(piece, width))
        lines.append(_COLUMN_GAP.join(cells))
    return lines


def with_margin(value: float, high: float) -> str:
    """Return a value as text, with the distance to the upper end of its interval."""
    if math.isnan(value):
        return "-"
    return f"{value:z.2f}" if math.isnan(high) else f"{value:z.2f} ± {high - value:.2f}"


@contextlib.contextmanager
def sweep_progress(max_bits: int) -> Iterator[Callable[[int, int, int], None]]:
    """Yield the `progress` function of a sweep."""
    with show_progress(max_bits) as show, displaying_hints(say):

        def update(done: int, points: int, bits: int) -> None:
            counted = f"{bits:,} of at most {max_bits:,} bits"
            show(bits, f"{done} of {points} points done, {counted}")

        yield update


@contextlib.contextmanager
def show_progress(total: float) -> Iterator[ShowProgress]:
    """Yield a function that moves a bar, or that writes a line to a log at times."""
    if ranks.rank() != 0:
        yield lambda completed, text: None
    elif sys.stderr.isatty():
        with _bar(total) as show:
            yield show
    else:
        yield _log_lines()


@contextlib.contextmanager
def _bar(total: float) -> Iterator[ShowProgress]:
    with tqdm(
        total=total,
        desc="starting",
        bar_format="{elapsed} |{bar:10}| {desc}",
        leave=False,
        dynamic_ncols=True,
        # The text may change while the count stands still.
        miniters=0,
    ) as bar:

        def update(completed: float, text: str) -> None:
            bar.set_description_str(text, refresh=False)
            # A sweep's last block may pass the total, and tqdm would then draw no bar.
            bar.update(min(completed, total) - bar.n)

        yield update


def _log_lines() -> ShowProgress:
    began = time.monotonic()
    last_logged = -math.inf

    def update(completed: float, text: str) -> None:
        nonlocal last_logged
        now = time.monotonic()
        if now - last_logged >= _SECONDS_BETWEEN_LOG_LINES:
            last_logged = now
            print(f"[{now - began:4.0f} s] {text}", file=sys.stderr, flush=True)

    return update
