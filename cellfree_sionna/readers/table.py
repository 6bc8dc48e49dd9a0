"""A delimited text: what its cells hold, and which of its lines are data."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .limits import MOST_NODES

NUMBER = re.compile(r"[+-]?((\d+([.,'’ ]\d{3})*([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
MISSING = re.compile(r"-?nan|n/?a|null|none|#(n/a|nv|[a-z/0]+[!?]|#{3,}$)", re.IGNORECASE)
MISTYPED = re.compile(r"[+-]?\.?\d[\d\W]*\w{0,3}|\W+")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
LOOKALIKES = str.maketrans({"−": "-", "–": "-", "‐": "-", "“": '"', "”": '"', "∞": "inf", "\u200b": None})
COMMENT = re.compile(r'\s*"?(#+|%+|//)')
TRAILING_COMMENT = re.compile(r"(?<=\d)\s+(#|%|//)\s[^,;\t]*$")
# A unit in brackets stays with the word before it.
SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"[^"]*"(?![^,;\t\n])')
MOST_LINES = MOST_NODES + 1000
MOST_CELLS = 30_000_000
SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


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


class TextRow(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is filled."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table(NamedTuple):
    heading: list[TextRow]
    """Titles, comments and the header. Only the reader of a quantity can tell which is which."""
    rows: list[TextRow]
    delimiter: str

    @property
    def columns(self) -> range:
        """The columns between the empty margins."""
        first = min(next(index for index, cell in enumerate(row.cells) if cell) for row in self.rows)
        return range(first, max(row.width for row in self.rows))

    def column(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def holds_names(self, column: int) -> bool:
        return all(is_name(cell) for cell in self.column(column) if cell)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """The values in `columns`, as [num_rows, len(columns)]."""
        mark = decimal_mark([row.cell(column) for row in self.rows for column in columns], self.delimiter)
        return np.array([[_number(row, column, mark) for column in columns] for row in self.rows])


def parse_table(text: str) -> Table:
    if text.count("\n") > MOST_LINES:
        raise InputError(f"the file has more than {MOST_LINES:,} lines.")
    if sum(map(text.count, ",;\t|")) > MOST_CELLS:
        raise InputError(f"the file has more than {MOST_CELLS:,} separators. Save it as .npy or .mat.")
    text = unicodedata.normalize("NFKC", text).translate(LOOKALIKES)
    lines = _numbered_lines(text)
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[1], re.IGNORECASE)
    if declared:
        del lines[1]
    delimiter = declared[1] if declared else _delimiter(list(lines.values()))
    rows = [row for number, line in lines.items() if (row := _row(number, line, delimiter)).width]
    start = _first_data_line([row for row in rows if not row.is_comment])
    data = [row for row in rows if row.line >= start and not row.is_comment]
    for row in data:
        if row.cells[0].lower() in SUMMARIES:
            raise InputError(f"line {row.line} ('{row.cells[0]}') is a summary, not data. Remove it.")
    return Table([row for row in rows if row.line < start], data, delimiter)


def _numbered_lines(text: str) -> dict[int, str]:
    """The lines by their number in an editor. A line break inside a quoted cell becomes a space."""
    lines, number = {}, 1
    for line in QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n"):
        lines[number] = line.replace("\r", " ")
        number += 1 + line.count("\r")
    return lines


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A is a value."""
    return bool(COMMENT.match(line)) and not MISSING.match(line.lstrip(' "'))


def _row(number: int, line: str, delimiter: str) -> TextRow:
    comment = COMMENT.match(line)
    if not (comment and is_comment(line)):
        return TextRow(number, _split(TRAILING_COMMENT.sub("", line), delimiter))
    content = line[comment.end() :]
    return TextRow(
        number, _split(content, delimiter if delimiter in content else _own_delimiter(content)), True
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = SPACED_CELL.findall(line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"this is not a table ({error}).") from None
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _own_delimiter(line: str) -> str:
    """The delimiter that one line suggests."""
    unquoted = re.sub(r'"[^"]*"', "text", line).strip()
    for delimiter in ";\t|":
        if delimiter in unquoted and not re.search(r",\t", unquoted):
            return delimiter
    spaced = unquoted.split()
    commas_are_decimal = sum(map(is_number, spaced)) > 1 and all(
        is_number(cell) and cell.strip(",") == cell for cell in spaced if "," in cell
    )
    return "," if "," in unquoted and not commas_are_decimal else " "


def _delimiter(lines: list[str]) -> str:
    """The delimiter that yields the most numbers in the first lines that suggest it."""
    votes: Counter[str] = Counter()
    for line in [line for line in lines if line.strip() and not COMMENT.match(line)][:50]:
        delimiter = _own_delimiter(line)
        cells = _split(line, delimiter)
        votes[delimiter] += sum(map(is_number, cells)) if len(cells) > 1 else 0
    return max(" ,;\t|", key=lambda delimiter: (votes[delimiter], delimiter in votes, delimiter != " "))


def _first_data_line(rows: list[TextRow]) -> int:
    """Where the data begin. A doubtful row counts as data, so that it is reported and not lost."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise InputError("the file holds no rows of numbers.")
    usual_names = median_high(sum(map(is_name, row.cells)) for row in numeric[len(numeric) // 2 :])
    usual_width = median_high(row.width for row in numeric[len(numeric) // 2 :])

    def is_text(row: TextRow) -> bool:
        # "AP 1" above "AP 9" belongs to the data, whatever stands beside it.
        if row.cells[0][-1:].isdigit() and words(row.cells[0]) == words(numeric[-1].cells[0]) != []:
            return False
        filled = [cell for cell in row.cells if cell]
        names = sum(map(is_name, filled))
        is_prose = names > usual_names + 1 and row.width != usual_width
        return is_prose or (names > 0 and all(is_name(cell) or cell in "#°-" for cell in filled))

    for row, following in zip(rows, [*rows[1:], None], strict=True):
        # A note such as "Version,2" is told from data by the text that follows it.
        is_note = sum(map(is_number, row.cells)) < 2 and is_name(row.cells[0])
        if not is_text(row) and not (is_note and following and is_text(following)):
            return row.line
    return numeric[0].line


def _number(row: TextRow, column: int, mark: str) -> float:
    cell = row.cell(column)
    value = to_number(cell, mark)
    if value is None:
        cause = f"'{cell[:40]}' is not a number" if cell else "the value is missing"
        if is_number(cell):
            cause += f" with the decimal mark '{mark}' that the file uses elsewhere"
        raise InputError(f"line {row.line}, column {column + 1}: {cause}.")
    return value
