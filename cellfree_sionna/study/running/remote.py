"""What a dask worker runs."""

import pickle
import threading
import warnings
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TextIO

from ...errors import InputError
from ..storage.header import software_versions
from ..storage.records import Record
from .job import Job
from .limits import trials_at_once
from .probes import difference_from
from .quiet import load_tensorflow
from .workers import Runners

if TYPE_CHECKING:
    from .runner import Runner

_starting = threading.Lock()
_runners: dict[str, "Runner"] = {}
_task = threading.local()
_versions = cache(software_versions)


class Reply(NamedTuple):
    """Errors travel as text, since a plugin's exception may not survive pickling."""

    versions: dict[str, str]
    warnings: list[str]
    records: list[Record] | None = None
    refusal: str | None = None  #: the message of an `InputError`
    failure: str | None = None  #: any other exception


def run_on_worker(name: str, job: bytes, task: bytes) -> Reply:
    _task.warnings = []
    reply = Reply(_versions(), _task.warnings)
    try:
        return reply._replace(records=_runner(name, job).run(pickle.loads(task)))
    except InputError as error:
        return reply._replace(refusal=str(error))
    except Exception as error:
        return reply._replace(failure=f"{type(error).__name__}: {error}")
    finally:
        _task.warnings = None


def _runner(name: str, job: bytes) -> "Runner":
    with _starting:
        if name not in _runners:
            load_tensorflow()
            _collect_warnings()
            unpacked = pickle.loads(job)
            trials_at_once(unpacked)
            # A long-lived worker keeps the graphs of its last few jobs only.
            for old in list(_runners)[:-3]:
                del _runners[old]
            _runners[name] = arrived(unpacked)
        return _runners[name]


def arrived(job: Job) -> "Runner":
    """A worker imports modules by itself, and may find other code or untrained weights in them."""
    runners = Runners()
    for pair in job.own_pairs:
        if difference := difference_from(job, runners, job.fingerprints[pair]):
            raise InputError(
                f"The workers cannot run {job.name_of(pair)}, which arrived there with {difference}. A "
                "worker has its own Python, files and environment, and imports your modules anew. Run the "
                "study without workers or a scheduler."
            )
    return runners.of(job)


def _collect_warnings() -> None:
    """A task's warnings go back with its reply, in every job. Nobody reads a worker's log."""
    if getattr(show := warnings.showwarning, "__module__", None) == __name__:
        return

    def collect(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if getattr(_task, "warnings", None) is None:
            show(message, category, filename, lineno, file, line)
        elif str(message) not in _task.warnings:
            _task.warnings.append(str(message))

    warnings.showwarning = collect
    warnings.filterwarnings("always", category=UserWarning, append=True)
