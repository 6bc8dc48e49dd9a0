"""The largest inputs, and the memory that this process may use."""

import math
from collections.abc import Sequence
from contextlib import suppress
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


def available_bytes(root: Path = Path("/")) -> float:
    """What the machine has free, or less within a container or a batch job."""
    import psutil

    free, groups = float(psutil.virtual_memory().available), {Path()}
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


def check_npy(stream: IO[bytes], most: int = MOST_ENTRIES) -> int:
    """`check_array` on the header of a .npy file. Returns the length that the file should have."""
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    check_array(shape, dtype.itemsize, most)
    return stream.tell() + math.prod(shape) * dtype.itemsize


def _check_memory(what: str, size: int) -> None:
    if size > 10**7 and _COPIES * size > (free := available_bytes()):
        raise InputError(
            f"{what} needs about {_COPIES * size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free."
        )
