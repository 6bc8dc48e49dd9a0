"""Making sure that a folder is this study's, and finding what each of its parts still lacks."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from ...channel.raytracing import traced
from ...channel.survey import check_data_set
from ...errors import InputError
from ...scenario import Scenario
from ..storage.header import Header
from ..storage.index import Index, is_in_parts, part_folder
from ..storage.store import Writer
from .collect import Work
from .fingerprint import check_resumable, fingerprints
from .job import Job
from .plan import Plan
from .stopping import StopRule
from .sweep import Labels, naming
from .workers import Runners


def claim(
    folder: Path, base: Scenario, jobs: list[tuple[Labels, Job]], rule: StopRule, runners: Runners
) -> tuple[list[Work], pa.Table | None]:
    """The work of each part, and the stored records if there is only one simulation.

    The settings of all parts are checked before anything is written.
    """
    index = _index(folder, base, jobs)
    claims = []
    for labels, job in jobs:
        with naming(labels):
            check_data_set(job.scenario, rule.trials, job.frames, real_powers=None in job.snrs_db)
            writer = Writer(part_folder(folder, labels))
            if writer.header and not index:
                _check_seed(folder, writer.header, job.seed)
            header = _header(writer, job)
            job = replace(job, scenario=_at_hand(header.scenario, job.scenario))
            claims.append((labels, job, writer, header))
    parts, stored = [], None
    known: dict[tuple[str | None, ...], dict[tuple[str, str], str]] = {}
    for labels, job, writer, header in claims:
        with naming(labels):
            # The combinations of a sweep share their schemes, so the first stands for all.
            schemes = job.name if job.link else None, *job.selectors, *job.receivers
            if schemes not in known:
                known[schemes] = fingerprints(job, runners)
            job = replace(job, fingerprints=known[schemes])
            stored = writer.begin(header, partial(check_resumable, job, writer.folder))
        parts.append(Work(labels, job, Plan(job, rule, header.k, stored), writer))
    if index:
        index.write(folder)
    return parts, None if index else stored


def _index(folder: Path, base: Scenario, jobs: list[tuple[Labels, Job]]) -> Index | None:
    """With the folder's parts and the new ones. A study of one simulation needs none."""
    labels, first = jobs[0]
    if not (labels or is_in_parts(folder)):
        return None
    index = Index([labels for labels, _ in jobs], Header.new(base, first.seed, first.decoder, first.frames))
    if (present := Index.read_if_present(folder)) is None:
        return index
    joined = present.joined(index, folder)
    _check_seed(folder, present.base, first.seed)
    return joined


def _header(writer: Writer, job: Job) -> Header:
    header = Header.new(job.scenario, job.seed, job.decoder, job.frames, job.link.k if job.link else None)
    if writer.header is None:
        return replace(header, scenario=traced(job.scenario))
    return writer.header.joined(header, str(writer.folder))


def _check_seed(folder: Path, stored: Header, seed: int) -> None:
    if seed not in stored.seeds:
        seeds = ", ".join(map(str, stored.seeds))
        raise InputError(f"{folder} holds another study: there, seed is {seeds}, not {seed}.")


def _at_hand(stored: Scenario, given: Scenario) -> Scenario:
    """The stored settings, with the file of channels where it is now, and with the model."""
    if given.network.channels:
        stored = stored.replace({"network.channels": given.network.channels})
    return stored.carrying(given.channel_model)
