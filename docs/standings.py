"""Writes board.md, the board's picture and the suite's table from the stored results: python docs/standings.py."""

import re
from pathlib import Path

import thiruwb_torch as uwb
from thiruwb_torch.comparison.run import caption
from thiruwb_torch.reports.comparison_files import board_markdown
from thiruwb_torch.reports.comparison_plot import plot_comparison
from thiruwb_torch.reports.figures import save_figure

DOCS = Path(__file__).parent
START = """# The board

These are the stored results of the rivals in [the standard comparison](comparing.md), at full quality.
[Reading a row](comparing.md#reading-a-row) explains the columns, and [Which detector is best](choosing.md) sums them up
and says how the rivals were tuned. Brackets hold 95 % intervals. The bounds are for a lone user with its true taps and
without impairments. `python docs/standings.py` makes this page.

"""


def pages() -> dict[Path, str]:
    cases, guide = uwb.suite(), DOCS / "comparing.md"
    lines = ["| name | scenario | SNR dB | iterations | bits of `quick` |", "|---|---|---|---|---|"]
    lines += [f"| `{c.name}` | {c.summary} | {c.snr_db:g} | {c.iterations} | {c.bits:,} |" for c in cases.values()]
    table = "<!-- the suite -->\n\n" + "\n".join(lines) + "\n\n"
    captions = {name: caption(case) for name, case in cases.items()}
    return {
        DOCS / "board.md": START + board_markdown(uwb.compare({}, quality="full"), captions),
        guide: re.sub(r"<!-- the suite -->\n\n(\|.*\n)*\n?", table, guide.read_text(encoding="utf-8")),
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
    save_figure(plot_comparison(uwb.compare({}, quality="full")), DOCS / "images/board.png", dpi=100)
