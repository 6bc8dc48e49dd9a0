"""The variables of NumPy, MATLAB, HDF5 and NetCDF files. Nothing is ever unpickled."""

import io
import math
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Protocol

import numpy as np

from ..errors import InputError, unknown_name
from .files import check_file
from .limits import MOST_ENTRIES, check_array, check_bytes, check_npy, npy_header
from .stored import (
    NOT_NUMERIC,
    Packing,
    Slices,
    StoredArray,
    cell_array,
    check_numeric,
    unpacked,
    with_python,
)

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".nc4")
#: The name of the one array of a .npy file
UNNAMED = ""
#: A smaller array is read faster than it is mapped.
_SMALL_BYTES = 2**18
_MOST_STRUCT_BYTES = 2 * 10**9
_WITH_VARIABLE = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, SUFFIXES))})):(.+)", re.IGNORECASE)


class Variables(Protocol):
    #: A member of an HDF5 group or a MATLAB struct is named `group/member`.
    names: list[str]

    def open(self, name: str) -> StoredArray: ...

    def python_to_load(self, name: str) -> list[str]:
        """For a message: the lines that read a variable into `array`."""


@contextmanager
def parsing(file: Path) -> Iterator[None]:
    """On a damaged file the parsers raise a dozen unrelated types."""
    try:
        yield
    except (InputError, PermissionError, FileNotFoundError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"not a readable {file.suffix.lower()} file. Is it truncated? ({error})") from None


def open_variables(file: Path, most_entries: int = MOST_ENTRIES) -> Variables:
    """The file's contents decide its format. `most_entries` limits those that can only be read whole."""
    check_file(file)
    suffix = file.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"expected one of {', '.join(SUFFIXES)}.")
    with file.open("rb") as stream:
        magic = stream.peek(8)
        if magic.startswith(np.lib.format.MAGIC_PREFIX):
            return _NpyFile(file, _npy_array(file, stream))
    if magic.startswith(b"PK"):
        return _NpzFile(file, most_entries)
    if suffix in (".npy", ".npz"):
        raise InputError("it holds Python objects or is no NumPy file. Is it truncated?")
    if magic.startswith(b"CDF\x05"):
        raise InputError("NetCDF's format CDF-5 is not read. Save it as NetCDF-4.")
    if magic.startswith(b"CDF"):
        return _Netcdf3File(file)
    import h5py

    from .hdf5 import Hdf5File

    return _MatlabFile(file, most_entries) if suffix == ".mat" and not h5py.is_hdf5(file) else Hdf5File(file)


def _npy_array(file: Path, stream: IO[bytes]) -> StoredArray:
    """The uncompressed array that starts at the position of `stream`."""
    (shape, by_columns, dtype), start = npy_header(stream), stream.tell()
    if dtype.hasobject:
        raise InputError("it holds Python objects. Save a numeric array.")
    size = math.prod(shape) * dtype.itemsize
    is_whole = start + size <= stream.seek(0, io.SEEK_END)

    def check_written() -> None:
        if not is_whole:
            raise InputError(f"it is too short for its shape {list(shape)}. Is it truncated?")

    def read(index: Slices) -> np.ndarray:
        # A map that stayed open would keep all that was ever read in this process's memory.
        if size > _SMALL_BYTES:
            flat: np.ndarray = np.memmap(file, dtype, "r", start, math.prod(shape))
        else:
            flat = np.fromfile(file, dtype, math.prod(shape), offset=start)
        return unpacked(np.array(flat.reshape(shape, order="F" if by_columns else "C")[index]))

    return StoredArray(shape, dtype, read, check_written)


class NpyTemplate:
    """A small .npy file, whose header serves for all that have the same, which then need no parsing."""

    def __init__(self, file: Path) -> None:
        content = file.read_bytes()
        self._array, self._num_bytes = np.load(io.BytesIO(content), allow_pickle=False), len(content)
        self._header = content[: -self._array.nbytes]

    @staticmethod
    def suits(file: Path) -> bool:
        if (size := file.stat().st_size) > _SMALL_BYTES:
            return False
        content = file.read_bytes()
        return content.startswith(np.lib.format.MAGIC_PREFIX) and check_npy(io.BytesIO(content)) == size

    def read(self, file: str) -> np.ndarray | None:
        """The file's array, or None if the file has another header or length."""
        with open(file, "rb", buffering=0) as stream:
            content = stream.read(self._num_bytes + 1)
        if len(content) != self._num_bytes or not content.startswith(self._header):
            return None
        like = self._array
        return unpacked(np.ndarray(like.shape, like.dtype, content, len(self._header), like.strides))


class _NpyFile:
    def __init__(self, file: Path, array: StoredArray) -> None:
        self.names, self._file, self._array = [UNNAMED], file, array

    def open(self, name: str) -> StoredArray:
        return self._array

    def python_to_load(self, name: str) -> list[str]:
        return [f"array = np.load({str(self._file)!r})"]


class _NpzFile:
    def __init__(self, file: Path, most_entries: int) -> None:
        self._file, self._most_entries = file, most_entries
        with zipfile.ZipFile(file) as archive:
            self._members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
        self.names = list(self._members)

    def open(self, name: str) -> StoredArray:
        member = self._members[name]
        if member.compress_type == zipfile.ZIP_STORED:
            with self._file.open("rb") as stream:
                # A member's header ends with the lengths of its name and its extra field, which follow it.
                stream.seek(member.header_offset + 26)
                stream.seek(sum(struct.unpack("<HH", stream.read(4))), io.SEEK_CUR)
                return _npy_array(self._file, stream)
        with zipfile.ZipFile(self._file) as archive, archive.open(member) as packed:
            with _read_whole():
                check_npy(packed, self._most_entries)
            packed.seek(0)
            try:
                return StoredArray.in_memory(np.lib.format.read_array(packed, allow_pickle=False))
            except ValueError as error:
                if "allow_pickle" in str(error):
                    raise InputError("it holds Python objects. Save a numeric array.") from None
                raise

    def python_to_load(self, name: str) -> list[str]:
        return [f"array = np.load({str(self._file)!r})[{name!r}]"]


class _MatlabFile:
    """The formats before v7.3."""

    def __init__(self, file: Path, most_entries: int) -> None:
        from scipy.io import whosmat

        self._file, self._most_entries = file, most_entries
        self._declared = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        self.names = list(self._declared)

    def open(self, name: str) -> StoredArray:
        from scipy.io import loadmat

        variable, *fields = name.split("/")
        shape, kind = self._declared[variable]
        if kind in ("object", "sparse", "char", "function", "opaque"):
            raise InputError(NOT_NUMERIC)
        if kind == "cell":
            raise self._cell_array(name)
        with _read_whole():
            check_array(shape, 16, self._most_entries)
            if kind == "struct":
                check_bytes("a file with a struct", self._file.stat().st_size, _MOST_STRUCT_BYTES)
        value = loadmat(self._file, variable_names=[variable])[variable]
        for field in fields:
            if field not in (value.dtype.names or ()):
                raise InputError(f"there is no field '{field}'. Valid: {', '.join(value.dtype.names or ())}.")
            if value.size != 1:
                raise InputError(f"'{field}' belongs to an array of structs. Save it as one numeric array.")
            if not isinstance(value := value[field].item(), np.ndarray):
                raise InputError(NOT_NUMERIC)
        if value.dtype.names:
            raise InputError(
                f"{NOT_NUMERIC} It is a struct with the fields {', '.join(value.dtype.names)}. Choose one by "
                f"adding it to the path, as in ':{name.replace('/', '.')}.{value.dtype.names[0]}'."
            )
        if value.dtype.hasobject:
            raise self._cell_array(name)
        return StoredArray.in_memory(value)

    def _cell_array(self, name: str) -> InputError:
        return cell_array(self._file, "scipy.io", self.python_to_load(name)[1], "cells = list(array.flat)")

    def python_to_load(self, name: str) -> list[str]:
        variable, *fields = name.split("/")
        members = "".join(f"[{field!r}].item()" for field in fields)
        return ["import scipy.io", f"array = scipy.io.loadmat({str(self._file)!r})[{variable!r}]{members}"]


class _Netcdf3File:
    """NetCDF's classic formats, which xarray writes if it has only SciPy."""

    def __init__(self, file: Path) -> None:
        from scipy.io import netcdf_file

        self._file, self._open = file, lambda: netcdf_file(file, mmap=True)
        with self._open() as content:
            self._declared = {name: (v.shape, v.data.dtype) for name, v in content.variables.items()}
        self.names = list(self._declared)

    def open(self, name: str) -> StoredArray:
        shape, dtype = self._declared[name]
        with self._open() as content:
            packing = Packing(vars(content.variables[name]), dtype, is_netcdf=True)

        def read(index: Slices) -> np.ndarray:
            with self._open() as content:
                values = np.array(content.variables[name].data[index])
            return packing.unpacked(values)

        return StoredArray(shape, dtype, read, has_implied_gaps=packing.has_implied_gaps)

    def python_to_load(self, name: str) -> list[str]:
        opened = f"scipy.io.netcdf_file({str(self._file)!r}, mmap=False, maskandscale=True)"
        return ["import scipy.io", f"array = {opened}.variables[{name!r}][:]"]


@contextmanager
def _read_whole() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} This format is read whole: save it as .npy, HDF5 or with -v7.3.") from None


def split_variable(path: Path | str) -> tuple[Path, str | None]:
    """The file, and the name after its colon."""
    match = _WITH_VARIABLE.fullmatch(str(path))
    return (Path(match[1]), match[2].replace("\\", "/")) if match else (Path(path), None)


def binary_format(path: Path | str) -> str | None:
    """The suffix of a binary file, such as `mat`, or None for any other file."""
    suffix = split_variable(path)[0].suffix.lower()
    return suffix[1:] if suffix in SUFFIXES else None


def load_array(
    path: Path | str, key: str, usual_names: Sequence[str], num_axes: int, most_entries: int = MOST_ENTRIES
) -> np.ndarray:
    """The variable named as in `file.mat:NAME`, else the only one, else the one with a usual name.

    It is meant for the setting `key`, which takes up to `num_axes` axes.
    """
    file, variable = split_variable(path)
    with parsing(file):
        variables = open_variables(file, most_entries)
        name = choose_variable(variables.names, variable, usual_names)
        stored = check_numeric(variables.open(name))
        if len(stored.shape) == num_axes + 1 and sum(size > 1 for size in stored.shape) > 1:
            raise InputError(many_drops(key, stored.shape, variables.python_to_load(name)))
        check_array(stored.shape, stored.dtype.itemsize, most_entries)
        stored.check_written()
        return np.asarray(stored.whole()).astype(complex if stored.is_complex else float)


def many_drops(key: str, shape: Sequence[int], loading: Sequence[str] = ()) -> str:
    """The refusal of an array with one axis too many. The lines `loading` read it into `array`."""
    return with_python(
        f"its shape {list(shape)} has one axis too many, and a scenario takes the numbers of one drop. "
        "If the array holds many drops, sweep over them",
        "import numpy as np",
        "from cellfree_sionna import Scenario, run_study",
        *loading,
        "axis_of_drops = 0  # check this: the textbook's code has its drops on the last axis, -1",
        "drops = list(np.moveaxis(array, axis_of_drops, 0))",
        f'scenario = Scenario.load("paper", {{"{key}": drops[0]}})  # add your other settings',
        f'run_study(scenario, "drops", snr_db=None, sweep={{"{key}": drops}})',
    )


def choose_variable(names: list[str], variable: str | None, usual_names: Sequence[str]) -> str:
    if not names:
        raise InputError("the file holds no variables.")
    if variable is None:
        usual = {_without_case(name) for name in usual_names}
        candidates = [name for name in names if _without_case(name) in usual] or names
        if len(candidates) > 1:
            raise InputError(
                f"it holds the variables {', '.join(names)}. "
                f"Choose one by adding its name to the path, as in ':{candidates[0]}'."
            )
        return candidates[0]
    if names == [UNNAMED]:
        raise InputError(f"a .npy file holds one array, without a name. Remove ':{variable}'.")
    if (name := variable.strip().lstrip("/")) in names:
        return name
    # MATLAB writes a field as setup.H. Before v7.3 a file lists its structs, and not their fields.
    member = name.replace(".", "/")
    if member in names or member.partition("/")[0] in names:
        return member
    raise unknown_name("variable", variable, names)


def _without_case(name: str) -> str:
    return name.lower().replace("_", "")
