"""One writer to a folder at a time."""

import errno
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ...errors import InputError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_HEARTBEAT_S, _SILENCE_S = 10, 120


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock is the operating system's, so it ends with its process, however that ends."""
    with (folder / ".lock").open("ab") as file:
        try:
            import fcntl

            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        except BlockingIOError:
            raise InputError(
                f"Another run is writing to {folder}, and holds {file.name}. Wait, or use another folder."
            ) from None
        except (ImportError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
                raise
            held = False
        if held:
            yield
            return
    with _marked(folder / ".lock.owner"):
        yield


@contextmanager
def _marked(marker: Path) -> Iterator[None]:
    """Without `flock`, a file names the writer, who touches it as a sign of life."""
    with suppress(FileNotFoundError):
        if _is_abandoned(marker):
            marker.unlink()
    try:
        with marker.open("x", encoding="utf-8") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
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

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        marker.unlink(missing_ok=True)


def _is_abandoned(marker: Path) -> bool:
    host, _, pid = marker.read_text("utf-8", "replace").partition(" ")
    if host == socket.gethostname() and pid.isdecimal() and not psutil.pid_exists(int(pid)):
        return True
    return time.time() - marker.stat().st_mtime > _SILENCE_S
