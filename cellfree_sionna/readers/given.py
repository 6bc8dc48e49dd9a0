"""Positions, gains or covariances as the user gave them: a file, a labelled table or an array."""

import copy
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .files import reading
from .formats import many_drops
from .gains import from_textbook_layout, gains_from_text, in_db, read_covariances, read_gains
from .positions import as_plane, positions_from_text, read_positions

if TYPE_CHECKING:
    import pandas as pd


class GivenArray:
    """Read once for each unit, so that a sweep neither reads a file again nor converts anything twice.

    What is no table of numbers comes back as it is, and the settings refuse it in their own words.
    """

    def __init__(self, key: str, source: object) -> None:
        self._key, self._read = key, dict[Hashable, object]()
        self._file = source if isinstance(source, str) else None
        self._text = None if self._file or key.endswith("covariances") else _as_csv(source, key)
        self._values = None if self._file or self._text else _snapshot(source)

    def positions(self, unit_m: float | None) -> object:
        def read() -> object:
            if self._file:
                return read_positions(self._file, unit_m, self._key)
            if self._text:
                with reading(f"{self._key}, read as CSV"):
                    return positions_from_text(self._text, unit_m)
            values = self._numbers(num_axes=2)
            return self._values if values is None else as_plane(values) * (unit_m or 1.0)

        return self._once(unit_m, read)

    def gains_db(self, unit: str | None, located: tuple[str, ...]) -> object:
        def read() -> object:
            if self._file:
                return in_db(read_gains(self._file, located, unit == "linear"), unit)
            if self._text:
                with reading(f"{self._key}, read as CSV"):
                    gains = gains_from_text(self._text, located, unit == "linear")
                return in_db(gains, unit)
            values = self._numbers(num_axes=2)
            return self._values if values is None or np.iscomplexobj(values) else in_db(values, unit)

        return self._once((unit, located), read)

    def covariances(self) -> object:
        if file := self._file:
            return self._once(None, lambda: read_covariances(file))
        values = self._numbers(num_axes=4)
        return self._values if values is None else self._once(None, lambda: from_textbook_layout(values))

    def _once(self, options: Hashable, read: Callable[[], object]) -> object:
        if options not in self._read:
            found = read()
            self._read[options] = found if found is self._values else _snapshot(found)
        return self._read[options]

    def _numbers(self, num_axes: int) -> np.ndarray | None:
        if not isinstance(self._values, np.ndarray):
            return None
        if self._values.ndim == num_axes + 1:
            raise InputError(f"{self._key}: {many_drops(self._key, self._values.shape)}")
        return self._values


def _snapshot(source: object) -> object:
    """A read-only copy in double precision, with NaN where an entry is masked."""
    try:
        array = np.asarray(source)
    except ValueError:
        return copy.deepcopy(source)
    if array.dtype.kind not in "iufc" or not array.size:
        return source.tolist() if isinstance(source, np.ndarray) else source
    array = array.astype(complex if array.dtype.kind == "c" else float, order="C")
    if isinstance(source, np.ma.MaskedArray):
        array[np.ma.getmaskarray(source)] = np.nan
    array.flags.writeable = False
    return array


def _as_csv(source: object, key: str) -> str | None:
    """A table with labels as the text of a CSV file, so that both are read by the same rules."""
    if (frame := _as_data_frame(source)) is None:
        return None
    if key.endswith("positions"):
        if not any(isinstance(label, str | tuple) for label in (*frame.columns, *frame.index)):
            return None
    elif all(not axis.name and list(axis) == list(range(len(axis))) for axis in frame.axes):
        return None
    # A pivot table has several rows of labels, and says only in their names what the columns are.
    prefix = f"{frame.columns.names[-1] or ''} " * key.endswith("gains_db")
    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns]
    return frame.to_csv(header=[f"{prefix}{label}".strip() for label in labels], lineterminator="\n")


def _as_data_frame(source: object) -> "pd.DataFrame | None":
    """From pandas, polars, Arrow or xarray, or from an array with fields."""
    if hasattr(source, "to_pandas") and getattr(source, "ndim", 2) == 2:
        source = source.to_pandas()
    has_fields = isinstance(source, np.ndarray) and source.dtype.names and source.ndim == 1
    if not (has_fields or hasattr(source, "columns")):
        return None
    import pandas as pd

    return pd.DataFrame(source)
