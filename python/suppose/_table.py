"""Turns a data frame, or a mapping of columns, into plain cells."""

from __future__ import annotations

import datetime
import decimal
import numbers
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas

    from ._native import Cell

Table: TypeAlias = "pandas.DataFrame | pandas.Series | Mapping[str, Iterable[object]]"


def keys(by: str | Sequence[str] | None) -> list[str]:
    return [by] if isinstance(by, str) else [str(key) for key in by or ()]


def columns(table: Table, by: str | Sequence[str] | None) -> tuple[list[tuple[str, list[Cell]]], list[str]]:
    """The columns, and the names of those that index the rows."""
    names = keys(by)
    if not isinstance(table, Mapping):
        if not hasattr(table, "reset_index") or (table.ndim == 1 and table.name is None):
            raise TypeError("a table must be a data frame, a series with a name, or a mapping of columns")
        frame: pandas.DataFrame = sys.modules["pandas"].DataFrame(table)
        if by is None and frame.index.inferred_type in ("string", "categorical"):
            warnings.warn("the rows will count from 1; name the index in `by` to pair them by label", stacklevel=3)
        moved = [name for name in names if name in frame.index.names and name not in frame]
        table = frame.reset_index(level=moved) if moved else frame
    found = []
    for name, cells in table.items():
        if isinstance(cells, str | Mapping) or not isinstance(cells, Iterable):
            raise TypeError(f"the column {name!r} must be a sequence of cells")
        found.append((str(name), [_plain(cell) for cell in cells]))
    return found, names


def _plain(cell: object) -> Cell:
    pandas, numpy = sys.modules.get("pandas"), sys.modules.get("numpy")
    if numpy and isinstance(cell, numpy.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if cell is None or (pandas and (cell is pandas.NA or cell is pandas.NaT)):
        return None
    if isinstance(cell, bool) or (numpy and isinstance(cell, numpy.bool_)):
        return bool(cell)
    if isinstance(cell, numbers.Real | decimal.Decimal):
        return float(cell)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, str | datetime.date) or (pandas and isinstance(cell, pandas.Period)):
        return str(cell)
    raise TypeError(f"a cell must be a number, a truth value, a text or a date, and {cell!r} is not")
