"""`study.json`: what a folder's records were simulated from."""

import json
import math
import platform
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveInt, TypeAdapter

from ... import __version__
from ...errors import InputError
from ...scenario import Scenario
from .corrections import across_a_correction, corrections_for, reasons
from .disk import read_whole
from .fingerprint import Fingerprint, Pair
from .scenario_hashes import Identity, file_digests, identity

FORMAT = 4
NAME = "study.json"
#: The header is written twice, since the records are of no use without it.
COPIES = (NAME, f"records/{NAME}")
MOST_BYTES = 12 * 10**9
#: Settings that differ by less than this, or by this share, are the same.
ROUNDING_ERROR = 1e-13
#: The two values of each setting that differs
Differences = dict[str, tuple[object, object]]
_FIELDS: dict[str, Any] = {
    "seeds": list[int],
    "decoder": str,
    "versions": list[dict[str, str]],
    "files": dict[str, str],
    "traced": bool,
    "k": PositiveInt,
    "frames": PositiveInt,
    "corrections": list[str],
    "format_1_records": list[str] | None,
}


def software_versions() -> dict[str, str]:
    versions = {"cellfree-sionna": __version__, "python": platform.python_version()}
    for name in ("sionna", "sionna-no-rt", "sionna-rt", "tensorflow", "keras", "numpy", "numba"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


@dataclass(frozen=True)
class Header:
    scenario: Scenario
    seeds: list[int]
    decoder: str
    versions: list[dict[str, str]]  #: one entry for each software set-up that added records
    files: dict[str, str]  #: see `file_digests`
    traced: bool  #: the covariances come from the scene, and were not given
    k: int  #: information bits per user and frame, as the trials had them
    frames: int  #: per drop
    corrections: list[str]  #: those that touch the scenario, and that the trials have
    #: The record files that carry no identity, and still belong here. None in format 1, where all do.
    format_1_records: list[str] | None = field(default_factory=list)
    #: Of the pairs of schemes that hold code of the user's
    fingerprints: dict[Pair, Fingerprint] = field(default_factory=dict)

    @classmethod
    def new(
        cls, scenario: Scenario, seed: int, decoder: str, frames: int = 1, k: int | None = None
    ) -> "Header":
        traced = scenario.network.scene is not None and scenario.network.covariances is None
        return cls(
            scenario=scenario,
            seeds=[seed],
            decoder=decoder,
            versions=[software_versions()],
            files=file_digests(scenario),
            traced=traced,
            k=k or scenario.frame.k,
            frames=frames,
            corrections=corrections_for(scenario),
        )

    @cached_property
    def identity(self) -> Identity:
        return identity(self.scenario, self.decoder, self.files, self.frames, self.corrections)

    @classmethod
    def read(cls, folder: Path) -> "Header":
        """One whole copy is enough, but two must agree."""
        contents = {
            path: read_whole(path, MOST_BYTES) for name in COPIES if (path := folder / name).is_file()
        }
        if not contents:
            raise InputError(f"{folder} holds no study: it has no {NAME}.")
        headers, faults = [], []
        for content, path in {content: path for path, content in reversed(contents.items())}.items():
            try:
                stored = json.loads(content)
                if (version := stored["format"]) in range(1, FORMAT + 1):
                    headers.append(cls.from_stored(stored))
                    continue
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                reason = str(error) if isinstance(error, InputError) else "It is not what a run wrote."
                faults.append(f"{path} is damaged. {reason}")
                continue
            raise later_format(path, version)
        if not headers:
            raise InputError(f"{faults[-1]} There is no whole copy. The records were left untouched.")
        for fault in faults:
            warnings.warn(f"{fault} Its copy is used.", stacklevel=2)
        return headers[0] if len(headers) == 1 else _agreed(headers[1], headers[0], folder)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Header":
        scenario = Scenario.checked(stored["scenario"])
        if stored["format"] == 1:
            files = {"network.scene": stored["scene_sha256"]} if stored["scene_sha256"] else {}
            stored |= {"files": files, "traced": bool(scenario.network.scene), "format_1_records": None}
        if stored["format"] < 3:
            stored |= {"k": scenario.frame.k_rounded_up, "frames": 1, "corrections": []}
        listed = stored["fingerprints"] if stored["format"] >= 4 else []
        fingerprints = {each.pair: each for each in map(Fingerprint.model_validate, listed)}
        fields = {
            key: TypeAdapter(kind).validate_python(stored[key], strict=True) for key, kind in _FIELDS.items()
        }
        return cls(scenario, fingerprints=fingerprints, **fields)

    def to_stored(self) -> dict[str, object]:
        stored = {"format": FORMAT, "scenario": self.scenario.model_dump(mode="json")}
        fingerprints = [fingerprint.model_dump() for fingerprint in self.fingerprints.values()]
        return stored | {key: getattr(self, key) for key in _FIELDS} | {"fingerprints": fingerprints}

    def to_json(self) -> bytes:
        return json.dumps(self.to_stored(), indent=1).encode()

    def differences(self, other: "Header") -> Differences:
        settings = self.scenario.differences(other.scenario)
        differences = {key: pair for key, pair in settings.items() if not _is_rounding(*pair)}
        if self.traced and other.traced and other.scenario.network.covariances is None:
            # A scene's channels are traced once, and kept.
            differences.pop("network.covariances", None)
            differences.pop("network.paths", None)
        for key in self.files.keys() & other.files.keys():
            differences.pop(key, None)
            if self.files[key] != other.files[key]:
                differences[key] = _short_digest(self.files[key]), _short_digest(other.files[key])
        for key in ("decoder", "frames"):
            if getattr(self, key) != getattr(other, key):
                differences[key] = getattr(self, key), getattr(other, key)
        return differences

    def joined(self, other: "Header", where: str) -> "Header":
        """The header for the records of both. They must come from the same simulation."""
        if differences := self.differences(other):
            raise another_study(where, differences)
        if lacking := set(self.corrections) ^ set(other.corrections):
            raise across_a_correction(where, reasons(lacking))
        if self.k != other.k:
            raise another_study(where, {"the number of information bits": (self.k, other.k)})
        # A hash that stands for a setting is part of the identity, which must stay.
        learnt = {key: digest for key, digest in other.files.items() if key not in self.identity}
        both = replace(self, seeds=sorted({*self.seeds, *other.seeds}), files=self.files | learnt)
        return both.with_versions(other.versions)

    def with_versions(self, versions: list[dict[str, str]]) -> "Header":
        return replace(self, versions=self.versions + [v for v in versions if v not in self.versions])


def _is_rounding(first: object, second: object) -> bool:
    if not (isinstance(first, float) and isinstance(second, float)):
        return False
    return math.isclose(first, second, rel_tol=ROUNDING_ERROR, abs_tol=ROUNDING_ERROR)


def later_format(path: Path, version: object) -> InputError:
    return InputError(f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade it.")


def stray_summary(folder: Path) -> InputError:
    return InputError(f"{folder} has a summary.csv but holds no study. It would be overwritten.")


def another_study(where: object, differences: Differences) -> InputError:
    hint = (
        " A channel_model is known by the channels that it gives, which a correction may have changed."
        if "channel.own_model" in differences
        else ""
    )
    return InputError(f"{where} holds another study: there, {named(differences)}.{hint} Use another folder.")


def _agreed(header: Header, copy: Header, folder: Path) -> Header:
    """A run that is killed between its two writes leaves the copy ahead, but of the same simulation."""
    differences = header.differences(copy) | {
        key: pair[::-1] for key, pair in copy.differences(header).items()
    }
    if not set(header.seeds) <= set(copy.seeds) and not set(copy.seeds) <= set(header.seeds):
        differences["seeds"] = header.seeds, copy.seeds
    for key in ("k", "corrections"):
        if not differences and getattr(header, key) != getattr(copy, key):
            differences[key] = getattr(header, key), getattr(copy, key)
    if differences:
        raise InputError(
            f"{folder / NAME} disagrees with its copy in records/: {named(differences)}. Delete the one that "
            "was edited or copied in. Other settings need another folder."
        )
    return copy.joined(header, str(folder))


def named(differences: Differences) -> str:
    return "; ".join(f"{key} is {_short(a)}, not {_short(b, a)}" for key, (a, b) in differences.items())


def _short_digest(digest: str) -> str:
    """A variable's name may follow the hash."""
    return f"sha256 {digest[:12]}{digest[64:]}"


def _short(value: object, beside: object = None) -> str:
    if not isinstance(value, np.ndarray):
        return "unset" if value is None else repr(value)
    return "this one" if isinstance(beside, np.ndarray) else f"an array of shape {value.shape}"
