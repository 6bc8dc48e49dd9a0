"""A vector of complex numbers as text, as MATLAB (`120.5+33.1i`) and NumPy (`(120.5+33.1j)`) write it."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .cells import is_name
from .limits import MOST_NODES
from .table import COMMENT, LOOKALIKES
from .text import load_text

_UNSIGNED = r"(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:e[+-]?\d{1,3})?"
_IMAGINARY = rf"{_UNSIGNED}[ij]\b"
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED})?(?:((?:[+-]|(?<![\d.])){_UNSIGNED})[ij])?\)?", re.IGNORECASE)
#: The sign between the two parts. MATLAB's num2str puts spaces around it, and some writers give "+-".
_INNER_SIGN = re.compile(rf"(?<=[\d.]) *\+?([+-]) *(?={_IMAGINARY})", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(rf"[\d.] +{_IMAGINARY}|[\d.][+-]\d+,\d+[ij]\b", re.IGNORECASE)
_NOT_FINITE = re.compile(r"\b(nan|inf)[ij]?\b", re.IGNORECASE)
_SEPARATOR = re.compile(r"""[\s,;|"']+""")


def read_complex_vector(path: Path, most_bytes: int) -> np.ndarray | None:
    """The numbers of one row, or of one column beside any names. None if the file holds no complex number."""
    text = load_text(path, most_bytes).translate(LOOKALIKES).replace("\xa0", " ")
    if not re.search(r"[\d.][ij]\b", text, re.IGNORECASE):
        return None
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if not COMMENT.match(line)}
    if not any(map(_INNER_SIGN.search, lines.values())):
        return None
    rows: list[list[complex]] = []
    for number, line in lines.items():
        cells = list(filter(None, _SEPARATOR.split(joined := _INNER_SIGN.sub(r"\1", line))))
        if _SPLIT_NUMBER.search(joined) or _NOT_FINITE.search(joined):
            raise InputError(f"line {number}: write complex positions as 120.5+33.1i, with decimal points.")
        unnamed = [cell for cell in cells if _COMPLEX.fullmatch(cell) or not is_name(cell)]
        is_heading = not rows and len(unnamed) < len(cells) and not _INNER_SIGN.search(joined)
        if cells and not is_heading:
            rows.append([_number(cell, number) for cell in (unnamed if len(unnamed) == 1 else cells)])
    if len(rows) > 1 and max(map(len, rows)) > 1:
        raise InputError("complex positions must be one row or one column, without numbers as ids.")
    if sum(map(len, rows)) > MOST_NODES:
        raise InputError(f"the file has more than {MOST_NODES:,} positions.")
    return np.concatenate(rows)


def _number(cell: str, line: int) -> complex:
    if not (match := _COMPLEX.fullmatch(cell)) or not any(match.groups()):
        raise InputError(f"line {line}: '{cell[:40]}' is not a complex number such as 120.5+33.1i.")
    return complex(float(match[1] or 0), float(match[2] or 0))
