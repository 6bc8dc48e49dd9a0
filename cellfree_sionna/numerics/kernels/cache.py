"""The kernels' machine code on disk. It only saves time, so no fault of it reaches the caller.

numba's own cache watches one source file, and lets machines that share a folder race for its index.
Here there is no index: a file's name is a digest of everything that its content depends on.

Nothing is written into the package, where pip would leave it behind on uninstalling.
"""

import hashlib
import inspect
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

import llvmlite
import numba
import numpy as np
import platformdirs

from . import numba_internals
from .numba_internals import Compiled, Context, Result

_DIGEST_BYTES = 32
_FOLDER_NAME = "cellfree-sionna"


def writable_folder() -> Path:
    """Ours in `NUMBA_CACHE_DIR` if that is set and writable, and otherwise in the user's cache folder."""
    folders = [platformdirs.user_cache_path(_FOLDER_NAME, appauthor=False)]
    if chosen := vars(numba.config)["CACHE_DIR"]:
        folders.insert(0, Path(chosen, _FOLDER_NAME).absolute())
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    raise OSError("No cache folder is writable.")


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"\0".join(parts)).digest()


class _Cache:
    """One function's files, each headed by a checksum. numba calls the public methods but `path`."""

    def __init__(self, compiled: Compiled) -> None:
        function = compiled.py_func
        source = Path(inspect.getfile(function))
        contents = [path.read_bytes() for path in sorted({source, *Path(__file__).parent.rglob("*.py")})]
        tools = f"{sys.version} {numba.__version__} {llvmlite.__version__} {np.__version__}"
        self._sources = _digest(tools.encode(), function.__module__.encode(), *contents)
        self._compiled, self._stem = compiled, f"{source.stem}.{function.__name__}"
        self.cache_path = writable_folder()

    def path(self, signature: object) -> Path:
        digest = _digest(self._sources, numba_internals.identity(self._compiled, signature).encode())
        return self.cache_path / f"{self._stem}.{digest.hex()[:32]}.nbc"

    def load_overload(self, signature: object, context: Context) -> Result | None:
        with suppress(Exception):
            content = self.path(signature).read_bytes()
            checksum, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if checksum == _digest(code):
                return numba_internals.restored(code, context)
        return None

    def save_overload(self, signature: object, result: Result) -> None:
        unfinished = self.cache_path / f"{uuid.uuid4().hex}.tmp"
        with suppress(Exception):
            code = numba_internals.machine_code(result)
            unfinished.write_bytes(_digest(code) + code)
            unfinished.replace(self.path(signature))
        with suppress(OSError):
            unfinished.unlink()

    def flush(self) -> None:
        for path in self.cache_path.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)


def keep_on_disk(compiled: Compiled) -> None:
    """Give a numba function the cache, unless no folder is writable or its source is not a file."""
    with suppress(Exception):
        numba_internals.set_cache(compiled, _Cache(compiled))


def is_missing(compiled: Compiled, signature: object) -> bool:
    """Whether the function has a cache that lacks this signature."""
    with suppress(Exception):
        cache = numba_internals.cache_of(compiled)
        return isinstance(cache, _Cache) and not cache.path(signature).exists()
    return False
