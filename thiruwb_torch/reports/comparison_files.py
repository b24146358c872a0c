"""A comparison as CSV, Markdown and LaTeX. Labels and reasons stay text in each."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from thiruwb_torch._support.files.storage import atomic_write
from thiruwb_torch.evaluation.standings import (
    Comparison,
    ComparisonRow,
    cells,
    notes_on,
)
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
_LEGEND = (
    "Brackets hold 95 % intervals. The ratio is the BER over the best rival's. "
    "Multiplications are for one sent symbol, and times are over that of sic."
)
_MARKUP = re.compile(
    r"[\\`*\[\]<>|&$~#!{}]"
    # An underscore within a word is no markup, and stays as it is.
    r"|(?<![^\W_])_|_(?![^\W_])"
    # These colons would start a link or an emoji.
    r"|:(?=//|\w+:)"
)
_TEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    # LaTeX takes a bracket or a star that starts a row for an argument of the line
    # break before it.
    "[": "{[}",
    "*": "{*}",
}
_SHORT_TITLES = {"parameters": "param.", "multiplications": "mult."}

Cells = dict[str, str]  # a row's texts, by the titles of their columns


def write_comparison(
    comparison: Comparison, captions: Mapping[str, str], folder: Path
) -> None:
    """Write the `COMPARISON_FILES`. `captions` describes each scenario."""
    table, markdown, latex, *pictures = (folder / name for name in COMPARISON_FILES)
    origin = {
        "suite": comparison.suite,
        "quality": comparison.quality,
        "version": comparison.versions["thiruwb-torch"],
    }
    write_csv(table, (asdict(row) | origin for row in comparison.rows))
    _write_text(markdown, _markdown(comparison, captions))
    _write_text(latex, _latex(comparison))
    save_figure(plot_comparison(comparison), *pictures)


def board_markdown(comparison: Comparison, captions: Mapping[str, str]) -> str:
    """Return a section for each scenario, with all its rows."""
    parts = []
    for name, caption in captions.items():
        rows = [row for row in comparison.rows if row.scenario == name]
        lines = [
            _markdown_cells(row) | {"tuned to": _as_markdown(row.settings)}
            for row in rows
            if row.ber is not None
        ]
        parts += [f"## {name}", caption, _markdown_table(lines)]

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
        {"scenario": _as_markdown(row.scenario)} | _markdown_cells(row)
        for row in comparison.summary()
    ]
    parts = ["# Comparison", _as_markdown(_origin(comparison)), _markdown_table(lines)]
    if notes := notes_on(comparison.rows):
        parts.append("\n".join(f"- {_as_markdown(note)}" for note in notes))
    parts.append(board_markdown(comparison, captions))
    return "\n\n".join(parts)


def _markdown_cells(row: ComparisonRow) -> Cells:
    texts = {title: _as_markdown(text) for title, text in cells(row).items()}
    if row.role == "yours":
        texts["detector"] = f"**{texts['detector']}**"
    return texts


def _markdown_table(rows: Sequence[Cells]) -> str:
    titles = list(rows[0])
    rule = ["---"] * len(titles)
    lines = [titles, rule, *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _as_markdown(text: str) -> str:
    """Return a text on one line, with each sign of markup as a character reference."""
    one_line = " ".join(text.split())
    return _MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", one_line)


def _latex(comparison: Comparison) -> str:
    """Return the summary as a float that needs no package."""
    rows = comparison.summary()
    own_notes = [row.note for row in rows if row.note and row.role == "yours"]
    notes = list(dict.fromkeys(own_notes))
    columns = _latex_cells(rows[0], notes)
    titles = [_SHORT_TITLES.get(title, title) for title in columns]
    footnotes = [
        rf"$^{{{number}}}$ {_as_latex(note)}\par"
        for number, note in enumerate(notes, 1)
    ]
    lines = [
        r"\begin{table*}",
        r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_as_latex(_origin(comparison))}}}",
        r"\begin{tabular}{llrlllrrr}",
        r"\hline",
        _latex_line(["scenario", *titles]),
        *_latex_body(rows, notes),
        r"\hline",
        r"\end{tabular}\par\raggedright",
        *footnotes,
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _latex_body(rows: Sequence[ComparisonRow], notes: list[str]) -> Iterator[str]:
    """Yield the rows of each scenario under a rule. Only the first of them names it."""
    for scenario, group in itertools.groupby(rows, lambda row: row.scenario):
        yield r"\hline"
        for place, row in enumerate(group):
            name = _as_latex(scenario) if place == 0 else ""
            yield _latex_line([name, *_latex_cells(row, notes).values()])


def _latex_cells(row: ComparisonRow, notes: list[str]) -> Cells:
    """Return a row's cells. A user's detector is bold, with the number of its note."""
    texts = {title: _as_latex(text) for title, text in cells(row).items()}
    del texts["errors"]
    with_powers = re.sub(r"(\d\.\d+)e(-\d+)", r"$\1{\\cdot}10^{\2}$", texts["BER"])
    texts["BER"] = with_powers.replace("0.00e+00", "0")
    if row.role == "yours":
        texts["detector"] = rf"\textbf{{{texts['detector']}}}"
        if row.note:
            texts["detector"] += f"$^{{{notes.index(row.note) + 1}}}$"
    return texts


def _latex_line(texts: Iterable[str]) -> str:
    return " & ".join(texts) + r" \\"


def _as_latex(text: str) -> str:
    one_line = " ".join(text.split())
    return "".join(_TEX.get(letter, letter) for letter in one_line)
