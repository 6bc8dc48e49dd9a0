"""What a cell of a text table holds: a number, a failed number or a name."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ..errors import InputError

NUMBER = re.compile(r"[+-]?((\d+([.,'’ ]\d{3})*([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
MISSING = re.compile(r"-?nan|n/?a|null|none|#(n/a|nv|[a-z/0]+[!?]|#{3,}$)", re.IGNORECASE)
MISTYPED = re.compile(r"[+-]?\.?\d[\d\W]*\w{0,3}|\W+")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def is_name(cell: str) -> bool:
    """Whether the cell is text that was not meant as a number, as `n/a` and `12 m` were."""
    return bool(cell) and not any(pattern.fullmatch(cell) for pattern in (NUMBER, MISSING, MISTYPED))


def is_counting(cells: Sequence[str]) -> bool:
    """Whether the cells count up in steps of one, as an index does."""
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells):
        return False
    return all(int(after) == int(before) + 1 for before, after in pairwise(cells))


def words(label: str) -> list[str]:
    """The lower-case words of a label: `posX_m` gives pos, x and m."""
    return re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label).lower())


def decimal_mark(cells: Sequence[str], delimiter: str) -> str:
    """The decimal mark of a table: that of its first number which can be read in only one way."""
    numbers = [cell for cell in cells if is_number(cell)]
    marked = [cell for cell in numbers if "." in cell or "," in cell]
    for cell in marked:
        if not THOUSANDS.fullmatch(cell):
            mark = max(".,", key=cell.rfind)
            return mark if cell.count(mark) == 1 else ".,".replace(mark, "")
    usual = "," if delimiter == ";" else "."
    unusual = [cell for cell in marked if usual not in cell]
    if not unusual:
        return usual
    # A program that writes three decimals writes them everywhere.
    if usual == "," and len(unusual) == len(numbers):
        return "."
    raise InputError(
        f"'{unusual[0]}' may have a decimal mark or a thousands separator. "
        "Save the file with commas between cells, decimal points and no thousands separators."
    )


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value given the decimal mark, or None if it has none."""
    if not is_number(cell):
        return None
    if GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d{mark}+-]", "", cell)
    elif mark == "," and "." in cell:
        return None
    try:
        return float(cell.replace(mark, "."))
    except ValueError:
        return None
