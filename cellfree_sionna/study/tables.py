"""Results as text."""

import math
from collections.abc import Iterable
from typing import Any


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
