"""A file of channel realisations, of which only the one asked for is ever in memory."""

import math
import re
import struct
import zipfile
from collections.abc import Mapping
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, check_name
from ..limits import check_array
from .binary import choose_variable, load_array
from .files import check_file, reading

#: A file has the first of these, and any of the others, in any order.
AXES = ("draw", "drop", "ap", "antenna", "user", "user_antenna", "symbol", "subcarrier", "part")
USUAL_NAMES = ("h", "channel", "channels", "csi")
_HDF5 = (".h5", ".hdf5", ".hdf")
_SCAN_ENTRIES = 4_000_000


def split_variable(path: Path | str) -> tuple[Path, str | None]:
    """The file, and the name after its colon."""
    match = re.fullmatch(r"(.*?\.(?:npy|npz|mat|h5|hdf5?)):(.+)", str(path), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match else (Path(path), None)


class ChannelFile:
    """Draws of the fading, in one or more drops of the users.

    Args:
        path: A .npy, .npz, .mat or HDF5 file, with `:NAME` after it if it holds several variables.
        axes: Names from `AXES`, joined by commas, in the order in which NumPy or MATLAB shows them.
        known: Without `axes`, the sizes of the axes other than `draw`, by which they are recognised.
    """

    def __init__(self, path: str, axes: str | None = None, known: Mapping[str, int] | None = None) -> None:
        self.path = Path(path)
        with reading(self.path):
            self._array, self._reversed = _open(self.path)
            shape = tuple(self._array.shape[:: -1 if self._reversed else 1])
            self.axes = _named(axes, shape, self.path) if axes else _recognised(shape, known or {})
            #: The size of every axis, 1 for those that the file lacks.
            self.sizes = dict.fromkeys(AXES, 1) | dict(zip(self.axes, shape, strict=False))
            self._check(shape)

    def _check(self, shape: tuple[int, ...]) -> None:
        kind = self._array.dtype
        paired = kind.names in (("real", "imag"), ("r", "i"), ("re", "im"))
        if not (paired or kind.kind in "iufc") or not math.prod(shape):
            raise InputError("the variable is not a plain numeric array, or is empty.")
        if "part" in self.axes and (paired or kind.kind == "c" or self.sizes["part"] != 2):
            raise InputError("the axis 'part' needs real values and the length 2: real and imaginary part.")
        if not (paired or kind.kind == "c" or "part" in self.axes):
            raise InputError(
                "its values are real, and channels are complex. If an axis holds the real and the "
                "imaginary parts, name it 'part' in network.channel_axes."
            )
        if self.sizes["draw"] < 2:
            raise InputError("it needs two draws or more: the statistics never come from a decoded one.")
        check_array([self.sizes[axis] for axis in AXES[2:]], 16)

    def read(self, drop: int, draw: int) -> np.ndarray:
        """[num_aps, num_ap_antennas, num_users, num_user_antennas, num_symbols or 1, num_subcarriers or 1]"""
        index = tuple({"drop": drop, "draw": draw}.get(axis, slice(None)) for axis in self.axes)
        with reading(self.path):
            values = self._values(index)
        left = [axis for axis in self.axes if axis not in ("drop", "draw")][: values.ndim]
        values = values.transpose([left.index(axis) for axis in AXES if axis in left])
        values = values.reshape([self.sizes[axis] for axis in AXES[2:]])
        return values @ [1, 1j] if "part" in self.axes else values[..., 0].astype(complex)

    def scan(self) -> None:
        """Refuse NaN and infinity anywhere, reading a few megabytes at a time in the stored order."""
        shape = self._array.shape
        split = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _SCAN_ENTRIES)
        step = _SCAN_ENTRIES // math.prod(shape[split + 1 :])
        with reading(self.path):
            for outer in np.ndindex(shape[:split]):
                for start in range(0, shape[split], step):
                    index = [*outer, slice(start, start + step), *[slice(None)] * (len(shape) - split - 1)]
                    self._values(tuple(index[:: -1 if self._reversed else 1]))

    def _values(self, index: tuple[Any, ...]) -> np.ndarray:
        index = index[: len(self._array.shape)]
        values = np.asarray(self._array[index[::-1]]).T if self._reversed else np.asarray(self._array[index])
        if names := values.dtype.names:
            values = values[names[0]] + 1j * values[names[1]]
        if not (finite := np.isfinite(values)).all():
            within = iter(np.argwhere(~finite)[0])
            place = [(at.start or 0) + next(within) if isinstance(at, slice) else at for at in index]
            where = ", ".join(f"{axis} {at + 1}" for axis, at in zip(self.axes, place, strict=False))
            raise InputError(f"it holds NaN or infinity at {where}, counting from 1. Write 0 for no path.")
        return values


def _named(axes: str, shape: tuple[int, ...], path: Path) -> tuple[str, ...]:
    names = tuple(check_name("axis", name, AXES) for name in axes.lower().replace(",", " ").split())
    if len(set(names)) < len(names) or "draw" not in names:
        raise InputError(f"network.channel_axes must name 'draw', and no axis twice, but is '{axes}'.")
    # MATLAB drops trailing axes of length one.
    dropped = len(names) > len(shape) and split_variable(path)[0].suffix.lower() == ".mat"
    if len(names) != len(shape) and not dropped:
        raise InputError(
            f"network.channel_axes names {len(names)} axes, but the array has shape {list(shape)}."
        )
    return names


def _recognised(shape: tuple[int, ...], known: Mapping[str, int]) -> tuple[str, ...]:
    names = ("draw", "ap", "antenna", "user", "subcarrier")[: max(len(shape), 4)]
    fitting = [
        order
        for order in (permutations(names) if len(names) == len(shape) else [])
        if all(known.get(axis, size) == size for axis, size in zip(order, shape, strict=True))
    ]
    if len(fitting) != 1:
        given = ", ".join(f"{axis} = {size}" for axis, size in known.items()) or "none"
        verdict = "are ambiguous under" if fitting else "do not follow from"
        raise InputError(
            f"the axes of its shape {list(shape)} {verdict} "
            f'the scenario\'s counts ({given}). Name them, as in network.channel_axes = "{",".join(names)}". '
            f"Valid: {', '.join(AXES)}."
        )
    return fitting[0]


def _open(path: Path) -> tuple[Any, bool]:
    """An array that reads only the slices asked for, and whether its axes are stored in reverse."""
    import h5py

    file, variable = split_variable(path)
    check_file(file)
    suffix = file.suffix.lower()
    if suffix not in (".npy", ".npz", ".mat", *_HDF5):
        raise InputError("expected a .npy, .npz, .mat, .h5 or .hdf5 file.")
    try:
        if suffix in _HDF5 or (suffix == ".mat" and h5py.is_hdf5(file)):
            content, names = h5py.File(file, "r", locking=False), list[str]()
            content.visit(names.append)
            names = [name for name in names if name[0] != "#" and isinstance(content[name], h5py.Dataset)]
            dataset = content[choose_variable(names, variable and variable.lstrip("/"), USUAL_NAMES)]
            return dataset, suffix == ".mat"
        if (start := _stored_at(file, variable)) is not None:
            return _mapped(file, start)
    except (InputError, PermissionError):
        raise
    except Exception as error:  # On a damaged file the parsers raise a dozen unrelated types.
        raise InputError(f"not a readable {suffix} file. Is it truncated? ({error})") from None
    try:
        return load_array(path, USUAL_NAMES), False
    except InputError as error:
        if "entries" not in str(error) and "memory" not in str(error):
            raise
        raise InputError(f"{error} This format is read whole: save it as .npy, HDF5 or with -v7.3.") from None


def _stored_at(file: Path, variable: str | None) -> int | None:
    """Where the array starts in .npy format, unless it is compressed or in another format."""
    with file.open("rb") as stream:
        if stream.peek(6).startswith(np.lib.format.MAGIC_PREFIX):
            return 0 if variable is None else None
        if file.suffix.lower() != ".npz":
            return None
        members = {item.filename.removesuffix(".npy"): item for item in zipfile.ZipFile(stream).infolist()}
        member = members[choose_variable(list(members), variable, USUAL_NAMES)]
        if member.compress_type != zipfile.ZIP_STORED:
            return None
        # A member's header ends with the lengths of its name and its extra field, which follow it.
        stream.seek(member.header_offset + 26)
        return sum(struct.unpack("<HH", stream.read(4))) + stream.tell()


def _mapped(file: Path, start: int) -> tuple[np.ndarray, bool]:
    npy = np.lib.format
    with file.open("rb") as stream:
        stream.seek(start)
        read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, by_columns, dtype = read(stream)
        if dtype.hasobject:
            raise InputError("it holds Python objects. Save a numeric array.")
        return np.memmap(file, dtype, "r", stream.tell(), shape[:: -1 if by_columns else 1]), by_columns
