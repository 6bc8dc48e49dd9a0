"""Running a user's code on a few fixed drops, to tell whether it is the code that stored trials came from."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..storage import fingerprint as prints
from ..storage.fingerprint import Digest, Fingerprint, Mark, Pair, Probe
from ..storage.records import Record, last_entries
from .job import Job, Point
from .workers import Runners

if TYPE_CHECKING:
    from .runner import Runner

#: All studies are probed on the drops of one seed, and also at one SNR, so that any two can be compared.
_SEED, _COMMON_SNR_DB = 0, 0.0
#: A small network is cheap, and has few links on which a change could show.
_FEW_DROPS, _MORE_DROPS, _SMALL_NETWORK_LINKS = 3, 6, 500
#: The columns by which a stored trial is known, and by what share rounding may move them
_TOLERANCES = {"se": 1e-3, "se_frame": 1e-3, "links": 1e-3, "bit_errors": 1e-2}


def take_fingerprint(job: Job, runners: Runners, pair: Pair) -> Fingerprint:
    """Of code that has no stored trials yet."""
    runner, snrs_db = runners.of(job), _probed_snrs(job.snrs_db)
    weights = _weights(job, runners, pair)
    probes = [_probe(job, runner, pair, snr_db) for snr_db in snrs_db]
    again = _probe(job, runner, pair, snrs_db[0], num_drops=2)
    # Code that varies by itself nearly as much as rounding may would be refused at random.
    repeated = zip(again.drops, probes[0].drops, strict=False)
    if any(prints.digests_differ(*both, leeway=0.03) for both in repeated):
        probes = []
    common = [probe.drops for probe in probes if probe.snr_db == _COMMON_SNR_DB]
    mark = prints.short_hash(repr((weights, common)).encode())
    return Fingerprint(selector=pair[0], receiver=pair[1], marks=[mark], weights=weights, probes=probes)


def confirmed(
    job: Job, runners: Runners, records: pa.Table, stored: Mapping[Pair, Fingerprint], where: object
) -> dict[Pair, Fingerprint]:
    """The fingerprints of the pairs that have `records`. The job is refused if its code did not give them."""
    found = {}
    for pair, marks in prints.stored_marks(records).items():
        if pair in job.pairs:
            prints.check_same_corrections(pair, [*marks, job.mark(pair)], where)
        elif job.link:
            raise InputError(
                f"The trials of this link in {where} were simulated with {' / '.join(pair)}. "
                "Use another name or folder."
            )
        names = prints.names_of(marks)
        if pair not in job.own_pairs:
            if pair in job.pairs and (pair in stored or any(names)):
                raise _changed(job, pair, "your own code", where)
            if pair in stored:
                found[pair] = stored[pair]
        elif pair in stored:
            found[pair] = _extended(job, runners, stored[pair], where)
        elif all(_gives_stored_trials(job, runners, pair, records, mark) for mark in marks):
            found[pair] = take_fingerprint(job, runners, pair).with_marks(marks)
        else:
            raise _changed(job, pair, "code or weights that give other results", where)
    return found


def difference_from(job: Job, runners: Runners, known: Fingerprint) -> str | None:
    """A quick look, at one SNR, at code that was sent to a worker or made anew."""
    return _difference_at(job, runners, known, known.probes[:1])


def _difference_at(job: Job, runners: Runners, known: Fingerprint, repeated: list[Probe]) -> str | None:
    """How the job's code differs from the `known` one, in its weights or in the `repeated` probes."""
    weights = _weights(job, runners, known.pair)
    probes = [_probe(job, runners.of(job), known.pair, probe.snr_db) for probe in repeated]
    return known.difference(known.model_copy(update={"weights": weights, "probes": probes}))


def _extended(job: Job, runners: Runners, stored: Fingerprint, where: object) -> Fingerprint:
    """Compare at the stored SNRs, and then take in those that the job adds."""
    runner, pair = runners.of(job), stored.pair
    if difference := _difference_at(job, runners, stored, stored.probes):
        raise _changed(job, pair, difference, where)
    old = {probe.snr_db: probe for probe in stored.probes}
    if not old:
        warnings.warn(
            f"The stored trials of {job.name_of(pair)} in {where} come from code that gives other results "
            "each time, so only its weights are compared. If you have changed the code, use a new folder.",
            stacklevel=2,
        )
        return stored
    wanted = _probed_snrs([*old, *job.snrs_db])
    probes = [old.get(snr_db) or _probe(job, runner, pair, snr_db) for snr_db in wanted]
    return stored.model_copy(update={"probes": probes})


def _changed(job: Job, pair: Pair, difference: str, where: object) -> InputError:
    return InputError(
        f"The trials of {job.name_of(pair)} in {where} were simulated with {difference}, and cannot be "
        "pooled with new ones. Undo the change, or use another name or folder."
    )


def _spread(snrs_db: Iterable[float | None]) -> list[float | None]:
    """The highest, the middle and the lowest, and the scenario's own powers if they are among them."""
    given = set(snrs_db)
    numbers = sorted(snr_db for snr_db in given if snr_db is not None)
    chosen = [numbers[-1], numbers[len(numbers) // 2], numbers[0]] if numbers else []
    return list(dict.fromkeys([*chosen, *(given & {None})]))


def _probed_snrs(snrs_db: Iterable[float | None]) -> list[float | None]:
    return list(dict.fromkeys([*_spread(snrs_db), _COMMON_SNR_DB]))


def _num_drops(job: Job) -> int:
    network = job.scenario.network
    is_small = network.num_aps * network.num_users <= _SMALL_NETWORK_LINKS and not job.scenario.frame.on_grid
    return _MORE_DROPS if is_small else _FEW_DROPS


def _weights(job: Job, runners: Runners, pair: Pair) -> str:
    """A layer may make its weights at its first call. Code that cannot run at all says why here."""
    point = Point(*pair, job.snrs_db[0])
    results = runners.of(job).probe(_SEED, 0, [point])[point]
    link = runners.built(job).link
    weights = map(np.asarray, [*results["weights"], *(link.weights() if link else [])])
    # A variable of whole numbers is a counter, or the state of a random generator.
    return prints.weights_hash(weight for weight in weights if weight.dtype.kind in "fc")


def _probe(job: Job, runner: "Runner", pair: Pair, snr_db: float | None, num_drops: int = 0) -> Probe:
    point = Point(*pair, snr_db)

    def digest(drop: int) -> Digest:
        try:
            return prints.digest(runner.probe(_SEED, drop, [point])[point])
        except InputError:
            # The study itself may never meet this drop or this SNR.
            return prints.FAILED

    return Probe(snr_db=snr_db, drops=[digest(drop) for drop in range(num_drops or _num_drops(job))])


def _gives_stored_trials(job: Job, runners: Runners, pair: Pair, records: pa.Table, mark: Mark) -> bool:
    """For records without a fingerprint. Those with the most errors tell the most about the code."""
    has_mark = pc.field("fingerprint").is_null() if mark is None else pc.field("fingerprint") == mark
    records = records.filter((pc.field("selector") == pair[0]) & (pc.field("receiver") == pair[1]) & has_mark)
    seeds = pc.unique(records["seed"]).to_pylist()
    if job.seed not in seeds:
        job = replace(job, seed=seeds[0], name=f"{job.name}-{seeds[0]}")
    records = records.filter(pc.field("seed") == job.seed)
    for snr_db in _spread(pc.unique(records["snr_db"]).to_pylist()):
        at_snr = records.filter(
            pc.field("snr_db").is_null() if snr_db is None else pc.field("snr_db") == snr_db
        )
        worst = np.argsort(-last_entries(at_snr["bit_errors"]), kind="stable")[: _num_drops(job)]
        stored = at_snr.take(worst).to_pylist()
        again = runners.of(job).run([(record["trial"], [Point(*pair, snr_db)]) for record in stored])
        if prints.is_a_change(list(map(_records_differ, stored, again))):
            return False
    return True


def _records_differ(stored: Record, again: Record) -> bool:
    for name, tolerance in _TOLERANCES.items():
        first, second = (np.array(record.get(name), float, ndmin=1) for record in (stored, again))
        is_known = not np.isnan(first).all()
        if is_known and prints.lie_apart(np.nan_to_num(first), np.nan_to_num(second), tolerance):
            return True
    return False
