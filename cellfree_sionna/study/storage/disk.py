"""Reading and writing whole files, on file systems that may falter."""

import errno
import os
import time
import uuid
from pathlib import Path
from typing import Any

from ...readers.limits import check_bytes

#: A network file system gives these for a moment, and then works again.
_PASSING = (errno.ESTALE, errno.EIO, errno.EAGAIN, errno.ETIMEDOUT)
_PAUSES_S = (0.05, 0.2, 0.8)


def read_whole(path: Path, most_bytes: int) -> bytes:
    """A failure to read says nothing of the contents. It is tried again, and then raised."""
    pauses = list(_PAUSES_S)
    while True:
        try:
            check_bytes(str(path), path.stat().st_size, most_bytes)
            return path.read_bytes()
        except OSError as error:
            if error.errno not in _PASSING:
                raise
            if not pauses:
                raise OSError(
                    error.errno, f"{error.strerror}: {path}. It was left as it is. Try again"
                ) from None
        time.sleep(pauses.pop(0))


def write_atomically(path: Path, content: Any) -> None:
    """A reader sees the old file or the whole new one, whenever the writer dies."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
