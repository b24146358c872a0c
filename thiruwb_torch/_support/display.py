"""Objects that show as a short table, at a prompt and in a notebook."""

import html
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    most_rows: int = 30

    def lines(self) -> list[Sequence[str]]:
        if len(self.rows) <= self.most_rows:
            return [self.header, *self.rows]
        half = self.most_rows // 2
        return [self.header, *self.rows[:half], ["…"] * len(self.header), *self.rows[-half:]]


class ShownAsTable:
    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table.lines(), strict=True)]
        lines = ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table.lines())
        return "\n".join([table.caption, *lines, *table.notes])

    def _repr_html_(self) -> str:
        table = self._table()
        rows = (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            for place, cells in enumerate(table.lines())
            for tag in ["td" if place else "th"]
        )
        # These classes keep a label's dollar signs from being typeset.
        start = f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(table.caption)}</caption>'
        notes = (
            f'<tr><td colspan="{len(table.header)}" style="text-align: left">{html.escape(note)}</td></tr>'
            for note in table.notes
        )
        return f"{start}{''.join(rows)}{''.join(notes)}</table>"
