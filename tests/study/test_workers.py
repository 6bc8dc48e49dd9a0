"""Real processes, killed part-way. All of them are started here, and listen on loopback only."""

import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest
from pandas.testing import assert_frame_equal

from cellfree_sionna import load_study, run_study
from cellfree_sionna.scenario.template import as_toml
from tests.support import COMMAND, ROOT, cellfree, tiny

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="These send POSIX signals"),
]

TRIALS = 400
SCHEME = "llsf", "lsfd", 0


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run_study(tiny(), tmp_path_factory.mktemp("undisturbed"), *SCHEME, TRIALS).trials


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not (found := condition()):
        assert time.monotonic() < deadline, "It never happened"
        time.sleep(0.02)
    return found


#: A background job ignores SIGINT, and its children would too.
LISTENING = "import os, signal as s, sys; s.signal(s.SIGINT, s.SIG_DFL); os.execv(sys.argv[1], sys.argv[1:])"


def started(stack, *command, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    process = stack.enter_context(subprocess.Popen([sys.executable, "-c", LISTENING, *command], **options))
    stack.callback(process.kill)
    return process


def test_interrupted_and_killed_runs_resume(undisturbed, tmp_path):
    (tmp_path / "tiny.toml").write_text(as_toml(tiny()))
    out = tmp_path / "out"
    command = [
        "run",
        str(tmp_path / "tiny.toml"),
        f"--out={out}",
        "--selector=llsf",
        "--receiver=lsfd",
        "--snr-db=0",
    ]
    for how, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before = set(out.glob("records/*.parquet"))
        with ExitStack() as stack:
            process = started(stack, *COMMAND, *command, "--trials=100000", "--batch-size=1")
            wait_for(lambda before=before: set(out.glob("records/*.parquet")) - before)
            process.send_signal(how)
            assert process.wait(60) == status
    assert 0 < len(load_study(out).trials) < TRIALS
    finished = cellfree(*command, f"--trials={TRIALS}")
    assert finished.returncode == 0, finished.stderr
    assert_frame_equal(load_study(out).trials, undisturbed)


def test_a_local_worker_may_die(undisturbed, tmp_path):
    killed, listening = [], set()

    def kill_a_worker(settled):
        if settled and not killed:
            workers = [p for p in psutil.Process().children(True) if "spawn_main" in " ".join(p.cmdline())]
            killed.append(max(workers, key=lambda worker: worker.memory_info().rss))
            for process in (psutil.Process(), *workers):
                listening.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")
            killed[0].kill()

    study = run_study(tiny(), tmp_path, *SCHEME, TRIALS, workers=2, batch_size=7, progress=kill_a_worker)
    assert killed and not killed[0].is_running()
    assert listening == {"127.0.0.1"}
    assert_frame_equal(study.trials, undisturbed)


def test_the_manuals_job_script_runs_a_plugin_and_leaves_nothing_behind(undisturbed, tmp_path):
    (tmp_path / "tiny.toml").write_text(as_toml(tiny()))
    (tmp_path / "mine.py").write_text(
        "from cellfree_sionna import register_selector\n"
        "register_selector('mine')(lambda view: view.gain < 0)\n"
    )
    script = re.search(r"#!/bin/bash\n.*?(?=```)", (ROOT / "docs/studies.md").read_text("utf-8"), re.DOTALL)[
        0
    ]
    study = (
        "tiny.toml --plugin=mine.py --selector=llsf,mine,small-cell --receiver=lsfd --snr-db=0 --trials=30"
    )
    python = shlex.quote(sys.executable)
    stand_ins = f"""
        hostname() {{ echo 127.0.0.1; }}
        dask() {{ exec {python} -m dask "$@"; }}
        srun() {{ "$@" --host 127.0.0.1; }}
        cellfree() {{ {python} -m cellfree_sionna "$@"; }}
    """
    script = stand_ins + script.replace("paper --trials 10000", study)
    with ExitStack() as stack:
        job = started(stack, shutil.which("bash"), "-c", script, cwd=tmp_path)
        assert job.wait(200) == 0
    assert not list(tmp_path.glob("dask-*"))
    assert not [
        p
        for p in psutil.process_iter(["cwd", "cmdline"])
        if p.info["cwd"] == str(tmp_path) and "dask" in p.info["cmdline"]
    ]
    found = load_study(tmp_path / "full")
    assert_frame_equal(found.trials[:30], undisturbed[:30])
    assert list(found.last_iteration("mine").bit_errors) == list(
        found.last_iteration("small-cell").bit_errors
    )
