"""A comparison's files, and its Markdown. Labels and reasons stay text in each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from thiruwb_torch._support.files.storage import atomic_write
from thiruwb_torch.evaluation.comparison_rows import ComparisonRow
from thiruwb_torch.evaluation.comparison_text import (
    SHORT_HEADER,
    cells,
    notes_on,
    short_lines,
)
from thiruwb_torch.evaluation.standings import Comparison
from thiruwb_torch.reports.comparison_latex import LatexOptions, latex_table
from thiruwb_torch.reports.comparison_plot import plot_comparison
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.tables import write_csv

COMPARISON_FILES = (
    "comparison.csv",
    "comparison.md",
    "comparison.tex",
    "comparison.png",
    "comparison.pdf",
)
PAIRS_FILE = "pairs.csv"
_LEGEND = (
    "Brackets hold 95 % intervals. A ratio is a BER over another, and only its limit "
    "is given where errors are too few. Multiplications are for one sent symbol, and "
    "times are over that of sic."
)
_MARKUP = re.compile(
    r"[\\`*\[\]<>|&$~#!{}]"
    # An underscore within a word is no markup, and stays as it is.
    r"|(?<![^\W_])_|_(?![^\W_])"
    # These colons would start a link or an emoji.
    r"|:(?=//|\w+:)"
)


def write_comparison(
    comparison: Comparison,
    captions: Mapping[str, str],
    folder: Path,
    options: LatexOptions,
) -> None:
    """Write the `COMPARISON_FILES` and any pairs, with a caption for each scenario."""
    table, markdown, latex, *pictures = (folder / name for name in COMPARISON_FILES)
    origin = {
        "suite": comparison.suite,
        "quality": comparison.quality,
        "version": comparison.versions["thiruwb-torch"],
    }
    write_csv(table, (asdict(row) | origin for row in comparison.rows))
    if comparison.pairs:
        pairs = (asdict(pair) | origin for pair in comparison.pairs)
        write_csv(folder / PAIRS_FILE, pairs)
    _write_text(markdown, _markdown(comparison, captions))
    _write_text(latex, latex_table(comparison, options))
    save_figure(plot_comparison(comparison), *pictures)


def board_markdown(comparison: Comparison, captions: Mapping[str, str]) -> str:
    """Return a section for each scenario, with all its rows."""
    parts = []
    for name, caption in captions.items():
        rows = [row for row in comparison.rows if row.scenario == name]
        lines = [_board_cells(row) for row in rows if row.ber is not None]
        table = _markdown_table(list(lines[0]), [list(one.values()) for one in lines])
        parts += [f"## {name}", caption, table]

        notes = [
            f"- {_as_markdown(row.detector)}: {_as_markdown(row.note)}"
            for row in rows
            if row.note
        ]
        if notes:
            parts.append("\n".join(notes))
    return "\n\n".join(parts) + "\n"


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def _origin(comparison: Comparison) -> str:
    version = comparison.versions["thiruwb-torch"]
    return (
        f"Suite {comparison.suite} of thiruwb-torch {version}, at {comparison.quality} "
        f"quality, on {comparison.device}. {_LEGEND}"
    )


def _markdown(comparison: Comparison, captions: Mapping[str, str]) -> str:
    """Return the summary with its notes, and then the whole board."""
    lines = [
        [_as_markdown(text) for text in line]
        for line in short_lines(comparison.summary(), comparison.pairs)
    ]
    summary = _markdown_table(SHORT_HEADER, lines)
    parts = ["# Comparison", _as_markdown(_origin(comparison)), summary]
    if notes := notes_on(comparison.rows, comparison.pairs):
        parts.append("\n".join(f"- {_as_markdown(note)}" for note in notes))
    parts.append(board_markdown(comparison, captions))
    return "\n\n".join(parts)


def _board_cells(row: ComparisonRow) -> dict[str, str]:
    """Return a row's texts, by the titles of their columns. Yours are in bold."""
    texts = {title: _as_markdown(text) for title, text in cells(row).items()}
    if row.role == "yours":
        texts["detector"] = f"**{texts['detector']}**"
    return texts


def _markdown_table(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rule = ["---"] * len(titles)
    return "\n".join(f"| {' | '.join(line)} |" for line in (titles, rule, *rows))


def _as_markdown(text: str) -> str:
    """Return a text on one line, with each sign of markup as a character reference."""
    one_line = " ".join(text.split())
    return _MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", one_line)
