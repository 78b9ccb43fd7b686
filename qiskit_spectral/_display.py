"""Short tables, as text in a terminal and as HTML in Jupyter."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

MAX_ROWS = 24


class Table(NamedTuple):
    """A title, rows of text of which the first is the header, and sentences to follow them."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


class Tabular:
    """Gives a class that can describe itself as a table both ways of printing."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, notes = _shortened(self._table())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([title, *(f"  {line}" for line in lines), *notes])

    def _repr_html_(self) -> str:
        title, rows, notes = _shortened(self._table())
        body = ""
        for index, row in enumerate(rows):
            tag = "td" if index else "th"
            body += f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
        paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
        # The classes keep MathJax from reading a pair of dollar signs in a name as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<b>{escape(title)}</b><table>{body}</table>{paragraphs}</div>"
        )


def _shortened(table: Table) -> Table:
    hidden = len(table.rows) - 1 - MAX_ROWS
    if hidden <= 0:
        return table
    return Table(table.title, table.rows[: MAX_ROWS + 1], [f"… and {hidden} more.", *table.notes])


def format_frequency(frequency: Sequence[float]) -> str:
    """Write a frequency as ``(1, -0.5)``."""
    return "(" + ", ".join(f"{component + 0.0:.6g}" for component in frequency) + ")"
