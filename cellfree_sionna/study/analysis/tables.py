"""Results as text."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

#: A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: "pd.DataFrame") -> str:
    """Text that would pass for a formula gets an apostrophe in front."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    text_columns = table.select_dtypes(exclude=["number", "bool"])
    return table.assign(**{str(name): column.map(as_text) for name, column in text_columns.items()}).to_csv(
        index=False
    )


def with_interval(row: Any, name: str, spec: str = ".3g") -> str:
    """The attribute `name` of a table's row, with `name_low` and `name_high`."""
    if math.isnan(getattr(row, name)):
        return "unknown"
    value, low, high = (format(getattr(row, name + end), spec) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})"


def markdown_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    names = list(header)
    lines: list[Iterable[object]] = [names, ["---"] * len(names), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
