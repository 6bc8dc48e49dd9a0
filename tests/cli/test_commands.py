import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfree_sionna import InputError, Scenario, run_study
from cellfree_sionna.cli.arguments import snr_list
from cellfree_sionna.cli.compare import compare
from cellfree_sionna.scenario.template import as_toml
from tests.study.made_up import record, write
from tests.support import ROOT, cellfree, tiny

COLUMNS = (
    "selector receiver snr_db iteration trials bits bit_errors ber ber_low ber_high blocks block_errors bler "
    "aps_per_user max_users_per_ap fronthaul_formula fronthaul_counted se_mean se_p05"
)
WATCHED = """
import atexit, sys
atexit.register(lambda: print("tensorflow" in sys.modules))
from cellfree_sionna.cli import main
main()
"""


def watched(*arguments, cwd=None, loads_tensorflow=False, **environment):
    """Run the command, which loads TensorFlow only where it needs the schemes."""
    command = [sys.executable, "-c", WATCHED, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, encoding="latin-1", cwd=cwd, env=os.environ | environment, check=False
    )
    assert done.stdout.endswith(f"{loads_tensorflow}\n")
    return done


def test_run_writes_a_table_and_a_plot_without_log_noise(tmp_path):
    options = ["--selector", "llsf:aps_per_user=2", "--selector", "all", "--receiver", "soft-ic,lsfd"]
    done = cellfree("run", "small", *options, "--snr-db", "-5:0:5", "--trials", 2, "--out", tmp_path)
    assert done.returncode == 0 and "llsf:aps_per_user=2" in done.stdout
    assert all(line.startswith("Trials") for line in done.stderr.splitlines())
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert set(COLUMNS.split()) <= set(summary) and len(summary) == 2 * 2 * (3 + 1)
    assert set(summary.aps_per_user) == {2, 16} and (summary.bits == 2 * 8 * 128).all()
    assert (tmp_path / "ber.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run papr", "Did you mean 'paper'"),
        ("run --selector llrm", "Valid: all"),
        pytest.param("run --receiver sionna-ml", "The limit is 65536", marks=pytest.mark.slow),
        ("run --set network.num_user=3", "Did you mean 'network.num_users'"),
        ("run --set network.num_users=0", "network.num_users = 0"),
        ("run --set frame.num_data_symbols=4", "too short for the code"),
        ("run --set frame.coderate=0.1", "from 1/5 to 0.95"),
        ("run --set network.gains_db=[[nan]]", "NaN"),
        ("run --snr-db 5:0:1", "--snr-db"),
        pytest.param("run --trials 0", "trials must be", marks=pytest.mark.slow),
        ("plot nowhere", "holds no study"),
        ("merge nowhere --out out", "holds no study"),
        ("reproduce 5c", "Valid: 2a"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, arguments, message):
    needs_schemes = any(flag in arguments for flag in ("--selector", "--receiver", "--trials"))
    done = watched(*arguments.split(), cwd=tmp_path, loads_tensorflow=needs_schemes)
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"receivers": "sionna-ml"}, "The limit is 65536"), ({"trials": 0}, "trials must be")],
)
def test_a_refused_run_leaves_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run_study("paper", tmp_path / "study", **options)
    assert not list(tmp_path.iterdir())


def test_help_and_a_printed_scenario(tmp_path):
    assert "reproduce" in watched("--help").stdout
    (tmp_path / "mine.toml").write_text(watched("scenario", "small").stdout.removesuffix("False\n"))
    assert Scenario.load(tmp_path / "mine.toml") == Scenario.load("small")


@pytest.mark.slow
def test_plot_compare_and_merge_work_on_a_stored_study(tmp_path):
    folder = shutil.copytree(ROOT / "tests/study/format_1", tmp_path / "study")
    assert watched("plot", folder, "--out", plots := tmp_path / "plots").returncode == 0
    assert not list(folder.glob("*.png"))
    names = {"ber", "bler", "goodput", "iterations", "se_cdf", "aps_per_user", "map"}
    assert {p.stem for p in plots.glob("*.png")} == {p.stem for p in plots.glob("*.pdf")} == names
    assert "ratio (95%)" in watched("compare", folder, "llsf", "llr-m/soft-ic").stdout
    assert "Left out 24 records" in watched("merge", folder, folder, "--out", tmp_path / "out").stdout


def test_run_prints_what_was_asked_for_on_any_terminal_and_warns_once(tmp_path):
    (tmp_path / "tiny.toml").write_text(as_toml(tiny()))
    folder = write(tmp_path / "Łódź", [record(), record(selector="dcc")])
    (folder / "study.json").write_text("{")
    options = ["--selector=llsf", "--snr-db=0", "--trials=1", "--out", folder]
    done = watched(
        "run", tmp_path / "tiny.toml", *options, loads_tensorflow=True, PYTHONIOENCODING="latin-1:strict"
    )
    assert done.returncode == 0 and "llsf" in done.stdout and "dcc" not in done.stdout
    assert [line[:8] for line in done.stderr.splitlines() if not line.startswith("Trials")] == ["Warning:"]


def test_compare_takes_an_option_with_a_slash(tmp_path, capsys):
    write(tmp_path, [record(errors=6, selector="mine:rate=1/2"), record(receiver="mine:file=a/b")])
    for first in ("mine:rate=1/2", "mine:rate=1/2/soft-ic"):
        compare(tmp_path, first, "llsf/mine:file=a/b")
        assert " 2 (0 to inf)" in capsys.readouterr().out


def test_a_ray_tracer_that_cannot_load_harms_only_scenes(tmp_path):
    for name, text in {"": "from . import rt", "rt": "raise ImportError('no LLVM')", "phy": "ok = 1"}.items():
        (tmp_path / "sionna" / name).mkdir()
        (tmp_path / "sionna" / name / "__init__.py").write_text(text)
    script = (
        "from cellfree_sionna.errors import require_sionna_1; require_sionna_1()\n"
        "import sionna; print(sionna.phy.ok)\n"
        "from cellfree_sionna import Scenario\n"
        "from cellfree_sionna.channel.raytracing import traced; traced(Scenario.load('munich'))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, check=False
    )
    assert done.stdout == "1\n" and "InputError: Sionna RT cannot load" in done.stderr
    assert "install LLVM" in done.stderr


@given(st.integers(-300, 300), st.integers(1, 50), st.integers(0, 20))
def test_snr_ranges_include_their_end(first, step, steps):
    snrs = snr_list(f"{first / 10}:{(first + step * steps) / 10}:{step / 10}")
    assert snrs == pytest.approx([(first + step * index) / 10 for index in range(steps + 1)])


def test_the_functions_of_studies_import_without_tensorflow():
    program = "from cellfree_sionna import load_study, run_study; import sys; print(list(sys.modules))"
    assert "'tensorflow'" not in subprocess.check_output([sys.executable, "-c", program], text=True)
