"""Trials, workers and schedulers that fail. The trials are made up, and all is on loopback."""

import json
import os
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import ExitStack

import pytest
from distributed import LocalCluster

from cellfree_sionna import InputError, load_study, run_study
from cellfree_sionna.errors import ClusterError
from cellfree_sionna.study.running import cluster, remote, runner
from cellfree_sionna.study.storage.header import Header, software_versions
from tests.study.made_up import record
from tests.study.test_workers import started, wait_for
from tests.support import tiny

MESSAGE = "The receiver 'mine' failed in trial 3: " + "a long cause, " * 100
SCRIPT = """
import os, time
from cellfree_sionna.cli import main
from cellfree_sionna.study.running import cluster

def run_on_worker(*_):
    open("working", "w").close()
    {work}

cluster.run_on_worker = run_on_worker
main()
"""


@pytest.fixture
def scheduler():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **local) as found:
        yield found


@pytest.fixture
def run(monkeypatch, tmp_path):
    def run(in_trial_3, **options):
        def trials(_, task):
            if task[0][0] == 3:
                in_trial_3()
            return [record(trial) for trial, _ in task]

        monkeypatch.setattr(
            runner, "Runner", type("Runner", (), {"__init__": lambda *_: None, "run": trials})
        )
        return run_study(tiny(), tmp_path, "llsf", "soft-ic", 0, 60, batch_size=1, **options)

    return run


def raising(error):
    def fail():
        raise error from ValueError(threading.Lock())

    return fail


@pytest.mark.parametrize("error", [TimeoutError("slow"), InputError(MESSAGE)])
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_trials_error_arrives_whole(run, request, tmp_path, error, on_dask):
    address = request.getfixturevalue("scheduler").scheduler_address if on_dask else None
    expected = ClusterError if on_dask and isinstance(error, TimeoutError) else type(error)
    with pytest.raises(expected) as caught:
        run(raising(error), scheduler=address)
    assert str(error) in str(caught.value) and list(load_study(tmp_path).final.trials) == [3]


def test_a_workers_versions_and_warnings_arrive(run, scheduler, tmp_path, monkeypatch):
    theirs = software_versions() | {"numpy": "1.0"}
    monkeypatch.setattr(remote, "_versions", lambda: theirs)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    with pytest.warns(UserWarning) as caught:
        run(lambda: warnings.warn("odd frame", stacklevel=1), scheduler=scheduler.scheduler_address)
    sent = [str(warning.message) for warning in caught if warning.filename == cluster.__file__]
    assert len(sent) == 2 and "numpy 1.0, not" in sent[0] and sent[1] == "odd frame"
    assert Header.read(tmp_path).versions == [software_versions(), theirs]


def test_a_worker_of_another_release_is_named(run, scheduler, tmp_path, monkeypatch):
    """The worker shares this process, but the client has read its own version already."""
    monkeypatch.setattr("cellfree_sionna.__version__", "0.1.0")
    with pytest.raises(InputError, match=r"A worker has cellfree-sionna 0\.1\.0, but this run has 0\.4"):
        run(lambda: None, scheduler=scheduler.scheduler_address)
    assert not list(tmp_path.glob("records/*.parquet"))


def test_a_dead_scheduler_is_named(run, tmp_path, monkeypatch):
    file, result = tmp_path / "scheduler.json", cluster._Session.result
    local = "--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    with ExitStack() as stack:
        process = started(
            stack, sys.executable, "-m", "dask", "scheduler", *local, f"--scheduler-file={file}"
        )
        address = json.loads(wait_for(lambda: file.exists() and file.read_text()))["address"]
        monkeypatch.setattr(cluster._Session, "result", lambda *given: process.kill() or result(*given))
        with pytest.raises(ClusterError, match=f"scheduler at {address} was lost"):
            run(lambda: None, scheduler=address)


@pytest.mark.parametrize(
    ("work", "status", "message"),
    [("time.sleep(1000)", 130, "Interrupted."), ("os._exit(1)", 1, "Error: Several")],
)
@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal")
def test_ctrl_c_and_dying_workers_in_a_script_without_a_main_guard(tmp_path, work, status, message):
    (tmp_path / "script.py").write_text(SCRIPT.format(work=work))
    command = sys.executable, "script.py", "run", "small", "--trials=1", "--workers=1"
    with ExitStack() as stack:
        process = started(stack, *command, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True)
        wait_for(lambda: (tmp_path / "working").exists() or process.poll())
        if status == 130:
            os.killpg(process.pid, signal.SIGINT)
        lines = process.communicate(timeout=120)[1].decode().splitlines()
    assert process.returncode == status and len(lines) == 2 and lines[1].startswith(message), lines
