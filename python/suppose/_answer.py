"""What a query returns."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Protocol

if TYPE_CHECKING:
    import pandas

    from ._native import Cell, Fields


class _Printer(Protocol):
    def text(self, text: str, /) -> None: ...


@dataclass(frozen=True)
class Answer:
    """A table that says what it guarantees. `str` gives the text that the program prints."""

    query: str
    status: Literal["ok", "none", "unknown"]
    guarantee: Literal["exact", "numeric", "estimate", "approximate"]
    method: str
    columns: list[str]
    rows: list[dict[str, Cell]] = field(repr=False)
    notes: list[str]
    _text: str = field(repr=False)
    _html: str = field(default="", repr=False)
    _svg: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return self._text

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        """What IPython shows."""
        printer.text(self._text)

    def _repr_html_(self) -> str:
        """What Jupyter shows: the table or the chart, with the guarantee and the notes."""
        return self._html or f"<pre>{html.escape(self._text)}</pre>"

    def _repr_svg_(self) -> str | None:
        return self._svg

    def value(self, column: str) -> Cell:
        """A column's cell in the first row, or None if there is none."""
        return self.rows[0].get(column) if self.rows else None

    def number(self, column: str) -> float | None:
        """A column's number in the first row, or None if there is none."""
        cell = self.value(column)
        return None if cell is None or isinstance(cell, bool | str) else float(cell)

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a data frame, whose `attrs` hold the status, the guarantee and the notes."""
        import pandas

        frame = pandas.DataFrame(self.rows, columns=self.columns)
        frame.attrs.update(status=self.status, guarantee=self.guarantee, notes=self.notes)
        return frame


def answer(fields: Fields) -> Answer:
    query, status, guarantee, method, columns, rows, notes, views = fields
    keyed = [dict(zip(columns, row, strict=True)) for row in rows]
    return Answer(query, status, guarantee, method, columns, keyed, notes, *views)
