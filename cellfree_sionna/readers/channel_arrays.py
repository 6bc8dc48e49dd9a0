"""Complex channels as one `StoredArray`: from one variable, from two, or from a pattern of many files."""

import glob
import os
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import reading
from .formats import NpyTemplate, choose_variable, open_variables, parsing
from .limits import MOST_FILES
from .stored import Slices, StoredArray, check_numeric

_CHANNEL_NAMES = ("h", "channel", "channels", "csi")
_PARTS = (("real", "imag"), ("re", "im"), ("Real", "Imag"), ("Re", "Im"), ("REAL", "IMAG"), ("RE", "IM"))
#: The files of a pattern stay open if there are no more than this, as with one file for each AP.
_OPEN_FILES = 128
_BLOCK = 10_000


def open_file(file: Path, variable: str | None) -> StoredArray:
    """`variable` is one name, or `REAL+IMAG`, or `REAL+IMAG+AVAILABLE`, where 0 marks a missing entry."""
    with parsing(file):
        variables = open_variables(file)
        names = _names_of_parts(variables.names, variable)
        parts = [check_numeric(variables.open(name)) for name in names]
        for part in parts:
            part.check_written()
    array = parts[0] if len(parts) == 1 else _joined(names, parts)

    def read(index: Slices) -> np.ndarray:
        with parsing(file):
            return array.read(index)

    return StoredArray(
        array.shape, array.dtype, read, has_implied_gaps=any(part.has_implied_gaps for part in parts)
    )


def _names_of_parts(names: list[str], variable: str | None) -> list[str]:
    if variable and variable not in names and len(given := re.split("[+,]", variable)) > 1:
        if len(given) > 3:
            raise InputError(f"':{variable}' names more than a real part, an imaginary part and a mask.")
        parts = [choose_variable(names, name, ()) for name in given]
    else:
        pairs = {
            name[: -len(real)].rstrip("_/"): [name, other]
            for name in names
            for real, imaginary in _PARTS
            if name.endswith(real) and (other := name[: -len(real)] + imaginary) in names
        }
        paired = {name for pair in pairs.values() for name in pair}
        if variable in names:
            return [variable]
        others = [name for name in names if name not in paired]
        name = choose_variable([*pairs, *others] if names != [""] else names, variable, _CHANNEL_NAMES)
        parts = [name] if name in others else pairs.get(name, [name])
    mask = re.sub("(real|re)$", "available", parts[0])
    return [*parts, mask] if len(parts) == 2 and mask in names and mask != parts[0] else parts


def _joined(names: list[str], parts: list[StoredArray]) -> StoredArray:
    if any(part.is_complex or part.shape != parts[0].shape for part in parts):
        shapes = ", ".join(f"{name} {list(part.shape)}" for name, part in zip(names, parts, strict=True))
        raise InputError(f"these variables must be real and of one shape: {shapes}.")

    def read(index: Slices) -> np.ndarray:
        real, imaginary, *available = (part.read(index) for part in parts)
        values = real.astype(complex)
        values.imag = imaginary
        return np.where(available[0] > 0, values, np.nan) if available else values

    return StoredArray(parts[0].shape, np.dtype(complex), read)


def is_pattern(path: Path) -> bool:
    return any(mark in str(path) for mark in "*?") and not path.exists()


class FileList:
    """`run2` comes before `run10`. The names are packed into one array, since there may be very many."""

    def __init__(self, pattern: Path) -> None:
        fixed = next(index for index, part in enumerate(pattern.parts) if "*" in part or "?" in part)
        self._folder = Path(*pattern.parts[:fixed])
        # Brackets are common in names, so only * and ? are special.
        found = glob.iglob(str(Path(*pattern.parts[fixed:])).replace("[", "[[]"), root_dir=self._folder)
        blocks, keys = [], []
        while block := list(map(os.fsencode, islice(found, _BLOCK))):
            blocks.append(np.array(block))
            keys.append(np.array(list(map(_natural_key, block))))
            if len(blocks) * _BLOCK > MOST_FILES:
                raise InputError(f"the pattern matches more than the limit of {MOST_FILES:,} files.")
        if not blocks:
            raise InputError("no file matches this pattern.")
        names = np.concatenate(blocks)
        self._names = names[np.lexsort((names, np.concatenate(keys)))]

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, index: int) -> Path:
        return Path(self.path_as_text(index))

    def __iter__(self) -> Iterator[str]:
        return map(self.path_as_text, range(len(self)))

    def path_as_text(self, index: int) -> str:
        """Making a `Path` takes as long as reading a small file."""
        return f"{self._folder}{os.sep}{os.fsdecode(self._names[index])}"


def matching_files(pattern: Path) -> FileList:
    """A large folder is listed again only once it has changed."""
    if is_pattern(pattern.parent) or not pattern.parent.is_dir():
        return FileList(pattern)
    status = pattern.parent.stat()
    files = _remembered_list(pattern, status.st_mtime_ns, status.st_size)
    # A small one may have changed within the resolution of its time stamp.
    return files if len(files) >= _BLOCK else FileList(pattern)


@lru_cache(maxsize=1)
def _remembered_list(pattern: Path, *state_of_folder: int) -> FileList:
    return FileList(pattern)


def _natural_key(name: bytes) -> bytes:
    """Each number gets its length before it, so that a longer one sorts later."""
    return re.sub(rb"0*(\d+)", lambda number: b"0%c%s" % (len(number[1]), number[1]), name.lower())


def open_pattern(files: FileList, variable: str | None) -> StoredArray:
    """The files make the first axis. Each is opened when it is first read."""
    with reading(Path(files[0].name)):
        first = open_file(files[0], variable)
        template = NpyTemplate(files[0]) if NpyTemplate.suits(files[0]) else None

    @lru_cache(maxsize=_OPEN_FILES if len(files) <= _OPEN_FILES else 0)
    def opened(number: int) -> StoredArray:
        array = open_file(files[number], variable) if number else first
        if (array.shape, array.is_complex) != (first.shape, first.is_complex):
            raise InputError(f"it holds {_described(array)}, but {files[0].name} holds {_described(first)}.")
        return array

    def read_one(number: int, index: Slices) -> np.ndarray:
        try:
            if template and (array := template.read(files.path_as_text(number))) is not None:
                return array[index]
            return opened(number).read(index)
        except (InputError, OSError):
            with reading(Path(files[number].name)):
                raise

    def read(index: Slices) -> np.ndarray:
        numbers = range(len(files))[index[0]] if isinstance(index[0], slice) else index[0].tolist()
        return np.stack([read_one(number, index[1:]) for number in numbers])

    return StoredArray((len(files), *first.shape), first.dtype, read, has_implied_gaps=first.has_implied_gaps)


def _described(array: StoredArray) -> str:
    return f"a {'complex' if array.is_complex else 'real'} array of shape {list(array.shape)}"
