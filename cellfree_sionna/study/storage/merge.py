"""Joining the folders of one study."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from ...errors import InputError
from . import store
from .fingerprint import Fingerprint, Mark, Pair, check_same_corrections, mixed_trials, names_of, stored_marks
from .header import Header
from .index import LINK, Index, Labels, part_folder
from .records import KEY

_RECORDS_PER_FILE = 2000


class _Source(NamedTuple):
    folder: Path
    header: Header
    records: pa.Table

    @classmethod
    def read(cls, folder: Path) -> "_Source":
        header = Header.read(folder)
        return cls(folder, header, store.read(folder, header))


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
    # Every source is read and checked before anything is written.
    stored = [
        (labels, _Source.read(part_folder(source, labels)))
        for source, own in zip(sources, indexes, strict=True)
        for labels in own.parts
    ]
    for labels, parts in _by_folder(stored, index, out).values():
        _joint_header(parts, labels)
    with store.holding(out):
        if present := Index.read_if_present(out):
            index = present.joined(index, out)
        pooled = {}
        for folder, (labels, parts) in _by_folder(stored, index, out).items():
            there = [] if store.Writer(folder).header is None else [_Source.read(folder)]
            pooled[folder] = _joint_header(there + parts, labels), pa.concat_tables(p.records for p in parts)
        repeats = sum(_add(folder, *part) for folder, part in pooled.items())
        index.write(out)
    return repeats


def _by_folder(
    stored: list[tuple[Labels, _Source]], index: Index, out: Path
) -> dict[Path, tuple[Labels, list[_Source]]]:
    found: dict[Path, tuple[Labels, list[_Source]]] = {}
    for labels, source in stored:
        found.setdefault(part_folder(out, index.find(labels) or labels), (labels, []))[1].append(source)
    return found


def _joint_header(sources: list[_Source], labels: Labels) -> Header:
    """For the records of all, which must come from the same simulation and the same code."""
    header, where = sources[0].header, " and ".join(str(source.folder) for source in sources)
    for source in sources[1:]:
        source.header.joined(header, str(source.folder))
        header = header.joined(source.header, str(source.folder))
    by_pair: dict[Pair, list[tuple[set[Mark], Fingerprint | None]]] = {}
    for source in sources:
        for pair, marks in stored_marks(source.records).items():
            by_pair.setdefault(pair, []).append((marks, source.header.fingerprints.get(pair)))
    if LINK in labels and len(by_pair) > 1:
        schemes = " and ".join(" / ".join(pair) for pair in by_pair)
        raise InputError(
            f"The link '{labels[LINK]}' stands for both {schemes} in {where}. Keep them in separate folders."
        )
    joint = {pair: _joint_fingerprint(pair, each, where) for pair, each in by_pair.items()}
    return replace(header, fingerprints={pair: found for pair, found in joint.items() if found})


def _joint_fingerprint(
    pair: Pair, sources: list[tuple[set[Mark], Fingerprint | None]], where: str
) -> Fingerprint | None:
    check_same_corrections(pair, [mark for marks, _ in sources for mark in marks], where)
    known = [fingerprint for _, fingerprint in sources if fingerprint]
    unknown = [names_of(marks) for marks, fingerprint in sources if not fingerprint]
    joint = known[0] if known else None
    for number, fingerprint in enumerate(known):
        for earlier in known[:number]:
            if difference := earlier.difference(fingerprint):
                raise mixed_trials(pair, difference, where)
        joint = joint and joint.with_marks(fingerprint.marks)
    if joint:
        is_same = all(names <= set(joint.marks) - {None} for names in unknown)
    else:
        is_same = all(names == unknown[0] for names in unknown) or not any(set().union(*unknown))
    if not is_same:
        raise InputError(
            f"The trials of {' / '.join(pair)} in {where} may come from different code, since an earlier "
            "release stored some of them. Run each study's command once more, which checks its trials "
            "against your code, and then merge them."
        )
    return joint


def _add(folder: Path, header: Header, records: pa.Table) -> int:
    writer = store.Writer(folder)
    seen, repeats = set(_keys(writer.read(header))), 0
    writer.begin(header)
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
