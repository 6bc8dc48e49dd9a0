"""A study's folder: a header, and Parquet files of records that are only ever added to."""

import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from ...errors import InputError
from . import records
from .disk import locked, read_whole, write_atomically
from .fingerprint import Fingerprint, check_marks
from .format_1 import check_unmarked
from .header import COPIES, NAME, Header, named, stray_summary
from .scenario_hashes import Identity

_MOST_FILE_BYTES = 2 * 10**9
_READERS = 4


def _record_files(folder: Path) -> list[Path]:
    """Oldest first. Unlike `glob`, this does not take a folder that cannot be read for an empty one."""
    paths = (folder / "records").iterdir() if (folder / "records").exists() else ()
    return sorted((p for p in paths if p.suffix == ".parquet" and p.name[0] != "."), key=lambda p: p.name)


def _read(folder: Path, header: Header) -> tuple[pa.Table, list[str], list[Path]]:
    """All records, the names of the files without an identity, and the damaged files."""
    tables, unmarked, damaged, foreign = [records.SCHEMA.empty_table()], {}, [], {}
    vouched = None if header.format_1_records is None else set(header.format_1_records)
    paths = _record_files(folder)
    with ThreadPoolExecutor(_READERS) as pool:
        files = list(
            pool.map(lambda path: records.decode(read_whole(path, _MOST_FILE_BYTES), str(path)), paths)
        )
    for path, decoded in zip(paths, files, strict=True):
        if decoded is None:
            damaged.append(path)
            continue
        table, identity = decoded
        if identity is None and (vouched is None or path.name in vouched):
            unmarked[path.name] = table
        elif identity != header.identity:
            foreign[path] = identity
        tables.append(table)
    if foreign:
        raise _foreign_records(foreign, header)
    if unmarked:
        check_unmarked(pa.concat_tables(unmarked.values()), header, folder)
    for path in damaged:
        warnings.warn(f"{path} is damaged. Its trials count as missing.", stacklevel=2)
    stored = pa.concat_tables(tables)
    check_marks(stored, header.fingerprints, folder)
    return stored, list(unmarked), damaged


def _foreign_records(foreign: dict[Path, Identity | None], header: Header) -> InputError:
    (first, theirs), *_ = foreign.items()
    ours, last = header.identity, max(foreign)
    pairs = {key: (theirs.get(key), ours.get(key)) for key in theirs | ours} if theirs else {}
    sign = named({key: pair for key, pair in pairs.items() if pair[0] != pair[1]}).replace(
        "unset", "the default"
    )
    files = str(first) if first == last else f"{len(foreign)} files from {first} to {last.name}"
    return InputError(
        f"The records in {files} come from another simulation than {NAME} describes: "
        f"{f'there, {sign}' if sign else 'they are of format 1, and it does not list them'}. "
        f"If {NAME} was edited, undo that. If folders were copied over each other, move these files away."
    )


def read(folder: Path, header: Header) -> pa.Table:
    """The records, oldest first. A damaged file is skipped whole, with a warning."""
    return _read(folder, header)[0]


class Writer:
    """The one process that may add to the folder of one simulation. Make it while `holding` the study."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.header = Header.read(folder) if any((folder / name).exists() for name in COPIES) else None
        if self.header is None and _record_files(folder):
            raise InputError(f"{folder} has records but no {NAME}, so their scenario is unknown.")
        if self.header is None and (folder / "summary.csv").exists():
            raise stray_summary(folder)
        #: What `read` found: the names of the files without an identity, and the damaged files
        self._found: tuple[list[str], list[Path]] | None = None

    def read(self, header: Header) -> pa.Table:
        """The stored records, which must belong to the folder's header, or else to this one."""
        stored, unmarked, damaged = _read(self.folder, self.header or header)
        self._found = unmarked, damaged
        return stored

    def begin(self, header: Header) -> None:
        """Write the header, and clear away what is damaged. Nothing is changed if a record is foreign."""
        unmarked, damaged = self._found or _read(self.folder, self.header or header)[1:]
        self._found = None
        for path in damaged:
            path.replace(path.with_suffix(".damaged"))
        for leftover in self.folder.glob("records/.*.partial"):
            leftover.unlink()
        if self.header is None:
            vouched = []
        elif self.header.format_1_records is None:
            vouched = unmarked + [path.name for path in damaged]
        else:
            vouched = self.header.format_1_records
        self._write_header(replace(header, format_1_records=vouched))

    def note_versions(self, versions: dict[str, str]) -> None:
        assert self.header
        if versions not in self.header.versions:
            self._write_header(self.header.with_versions([versions]))

    def note_fingerprints(self, fingerprints: list[Fingerprint]) -> None:
        assert self.header
        known = self.header.fingerprints | {fingerprint.pair: fingerprint for fingerprint in fingerprints}
        self._write_header(replace(self.header, fingerprints=known))

    def _write_header(self, header: Header) -> None:
        (self.folder / "records").mkdir(parents=True, exist_ok=True)
        content, self.header = header.to_json(), header
        for name in reversed(COPIES):
            write_atomically(self.folder / name, content)

    def add(self, new: pa.Table | list[records.Record]) -> None:
        assert self.header
        table = records.as_table(new) if isinstance(new, list) else new
        content = records.encode(table, self.header.identity)
        name = f"{time.time_ns() // 1000}-{uuid.uuid4().hex[:8]}.parquet"
        write_atomically(self.folder / "records" / name, content)


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other writers out of it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        yield


@contextmanager
def writing(folder: Path) -> Iterator[Writer]:
    with holding(folder):
        yield Writer(folder)
