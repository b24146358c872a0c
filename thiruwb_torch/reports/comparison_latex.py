"""A comparison as a LaTeX table for a paper. It needs no package."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.comparison_rows import OPTIMUM, ComparisonRow
from thiruwb_torch.evaluation.comparison_text import (
    Verdict,
    cells,
    ratio_text,
    verdicts_of,
)
from thiruwb_torch.evaluation.standings import Comparison

SCENARIO_TITLES = {
    "paper": "5 users",
    "near_far": "Near--far",
    "users_48": "48 users",
    "users_96": "96 users",
    "users_144": "144 users",
    "delays": "Delays",
    "coded": "Coded",
    "estimated": "Estimated taps",
    "interference": "Interference",
    "unseen_channel": "802.15.4a",
    "antennas": "Two antennas",
    "timing": "Off the clock",
    "mimo": r"$16 \times 16$ MIMO",
}
RIVAL_TITLES = {
    "rake": "Rake",
    "exact": "Exact turbo",
    "gaussian": "Gaussian turbo",
    "sic": "SIC",
    "lmmse": "LMMSE",
    "mmse_pic": "MMSE-PIC",
    "ep": "EP",
    "chip_sic": "Chip SIC",
    "amp": "AMP",
    "chip_robust": "Robust chip SIC",
    "learned": "Learned SIC",
    "learned_layered": "Layered chip SIC",
    "learned_amp": "Learned AMP",
    "oamp_net": "OAMP-Net2",
    "gepnet": "GEPNet",
    "chip_learned": "Learned cleaner",
    "k_best": "K-best",
    "search": "AMP + search",
    "sic_half": "SIC/2",
    "sic_quarter": "SIC/4",
    "amp_half": "AMP/2",
    "amp_quarter": "AMP/4",
    "amp_double": "Deep AMP",
    "learned_amp_double": "Deep learned AMP",
    OPTIMUM: "ML (estimate)",
    "single_user": "Single-user bound",
    "matched_filter": "Matched-filter bound",
}
_HEADER = (
    *("Detector", "Iter.", "BER", "Time"),
    *("Over the best rival", "Over the best at equal time", "Over ML"),
)
_MARKS = {"better": r"$\downarrow$", "worse": r"$\uparrow$"}
_LEGEND = (
    r"Brackets hold 95\,\% intervals. The last three columns are ratios of BERs on "
    rf"shared packets, and are marked if significantly better ({_MARKS['better']}) or "
    rf"worse ({_MARKS['worse']}). Times are relative to SIC on one CPU thread."
)
_SHALLOW = " A name with /2 or /4 has at most that share of the iterations."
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


class LatexOptions(NamedTuple):
    rivals: Sequence[str] | None = None  # None takes those of the verdicts
    label: str = "tab:comparison"


def require_latex_label(label: object) -> str:
    if not isinstance(label, str) or not re.fullmatch(r"[A-Za-z0-9:._+-]+", label):
        raise InputError(
            "latex_label must be made of letters, digits and the signs : . _ + -, as "
            f"in tab:comparison, not {label!r}"
        )
    return label


def latex_table(comparison: Comparison, options: LatexOptions) -> str:
    """Return your detectors beside some rivals, as a float over two columns."""
    by_scenario: dict[str, list[ComparisonRow]] = {}
    for row in comparison.rows:
        by_scenario.setdefault(row.scenario, []).append(row)
    notes: list[str] = []
    body = []
    for rows in by_scenario.values():
        body += [r"\hline", _heading(rows, notes)]
        body += [_row_line(row, notes) for row in _shown(rows, options.rivals)]

    version = comparison.versions["thiruwb-torch"]
    caption = (
        f"Bit error rates on suite {comparison.suite} of thiruwb-torch "
        f"{_as_latex(version)}, at {comparison.quality} quality. {_LEGEND}"
    )
    if any(re.search("(SIC|AMP)/[24]", line) for line in body):
        caption += _SHALLOW
    footnotes = [
        rf"$^{{{number}}}$ {_as_latex(note[0].upper() + note[1:])}.\par"
        for number, note in enumerate(notes, 1)
    ]
    lines = [
        r"\begin{table*}",
        rf"\caption{{{caption}}}",
        rf"\label{{{options.label}}}",
        r"\smallskip\centering\scriptsize",
        r"\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.1}",
        r"\begin{tabular}{lrlrlll}",
        r"\hline",
        _line(_HEADER),
        *body,
        r"\hline",
        r"\end{tabular}\par\raggedright",
        *footnotes,
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _shown(
    rows: list[ComparisonRow], rivals: Sequence[str] | None
) -> list[ComparisonRow]:
    """Return the rows of one scenario that the table shows."""
    yours = [row for row in rows if row.role == "yours"]
    if rivals is None:
        at_equal_time = [row.equal_time_rival for row in yours]
        rivals = [rows[0].best_rival, *at_equal_time, OPTIMUM]
    stored = [row for row in rows if row.role != "yours" and row.ber is not None]
    return yours + [row for row in stored if row.detector in rivals]


def _heading(rows: list[ComparisonRow], notes: list[str]) -> str:
    """Return the line that names a scenario, its SNR and what its ratios are to."""
    first = rows[0]
    text = (
        rf"\textit{{{SCENARIO_TITLES[first.scenario]}, SNR {first.snr_db:g}\,dB.}} "
        f"The best rival is {RIVAL_TITLES[first.best_rival]}."
    )
    optimum = next(row for row in rows if row.role == "reference")
    if mark := _footnote_mark(optimum, notes):
        text += f" ML has limits here.{mark}"
    return _line([rf"\multicolumn{{{len(_HEADER)}}}{{l}}{{{text}}}"])


def _row_line(row: ComparisonRow, notes: list[str]) -> str:
    """Return a detector's line. Yours are in bold."""
    if row.role == "yours":
        name = rf"\textbf{{{_as_latex(row.detector)}}}"
    else:
        name = RIVAL_TITLES[row.detector]
    name += _footnote_mark(row, notes)
    texts = cells(row)
    own = [name, texts["iter."], _ber_cell(row), texts["time"]]
    return _line([*own, *_ratio_cells(row)])


def _footnote_mark(row: ComparisonRow, notes: list[str]) -> str:
    """Return the number of a row's note, which is added to `notes` if it is new."""
    # The reason for a refusal is not for a paper.
    if not row.note or row.ber is None:
        return ""
    if row.note not in notes:
        notes.append(row.note)
    return f"$^{{{notes.index(row.note) + 1}}}$"


def _ber_cell(row: ComparisonRow) -> str:
    """Return a BER and its interval, with one power of ten for all three."""
    if row.ber is None or row.ber_low is None or row.ber_high is None:
        return "did not run"
    exponent = math.floor(math.log10(row.ber or row.ber_high))
    value, low, high = (
        f"{one / 10**exponent:.2f}" for one in (row.ber, row.ber_low, row.ber_high)
    )
    power = rf"${{\cdot}}10^{{{exponent}}}$"
    return f"{value} ({low}--{high}){power}" if row.ber else f"$<${high}{power}"


def _ratio_cells(row: ComparisonRow) -> list[str]:
    best, equal_time, optimum = verdicts_of(row)
    rival = f" {RIVAL_TITLES[equal_time.other]}" if equal_time.word else ""
    return [
        _ratio_cell(best),
        _ratio_cell(equal_time) + rival,
        _ratio_cell(optimum),
    ]


def _ratio_cell(verdict: Verdict) -> str:
    text = ratio_text(verdict).replace(" to ", "--")
    text = text.replace("over ", "$>$").replace("under ", "$<$")
    return text + _MARKS.get(verdict.word, "")


def _line(texts: Iterable[str]) -> str:
    return " & ".join(texts) + r" \\"


def _as_latex(text: str) -> str:
    one_line = " ".join(text.split())
    return "".join(_TEX.get(letter, letter) for letter in one_line)
