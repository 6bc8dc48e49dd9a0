"""The cache, on a copy of the kernels' folder with a tiny kernel that was added later."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import platformdirs
import pytest

from cellfree_sionna import CellFreeLink
from cellfree_sionna.numerics import kernels
from cellfree_sionna.numerics.kernels import numba_internals, runtime
from cellfree_sionna.numerics.kernels.ahead import usual_kernels
from cellfree_sionna.numerics.kernels.cache import is_missing
from tests.support import tiny

KERNEL = """
from {}.runtime import kernel
{}

@kernel
def answer():
    return VALUE
"""


def test_numbas_private_parts_are_where_we_use_them():
    """The cache hides its faults, so that a part which has moved would only make every start slow."""
    step = 3
    compiled = numba_internals.jit(lambda x: x + step, inner=False, allocates=False)
    assert compiled(1) == 4
    assert hasattr(numba_internals.cache_of(compiled), "load_overload"), "Dispatcher._cache has changed"
    (signature,) = compiled.signatures
    assert "int64" in numba_internals.identity(compiled, signature)
    code = numba_internals.machine_code(compiled.overloads[signature])
    assert numba_internals.restored(code, compiled.targetctx).entry_point(2) == 5
    with pytest.raises(Exception, match="NRT"):
        numba_internals.jit(lambda: [1], inner=False, allocates=False)()


def test_it_is_keyed_by_every_source_and_by_the_processor(tmp_path):
    folder = shutil.copytree(
        Path(kernels.__file__).parent, tmp_path / "copy_of_kernels", ignore=lambda *_: ["__pycache__"]
    )
    (folder / "added.py").write_text(KERNEL.format("", "from .helper import VALUE"))
    program = "from copy_of_kernels.added import answer; print(answer(), len(answer.stats.cache_hits))"

    def run(value, **variables):
        (folder / "helper.py").write_text(f"VALUE = {value}")
        command = [sys.executable, "-B", "-c", program]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert run(1) == ["1", "0"]
    assert run(2) == ["2", "0"]
    assert run(2, NUMBA_CPU_NAME="generic") == ["2", "0"]
    assert run(2) == ["2", "1"]


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the same kernel anew, as each process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name, **_: tmp_path / "home" / name)
    source = tmp_path / "package" / "mine.py"
    source.parent.mkdir()
    source.write_text(KERNEL.format(kernels.__name__, "VALUE = 7"))

    def make():
        names = {"__name__": runtime.__name__}
        exec(compile(source.read_text(), source, "exec"), names)
        return names["answer"]

    return make


@pytest.mark.parametrize(
    ("chosen", "used"), [("cache", "cache"), (None, "home"), ("package/mine.py", "home")]
)
def test_nothing_is_written_into_the_package(new_kernel, tmp_path, monkeypatch, chosen, used):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / chosen) if chosen else "")
    new_kernel()()
    (stored,) = tmp_path.rglob("*.nbc")
    assert stored.parent == tmp_path / used / "cellfree-sionna"
    assert [path.name for path in (tmp_path / "package").iterdir()] == ["mine.py"]


@pytest.mark.parametrize(
    "damage", [lambda code: b"", lambda code: code[:-100], lambda code: code[:900] + b"?" * 50 + code[950:]]
)
def test_a_damaged_file_is_replaced(new_kernel, tmp_path, damage):
    new_kernel()()
    (stored,) = tmp_path.rglob("*.nbc")
    stored.write_bytes(damage(stored.read_bytes()))
    for hits in (0, 1):
        answer = new_kernel()
        assert (answer(), len(answer.stats.cache_hits)) == (7, hits)


def test_it_goes_on_without_a_folder_or_a_source(new_kernel, tmp_path):
    answer = new_kernel()
    shutil.rmtree(tmp_path / "cache")
    for name in ("cache", "home"):
        (tmp_path / name).write_text("not a folder")
    assert answer() == new_kernel()() == 7
    assert [path.name for path in (tmp_path / "package").iterdir()] == ["mine.py"]
    assert runtime.kernel(eval("lambda: 7"))() == 7


def test_the_kernels_that_are_compiled_ahead_are_those_of_a_run():
    CellFreeLink(tiny(), "llsf", "soft-ic", "fast")(1, 0.0)
    for compiled, signature in usual_kernels(2):
        assert signature in compiled.signatures
        assert not is_missing(compiled, signature) and is_missing(compiled, signature[1:])
