"""Where trials run. The threads of this process are here, and dask's workers in `cluster`."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from ...errors import require_sionna_1
from .job import Job, Task
from .limits import trials_at_once

if TYPE_CHECKING:
    from ..storage.records import Record
    from .runner import Runner


class Workers(NamedTuple):
    #: Gives a future, of the standard library or of dask
    submit: Callable[[Job, Task], Any]
    #: Of a future, or None if it takes more than these seconds
    result: Callable[[Any, float], "list[Record] | None"]
    #: How many tasks can run at once just now
    slots: Callable[[], int]


class Runners:
    """Keeps the traced stages of the latest job. An earlier job's are freed once its last task ends."""

    def __init__(self) -> None:
        self._latest: dict[str, Runner] = {}

    def of(self, job: Job) -> "Runner":
        if job.name not in self._latest:
            require_sionna_1()
            from .runner import Runner

            self._latest = {job.name: Runner(job)}
        return self._latest[job.name]


@contextmanager
def on_threads(jobs: Sequence[Job], runners: Runners) -> Iterator[Workers]:
    threads = min(map(trials_at_once, jobs))
    pool = ThreadPoolExecutor(threads, thread_name_prefix="cellfree-trial")
    try:
        yield Workers(lambda job, task: pool.submit(runners.of(job).run, task), _result, lambda: threads)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _result(future: "Future[list[Record]]", seconds: float) -> "list[Record] | None":
    return future.result() if wait([future], seconds).done else None
