"""What a dask worker runs."""

import pickle
import threading
import warnings
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from ... import __version__
from ...errors import InputError
from ..storage.header import software_versions
from ..storage.records import Record
from .fingerprint import check_arrival
from .limits import trials_at_once
from .quiet import load_tensorflow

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


def run_on_worker(version: str, name: str, job: bytes, task: bytes) -> Reply:
    if version != __version__:
        raise InputError(f"A worker has cellfree-sionna {__version__}, but the client has {version}.")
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
            from .runner import Runner

            unpacked = pickle.loads(job)
            trials_at_once(unpacked)
            # A long-lived worker keeps the graphs of its last few jobs only.
            for old in list(_runners)[:-3]:
                del _runners[old]
            runner = Runner(unpacked)
            check_arrival(unpacked, runner)
            _runners[name] = runner
        return _runners[name]


def _collect_warnings() -> None:
    """A task's warnings go back with its reply, in every job. Nobody reads a worker's log."""
    if getattr(show := warnings.showwarning, "__module__", None) == __name__:
        return

    def collect(message: Any, *where: Any, **more: Any) -> None:
        if getattr(_task, "warnings", None) is None:
            show(message, *where, **more)
        elif str(message) not in _task.warnings:
            _task.warnings.append(str(message))

    warnings.showwarning = collect
    warnings.filterwarnings("always", category=UserWarning, append=True)
