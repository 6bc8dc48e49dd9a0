"""Positions of APs or users: a table, or complex numbers as MATLAB and NumPy write them."""

import re
from difflib import get_close_matches
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import load_text, reading
from .formats import binary_format, load_array
from .limits import MOST_NODES, MOST_POSITIONS_BYTES
from .table import LOOKALIKES, Table, TextRow, is_comment, is_counting, is_name, parse_table, words

_POSITION_NAMES = ("positions", "pos", "xy", "xyz", "coordinates", "locations")
_COORDINATES = {
    "x": {"x", "xpos", "posx", "xcoord", "east", "easting"},
    "y": {"y", "ypos", "posy", "ycoord", "north", "northing"},
    "height": {"height", "z", "zpos", "posz", "zcoord", "h", "alt", "altitude", "elevation", "höhe"},
}
METRES_PER_UNIT = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1e3),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["yd", "yards"], 0.9144),
    **dict.fromkeys(["mi", "miles"], 1609.344),
    "cm": 1e-2,
    "mm": 1e-3,
}
GEOGRAPHIC = {"lat", "latitude", "lon", "long", "lng", "longitude", "deg", "degrees", "°"}
# The labels that pandas, R, MATLAB and Excel make up.
AUTOMATIC_LABEL = re.compile(r"((v|var|col|column) ?\d+)?", re.IGNORECASE)
MAX_LIKELY_HEIGHT_M = 100.0
MAX_MAST_HEIGHT_M = 30.0
ADD_HEADER = "Use a text file with a header such as 'x (m),y (m),height (m)' and a row per position."
PROJECT = "Project them to metres, for example to UTM."
_UNSIGNED = r"(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:e[+-]?\d{1,3})?"
_IMAGINARY = rf"{_UNSIGNED}[ij]\b"
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED})?(?:((?:[+-]|(?<![\d.])){_UNSIGNED})[ij])?\)?", re.IGNORECASE)
#: The sign between the two parts. MATLAB's num2str puts spaces around it, and some writers give "+-".
_INNER_SIGN = re.compile(rf"(?<=[\d.]) *\+?([+-]) *(?={_IMAGINARY})", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(rf"[\d.] +{_IMAGINARY}|[\d.][+-]\d+,\d+[ij]\b", re.IGNORECASE)
_NOT_FINITE = re.compile(r"\b(nan|inf)[ij]?\b", re.IGNORECASE)
_SEPARATOR = re.compile(r"""[\s,;|"']+""")


def read_positions(
    path: Path | str, unit_m: float | None = None, key: str = "network.ap_positions"
) -> np.ndarray:
    """x, y and, if the file has it, height in metres, as [count, 2 or 3].

    `unit_m` is the length in metres of the file's unit, for a file that names none.
    """
    with reading(path):
        if not binary_format(path):
            return positions_from_text(load_text(Path(path), MOST_POSITIONS_BYTES), unit_m)
        return _from_array(load_array(path, key, _POSITION_NAMES, 2, 3 * MOST_NODES), unit_m)


def positions_from_text(text: str, unit_m: float | None) -> np.ndarray:
    """`read_positions` for the text of a table."""
    if (points := _complex_vector(text)) is not None:
        return _from_array(points, unit_m)
    table = parse_table(text)
    for header in reversed(table.heading):
        if _is_header(header, table):
            return _from_labelled(table, header, unit_m)
    return _from_unlabelled(table, unit_m)


def as_plane(array: np.ndarray) -> np.ndarray:
    """A complex vector x + jy as rows of x and y. Any other array stays as it is."""
    if np.iscomplexobj(array) and array.size == max(array.shape, default=1):
        return np.column_stack([array.real.ravel(), array.imag.ravel()])
    return array


def _from_array(array: np.ndarray, unit_m: float | None) -> np.ndarray:
    array = np.atleast_2d(as_plane(array))
    if np.iscomplexobj(array) or array.ndim > 2 or not {2, 3} & set(array.shape):
        raise InputError(
            f"expected [count, 2 or 3] real numbers or a complex vector x + jy, not {array.dtype} "
            f"of shape {list(array.shape)}."
        )
    return _without_ids(_plausible(array if array.shape[1] in (2, 3) else array.T, unit_m))


def _coordinate(label: str) -> str | None:
    label_words = words(label)
    for axis, names in _COORDINATES.items():
        if names.intersection(label_words):
            return axis
    # A misspelt height would otherwise be passed over as one more column.
    return "height" if get_close_matches("height", set(label_words) - {"weight"}, cutoff=0.8) else None


def _is_header(row: TextRow, table: Table) -> bool:
    fits = not row.is_comment or row.width == table.columns.stop
    return fits and {"x", "y"} <= set(map(_coordinate, row.cells))


def _from_labelled(table: Table, header: TextRow, unit_m: float | None) -> np.ndarray:
    labels = header.cells[: header.width]
    for row in table.heading:
        if row.line > header.line and not row.is_comment:
            if not any(cell.strip("([])").lower() in METRES_PER_UNIT for cell in row.cells):
                raise InputError(f"line {row.line} holds no coordinates.")
            labels = [f"{label} ({row.cell(column).strip('([])')})" for column, label in enumerate(labels)]
    # R writes no label above its row names.
    is_index = table.column(0) == ["0"] or is_counting(table.column(0))
    if (is_index or table.holds_names(0)) and all(row.width == len(labels) + 1 for row in table.rows):
        labels = ["", *labels]
    for row in table.rows:
        if row.width > len(labels):
            raise InputError(f"line {row.line} has {row.width} cells, but the header has {len(labels)}.")

    columns = []
    for axis in _COORDINATES:
        found = [column for column, label in enumerate(labels) if _coordinate(label) == axis]
        if len(found) > 1:
            raise InputError(f"'{labels[found[0]]}' and '{labels[found[1]]}' both name {axis}. Keep one.")
        columns += [column for column in found if axis != "height" or any(table.column(column))]
    units = [_unit(labels[column]) or unit_m for column in columns]
    if (units[0] or 1.0) != (units[1] or 1.0) and None in units[:2]:
        raise InputError("only one of x and y has a unit. Give it for both.")
    positions = table.numbers(columns) * [unit or 1.0 for unit in units]
    if units[0] is None:
        _refuse_unit_in_title(table, header)
        _refuse_degrees(positions)
    return positions


def _unit(label: str) -> float | None:
    """Metres per unit, or None if the label gives no unit."""
    label_words = words(label)
    if GEOGRAPHIC.intersection(label_words):
        raise InputError(f"the column '{label}' holds degrees. {PROJECT}")
    for word in label_words:
        if word in METRES_PER_UNIT:
            return METRES_PER_UNIT[word]
    if re.search(r"[(\[/]\s*\w", label):
        raise InputError(f"the unit of '{label}' is unknown. Valid: m, km, cm, mm, ft, yd, mi.")
    return None


def _from_unlabelled(table: Table, unit_m: float | None) -> np.ndarray:
    # pandas labels unnamed columns 0, 1, 2 and leaves the cell above its index empty.
    first = table.rows[0].cells[: table.rows[0].width]
    is_numbered = len(table.rows) > 1 and first == ["", *map(str, range(max(len(first) - 1, 1)))]
    if is_numbered:
        table = table._replace(rows=table.rows[1:])
    axes = [_coordinate(cell) for cell in table.column(table.columns[0])]
    if axes in (["x", "y"], ["x", "y", "height"]):
        units = [_unit(cell) or unit_m or 1.0 for cell in table.column(table.columns[0])]
        return _plausible(table.numbers(table.columns[1:]).T * units, 1.0 if unit_m else None)
    for row in table.heading:
        _refuse_other_header(row, table)
    if unit_m is None:
        _refuse_unit_in_title(table, None)

    if is_numbered and len(first) in (3, 4):
        return _without_ids(_plausible(table.numbers(table.columns[1:]), unit_m))
    if is_numbered:
        raise InputError(f"expected 2 or 3 columns of numbers, not {len(first) - 1}. {ADD_HEADER}")
    if first in (["0", "1"], ["0", "1", "2"]):
        raise InputError(f"line {table.rows[0].line} may be column numbers or a position. {ADD_HEADER}")

    columns = [column for column in table.columns if not table.holds_names(column)]
    values = table.numbers(columns)
    if len(columns) in (3, 4) and is_counting(table.column(columns[0])):
        if len(columns) == 3 and (len(values) < 3 or np.ptp(values[:, 2]) == 0):
            raise InputError(f"the columns may be id, x, y or x, y, height. {ADD_HEADER}")
        values = values[:, 1:]
    if values.shape[1] not in (2, 3):
        raise InputError(f"expected 2 or 3 columns of numbers, not {values.shape[1]}. {ADD_HEADER}")
    begins_with_numbers = columns[0] == table.columns[0] and len(columns) == values.shape[1]
    positions = _plausible(values, unit_m)
    return _without_ids(positions) if begins_with_numbers else positions


def _without_ids(positions: np.ndarray) -> np.ndarray:
    """Refuse three columns of which the first or the last may be ids, in any order and with gaps."""
    if positions.shape[1] < 3 or len(positions) < 2:
        return positions
    first, second, third = positions.T
    is_whole = positions == positions.round()
    if is_whole[:, 0].all() and first.min() >= 0 and len(set(first)) == len(first):
        is_rising = bool(np.all(np.diff(first) > 0))
        # Ids lie closer together than coordinates in metres.
        are_dense = np.median(np.diff(np.sort(first))) <= 3 and (is_rising or np.ptp(first) < 2 * len(first))
        are_sorted = is_rising or np.all(np.diff(first) < 0)
        are_heights = np.ptp(third) == 0 or third.max() <= min(MAX_MAST_HEIGHT_M, np.ptp(second) / 4)
        if are_dense or (not are_heights and (are_sorted or not is_whole[:, 1].all())):
            raise InputError(f"the columns may be id, x, y or x, y, height. {ADD_HEADER}")
    if len(third) > 2 and third[0] in (0, 1) and is_whole[:, 2].all() and np.all(np.diff(third) > 0):
        raise InputError(f"the columns may be x, y, id or x, y, height. {ADD_HEADER}")
    return positions


def _refuse_other_header(row: TextRow, table: Table) -> None:
    """Columns whose labels are not understood may be in any order and unit."""
    text = " ".join(row.cells).strip()
    if len(GEOGRAPHIC.intersection(words(text))) > 1 and not row.is_comment:
        raise InputError(f"line {row.line} names latitude and longitude. {PROJECT}")
    filled = [cell for cell in row.cells if not AUTOMATIC_LABEL.fullmatch(cell)]
    is_title = len(filled) < 2 or (table.delimiter == " " and row.width != table.columns.stop)
    if not row.is_comment and not is_title:
        raise InputError(
            f"line {row.line} ('{text[:60]}') names no columns x and y. "
            "Rename the columns, or put # before a title."
        )


def _refuse_unit_in_title(table: Table, header: TextRow | None) -> None:
    for row in table.heading:
        for word in re.findall(r"(?:\bin |\bunits?\W+|[(\[])([a-z]+)", " ".join(row.cells).lower()):
            if row is not header and METRES_PER_UNIT.get(word, 1.0) != 1.0:
                raise InputError(
                    f"line {row.line} speaks of {word}. Put units in the header, as 'x ({word})'."
                )


def _plausible(positions: np.ndarray, unit_m: float | None) -> np.ndarray:
    """Positions without labels in metres, once the likely mix-ups are ruled out."""
    if unit_m is None:
        _refuse_degrees(positions)
    positions = positions * (unit_m or 1.0)
    heights = positions[:, 2:]
    if np.any((heights < 0) | (heights > MAX_LIKELY_HEIGHT_M)):
        raise InputError(
            f"the third column leaves the range 0 to {MAX_LIKELY_HEIGHT_M:g} m, so it may not be a height: "
            f"the table may be transposed or begin with ids. {ADD_HEADER} If only the unit is another, "
            'name it, as in network.position_unit = "mm".'
        )
    return positions


def _refuse_degrees(positions: np.ndarray) -> None:
    """Refuse finely resolved points that lie within one unit of each other and fit on the globe."""
    plane = positions[:, :2]
    smaller, larger = np.sort(np.abs(plane).max(axis=0))
    if smaller <= 90 and larger <= 180 and np.ptp(plane, axis=0).max() < 1:
        is_fine = not np.allclose(plane, plane.round(1 if len(plane) > 1 else 2), rtol=0, atol=1e-5)
        if is_fine:
            raise InputError(
                f"the values look like latitude and longitude. {PROJECT} "
                "If they are lengths, give the unit in a header such as 'x (m),y (m)', or as "
                "network.position_unit."
            )


def _complex_vector(text: str) -> np.ndarray | None:
    """The numbers of one row, or of one column beside names or ids. None if there is no complex number."""
    text = text.translate(LOOKALIKES).replace("\xa0", " ")
    if not re.search(r"[\d.][ij]\b", text, re.IGNORECASE):
        return None
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if not is_comment(line)}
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
    rows = _without_labels(rows, are_ids_possible=not _COORDINATES["height"].intersection(labels))
    if len(rows) > 1 and max(map(len, rows.values())) > 1:
        raise InputError("complex positions must be one row, or one column with only ids or names before it.")
    if sum(map(len, rows.values())) > MOST_NODES:
        raise InputError(f"the file has more than {MOST_NODES:,} positions.")
    return np.array([_complex_number(cell, number) for number, cells in rows.items() for cell in cells])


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


def _complex_number(cell: str, line: int) -> complex:
    if not (match := _COMPLEX.fullmatch(cell)) or not any(match.groups()):
        raise InputError(f"line {line}: '{cell[:40]}' is not a complex number such as 120.5+33.1i.")
    return complex(float(match[1] or 0), float(match[2] or 0))
