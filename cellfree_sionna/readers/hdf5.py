"""Variables of an HDF5 file, which MATLAB's v7.3 and NetCDF-4 files are too. No other file is ever read."""

import math
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from .limits import check_array
from .stored import NOT_NUMERIC, Packing, Slices, StoredArray, cell_array

_CHUNK_CACHE_BYTES = 2**24
#: A variable whose fill value marks missing entries may leave no more than this unwritten.
_MOST_UNWRITTEN_BYTES = 10**8
_ELSEWHERE = "which could read any file on this computer. Save the data in the file itself."


class Hdf5File:
    def __init__(self, path: Path) -> None:
        self._path, self._is_matlab = path, path.suffix.lower() == ".mat"
        self._file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE_BYTES)
        self._is_netcdf = path.suffix.lower() in (".nc", ".nc4") or "_NCProperties" in self._file.attrs
        links: dict[str, object] = {}
        self._file.visititems_links(links.__setitem__)
        for name, link in links.items():
            if isinstance(link, h5py.ExternalLink):
                raise InputError(f"'{name}' is an external link, {_ELSEWHERE}")
        # MATLAB keeps its own records under names such as #refs#.
        self.names = [name for name in links if name[0] != "#" and self._is_dataset(name)]

    def _is_dataset(self, name: str) -> bool:
        return isinstance(self._file.get(name), h5py.Dataset)

    def open(self, name: str) -> StoredArray:
        dataset = self._file[name]
        layout = dataset.id.get_create_plist()
        if layout.get_external_count():
            raise InputError(f"'{name}' has external storage, {_ELSEWHERE}")
        if layout.get_layout() == h5py.h5d.VIRTUAL:
            raise InputError(f"'{name}' is a virtual data set, {_ELSEWHERE}")
        if dataset.attrs.get("MATLAB_empty") or not dataset.size:
            raise InputError("the array is empty.")
        if dataset.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_sparse" in dataset.parent.attrs:
            raise InputError(NOT_NUMERIC)
        if dataset.attrs.get("MATLAB_class") in (b"cell", "cell"):
            raise cell_array(
                self._path,
                "h5py",
                f"file = h5py.File({str(self._path)!r}, locking=False)",
                f"cells = [file[cell][()].T for cell in file[{name!r}][()].T.flat]",
                'cells = [cell["real"] + 1j * cell["imag"] if cell.dtype.names else cell for cell in cells]',
            )
        packing = Packing(dataset.attrs, dataset.dtype, self._is_netcdf)
        # MATLAB stores columns first, so HDF5 shows the axes reversed.
        order = -1 if self._is_matlab else 1

        def read(index: Slices) -> np.ndarray:
            values = packing.unpacked(np.asarray(dataset[index[::order]]))
            return values.T if self._is_matlab else values

        return StoredArray(
            dataset.shape[::order],
            dataset.dtype,
            read,
            lambda: _check_written(dataset, name),
            packing.has_implied_gaps,
        )

    def python_to_load(self, name: str) -> list[str]:
        lines = [
            "import h5py",
            f"array = h5py.File({str(self._path)!r}, locking=False)[{name!r}][()]" + ".T" * self._is_matlab,
        ]
        return lines + ['array = array["real"] + 1j * array["imag"]'] * bool(self._file[name].dtype.names)


def _check_written(dataset: h5py.Dataset, name: str) -> None:
    """HDF5 returns a fill value, usually 0, for what was declared and never written."""
    if dataset.chunks:
        check_array(dataset.chunks, dataset.dtype.itemsize)
        counts = (-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() / math.prod(counts)
    else:
        written = float(dataset.id.get_storage_size() > 0)
    is_marked = "_FillValue" in dataset.attrs or (dataset.dtype.kind in "fc" and np.isnan(dataset.fillvalue))
    if written < 1 and not (is_marked and (1 - written) * dataset.nbytes <= _MOST_UNWRITTEN_BYTES):
        raise InputError(
            f"'{name}' declares the shape {list(dataset.shape)}, but only {math.floor(100 * written)}% of it "
            "was ever written. The rest is missing, not blocked: write the file again, with 0 for no path."
        )
