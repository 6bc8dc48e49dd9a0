"""A user's code is known by its weights, and by what it makes of a few fixed drops.

The header holds the fingerprint of each pair of schemes with such code. Each record holds a short mark, which
says whose it is: the name of a fingerprint, or nothing for built-in schemes, and then a "+" before each
correction of its schemes. The marks of format 3 name no fingerprint, and those of formats 1 and 2 are null.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field

from ...errors import InputError
from .corrections import across_a_correction, reasons

#: A selector and a receiver
Pair = tuple[str, str]
Mark = str | None
#: How many numbers of a digest stand for each quantity, and by what share rounding may move them.
#: Decoding amplifies rounding errors, so the limits are wider for what follows it.
_LAYOUT = {
    "serving": (2, 1e-5),
    "se": (3, 1e-3),
    "se_frame": (3, 1e-3),
    "first_llr": (8, 1e-3),
    "llr": (4, 2e-2),
    "bit_errors": (1, 1e-2),
}
_SIZES, _TOLERANCES = zip(*_LAYOUT.values(), strict=True)
Digest = Annotated[list[float], Field(min_length=sum(_SIZES), max_length=sum(_SIZES))]
#: Stands for a drop on which the code fails
FAILED = [0.0] * sum(_SIZES)


class Probe(BaseModel, frozen=True):
    snr_db: float | None
    drops: list[Digest]


class Fingerprint(BaseModel, frozen=True):
    selector: str
    receiver: str
    #: Of the records that come from this code, without their corrections. New records get the first.
    marks: Annotated[list[Mark], Field(min_length=1)]
    weights: str
    #: Empty if the code gives other results each time, as when it draws random numbers without a seed
    probes: list[Probe]

    @property
    def pair(self) -> Pair:
        return self.selector, self.receiver

    def difference(self, other: "Fingerprint") -> str | None:
        """In words. Only the SNRs that both have are compared."""
        if self.weights != other.weights:
            return "other weights"
        theirs = {probe.snr_db: probe.drops for probe in other.probes}
        shared = [(probe.drops, theirs[probe.snr_db]) for probe in self.probes if probe.snr_db in theirs]
        have_changed = (is_a_change(list(map(digests_differ, *drops))) for drops in shared)
        if bool(self.probes) != bool(other.probes) or any(have_changed):
            return "code that gives other results"
        return None

    def with_marks(self, marks: Iterable[Mark]) -> "Fingerprint":
        added = sorted(set(map(_without_corrections, marks)) - set(self.marks), key=str)
        return self.model_copy(update={"marks": self.marks + added})


def digest(results: Mapping[str, ArrayLike]) -> Digest:
    """A few numbers for what one point made of one drop. They change little if the results change little."""
    known = {
        name: np.nan_to_num(np.asarray(results[name], float), nan=-1) for name in _LAYOUT if name in results
    }
    # The stream of this generator is the same in every version of NumPy.
    random = np.random.RandomState(0)
    first_llr = known["llr"][0].ravel()
    numbers: list[float] = []
    for name, (size, _) in _LAYOUT.items():
        if name == "first_llr":
            # A quantiser may round one value the other way. That moves a projection, but seldom a sample.
            numbers += list(first_llr[random.randint(first_llr.size, size=size)])
        elif name == "bit_errors":
            numbers.append(known[name].sum())
        else:
            numbers += list(random.standard_normal((size, known[name].size)) @ known[name].ravel())
    return [float(f"{number:.7g}") for number in numbers]


def digests_differ(first: Digest, second: Digest, leeway: float = 1.0) -> bool:
    """By more than the tolerances, or than this share of them."""
    ends, shares = np.cumsum(_SIZES)[:-1], np.multiply(_TOLERANCES, leeway)
    return any(map(lie_apart, np.split(np.array(first), ends), np.split(np.array(second), ends), shares))


def lie_apart(first: np.ndarray, second: np.ndarray, share: float) -> bool:
    return first.shape != second.shape or bool(np.linalg.norm(first - second) > share * np.linalg.norm(first))


def is_a_change(drops_differ: Sequence[bool]) -> bool:
    """Rounding may tip a decision, and so change all of one drop. Among three or more, one is excused."""
    return sum(drops_differ) > (len(drops_differ) >= 3)


def weights_hash(weights: Iterable[np.ndarray]) -> str:
    """Of the exact values. Their order does not count, since it may change when code is rearranged."""
    hashes = {short_hash(np.asarray(weight).tobytes()) for weight in weights}
    return short_hash(" ".join(sorted(hashes)).encode())


def short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def new_mark(fingerprint: Fingerprint | None, corrections: Iterable[str]) -> str:
    return "+".join([(fingerprint.marks[0] or "") if fingerprint else "", *sorted(corrections)])


def _without_corrections(mark: Mark) -> Mark:
    return mark and mark.partition("+")[0]


def names_of(marks: Iterable[Mark]) -> set[Mark]:
    """Empty text for built-in schemes, and None where the format did not say."""
    return set(map(_without_corrections, marks))


def check_same_corrections(pair: Pair, marks: Iterable[Mark], where: object) -> None:
    corrections = [set((mark or "").split("+")[1:]) for mark in marks]
    if lacking := set.union(*corrections) - set.intersection(*corrections):
        raise across_a_correction(f"{where} with {' / '.join(pair)}", reasons(lacking))


def stored_marks(records: pa.Table) -> dict[Pair, set[Mark]]:
    columns, marks = ["selector", "receiver", "fingerprint"], defaultdict(set)
    for row in records.select(columns).group_by(columns, use_threads=False).aggregate([]).to_pylist():
        marks[row["selector"], row["receiver"]].add(row["fingerprint"])
    return dict(marks)


def check_marks(records: pa.Table, fingerprints: Mapping[Pair, Fingerprint], where: object) -> None:
    """Refuse a folder whose records of one pair of schemes come from different code."""
    for pair, marks in stored_marks(records).items():
        check_same_corrections(pair, marks, where)
        names = names_of(marks)
        if names - set(fingerprints[pair].marks) if pair in fingerprints else len(names - {None}) > 1:
            raise mixed_trials(pair, "other code", where)


def mixed_trials(pair: Pair, difference: str, where: object) -> InputError:
    return InputError(
        f"Some trials of {' / '.join(pair)} in {where} were simulated with {difference}, and cannot be "
        "pooled with the rest. Keep them in separate folders."
    )
