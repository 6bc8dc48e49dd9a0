"""An array that stays in its file, and is read a part at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError

#: A slice for each axis. One axis may have rising indices in its place.
Slices = tuple[slice | np.ndarray, ...]
NOT_NUMERIC = "the variable is not a plain numeric array."
#: The names of a real and an imaginary part, in any letter case
PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
#: What NetCDF leaves in entries that were never written
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
#: An axis is read as one range, unless that is this many times what is wanted of it.
_MOST_EXCESS = 4


@dataclass(frozen=True)
class StoredArray:
    """Shape and order of the axes are those that NumPy or MATLAB shows. Missing entries are read as NaN."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Slices], np.ndarray]
    #: Raises an `InputError` if the file declares more than it holds
    check_written: Callable[[], None] = lambda: None
    #: Whether a valid range or the default fill of integers may mark entries as missing
    has_implied_gaps: bool = False

    @classmethod
    def in_memory(cls, array: np.ndarray) -> "StoredArray":
        return cls(array.shape, array.dtype, lambda index: unpacked(array[index]))

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or _fields_of_parts(self.dtype) is not None

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))

    def take(self, wanted: Sequence[np.ndarray]) -> np.ndarray:
        """The entries at every combination of these indices, one array of them for each axis."""
        index: list[slice | np.ndarray] = [slice(int(at.min()), int(at.max()) + 1) for at in wanted]
        within = [at - at.min() for at in wanted]
        excess = [(at.max() + 1) / len(at) for at in within]
        if excess[sparsest := int(np.argmax(excess))] > _MOST_EXCESS:
            index[sparsest], within[sparsest] = np.unique(wanted[sparsest], return_inverse=True)
        values = self.read(tuple(index))
        for axis, at in enumerate(within):
            if not np.array_equal(at, np.arange(values.shape[axis])):
                values = values.take(at, axis)
        return values


def with_python(message: str, *lines: str) -> str:
    """A refusal that ends in the lines of Python that get past it."""
    return "\n    ".join([f"{message}:", *lines])


def check_numeric(array: StoredArray) -> StoredArray:
    if array.dtype.names and not array.is_complex:
        raise InputError(
            f"its entries have the fields {', '.join(array.dtype.names)}. A complex number needs two, "
            "named real and imag, re and im, r and i, or i and q."
        )
    if not (array.is_complex or array.dtype.kind in "iufb"):
        raise InputError(NOT_NUMERIC)
    if 0 in array.shape:
        raise InputError("the array is empty.")
    return array


def _fields_of_parts(dtype: np.dtype) -> list[str] | None:
    """The fields of a record that hold the real and the imaginary part."""
    fields = {name.lower(): name for name in dtype.names or ()}
    return next(([fields[part] for part in pair] for pair in PARTS if set(pair) == fields.keys()), None)


def unpacked(values: np.ndarray) -> np.ndarray:
    """Plain numbers from records of two parts."""
    fields = _fields_of_parts(values.dtype)
    return values[fields[0]] + 1j * values[fields[1]] if fields else values


class Packing:
    """NetCDF's conventions for scaled and missing values, which other HDF5 files borrow.

    Only a NetCDF file has a default fill for integers. In another file, that number is a sample.
    """

    KEYS = (
        "_FillValue",
        "missing_value",
        "valid_range",
        "valid_min",
        "valid_max",
        "scale_factor",
        "add_offset",
        "_Unsigned",
    )

    def __init__(self, attributes: Mapping[str, object], dtype: np.dtype, is_netcdf: bool) -> None:
        self._given = given = {
            key: np.ravel(np.asarray(attributes[key])) for key in self.KEYS if key in attributes
        }
        self._fills = [given[key] for key in ("_FillValue", "missing_value") if key in given]
        default = _INTEGER_FILLS.get(dtype.str[1:]) if is_netcdf and "_FillValue" not in given else None
        self._fills.append(np.array([_FLOAT_FILL]) if default is None else np.array([default], dtype))
        limits = given.get("valid_range")
        self._least = given.get("valid_min") if limits is None else limits[:1]
        self._most = given.get("valid_max") if limits is None else limits[1:]
        # The classic formats have only signed integers.
        self._is_unsigned = dtype.kind == "i" and "true" in str(given.get("_Unsigned")).lower()
        #: As in `StoredArray`
        self.has_implied_gaps = default is not None or self._least is not None or self._most is not None

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """Plain numbers, with NaN for those that are missing."""
        raw = unpacked(self._unsigned(stored))
        values = raw.astype(np.result_type(raw, float)) * self._given.get("scale_factor", [1])[0]
        values = values + self._given.get("add_offset", [0])[0]
        missing = np.isin(unpacked(stored), np.concatenate([unpacked(fill) for fill in self._fills]))
        for limit, is_beyond in ((self._least, np.less), (self._most, np.greater)):
            if limit is not None:
                # A limit has the type of the stored values, unless it is meant for the scaled ones.
                compared = values if limit.dtype.kind == "f" and stored.dtype.kind in "iu" else raw
                for part in (compared.real, compared.imag) if np.iscomplexobj(compared) else (compared,):
                    missing |= is_beyond(part, self._unsigned(limit)[0])
        return np.where(missing, np.nan, values)

    def _unsigned(self, values: np.ndarray) -> np.ndarray:
        return values.view(values.dtype.str.replace("i", "u")) if self._is_unsigned else values


def cell_array(file: Path, loading: str, *lines: str) -> InputError:
    """The refusal of a MATLAB cell array. The `lines` read its contents into the list `cells`."""
    return InputError(
        with_python(
            "the variable is a MATLAB cell array, which is not read. If its cells have one shape, stack them "
            f"along a new first axis, and give the file {file.stem}.npy in its place",
            f"import numpy as np, {loading}",
            *lines,
            f"np.save({str(file.with_suffix('.npy'))!r}, np.stack(cells))",
        )
    )
