"""One numeric array from a NumPy or MATLAB file. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError, unknown_name
from ..limits import MOST_ENTRIES, check_array, check_npy
from .files import check_file

BINARY_NAME = re.compile(r"(?P<file>.*\.(?P<format>npy|npz|mat))(:(?P<variable>.+))?", re.IGNORECASE)


def binary_format(path: Path) -> str | None:
    """`npy`, `npz` or `mat`, or None for any other file."""
    match = BINARY_NAME.fullmatch(path.name)
    return match["format"].lower() if match else None


def load_array(path: Path, usual_names: Sequence[str], most_entries: int = MOST_ENTRIES) -> np.ndarray:
    """The variable named as in `file.mat:NAME`, else the only one, else the one with a usual name."""
    match = BINARY_NAME.fullmatch(path.name)
    if not match:
        check_file(path)
        raise InputError("expected a .npz, .npy or .mat file.")
    file, variable = path.with_name(match["file"]), match["variable"]
    check_file(file)
    load = _load_matlab if binary_format(path) == "mat" else _load_numpy
    try:
        array = np.asarray(load(file, variable, usual_names, most_entries))
    except (InputError, PermissionError):
        raise
    except Exception as error:  # On a damaged file the parsers raise a dozen unrelated types.
        if "allow_pickle" in str(error):
            raise InputError("it holds Python objects or is no NumPy file. Save a numeric array.") from None
        raise InputError(f"not a readable .{match['format']} file. Is it truncated? ({error})") from None
    if array.dtype.kind not in "iufc":
        raise InputError("the variable is not a plain numeric array.")
    if array.size == 0:
        raise InputError("the array is empty.")
    return array.astype(complex if array.dtype.kind == "c" else float)


def choose_variable(names: list[str], variable: str | None, usual_names: Sequence[str]) -> str:
    if not names:
        raise InputError("the file holds no variables.")
    if variable is not None:
        if variable not in names:
            raise unknown_name("variable", variable, names)
        return variable
    usual = {_plain(name) for name in usual_names}
    candidates = [name for name in names if _plain(name) in usual] or names
    if len(candidates) > 1:
        raise InputError(
            f"it holds the variables {', '.join(names)}. "
            f"Choose one by adding its name to the path, as in ':{candidates[0]}'."
        )
    return candidates[0]


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _load_numpy(file: Path, variable: str | None, usual_names: Sequence[str], most: int) -> np.ndarray:
    with file.open("rb") as stream:
        if stream.peek(6).startswith(np.lib.format.MAGIC_PREFIX):
            check_npy(stream, most)
            stream.seek(0)
        content = np.load(stream, allow_pickle=False)
        if not isinstance(content, np.ndarray):
            name = choose_variable(content.files, variable, usual_names)
            archive: zipfile.ZipFile = content.zip
            with archive.open(name if name in archive.namelist() else f"{name}.npy") as member:
                check_npy(member, most)
            return content[name]
    if variable is not None:
        raise InputError(f"a .npy file holds one array, without a name. Remove ':{variable}'.")
    return content


def _load_matlab(file: Path, variable: str | None, usual_names: Sequence[str], most: int) -> np.ndarray:
    import h5py

    if not h5py.is_hdf5(file):
        from scipy.io import loadmat, whosmat

        variables = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        shape, kind = variables[name := choose_variable(list(variables), variable, usual_names)]
        if kind in ("cell", "struct", "object", "sparse", "char", "function", "opaque"):
            return np.empty(0, dtype=object)
        check_array(shape, 16, most)
        return loadmat(file, variable_names=[name])[name]
    with h5py.File(file, "r") as content:
        # MATLAB keeps its own records under names such as #refs#.
        dataset = content[
            choose_variable([name for name in content if name[0] != "#"], variable, usual_names)
        ]
        if dataset.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if not isinstance(dataset, h5py.Dataset) or dataset.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.empty(0, dtype=object)
        check_array(dataset.shape, dataset.dtype.itemsize, most)
        array = dataset[()]
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    # MATLAB stores columns first, so HDF5 shows the axes reversed.
    return array.T
