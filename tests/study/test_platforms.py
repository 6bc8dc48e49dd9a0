"""Laptops, GPUs and clusters, as far as one machine can stand in for them. All is on loopback."""

import json
import os
import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import dask
import psutil
import pytest
import tensorflow as tf
from distributed import LocalCluster, Security

from cellfree_sionna import InputError, LocalMMSECombiner, run_study
from cellfree_sionna.study.running import cluster, limits, runner
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.workers import Runners
from cellfree_sionna.study.storage import store
from tests.study.made_up import MadeUpRunner
from tests.support import tiny

pytestmark = pytest.mark.usefixtures("made_up_trials")


def run(folder, **options):
    return run_study(tiny(), folder, "llsf", "lsfd", 0, 40, **options)


def test_tensorflow_counts_once_and_the_user_has_the_last_word(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=0.9e9))
    run(tmp_path)
    with pytest.raises(InputError, match=r"0\.9 GB is free.*CELLFREE_MEMORY_GB"):
        run(tmp_path, workers=1)
    monkeypatch.setenv("CELLFREE_MEMORY_GB", "3")
    assert limits.trials_at_once(Job.checked(tiny(), "all", "lsfd", 0, 0, "fast"), 2) == 2
    monkeypatch.setenv("CELLFREE_MEMORY_GB", "plenty")
    with pytest.raises(InputError, match="must be a positive number"):
        run(tmp_path)


def test_the_threads_can_be_limited(tmp_path, monkeypatch):
    used, both_started = set(), threading.Event()

    class Counting(MadeUpRunner):
        def run(self, task):
            used.add(threading.get_ident())
            # A second thread would take the second task meanwhile.
            both_started.set() if len(used) > 1 else both_started.wait(0.2 * (task[0][0] == 0))
            return super().run(task)

    monkeypatch.setattr(runner, "Runner", Counting)
    run(tmp_path, threads=1)
    assert len(used) == 1
    with pytest.raises(InputError, match="threads or workers, not both"):
        run(tmp_path, threads=1, workers=1)


@pytest.mark.parametrize(("ending", "is_shown"), [("pass", False), ("os._exit(1)", True), ("1 / 0", True)])
def test_what_tensorflow_prints_is_shown_only_if_it_does_not_load(ending, is_shown):
    program = (
        "import os; from cellfree_sionna.study.running.quiet import errors_only_on_failure\n"
        f"with errors_only_on_failure(): os.write(2, b'mutex lock failed'); {ending}"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=60
    ).stderr
    assert ("mutex lock failed" in printed and "did not load" in printed) if is_shown else not printed


def test_products_keep_their_precision_on_a_gpu():
    LocalMMSECombiner()
    assert not tf.config.experimental.tensor_float_32_execution_enabled()


def test_only_a_study_in_pure_tensorflow_may_use_a_gpu_and_not_its_client():
    fast, pure = (Job.checked(tiny(), "all", "lsfd", 0, 0, decoder) for decoder in ("fast", "sionna"))
    client = Runners(is_client=True)
    assert Runners().of(fast).job.device == client.of(pure).job.device == "/CPU:0"
    assert Runners().of(pure).job.device is None and client.built(pure).device is None


def test_a_lock_that_is_local_to_a_node_admits_no_second_writer(tmp_path, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lambda *_: None)
    with store.holding(tmp_path):
        monkeypatch.setattr("socket.gethostname", lambda: "another-node")
        with pytest.raises(InputError, match="Another run is writing"):
            run(tmp_path)
    # This node's flock shows that a writer on it is dead, even if its number has a new owner.
    (tmp_path / ".lock.owner").write_text(f"another-node {os.getpid()}")
    run(tmp_path)
    assert not (tmp_path / ".lock.owner").exists()


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the key")
def test_a_scheduler_file_and_tls(tmp_path, monkeypatch):
    key, file = str(tmp_path / "key.pem"), tmp_path / "scheduler.json"
    options = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=cellfree", "-days", "1"]
    subprocess.run(
        ["openssl", *options, "-keyout", key, "-out", key + ".cert"], check=True, capture_output=True
    )
    roles = {role: {"cert": key + ".cert", "key": key} for role in ("scheduler", "worker", "client")}
    tls = {
        "distributed.comm.tls": dask.config.get("distributed.comm.tls") | roles | {"ca-file": key + ".cert"}
    }
    with dask.config.set(tls):
        security = Security(require_encryption=True)
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tls"}
    scheduler = {"dashboard_address": "127.0.0.1:0", "scheduler_file": str(file)}
    with LocalCluster(n_workers=1, security=security, scheduler_kwargs=scheduler, **local):
        assert json.loads(file.read_text())["address"].startswith("tls://127.0.0.1:")
        with pytest.raises(InputError, match="For TLS, dask's configuration"):
            run(tmp_path / "out", scheduler=file)
        with dask.config.set(tls):
            assert list(run(tmp_path / "out", scheduler=str(file)).final.trials) == [40]
    monkeypatch.setattr(cluster, "_STARTING_S", 0.1)
    with pytest.raises(InputError, match="neither an address"):
        run(tmp_path / "other", scheduler=tmp_path / "missing.json")
