import base64
import io
import itertools
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from cellfree_sionna import InputError, Scenario, run_study
from cellfree_sionna.readers.limits import available_bytes


def numbers():
    scenario = Scenario()
    return [
        f"{name}.{key}"
        for name, section in scenario
        for key, value in section or ()
        if type(value) in (int, float)
    ]


@pytest.mark.parametrize("key", numbers())
def test_every_number_has_a_limit(key):
    for huge in (10**200, 10**5000, -(10**200), "1e999999999"):
        with pytest.raises(InputError, match=key) as caught:
            Scenario.load("small", {key: huge})
        assert len(str(caught.value)) < 300


@pytest.mark.parametrize(("key", "value"), [("outer_iterations", 10**6), ("moment_draws", 10**9)])
def test_the_message_states_the_limit(key, value):
    with pytest.raises(InputError, match=r"at most 1,000"):
        Scenario.load("small", {f"receiver.{key}": value})


@pytest.mark.parametrize(
    "options",
    [
        *({name: 10**5000} for name in ("trials", "seed", "workers", "batch_size", "max_errors", "snr_db")),
        {"snr_db": itertools.count()},
        {"selectors": itertools.repeat("all")},
        {"selectors": [f"llsf:share=0.{n}" for n in range(1, 99)], "snr_db": np.linspace(0, 1, 5000)},
    ],
)
def test_every_argument_of_a_run_has_a_limit(tmp_path, options):
    with pytest.raises(InputError, match=r"at most|from \d to|between"):
        run_study("small", tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize("key", ["ap_positions", "gains_db"])
@pytest.mark.parametrize("suffix", ["csv", "npy", "npz", "mat"])
def test_a_huge_file_is_refused_unread(tmp_path, key, suffix):
    path, shape = tmp_path / f"huge.{suffix}", (10**9, 3)
    if suffix == "csv":
        with path.open("wb") as file:
            file.truncate(10**9)
    elif suffix == "npy":
        path.write_bytes(npy_header(shape))
    elif suffix == "npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.npy", npy_header(shape))
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("a", shape, "f8", compression="gzip")
    with pytest.raises(InputError, match=r"huge.*the limit"):
        Scenario.load("small", {f"network.{key}": path})


@pytest.mark.parametrize(("shape", "message"), [((10**9, 3), "the limit"), ((2, 3), "damaged")])
def test_a_stored_array_is_unpacked_no_further_than_allowed(shape, message):
    packed = base64.b64encode(zlib.compress(npy_header(shape) + bytes(10**6))).decode()
    with pytest.raises(InputError, match=message):
        Scenario.checked({"network": {"ap_positions": {"npy_zlib_base64": packed}}})


@pytest.mark.parametrize("value", ["9" * 5000, "[" * 5000])
def test_endless_toml_is_refused(tmp_path, value):
    (tmp_path / "long.toml").write_text(f"[network]\nnum_aps = {value}")
    with pytest.raises(InputError, match=r"long\.toml"):
        Scenario.load(tmp_path / "long.toml")


@pytest.mark.parametrize(
    ("line", "folder", "name", "none"),
    [("0::", "", "memory.max", "max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes", str(2**63))],
)
def test_a_batch_jobs_memory_limit_is_seen(tmp_path, line, folder, name, none):
    job = tmp_path / "sys/fs/cgroup" / folder / "slurm/job_7"
    for path in (job / "step_0/task_0", tmp_path / "proc/self"):
        path.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:pids:/\n{line}/slurm/job_7/step_0/task_0\n")
    (job / "step_0/task_0" / name).write_text(none)
    (job / name).write_text("12345678\n")
    assert available_bytes(tmp_path) == 12345678
