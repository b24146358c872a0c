"""A comparison as CSV, Markdown and LaTeX. Labels and reasons stay text in each."""

import re
from collections.abc import Iterable, Mapping, Sequence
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

COMPARISON_FILES = tuple(
    f"comparison.{kind}" for kind in ("csv", "md", "tex", "png", "pdf")
)
_LEGEND = (
    "Brackets hold 95 % intervals. The ratio is the BER over the best rival's. "
    "Multiplications are for one sent symbol, and times are over that of sic."
)
_TEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
    },
    # LaTeX takes a bracket or a star that starts a row for an argument of the line
    # break before it.
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
}


def write_comparison(
    comparison: Comparison, captions: Mapping[str, str], folder: Path
) -> None:
    table, markdown, latex, *pictures = (folder / name for name in COMPARISON_FILES)
    origin = {
        "suite": comparison.suite,
        "quality": comparison.quality,
        "version": comparison.versions["thiruwb-torch"],
    }
    write_csv(table, (asdict(row) | origin for row in comparison.rows))
    summary = [
        "# Comparison",
        _as_markdown(_origin(comparison)),
        _markdown_table(comparison.summary(), True),
    ]
    if notes := notes_on(comparison.rows):
        summary.append("\n".join(f"- {_as_markdown(note)}" for note in notes))
    texts = {
        markdown: "\n\n".join([*summary, board_markdown(comparison, captions)]),
        latex: _latex(comparison),
    }
    for path, text in texts.items():
        with atomic_write(path) as file:
            file.write(text.encode())
    save_figure(plot_comparison(comparison), *pictures)


def board_markdown(comparison: Comparison, captions: Mapping[str, str]) -> str:
    """Return a section for each scenario, with all its rows."""
    parts = []
    for name, caption in captions.items():
        rows = [row for row in comparison.rows if row.scenario == name]
        parts += [
            f"## {name}",
            caption,
            _markdown_table([row for row in rows if row.ber is not None], False),
        ]
        if notes := [
            f"- {_as_markdown(row.detector)}: {_as_markdown(row.note)}"
            for row in rows
            if row.note
        ]:
            parts.append("\n".join(notes))
    return "\n\n".join(parts) + "\n"


def _origin(comparison: Comparison) -> str:
    version = comparison.versions["thiruwb-torch"]
    return (
        f"Suite {comparison.suite} of thiruwb-torch {version}, at {comparison.quality} "
        f"quality, on {comparison.device}. {_LEGEND}"
    )


def _markdown_table(rows: Sequence[ComparisonRow], is_summary: bool) -> str:
    lines = []
    for row in rows:
        shown = (
            {"scenario": row.scenario} | cells(row)
            if is_summary
            else cells(row) | {"tuned to": row.settings}
        )
        shown = {key: _as_markdown(text) for key, text in shown.items()}
        if row.role == "yours":
            shown["detector"] = f"**{shown['detector']}**"
        lines.append(shown.values())
    return "\n".join(
        f"| {' | '.join(line)} |" for line in (shown, ["---"] * len(shown), *lines)
    )


def _as_markdown(text: str) -> str:
    """An underscore within a word is no markup, and stays as it is."""
    marked = r"[\\`*\[\]<>|&$~#!{}]|(?<![^\W_])_|_(?![^\W_])|:(?=//|\w+:)"
    return re.sub(marked, lambda mark: f"&#{ord(mark[0])};", " ".join(text.split()))


def _latex(comparison: Comparison) -> str:
    """A float that needs no package."""
    rows, lines = comparison.summary(), []
    notes = list(
        dict.fromkeys(row.note for row in rows if row.note and row.role == "yours")
    )
    for place, row in enumerate(rows):
        shown = {
            key: _as_latex(text) for key, text in cells(row).items() if key != "errors"
        }
        shown["BER"] = re.sub(
            r"(\d\.\d+)e(-\d+)", r"$\1{\\cdot}10^{\2}$", shown["BER"]
        ).replace("0.00e+00", "0")
        if row.role == "yours":
            shown["detector"] = rf"\textbf{{{shown['detector']}}}" + (
                f"$^{{{notes.index(row.note) + 1}}}$" if row.note else ""
            )
        is_first = place == 0 or rows[place - 1].scenario != row.scenario
        lines += [r"\hline"] * is_first + [
            _latex_line([_as_latex(row.scenario) * is_first, *shown.values()])
        ]
    header = _latex_line(
        [
            "scenario",
            *(
                {"parameters": "param.", "multiplications": "mult."}.get(key, key)
                for key in shown
            ),
        ]
    )
    footnotes = [
        rf"$^{{{number}}}$ {_as_latex(note)}\par"
        for number, note in enumerate(notes, 1)
    ]
    table = [
        r"\begin{table*}",
        r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_as_latex(_origin(comparison))}}}",
        r"\begin{tabular}{llrlllrrr}",
        r"\hline",
        header,
        *lines,
        r"\hline",
        r"\end{tabular}\par\raggedright",
        *footnotes,
        r"\end{table*}",
    ]
    return "\n".join(table) + "\n"


def _latex_line(texts: Iterable[str]) -> str:
    return " & ".join(texts) + r" \\"


def _as_latex(text: str) -> str:
    return "".join(_TEX.get(letter, letter) for letter in " ".join(text.split()))
