"""Where trials run. The threads of this process are here, and dask's workers in `cluster`."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from ...errors import require_sionna_1
from ..storage.records import Record
from .job import Job, Task
from .limits import trials_at_once, usable_cores

if TYPE_CHECKING:
    from .runner import Runner

#: Gives a task's records, or None if they take more than these seconds
Pending = Callable[[float], list[Record] | None]


class Workers(Protocol):
    def submit(self, job: Job, task: Task) -> Pending: ...

    def slots(self) -> int:
        """How many tasks can run at once just now."""

    def settle(self) -> None:
        """Wait until no task runs the user's code in this process."""


class Runners:
    """Keeps the link and the graphs of the latest job. An earlier job's are freed once its last task ends."""

    def __init__(self, is_client: bool = False) -> None:
        """A client only probes the user's code, and leaves any GPU to its workers."""
        self._is_client = is_client
        self._job: Job | None = None
        self._runner: Runner | None = None

    def built(self, job: Job) -> Job:
        """The job with a link of its own, which is built on first use."""
        if self._job is None or self._job.name != job.name:
            self._job, self._runner = replace(job, link=job.link and replace(job.link)), None
        return replace(job, link=self._job.link)

    def of(self, job: Job) -> "Runner":
        job = self.built(job)
        if self._runner is None:
            require_sionna_1()
            from .runner import Runner

            self._runner = Runner(replace(job, leaves_gpus=self._is_client))
        return self._runner


class _Threads:
    def __init__(self, number: int, runners: Runners) -> None:
        self._number, self._runners = number, runners
        self.pool = ThreadPoolExecutor(number, thread_name_prefix="cellfree-trial")
        self._running: list[Future[list[Record]]] = []

    def submit(self, job: Job, task: Task) -> Pending:
        future = self.pool.submit(self._runners.of(job).run, task)
        self._running = [other for other in self._running if not other.done()] + [future]
        return lambda seconds: future.result() if wait([future], seconds).done else None

    def slots(self) -> int:
        return self._number

    def settle(self) -> None:
        wait(self._running)


@contextmanager
def on_threads(jobs: Sequence[Job], runners: Runners, most: int | None) -> Iterator[Workers]:
    threads = _Threads(min(*map(trials_at_once, jobs), most or usable_cores()), runners)
    try:
        yield threads
    finally:
        threads.pool.shutdown(wait=False, cancel_futures=True)
