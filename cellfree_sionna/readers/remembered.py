"""What was learnt by reading a large data set, kept in the user's cache folder until its files change."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import platformdirs

from .arrays import ChannelArray
from .channel_arrays import is_pattern, matching_files
from .files import reading
from .formats import split_variable

#: A data set below both of these is read anew each time.
_LEAST_BYTES, _LEAST_FILES = 2**25, 2000
_Answer = TypeVar("_Answer")


def digest_of(source: str | ChannelArray) -> str:
    """What identifies a data set wherever it lies: a SHA-256 in hexadecimal, then `:NAME` if one is given.

    The hash is that of the file, or that of the hashes of a pattern's files in their order, or of the array.
    """
    if isinstance(source, ChannelArray):
        return source.digest
    path, variable = split_variable(source)

    def digest() -> str:
        hashes = b"".join(map(_hash_of_file, _files_of(path)))
        return hashlib.sha256(hashes).hexdigest() if is_pattern(path) else hashes.hex()

    with reading(path):
        return remembered(source, "digest", digest) + (f":{variable}" if variable else "")


def _hash_of_file(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return hashlib.file_digest(file, "sha256").digest()


def _files_of(path: Path) -> Iterable[str]:
    return matching_files(path) if is_pattern(path) else [str(path)]


def remembered(source: str | ChannelArray, question: str, answer: Callable[[], _Answer]) -> _Answer:
    """`answer()`, which JSON must be able to hold, or what it was for the same `question` and files."""
    if isinstance(source, ChannelArray) or (state := _state_of_files(source)) is None:
        return answer()
    name = hashlib.sha256(os.fsencode(f"{source} {question}")).hexdigest()
    note = platformdirs.user_cache_path("cellfree-sionna", appauthor=False) / "data-sets" / f"{name}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (stored := json.loads(note.read_bytes()))["state"] == state:
            return stored["answer"]
    found = answer()
    with suppress(OSError):
        note.parent.mkdir(parents=True, exist_ok=True)
        unfinished = note.with_suffix(f".{uuid.uuid4().hex}")
        unfinished.write_text(json.dumps({"state": state, "answer": found}))
        unfinished.replace(note)
    return found


def _state_of_files(source: str) -> str | None:
    """A hash of the files' names, sizes and times of change, or None if they are few and small."""
    state, num_bytes, num_files = hashlib.sha256(), 0, 0
    for file in _files_of(split_variable(source)[0]):
        status = os.stat(file)
        state.update(os.fsencode(f"{file} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"))
        num_bytes, num_files = num_bytes + status.st_size, num_files + 1
    return state.hexdigest() if num_bytes >= _LEAST_BYTES or num_files >= _LEAST_FILES else None
