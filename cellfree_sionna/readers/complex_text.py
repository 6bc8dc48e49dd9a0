"""A vector of complex numbers as text, as MATLAB (`120.5+33.1i`) and NumPy (`(120.5+33.1j)`) write it."""

import re
from itertools import chain

import numpy as np

from ..errors import InputError
from .cells import is_name, words
from .limits import MOST_NODES
from .table import COMMENT, LOOKALIKES

_UNSIGNED = r"(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:e[+-]?\d{1,3})?"
_IMAGINARY = rf"{_UNSIGNED}[ij]\b"
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED})?(?:((?:[+-]|(?<![\d.])){_UNSIGNED})[ij])?\)?", re.IGNORECASE)
#: The sign between the two parts. MATLAB's num2str puts spaces around it, and some writers give "+-".
_INNER_SIGN = re.compile(rf"(?<=[\d.]) *\+?([+-]) *(?={_IMAGINARY})", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(rf"[\d.] +{_IMAGINARY}|[\d.][+-]\d+,\d+[ij]\b", re.IGNORECASE)
_NOT_FINITE = re.compile(r"\b(nan|inf)[ij]?\b", re.IGNORECASE)
_SEPARATOR = re.compile(r"""[\s,;|"']+""")
_HEIGHTS = {"height", "h", "z", "alt", "altitude", "elevation"}


def complex_vector(text: str) -> np.ndarray | None:
    """The numbers of one row, or of one column beside names or ids. None if there is no complex number."""
    text = text.translate(LOOKALIKES).replace("\xa0", " ")
    if not re.search(r"[\d.][ij]\b", text, re.IGNORECASE):
        return None
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if not COMMENT.match(line)}
    if not any(map(_INNER_SIGN.search, lines.values())):
        return None
    rows: dict[int, list[str]] = {}
    labels: list[str] = []
    for number, line in lines.items():
        cells = list(filter(None, _SEPARATOR.split(joined := _INNER_SIGN.sub(r"\1", line))))
        if _SPLIT_NUMBER.search(joined) or _NOT_FINITE.search(joined):
            raise InputError(f"line {number}: write complex positions as 120.5+33.1i, with decimal points.")
        unnamed = [cell for cell in cells if _COMPLEX.fullmatch(cell) or not is_name(cell)]
        is_heading = not rows and len(unnamed) < len(cells) and not _INNER_SIGN.search(joined)
        if is_heading:
            labels += words(line)
        elif cells:
            has_one_position = all(map(str.isdecimal, unnamed[:-1])) and len(unnamed) > 0
            rows[number] = unnamed if has_one_position else cells
    rows = _without_labels(rows, are_ids_possible=not _HEIGHTS.intersection(labels))
    if len(rows) > 1 and max(map(len, rows.values())) > 1:
        raise InputError("complex positions must be one row, or one column with only ids or names before it.")
    if sum(map(len, rows.values())) > MOST_NODES:
        raise InputError(f"the file has more than {MOST_NODES:,} positions.")
    return np.array([_number(cell, number) for number, cells in rows.items() for cell in cells])


def _without_labels(rows: dict[int, list[str]], are_ids_possible: bool) -> dict[int, list[str]]:
    """Leave out the numbers that pandas gives to unnamed columns, and the ids before a column."""
    (_, first), *others = rows.items()
    # Python writes every complex number with a j, so that a whole number among them is a label.
    is_from_python = all(cells[-1].endswith(("j", "j)")) for _, cells in others)
    if others and (is_from_python or len(first) > 1) and first == list(map(str, range(len(first)))):
        rows = dict(others)
        if len(others) == 1 and len(others[0][1]) == len(first) + 1:
            return {line: cells[1:] for line, cells in others}
    ids = [tuple(cells[:-1]) for cells in rows.values()]
    is_column = len(rows) > 1 or all(cells[-1].endswith("j)") for cells in rows.values())
    are_distinct = len(set(map(len, ids))) == 1 and len(set(ids)) == len(ids)
    if are_ids_possible and is_column and are_distinct and all(map(str.isdecimal, chain(*ids))):
        return {line: cells[-1:] for line, cells in rows.items()}
    return rows


def _number(cell: str, line: int) -> complex:
    if not (match := _COMPLEX.fullmatch(cell)) or not any(match.groups()):
        raise InputError(f"line {line}: '{cell[:40]}' is not a complex number such as 120.5+33.1i.")
    return complex(float(match[1] or 0), float(match[2] or 0))
