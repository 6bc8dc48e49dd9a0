"""Using a file system that may falter and that others share: whole files, and one writer at a time."""

import errno
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil
import pyarrow as pa

from ...errors import InputError
from ...readers.limits import check_bytes

#: A network file system gives these for a moment, and then works again.
_PASSING = (errno.ESTALE, errno.EIO, errno.EAGAIN, errno.ETIMEDOUT)
_PAUSES_S = (0.05, 0.2, 0.8)
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_HEARTBEAT_S, _SILENCE_S = 10, 120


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


def write_atomically(path: Path, content: bytes | pa.Buffer) -> None:
    """A reader sees the old file or the whole new one, whenever the writer dies."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for pause_s in _PAUSES_S:
            # Windows refuses to replace a file while a reader has it open.
            with suppress(PermissionError):
                partial.replace(path)
                return
            time.sleep(pause_s)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Two locks. The operating system's ends with its process, but may be missing or local to one machine."""
    with (folder / ".lock").open("ab") as file, _marked(folder / ".lock.owner", _took_flock(file, folder)):
        yield


def _took_flock(file: BinaryIO, folder: Path) -> bool:
    try:
        import fcntl

        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"Another run is writing to {folder}, and holds {file.name}. Wait, or use another folder."
        ) from None
    except (ImportError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
            raise
        return False
    return True


@contextmanager
def _marked(marker: Path, has_flock: bool) -> Iterator[None]:
    """A file names the writer, who touches it as a sign of life."""
    with suppress(FileNotFoundError):
        if _is_abandoned(marker, has_flock):
            marker.unlink()
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"Another run is writing to {marker.parent}, says {marker}. If that run is dead, delete "
            f"this file or wait {_SILENCE_S} seconds."
        ) from None
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_S):
            with suppress(OSError):
                os.utime(marker)

    try:
        marker.write_text(f"{socket.gethostname()} {os.getpid()}", "utf-8")
        threading.Thread(target=beat, daemon=True).start()
        yield
    finally:
        done.set()
        marker.unlink(missing_ok=True)


def _is_abandoned(marker: Path, has_flock: bool) -> bool:
    host, _, pid = marker.read_text("utf-8", "replace").partition(" ")
    if host == socket.gethostname() and (has_flock or (pid.isdecimal() and not psutil.pid_exists(int(pid)))):
        return True
    return time.time() - marker.stat().st_mtime > _SILENCE_S
