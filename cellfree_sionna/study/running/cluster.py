"""Trials on dask workers: those of a scheduler, or processes started here."""

import json
import logging
import os
import pickle
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path

import cloudpickle
from distributed import Client, Future, KilledWorker, LocalCluster

from ... import __version__
from ...errors import ClusterError, InputError
from ..storage.disk import read_whole
from ..storage.header import software_versions
from ..storage.records import Record
from .job import Job, Task
from .remote import Reply, run_on_worker
from .workers import Pending, Runners, Workers

_RESUME = "Finished trials are stored, and the same command resumes."
#: A scheduler that is silent for this long counts as dead, and so do workers that were started here.
_PATIENCE_S = 60
_CONNECTING_S, _STARTING_S = 10, 30
_MOST_SCHEDULER_FILE_BYTES = 10**7
_TLS_HINT = (
    " For TLS, dask's configuration must name distributed.comm.tls.ca-file, and the client's cert and key."
)


@contextmanager
def on_dask(
    runners: Runners,
    processes: int | None,
    scheduler: str | os.PathLike[str] | None,
    note_versions: Callable[[dict[str, str]], None],
) -> Iterator[Workers]:
    with ExitStack() as stack:
        stack.enter_context(_without_logs())
        address = _address(scheduler) if scheduler else stack.enter_context(_local_cluster(processes))
        try:
            # dask's own table of versions would repeat our warning.
            with warnings.catch_warnings(action="ignore"):
                client = Client(address, timeout=_CONNECTING_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            hint = _TLS_HINT if address.startswith("tls://") else ""
            cause = str(error).rstrip(".")
            raise InputError(f"Cannot reach a dask scheduler at {address}: {cause}.{hint}") from None
        stack.callback(_close, client)
        yield _Session(client, address, runners, note_versions, local=not scheduler)


def _address(scheduler: str | os.PathLike[str]) -> str:
    """As it is given, or from a scheduler file. A scheduler that is starting may not have written it yet."""
    if isinstance(scheduler, str) and re.search(r"://|:\d+$", scheduler):
        return scheduler
    path, deadline = Path(scheduler).expanduser(), time.monotonic() + _STARTING_S
    while time.monotonic() < deadline and (path.suffix == ".json" or path.is_file()):
        with suppress(FileNotFoundError, IsADirectoryError, ValueError, KeyError, TypeError):
            return str(json.loads(read_whole(path, _MOST_SCHEDULER_FILE_BYTES))["address"])
        time.sleep(0.1)
    raise InputError(
        f"Cannot reach a dask scheduler at {path}: that is neither an address, such as tcp://127.0.0.1:8786, "
        "nor a file that dask scheduler --scheduler-file has written."
    )


def _pickled(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Your code cannot be sent to the workers: {error}") from None


def _for_this_version(function: Callable[..., Reply]) -> Callable[..., Reply | str]:
    """Wrap it, so that a worker with another release names that release, and runs nothing.

    The wrapper is local, and so is sent with its code. Another release may lack any of our modules.
    """
    pickled, version = cloudpickle.dumps(function), __version__

    def trials(*arguments):  # type: ignore[no-untyped-def]
        try:
            import cellfree_sionna
        except ImportError:
            return "no cellfree-sionna"
        if cellfree_sionna.__version__ != version:
            return f"cellfree-sionna {cellfree_sionna.__version__}"
        return pickle.loads(pickled)(*arguments)

    return trials


class _Session:
    """Turns whatever goes wrong on a cluster into one sentence."""

    def __init__(
        self,
        client: Client,
        address: str,
        runners: Runners,
        note_versions: Callable[[dict[str, str]], None],
        local: bool,
    ) -> None:
        self._client, self._address, self._local = client, address, local
        self._note_versions, self._versions = note_versions, software_versions()
        self._slots, self._asked, self._staffed = 0, -float("inf"), time.monotonic()
        self._warned: set[str] = set()
        self._runners, self._entry = runners, _for_this_version(run_on_worker)
        #: The latest job, by its name. The scheduler keeps an earlier one for as long as a task needs it.
        self._sent: dict[str, Future] = {}

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._lost() from error

    def _lost(self) -> ClusterError:
        return ClusterError(f"The connection to the dask scheduler at {self._address} was lost. {_RESUME}")

    def submit(self, job: Job, task: Task) -> Pending:
        if job.name not in self._sent:
            pickled = _pickled(self._runners.built(job))
            # A task, unlike scattered data, is rebuilt by the scheduler if its worker dies.
            with self._talking(), warnings.catch_warnings(action="ignore"):
                self._sent = {job.name: self._client.submit(bytes, pickled, key=f"job-{job.name}")}
        with self._talking():
            arguments = job.name, self._sent[job.name], pickle.dumps(task)
            return partial(self.result, self._client.submit(self._entry, *arguments, pure=False))

    def settle(self) -> None:
        """The workers have copies of the user's code."""

    def slots(self) -> int:
        if (now := time.monotonic()) - self._asked > 1:
            with self._talking():
                self._slots = sum(self._client.nthreads(callback_timeout=_PATIENCE_S).values())
            self._asked, self._staffed = now, now if self._slots else self._staffed
            if now - self._staffed > _PATIENCE_S:
                if self._local:
                    raise ClusterError(f"The workers have died, and did not start again. {_RESUME}")
                self._warn(f"The scheduler at {self._address} has no workers. Waiting for one.")
        return max(1, self._slots)

    def result(self, future: Future, seconds: float) -> list[Record] | None:
        try:
            reply: Reply | str = future.result(timeout=seconds)
        except KilledWorker:
            raise ClusterError(
                f"Several workers in a row died on the same trial. They may be out of memory. {_RESUME}"
            ) from None
        except Exception as error:
            if isinstance(error, TimeoutError) and future.status != "error":
                return None
            if future.status != "error":
                raise self._lost() from error
            raise ClusterError(f"A worker failed with {type(error).__name__}: {error}. {_RESUME}") from error
        if isinstance(reply, str):
            raise InputError(
                f"A worker has {reply}, but this run has {__version__}. Install the same on both."
            )
        for message in reply.warnings:
            self._warn(message)
        if reply.refusal:
            raise InputError(reply.refusal)
        if reply.failure:
            raise ClusterError(f"A worker failed with {reply.failure}. {_RESUME}")
        self._check(reply.versions)
        return reply.records

    def _check(self, theirs: dict[str, str]) -> None:
        self._note_versions(theirs)
        shared = [name for name in self._versions if name in theirs and name != "sionna-rt"]
        if others := [
            f"{n} {theirs[n]}, not {self._versions[n]}" for n in shared if theirs[n] != self._versions[n]
        ]:
            self._warn(
                f"A worker has {'; '.join(others)}. Its counts may differ. study.json lists both set-ups."
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)


def _close(client: Client) -> None:
    with suppress(Exception):
        client.close(timeout=5)


@contextmanager
def _without_logs() -> Iterator[None]:
    """dask logs tracebacks for the failures that `_Session` reports."""
    loggers = [
        logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _local_cluster(processes: int | None) -> Iterator[str]:
    # A new process runs its parent's script again, unless that goes by this name. Workers need none of it.
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    clusters: list[LocalCluster] = []
    failures: list[Exception] = []

    def start() -> None:
        # Ctrl-C goes to all processes of a terminal. The workers inherit this thread's deafness to it.
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            clusters.append(
                LocalCluster(
                    n_workers=processes,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL + 1,
                )
            )
        except Exception as error:
            failures.append(error)
        finally:
            started.set()

    started = threading.Event()
    threading.Thread(target=start, daemon=True).start()
    try:
        started.wait()
        if failures:
            raise ClusterError(f"The workers did not start: {failures[0]}") from failures[0]
        yield clusters[0].scheduler_address
    finally:
        started.wait()
        for cluster in clusters:
            # A worker that is closed in the middle of its restart prints a traceback.
            with suppress(Exception):
                cluster.wait_for_workers(len(cluster.workers), timeout=10)
            with suppress(Exception):
                cluster.close()
        main.__spec__ = spec
