"""Picking a table's rows, and writing tables as text."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction

import pandas as pd

from ...errors import InputError, shortened

#: How the tables show a swept setting that has no value
UNSET = "unset"
#: A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_number(value: object) -> float | None:
    """Of a number, or of text such as "16" or "1/2"."""
    with suppress(ValueError, ArithmeticError):
        return float(Fraction(text) if "/" in (text := str(value)) else text)
    return None


def as_text(value: object) -> str:
    """A value of a key column as users would write it. Only an SNR can be missing."""
    if is_blank(value):
        return "off"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _means(wanted: object, cell: object) -> bool:
    """Whether what a user wrote, in Python or in a command, stands for the value of a cell."""
    if is_blank(cell) or cell == UNSET:
        return is_blank(wanted) or str(wanted) in (UNSET, "off", "ideal", "None")
    if isinstance(cell, bool):
        return str(wanted).lower() == str(cell).lower()
    return (number := as_number(cell)) is not None and number == as_number(wanted)


def _cells_for(wanted: object, cells: list[object], key: str) -> list[object]:
    found = [cell for cell in cells if as_text(cell) == as_text(wanted)]
    if found := found or [cell for cell in cells if _means(wanted, cell)]:
        return found
    if isinstance(wanted, str) and "," in wanted:
        wanted = [text.strip() for text in wanted.split(",")]
    if isinstance(wanted, Iterable) and not isinstance(wanted, str) and (several := list(wanted)):
        return [cell for one in several for cell in _cells_for(one, cells, key)]
    listed = ", ".join(map(as_text, cells)) or "none"
    raise InputError(f"The study has no trials with {key} = {shortened(wanted)}. It has: {listed}.")


def rows_with(table: pd.DataFrame, where: Mapping[str, object]) -> pd.DataFrame:
    """The rows that have the given value, or one of the given values, in each of these columns."""
    is_chosen = pd.Series(True, table.index)
    for key, wanted in where.items():
        is_chosen &= table[key].isin(_cells_for(wanted, table[key].drop_duplicates().tolist(), key))
    if where and not is_chosen.any():
        raise InputError(f"No trial of the study has all of {shortened(dict(where))}.")
    return table[is_chosen]


def as_csv(table: pd.DataFrame) -> str:
    """Text that would pass for a formula gets an apostrophe in front."""

    def quoted(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    text_columns = table.select_dtypes(exclude=["number", "bool"])
    safe = table.assign(**{str(name): column.map(quoted) for name, column in text_columns.items()})
    return safe.rename(columns=quoted).to_csv(index=False)


def with_interval(row: object, name: str, spec: str = ".3g") -> str:
    """The attribute `name` of a table's row, with `name_low` and `name_high`."""
    if math.isnan(getattr(row, name)):
        return "unknown"
    value, low, high = (format(getattr(row, name + end), spec) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})"


def markdown_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    names = list(header)
    lines: list[Iterable[object]] = [names, ["---"] * len(names), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
