"""Joining the folders of one simulation."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from . import store
from .header import Header
from .records import KEY

_RECORDS_PER_FILE = 2000


def merge_studies(sources: Sequence[Path], out: Path) -> int:
    """Add to `out` the records that it lacks, and return how many were there already.

    A trial is known by its seed and number, so folders with different seeds add up.
    """
    headers = [Header.read(source) for source in sources]
    header = headers[0]
    for source, other in zip(sources[1:], headers[1:], strict=True):
        header = other.joined(header, str(source))
    # Every source is read before anything is written.
    tables = [store.read(source, own) for source, own in zip(sources, headers, strict=True)]
    with store.writing(out) as writer:
        stored = writer.begin(header if writer.header is None else writer.header.joined(header, str(out)))
        seen, repeats = set(_keys(stored)), 0
        for table in tables:
            for start in range(0, len(table), _RECORDS_PER_FILE):
                part, new = table.slice(start, _RECORDS_PER_FILE), []
                for key in _keys(part):
                    new.append(key not in seen)
                    seen.add(key)
                repeats += new.count(False)
                if any(new):
                    writer.add(part.filter(new))
    return repeats


def _keys(table: pa.Table) -> list[tuple[object, ...]]:
    return list(zip(*table.select(KEY).to_pydict().values(), strict=True))
