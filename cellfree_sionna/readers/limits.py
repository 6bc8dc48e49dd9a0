"""The largest inputs, and the memory that this process may use."""

import io
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import InputError

#: Of APs, of users, and of the rows of a text table
MOST_NODES = 1_000_000
MOST_METRES = 10**9
MOST_ENTRIES = 500_000_000
#: Of a data set of channels, as its files declare it, and of its positions over all drops
MOST_DATA_SET_BYTES, MOST_POSITIONS = 10**12, 10**8
MOST_FILES = 2_000_000
MOST_TEXT_BYTES = 256 * 10**6
MOST_POSITIONS_BYTES = 64 * 10**6
#: Converting and checking an array takes a few copies of it.
_COPIES = 4
#: The environment variable that takes the place of the measured free memory
MEMORY_VARIABLE = "CELLFREE_MEMORY_GB"


def available_bytes(root: Path = Path("/"), *, held: float = 0) -> float:
    """What the machine has free, or less within a container or a batch job, unless the user says otherwise.

    `held` is memory that this process has already, and that the caller counts among its needs.
    """
    import psutil

    if stated := os.environ.get(MEMORY_VARIABLE):
        with suppress(ValueError):
            if 0 < float(stated) < math.inf:
                return float(stated) * 1e9
        raise InputError(f"{MEMORY_VARIABLE} must be a positive number of gigabytes, not {stated[:40]!r}.")
    free, groups = float(psutil.virtual_memory().available) + held, {Path()}
    with suppress(OSError, IndexError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            if (fields := line.split(":", 2))[1] == "" or "memory" in fields[1].split(","):
                # The limit of a job is that of one of its step's ancestors.
                own = Path(fields[2].lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for name in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                free = min(free, int((root / "sys/fs/cgroup" / name).read_text()))
    return free


def check_bytes(what: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(f"{what} is larger than the limit of {most // 10**6:,} MB.")
    _check_memory(what, size)


def check_array(shape: Sequence[int], item_bytes: int, most: int = MOST_ENTRIES) -> None:
    """Refuse an array by what its file says of it, before it is read or unpacked."""
    if (entries := math.prod(map(int, shape))) > most:
        raise InputError(f"the array has {entries:,} entries, and the limit is {most:,}.")
    _check_memory("the array", entries * max(item_bytes, 8))


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the array is stored by columns, and its type."""
    magic = stream.read(8)
    length = stream.read(2 if magic[6] == 1 else 4)
    return _parsed_header(magic + length + stream.read(min(int.from_bytes(length, "little"), 2**16)))


@lru_cache(maxsize=8)
def _parsed_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The files of a folder have the same header, which takes longer to parse than they take to read."""
    npy, stream = np.lib.format, io.BytesIO(header)
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    return read(stream)


def check_npy(stream: IO[bytes], most: int = MOST_ENTRIES) -> int:
    """`check_array` on the header of a .npy file. Returns the length that the file should have."""
    shape, _, dtype = npy_header(stream)
    check_array(shape, dtype.itemsize, most)
    return stream.tell() + math.prod(shape) * dtype.itemsize


def _check_memory(what: str, size: int) -> None:
    if size > 10**7 and _COPIES * size > (free := available_bytes()):
        raise InputError(
            f"{what} needs about {_COPIES * size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free."
        )
