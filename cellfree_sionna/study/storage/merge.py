"""Joining the folders of one study."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from ...errors import InputError
from ..running.fingerprint import stored_fingerprints
from ..running.sweep import Labels
from . import store
from .header import Header
from .index import LINK, Index, part_folder
from .records import KEY

_RECORDS_PER_FILE = 2000


def merge_studies(sources: Sequence[Path], out: Path) -> int:
    """Add to `out` the records that it lacks, and return how many were there already.

    A trial is known by its seed and number, so folders with different seeds add up. Sweeps of the same
    keys may have different values.
    """
    indexes = [Index.read(source) for source in sources]
    index = indexes[0]
    for source, other in zip(sources[1:], indexes[1:], strict=True):
        other.joined(index, source)
        index = index.joined(other, source)
    # Every source is read before anything is written.
    merged, parts = index.parts, {}
    for labels in merged:
        having = [source for source, own in zip(sources, indexes, strict=True) if labels in own.parts]
        parts[part_folder(out, labels)] = _pooled([part_folder(source, labels) for source in having], labels)
    with store.holding(out):
        if present := Index.read_if_present(out):
            index = present.joined(index, out)
        for labels, (folder, (header, records)) in zip(merged, parts.items(), strict=True):
            if (there := store.Writer(folder).header) is not None:
                parts[folder] = there.joined(header, str(folder)), records
                _check_poolable([store.read(folder, there), records], labels, folder)
        repeats = sum(_add(folder, *part) for folder, part in parts.items())
        index.write(out)
    return repeats


def _pooled(folders: list[Path], labels: Labels) -> tuple[Header, pa.Table]:
    headers = [Header.read(folder) for folder in folders]
    header = headers[0]
    for folder, other in zip(folders[1:], headers[1:], strict=True):
        header = other.joined(header, str(folder))
    tables = [store.read(folder, own) for folder, own in zip(folders, headers, strict=True)]
    _check_poolable(tables, labels, " and ".join(map(str, folders)))
    return header, pa.concat_tables(tables)


def _check_poolable(tables: list[pa.Table], labels: Labels, where: object) -> None:
    schemes = [" / ".join(pair) for pair in stored_fingerprints(pa.concat_tables(tables), where)]
    if LINK in labels and len(schemes) > 1:
        raise InputError(
            f"The link '{labels[LINK]}' stands for both {' and '.join(schemes)} in {where}. Keep them in "
            "separate folders."
        )


def _add(folder: Path, header: Header, records: pa.Table) -> int:
    writer = store.Writer(folder)
    seen, repeats = set(_keys(writer.begin(header))), 0
    for start in range(0, len(records), _RECORDS_PER_FILE):
        batch, is_new = records.slice(start, _RECORDS_PER_FILE), []
        for key in _keys(batch):
            is_new.append(key not in seen)
            seen.add(key)
        repeats += is_new.count(False)
        if any(is_new):
            writer.add(batch.filter(is_new))
    return repeats


def _keys(table: pa.Table) -> list[tuple[object, ...]]:
    return list(zip(*table.select(KEY).to_pydict().values(), strict=True))
