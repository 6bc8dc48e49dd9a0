"""The long-term state of the links: a matrix of gains, or a covariance matrix for each link."""

import re
import warnings
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import load_text, reading
from .formats import binary_format, load_array
from .table import Table, TextRow, is_counting, is_name, is_number, parse_table, words

_GAIN_NAMES = ("gains_db", "gain_db", "gains", "gain", "beta_db", "gainOverNoisedB")
KINDS = {
    **dict.fromkeys(["ap", "aps", "access", "bs", "ru", "rru", "trp", "site"], "ap"),
    **dict.fromkeys(["user", "users", "ue", "ues", "ms", "terminal"], "user"),
}
INDEX_LABELS = {"id", "index", "idx", "name", "no", "nr", "number", "row", "unnamed"}
USERS_IN_ROWS = re.compile(r"\brows?\W+(are |per )?(user|ue)|\b(user|ue)s? (x|×|by) aps?\b", re.IGNORECASE)
#: No link has this gain over the noise, and every link loses more than this, in dB.
_IMPLAUSIBLE_GAIN_DB, _LEAST_LOSS_DB = 120, 30
_COVARIANCE_NAMES = ("covariances", "covariance", "cov", "R")
_LAYOUTS = "[num_aps, num_users, N, N] or [N, N, num_aps, num_users]"


def read_gains(path: Path | str, located: Container[str] = (), linear: bool = False) -> np.ndarray:
    """Channel gains in dB, as [num_aps, num_users]. A blocked link is -inf.

    `located` holds "ap" and "user" if those have positions too, which must stay beside their gains.
    With `linear`, the user has said that they are not in dB, and converts them.
    """
    with reading(path):
        if not binary_format(path):
            return gains_from_text(load_text(Path(path)), located, linear)
        gains = load_array(path, "network.gains_db", _GAIN_NAMES, 2)
        if np.iscomplexobj(gains) or gains.ndim != 2:
            raise InputError(
                f"expected real gains in dB of shape [num_aps, num_users], not {gains.dtype} "
                f"of shape {list(gains.shape)}."
            )
        return gains


def in_db(gains: np.ndarray, unit: str | None) -> np.ndarray:
    """Without a `unit`, the gains must look like dB."""
    if unit == "linear":
        if np.any(gains < 0):
            raise InputError('network.gains_db has negative values, but network.gains_unit is "linear".')
        with np.errstate(divide="ignore"):
            return 10 * np.log10(gains)
    if unit is not None:
        return gains
    if not gains.any():
        raise InputError(
            "network.gains_db is 0 throughout, like an array that was never filled. If every link has a "
            'gain of 0 dB, set network.gains_unit = "db".'
        )
    if np.all(gains >= 0):
        advice = 'Say which unit is meant: network.gains_unit = "linear" or "db".'
        if np.any((gains > 0) & (gains < 1)) or gains.max() <= 1:
            raise InputError(
                "network.gains_db has no negative value and some between 0 and 1, like linear gains. "
                + advice
            )
        if gains.max() > _IMPLAUSIBLE_GAIN_DB:
            raise InputError(
                f"network.gains_db has values from {gains.min():g} to {gains.max():g}, like path losses or "
                f"linear gains. A path loss needs a minus sign. {advice}"
            )
        warnings.warn(f"network.gains_db has no negative value, and is read as dB. {advice}", stacklevel=1)
    elif gains.ndim == 2 and _has_unfilled_entries(gains):
        warnings.warn(
            "network.gains_db has entries of exactly 0, like ones that were never filled, and they count as "
            '0 dB. Write -inf for a blocked link. If 0 dB is meant, set network.gains_unit = "db".',
            stacklevel=1,
        )
    return gains


def _has_unfilled_entries(gains: np.ndarray) -> bool:
    """Zeros in a whole row or column, far above all other gains, or often among fractions."""
    zero = gains == 0
    others = gains[~zero & np.isfinite(gains)]
    is_line = any(zero.all(axis).any() for axis in (0, 1) if gains.shape[axis] > 1)
    are_odd = np.all(others < -_LEAST_LOSS_DB) or (zero.sum() > 1 and np.all(others != others.round(2)))
    return bool(is_line or (zero.any() and others.size and are_odd))


def gains_from_text(text: str, located: Container[str], linear: bool) -> np.ndarray:
    """`read_gains` for the text of a table."""
    table, header = _take_header(parse_table(text))
    columns = table.columns
    labels = [header.cell(column) for column in columns] if header else [""] * len(columns)
    # R writes no label above its row names.
    has_row_names = all(is_name(cell) or cell.isdecimal() for cell in table.column(columns[0]))
    if header and header.width == columns.stop - 1 and has_row_names:
        labels = ["", *labels[:-1]]
    elif header and header.width != columns.stop:
        raise InputError(f"the header has {header.width} cells, but the longest row has {columns.stop}.")
    if [_ap_or_user([label]) for label in labels[-3:]] in (["ap", "user", None], ["user", "ap", None]):
        raise InputError("this is a list of links. Give a matrix with a row per AP and a column per user.")

    start = 0
    while start < len(columns) - 1 and _is_index(table, columns[start], labels[start] if header else None):
        start += 1
    stop = len(columns)
    while stop > start + 1 and _is_trailing_index(table, columns[stop - 1], labels[stop - 1]):
        stop -= 1
    gains = table.numbers(columns[start:stop])
    heading = " ".join(cell for row in table.heading for cell in row.cells)
    if np.all(gains >= 0) and "linear" in words(heading) and not linear:
        raise InputError(
            'the gains are marked as linear. Set network.gains_unit = "linear", or give them in dB.'
        )
    names = [*columns[:start], *columns[stop:]]
    orders = _order(table.column(names[0]) if names else [""] * len(gains)), _order(labels[start:stop])
    row_labels = [*labels[:start], *labels[stop:], *table.column(columns[0])]
    row_kind = "user" if USERS_IN_ROWS.search(heading) else _ap_or_user(row_labels)
    column_kind = _ap_or_user(labels[start:stop])
    if row_kind and row_kind == column_kind:
        raise InputError(f"the labels say that both rows and columns are {row_kind}s.")
    transposed = row_kind == "user" or column_kind == "ap"
    for kind, order in zip(("user", "ap") if transposed else ("ap", "user"), orders, strict=True):
        if kind in located and order != sorted(order):
            raise InputError(
                f"its labels are out of order, so it is unclear which row of network.{kind}_positions goes "
                "with which. Sort both files by number."
            )
    gains = gains[np.ix_(*orders)]
    return gains.T if transposed else gains


def _take_header(table: Table) -> tuple[Table, TextRow | None]:
    """The table without a header of numbers, and its header of either kind."""
    first, columns = table.rows[0], table.columns
    cells = first.cells[columns[0] : first.width]
    has_corner = not is_number(cells[0]) and len(cells) > 1
    numbers = cells[1:] if has_corner else cells
    if len(table.rows) > 1:
        rest = table._replace(rows=table.rows[1:])
        below = [cell for column in columns[has_corner:] for cell in rest.column(column)]
        if _are_ids(numbers, below) or (not cells[0] and all(map(str.isdecimal, numbers))):
            return rest, first
    for row in reversed(table.heading):
        filled = sum(map(bool, row.cells))
        if row.is_comment or table.delimiter == " ":
            # Prose splits into cells too, so these must be labels throughout.
            are_labels = all(_ap_or_user([cell]) and cell[-1].isdigit() for cell in row.cells[1:])
            if filled > 1 and are_labels and columns.stop - 1 <= row.width <= columns.stop:
                return table, row
        elif filled > 1 and set(words(" ".join(row.cells))) != {"db"}:
            _refuse_lost_gains(table, row)
            return table, row
    return table, None


def _refuse_lost_gains(table: Table, header: TextRow) -> None:
    """A row of words such as "blocked" must pass neither as the header nor as a note below it."""
    if header.width > 1 and len(set(header.cells[: header.width])) == 1:
        raise InputError(f"line {header.line} holds no gains. Write -inf for a blocked link.")
    for row in table.heading:
        if row.line > header.line and not row.is_comment and "db" not in words(" ".join(row.cells)):
            raise InputError(f"line {row.line} holds no gains.")


def _order(labels: Sequence[str]) -> list[int]:
    """Labels such as UE3, UE1, UE2, which count from 0 or 1, are sorted. Others are names, and stay."""
    matches = [match for label in labels if (match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", label))]
    numbers, places = [int(match[2]) for match in matches], list(range(len(labels)))
    if sorted(numbers) not in (places, [place + 1 for place in places]):
        return places
    return sorted(places, key=numbers.__getitem__)


def _are_ids(cells: Sequence[str], gains: Sequence[str]) -> bool:
    """Whether numbers are labels: they count up, or are whole and positive beside negative gains."""
    if len(cells) < 2 or not all(map(str.isdecimal, cells)) or len(set(cells)) < len(cells):
        return False
    counts_from_start = is_counting(cells) and int(cells[0]) <= 1
    return counts_from_start or all(cell.startswith("-") for cell in gains if is_number(cell))


def _is_index(table: Table, column: int, label: str | None) -> bool:
    cells = table.column(column)
    if all(map(is_name, cells)):
        return True
    return (label is not None and _is_labelled_index(label, cells)) or _are_ids(
        cells, table.column(table.columns[-1])
    )


def _is_trailing_index(table: Table, column: int, label: str) -> bool:
    holds_names = label.isalpha() and table.holds_names(column)
    cells = table.column(column)
    return holds_names or (
        bool(label) and _is_labelled_index(label, cells) and all(map(str.isdecimal, cells))
    )


def _is_labelled_index(label: str, cells: Sequence[str]) -> bool:
    is_corner = all(word in KINDS or word in INDEX_LABELS for word in words(label))
    return is_corner and not any(map(str.isdigit, label)) and not any(cell.startswith("-") for cell in cells)


def _ap_or_user(labels: Sequence[str]) -> str | None:
    """`ap` or `user`, whichever the labels mention first."""
    return next((KINDS[word] for label in labels for word in words(label) if word in KINDS), None)


def read_covariances(path: Path | str) -> np.ndarray:
    """Complex covariances, as [num_aps, num_users, num_ap_antennas, num_ap_antennas]."""
    with reading(path):
        array = load_array(path, "network.covariances", _COVARIANCE_NAMES, 4).astype(complex)
        shape = list(array.shape)
        if binary_format(path) == "mat":
            # MATLAB drops trailing axes of length one.
            array = array.reshape(shape + [1] * (4 - array.ndim))
        layouts = [array, array.transpose(2, 3, 0, 1)] if array.ndim == 4 else []
        square = [layout for layout in layouts if layout.shape[2] == layout.shape[3]]
        if not square:
            raise InputError(f"expected the shape {_LAYOUTS} for N antennas, not {shape}.")
        return np.ascontiguousarray(square[0] if len(square) == 1 else _hermitian_layout(square))


def from_textbook_layout(array: np.ndarray) -> np.ndarray:
    """Covariances that make sense only as [N, N, num_aps, num_users] are turned. Others stay as they are."""
    if array.ndim != 4 or _is_hermitian(array):
        return array
    turned = array.transpose(2, 3, 0, 1)
    return turned if _is_hermitian(turned) else array


def _hermitian_layout(layouts: list[np.ndarray]) -> np.ndarray:
    hermitian = [layout for layout in layouts if _is_hermitian(layout)]
    if not hermitian:
        raise InputError(f"the matrices are not finite and Hermitian in either layout, {_LAYOUTS}.")
    if not np.array_equal(hermitian[0], hermitian[-1]):
        raise InputError(
            f"the array is Hermitian in both layouts, {_LAYOUTS}, so its axes cannot be told apart. "
            "Add or remove a user, so that the shape decides."
        )
    return hermitian[0]


def _is_hermitian(matrices: np.ndarray) -> bool:
    if matrices.shape[2] != matrices.shape[3]:
        return False
    # Gains span many decades, so each matrix is judged on its own scale.
    scale = np.abs(matrices).max(axis=(2, 3), keepdims=True)
    return bool(np.all(np.abs(matrices - matrices.conj().swapaxes(2, 3)) <= 1e-4 * scale))
