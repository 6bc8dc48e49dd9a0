"""An array that stays in its file, and is read a part at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError

#: A slice for each axis. One axis may have rising indices in its place.
Index = tuple[slice | np.ndarray, ...]
NOT_NUMERIC = "the variable is not a plain numeric array."
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
#: What NetCDF leaves in entries that were never written
_NETCDF_FILL = 9.969209968386869e36
#: An axis is read as one range, unless that is this many times what is wanted of it.
_MOST_EXCESS = 4


@dataclass(frozen=True)
class StoredArray:
    """Shape and order of the axes are those that NumPy or MATLAB shows. Missing entries are read as NaN."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    #: Raises an `InputError` if the file declares more than it holds
    check_written: Callable[[], None] = lambda: None

    @classmethod
    def in_memory(cls, array: np.ndarray) -> "StoredArray":
        return cls(array.shape, array.dtype, lambda index: unpacked(array[index]))

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or self.dtype.names in _COMPLEX_FIELDS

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


def check_numeric(array: StoredArray) -> StoredArray:
    if not (array.is_complex or array.dtype.kind in "iufb"):
        raise InputError(NOT_NUMERIC)
    if 0 in array.shape:
        raise InputError("the array is empty.")
    return array


def unpacked(values: np.ndarray, attributes: Mapping[str, Any] | None = None) -> np.ndarray:
    """Plain numbers from records of two parts, and from the conventions of NetCDF's `attributes`."""
    if names := values.dtype.names:
        return values[names[0]] + 1j * values[names[1]]
    if attributes is None or values.dtype.kind == "c":
        return values
    fills = [np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes]
    missing = np.isin(values, np.concatenate([[_NETCDF_FILL], *fills]))
    scale, offset = (np.ravel(attributes.get(*pair))[0] for pair in (("scale_factor", 1), ("add_offset", 0)))
    return np.where(missing, np.nan, values.astype(float) * scale + offset)
