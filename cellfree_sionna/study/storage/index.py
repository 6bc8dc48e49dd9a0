"""`parts.json`: the list of a study's parts, which are the combinations of a sweep or a user's links.

Each part is one simulation, with an ordinary study's folder under `parts/`.
"""

import hashlib
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from ...errors import InputError, shortened
from . import header
from .disk import read_whole, write_atomically
from .header import FORMAT, Header, another_study, later_format, stray_summary

LINK = "link"
#: A swept value as the tables show it
Label = bool | int | float | str
#: What tells one part of a study from the others: the name of its link, and its swept values by key
Labels = dict[str, Label]
_COPIES = "parts.json", "parts/parts.json"


def described(labels: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {shortened(value)}" for key, value in labels.items())


def rounded(labels: Labels) -> frozenset[tuple[str, Label]]:
    """The same for labels that differ only in their rounding, or in the sign of a zero."""

    def plain(key: str, value: float) -> float:
        return 0.0 if "." in key and abs(value) < header.ROUNDING_ERROR else float(f"{value:.14g}")

    return frozenset((key, plain(key, v) if isinstance(v, float) else v) for key, v in labels.items())


def is_in_parts(folder: Path) -> bool:
    return any((folder / name).exists() for name in _COPIES)


def part_folder(folder: Path, labels: Labels) -> Path:
    """Only letters, digits, points and dashes of a value get into the name. The hash tells names apart."""
    if not labels:
        return folder
    ordered = sorted(labels.items())
    readable = "_".join(f"{key.rpartition('.')[2]}-{value}" for key, value in ordered)
    digest = hashlib.sha256(json.dumps(ordered).encode()).hexdigest()[:12]
    return folder / "parts" / f"{re.sub(r'[^A-Za-z0-9._-]+', '-', readable)[:60]}-{digest}"


@dataclass(frozen=True)
class Index:
    parts: list[Labels]  #: in the order in which they were first run
    base: Header  #: what the swept values were laid over, or the header of the first link

    @property
    def keys(self) -> list[str]:
        """The swept keys, after "link" if there are links. A study of one simulation has none."""
        return list(self.parts[0])

    @cached_property
    def _by_value(self) -> dict[frozenset[tuple[str, Label]], Labels]:
        """Earlier releases kept values apart that differ in their rounding, so an exact match comes first."""
        nearly = {rounded(labels): labels for labels in reversed(self.parts)}
        return nearly | {frozenset(labels.items()): labels for labels in self.parts}

    def find(self, labels: Labels) -> Labels | None:
        """These labels as the study spells them. The name of a part's folder depends on that spelling."""
        return self._by_value.get(frozenset(labels.items()), self._by_value.get(rounded(labels)))

    @classmethod
    def read(cls, folder: Path) -> "Index":
        """A study of one simulation counts as one part without labels."""
        if not is_in_parts(folder):
            return cls([{}], Header.read(folder))
        if (folder / header.NAME).exists():
            raise InputError(
                f"{folder} has both {header.NAME} and {_COPIES[0]}. Was another study copied over it? "
                "Move one of them away, with its records/ or parts/."
            )
        damaged = []
        for path in filter(Path.is_file, (folder / name for name in _COPIES)):
            content = read_whole(path, header.MOST_BYTES)
            try:
                stored = json.loads(content)
                version = stored["format"]
                index = cls._from_stored(stored) if version in range(3, FORMAT + 1) else None
            except (ValueError, KeyError, TypeError, RecursionError):
                damaged.append(path)
                continue
            if index is None:
                raise later_format(path, version)
            for other in damaged:
                warnings.warn(f"{other} is damaged. Its copy is used.", stacklevel=2)
            return index
        raise InputError(
            f"{folder / _COPIES[0]} is damaged, and there is no whole copy. Delete both copies and "
            "summary.csv, and run the study's command again. It will find its trials."
        )

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Index":
        parts = TypeAdapter(list[Labels]).validate_python(stored["parts"], strict=True)
        if len({frozenset(labels) for labels in parts}) != 1 or not parts[0]:
            raise ValueError("The parts have different keys.")
        return cls(parts, Header.from_stored(stored["base"]))

    def write(self, folder: Path) -> None:
        if self.keys:
            stored = {"format": FORMAT, "parts": self.parts, "base": self.base.to_stored()}
            for name in reversed(_COPIES):
                write_atomically(folder / name, json.dumps(stored, indent=1).encode())

    def joined(self, other: "Index", where: Path) -> "Index":
        """The parts of both, which must vary the same keys of the same scenario."""
        if set(self.keys) != set(other.keys):
            raise InputError(
                f"{where} holds {_kind(self.keys)}, not {_kind(other.keys)}. Use another folder."
            )
        differences = self.base.differences(other.base)
        # Each link has a scenario and a decoder of its own.
        free = differences.keys() - {"frames"} if self.keys == [LINK] else self.keys
        if fixed := {key: pair for key, pair in differences.items() if key not in free}:
            raise another_study(where, fixed)
        added = [
            {key: labels[key] for key in self.keys} for labels in other.parts if self.find(labels) is None
        ]
        seeds = sorted({*self.base.seeds, *other.base.seeds})
        return Index(self.parts + added, replace(self.base, seeds=seeds))

    @classmethod
    def read_if_present(cls, folder: Path) -> "Index | None":
        """For a folder that is to be written to."""
        if is_in_parts(folder) or any((folder / name).exists() for name in header.COPIES):
            return cls.read(folder)
        if (folder / "summary.csv").exists():
            raise stray_summary(folder)
        return None

    def in_order(self) -> list[Labels]:
        """Numbers rise, and other values stay in the order in which they were first run."""

        def ranks(values: Iterable[object]) -> dict[object, object]:
            seen = list(dict.fromkeys(values))
            is_numeric = all(isinstance(value, int | float) for value in seen)
            return {value: value if is_numeric else place for place, value in enumerate(seen)}

        rank = {key: ranks(labels[key] for labels in self.parts) for key in self.keys}
        return sorted(self.parts, key=lambda labels: [rank[key][labels[key]] for key in self.keys])


def _kind(keys: list[str]) -> str:
    if LINK in keys:
        return "a study of links" + f" with {_kind(keys[1:])}" * (len(keys) > 1)
    return f"a sweep of {' and '.join(keys)}" if keys else "a study without a sweep"
