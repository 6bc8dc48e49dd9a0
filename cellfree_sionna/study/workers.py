"""Where trials run. The threads of this process are here, and dask's workers in `cluster`."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..errors import require_sionna_1
from .job import Job, Task
from .limits import trials_at_once

Records = list[dict[str, Any]]


class Workers(NamedTuple):
    submit: Callable[[Task], Any]  #: gives a future
    result: Callable[
        [Any, float], Records | None
    ]  #: of a future, or None if it takes more than these seconds
    slots: Callable[[], int]  #: how many tasks can run at once just now


@contextmanager
def on_threads(job: Job) -> Iterator[Workers]:
    threads = trials_at_once(job)
    require_sionna_1()
    from .runner import Runner

    runner, pool = Runner(job), ThreadPoolExecutor(threads, thread_name_prefix="cellfree-trial")
    try:
        yield Workers(lambda task: pool.submit(runner.run, task), _result, lambda: threads)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _result(future: Future[Records], seconds: float) -> Records | None:
    return future.result() if wait([future], seconds).done else None
