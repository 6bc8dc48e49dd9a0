"""Making sure that a folder is this study's, and finding what each of its parts still lacks."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from ...channel.survey import check_data_set
from ...errors import InputError
from ...scenario import Scenario
from ..storage.header import Header
from ..storage.index import LINK, Index, Labels, is_in_parts, part_folder
from ..storage.store import Writer
from .collect import Work
from .job import Job
from .plan import Plan
from .probes import confirmed
from .request import Request
from .stopping import StopRule
from .sweep import naming
from .workers import Runners


def resume(
    folder: Path, request: Request, jobs: list[tuple[Labels, Job]], rule: StopRule, runners: Runners
) -> tuple[list[Work], pa.Table | None]:
    """The work of each part, and the stored records if there is only one simulation.

    All parts are checked before anything is written.
    """
    index = _index(folder, request, jobs)
    matched = []
    for given, job in jobs:
        labels = (index and index.find(given)) or given
        with naming(labels):
            check_data_set(job.scenario, rule.trials, job.frames, real_powers=None in job.snrs_db)
            writer = Writer(part_folder(folder, labels))
            if writer.header and not index:
                _check_seed(folder, writer.header, job.seed)
            matched.append((labels, writer, *_matched(writer, job)))
    # Running the user's code takes longer than comparing settings, so it comes second.
    parts, headers = [], []
    for labels, writer, job, header in matched:
        with naming(labels):
            job, records = _with_fingerprints(writer, job, header, runners)
        parts.append(Work(labels, job, Plan(job, rule, header.k, records), writer))
        headers.append(replace(header, fingerprints=dict(job.fingerprints)))
    if index:
        _check_other_parts(folder, index, parts, request, runners)
    for part, header in zip(parts, headers, strict=True):
        part.writer.begin(header)
    if index:
        index.write(folder)
    return parts, None if index else records


def _index(folder: Path, request: Request, jobs: list[tuple[Labels, Job]]) -> Index | None:
    """With the folder's parts and the new ones. A study of one simulation needs none."""
    parts, first = [labels for labels, _ in jobs], jobs[0][1]
    if not (parts[0] or is_in_parts(folder)):
        return None
    decoder = request.decoder if request.links else first.decoder
    base = Header.new(request.base or first.scenario, first.seed, decoder, first.frames)
    if (present := Index.read_if_present(folder)) is None:
        return Index(parts, base)
    joined = present.joined(Index(parts, base), folder)
    _check_seed(folder, present.base, first.seed)
    return joined


def _check_seed(folder: Path, stored: Header, seed: int) -> None:
    if seed not in stored.seeds:
        seeds = ", ".join(map(str, stored.seeds))
        raise InputError(f"{folder} holds another study: there, seed is {seeds}, not {seed}.")


def _matched(writer: Writer, job: Job) -> tuple[Job, Header]:
    """The job with the folder's settings, which must be its own but for rounding, and their header."""
    k = job.link.outline.k if job.link else None
    header = Header.new(job.scenario, job.seed, job.decoder, job.frames, k)
    if writer.header is None:
        from ...channel.raytracing import traced

        header = replace(header, scenario=traced(job.scenario))
    else:
        header = writer.header.joined(header, str(writer.folder))
    return replace(job, scenario=_at_hand(header.scenario, job.scenario)), header


def _at_hand(stored: Scenario, given: Scenario) -> Scenario:
    """The stored settings, with the file of channels where it is now, and with the model."""
    if given.network.channels:
        stored = stored.replace({"network.channels": given.network.channels})
    return stored.carrying(given.channel_model)


def _with_fingerprints(writer: Writer, job: Job, header: Header, runners: Runners) -> tuple[Job, pa.Table]:
    records = writer.read(header)
    found = confirmed(job, runners, records, header.fingerprints, writer.folder)
    return replace(job, fingerprints=found), records


def _check_other_parts(
    folder: Path, index: Index, parts: list[Work], request: Request, runners: Runners
) -> None:
    """A run may add only new values to a sweep. One stored part then shows whether the code is the same."""

    def own_code(labels: Mapping[str, object], job: Job, is_stored: bool) -> set[tuple[object, ...]]:
        pairs = [pair for pair in job.own_pairs if pair in job.fingerprints or not is_stored]
        return {(labels[LINK],) if job.link else pair for pair in pairs}

    unchecked = set().union(*(own_code(part.labels, part.job, False) for part in parts))
    unchecked -= set().union(*(own_code(part.labels, part.job, True) for part in parts))
    running = [part.labels for part in parts]
    for labels in index.parts:
        if not unchecked or labels in running or (LINK in labels and (labels[LINK],) not in unchecked):
            continue
        writer = Writer(part_folder(folder, labels))
        try:
            if writer.header is None or (job := request.stored_job(labels)) is None:
                continue
            job, header = _matched(writer, job)
        except InputError:
            # Its label may name a file that has been moved or changed since.
            continue
        with naming(labels):
            job, _ = _with_fingerprints(writer, job, header, runners)
        unchecked -= own_code(labels, job, True)
