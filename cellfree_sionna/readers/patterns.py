"""The files that a pattern such as `runs/*.npy` names, in natural order."""

import glob
import os
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from .limits import MOST_FILES

_BLOCK = 10_000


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
