"""Telling whether a user's selector, receiver or link is still the one that a study's trials came from.

Each record holds a fingerprint: a hash each of the code, the weights and the settings. It is empty for
built-in schemes, and unknown in formats 1 and 2.
"""

import hashlib
import warnings
from typing import TYPE_CHECKING, get_args

import pyarrow as pa

from ...errors import InputError
from ..storage.corrections import BLOCK_FLOATING_POINT, BLOCK_FLOATING_POINT_REASON, across_a_correction
from .contents import Entry, Kind, Trail, contents
from .job import Job, Task

if TYPE_CHECKING:
    from .runner import Runner
    from .workers import Runners

#: By selector and receiver
Fingerprints = dict[tuple[str, str], str]
_KINDS: tuple[Kind, ...] = get_args(Kind)
_COLUMNS = ["selector", "receiver", "fingerprint"]


def _own_parts(job: Job) -> dict[tuple[str, str], tuple[object, ...]]:
    """What the user has brought to each pair of schemes."""
    link = job.link.own_parts if job.link else ()
    return {
        (selector.text, receiver.text): link
        or tuple(s.target for s in (selector, receiver) if not s.built_in)
        for selector in job.selectors.values()
        for receiver in job.receivers.values()
    }


def _first_trial(job: Job) -> Task:
    """Of the user's own schemes, at one SNR."""
    own = _own_parts(job)
    return [(0, [p for p in job.points if p.snr_db == job.snrs_db[0] and own[p.selector, p.receiver]])]


def fingerprints(job: Job, runners: "Runners") -> Fingerprints:
    """The user's schemes run once first, since a layer makes its weights when it is first called."""
    own = _own_parts(job)
    if not any(own.values()):
        return dict.fromkeys(own, "")
    return _after_a_trial(job, runners.of(job))


def _after_a_trial(job: Job, runner: "Runner") -> Fingerprints:
    own = _own_parts(job)
    before = {pair: contents(parts) for pair, parts in own.items()}
    runner.run(_first_trial(job))
    return {
        pair: _fingerprint(pair, _without_counters(before[pair], contents(parts))) if parts else ""
        for pair, parts in own.items()
    }


def _without_counters(before: dict[Trail, Entry], after: dict[Trail, Entry]) -> dict[Trail, Entry]:
    """A number or a list that running makes grow is a log of calls, and no setting."""
    counters = {
        trail
        for trail, entry in after.items()
        if entry.is_count and before.get(trail, entry).is_count and before.get(trail, entry) < entry
    }
    return {
        trail: entry
        for trail, entry in after.items()
        if not any(trail[:length] in counters for length in range(len(trail) + 1))
        # Weights that were put into a list on the first call stay.
        or (entry.kind == "weights" and "weights" in trail[-2:])
    }


def _fingerprint(pair: tuple[str, str], entries: dict[Trail, Entry]) -> str:
    """Code and weights count by their order, so that renaming what holds them changes neither."""
    listed = {
        kind: repr(
            [(t if kind == "settings" else None, e.value) for t, e in entries.items() if e.kind == kind]
        )
        for kind in _KINDS
    }
    words = [hashlib.sha256(text.encode()).hexdigest()[:16] for text in listed.values()]
    if any(BLOCK_FLOATING_POINT in text for text in (*pair, *listed.values())):
        words.append(BLOCK_FLOATING_POINT)
    return " ".join(words)


def _check_same_side(first: str | None, second: str | None, where: object) -> None:
    """None stands for the trials of formats 1 and 2, which are older than the correction."""
    if None in (first, second) and BLOCK_FLOATING_POINT in (first or second or ""):
        raise across_a_correction(where, BLOCK_FLOATING_POINT_REASON)


def _difference(first: str, second: str) -> str:
    if not (first and second):
        return "other code"
    kinds = [kind for kind, a, b in zip(_KINDS, first.split(), second.split(), strict=False) if a != b]
    return "other " + " and ".join(kinds)


def stored_fingerprints(records: pa.Table, where: object) -> dict[tuple[str, str], str | None]:
    """One for each pair of schemes, or None if none was stored. Records that disagree are refused."""
    found: dict[tuple[str, str], str | None] = {}
    for row in records.select(_COLUMNS).group_by(_COLUMNS, use_threads=False).aggregate([]).to_pylist():
        pair, fingerprint = (row["selector"], row["receiver"]), row["fingerprint"]
        _check_same_side(found.get(pair, fingerprint), fingerprint, where)
        if (known := found.get(pair)) is None:
            found[pair] = fingerprint
        elif fingerprint is not None:
            raise InputError(
                f"Some trials of {' / '.join(pair)} in {where} were simulated with "
                f"{_difference(known, fingerprint)} than the rest, and cannot be pooled. Keep them in "
                "separate folders."
            )
    return found


def check_resumable(job: Job, where: object, records: pa.Table) -> None:
    for pair, stored in stored_fingerprints(records, where).items():
        name, current = "this link" if job.link else " / ".join(pair), job.fingerprints.get(pair)
        if job.link and current is None:
            raise InputError(
                f"The trials of this link in {where} were simulated with {' / '.join(pair)}. "
                "Use another name or folder."
            )
        _check_same_side(stored, current or "", where)
        if stored is None and current:
            warnings.warn(
                f"An earlier release stored the trials of {name} in {where} without a record of your "
                "code and weights. If you have changed them since, use a new folder.",
                stacklevel=2,
            )
        elif stored is not None and current is not None and stored != current:
            raise InputError(
                f"The trials of {name} in {where} were simulated with {_difference(stored, current)}, and "
                "cannot be pooled with new ones. Undo the change, or use another name or folder."
            )


def check_arrival(job: Job, runner: "Runner") -> None:
    """A worker imports modules by itself, and may find other code or untrained weights in them."""
    if not any(job.fingerprints.values()):
        return
    for pair, here in _after_a_trial(job, runner).items():
        if here != job.fingerprints[pair]:
            name = "This link" if job.link else " / ".join(pair)
            raise InputError(
                f"{name} cannot run on workers: it arrived there with "
                f"{_difference(job.fingerprints[pair], here)}. A worker has its own Python and imports your "
                "modules anew. Run it without workers or a scheduler."
            )
