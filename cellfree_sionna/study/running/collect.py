"""Handing out the missing trials of all parts of a study, and storing what comes back."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from ...errors import InputError
from ..storage.index import Labels
from ..storage.records import Record
from ..storage.store import Writer
from .job import Job, Task
from .plan import Plan
from .probes import difference_from, take_fingerprint
from .sweep import naming
from .workers import Pending, Runners, Workers

#: Finished trials wait this long before they are on disk, or 1% of the run so far up to the second value.
#: Many small files would be slow to read.
_FLUSH_SECONDS, _LONGEST_FLUSH_SECONDS = 2.0, 60.0
#: A task holds no more records than this, whatever the batch size.
_RECORDS_PER_TASK = 100_000


@dataclass
class Work:
    """One part of a study while it runs."""

    labels: Labels
    job: Job
    plan: Plan
    writer: Writer
    unwritten: list[Record] = field(default_factory=list)

    def start(self, pool: Workers, runners: Runners) -> None:
        """New code is probed only now, so that the probes and the trials share one link and its graphs."""
        job = self.job
        if job.link and job.link.is_recipe:
            # The user's function may change a layer that the link before this one still uses.
            pool.settle()
            for known in job.fingerprints.values():
                if difference := difference_from(job, runners, known):
                    raise InputError(f"Called again, the function made a link with {difference}.")
        if new := [take_fingerprint(job, runners, p) for p in job.own_pairs if p not in job.fingerprints]:
            self.writer.note_fingerprints(new)
            self.job = replace(job, fingerprints=job.fingerprints | {each.pair: each for each in new})

    def accept(self, records: list[Record]) -> None:
        marks = {pair: self.job.mark(pair) for pair in self.job.pairs}
        for record in self.plan.accept(records):
            self.unwritten.append(record | {"fingerprint": marks[record["selector"], record["receiver"]]})

    def flush(self) -> None:
        records, self.unwritten = self.unwritten, []
        if records:
            self.writer.add(records)


def task_size(job: Job, trials: int, batch_size: int | None) -> int:
    """Small trials go in groups, so that handing them out costs little."""
    network, frame = job.scenario.network, job.scenario.frame
    channels = frame.num_data_symbols if frame.on_grid else 1
    work = (network.num_aps * network.num_users * channels + 1000) * len(job.points) * job.frames
    size = batch_size or max(1, min(20_000 // work, trials // 16))
    return min(size, _RECORDS_PER_TASK // len(job.points))


def collect(
    parts: Sequence[Work],
    pool: Workers,
    runners: Runners,
    size: Callable[[Job], int],
    report: Callable[[], None],
) -> None:
    """All parts share one queue, so the workers start on the next while the last trials of one finish."""

    def all_tasks() -> Iterator[tuple[Work, Task]]:
        for part in parts:
            with naming(part.labels):
                part.start(pool, runners)
            yield from ((part, task) for task in part.plan.tasks(size(part.job)))

    tasks, running = all_tasks(), deque[tuple[Work, Pending]]()
    started, flushed = time.monotonic(), 0.0
    try:
        while True:
            for part, task in islice(tasks, max(0, 3 * pool.slots() - len(running))):
                with naming(part.labels):
                    running.append((part, pool.submit(part.job, task)))
            if not running:
                return
            part, pending = running[0]
            with naming(part.labels):
                records = pending(_FLUSH_SECONDS / 2)
            if records is not None:
                running.popleft()
                part.accept(records)
                report()
            pause = min(max((time.monotonic() - started) / 100, _FLUSH_SECONDS), _LONGEST_FLUSH_SECONDS)
            if time.monotonic() - flushed > pause and any(part.unwritten for part in parts):
                for part in parts:
                    part.flush()
                flushed = time.monotonic()
    finally:
        for part in parts:
            part.flush()
