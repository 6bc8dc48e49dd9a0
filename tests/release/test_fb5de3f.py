"""What release fb5de3f wrote, and a program written against it. The files are never regenerated."""

import json
import runpy
import shutil
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.main import get_command

import cellfree_sionna
from cellfree_sionna.cli import app
from cellfree_sionna.schemes.registry import RECEIVERS, SELECTORS

PROGRAM = Path(__file__).parent / "program_fb5de3f.py"
STORED = PROGRAM.parent / "fb5de3f"
SCENARIO = STORED / "scenario.toml"
#: The arguments of `cellfree run` that wrote each study, with `--trials 2`
STUDIES = {
    name: [str(SCENARIO) if word == "SCENARIO" else word for word in line.split()]
    for name, line in json.loads((STORED / "studies.json").read_text()).items()
}
#: The others hold trials that later corrections have changed.
RESUMABLE = ["uplink", "downlink", "grid_genie"]
#: That release fitted the optimised powers to the realizations that also gave their SE.
CORRECTED = ["max-min llr"]


def run_command(*arguments):
    """In this process, which has TensorFlow already."""
    assert not get_command(app).main([str(argument) for argument in arguments], standalone_mode=False)


def assert_same_table(found, stored):
    assert set(stored) <= set(found)
    measured = [name for name in stored if not name.endswith(("_low", "_high"))]
    pd.testing.assert_frame_equal(found[measured], stored[measured], rtol=1e-3, check_dtype=False)


@pytest.fixture(autouse=True)
def program(monkeypatch):
    for name in cellfree_sionna.__all__:
        getattr(cellfree_sionna, name)
    for registry in (SELECTORS, RECEIVERS):
        monkeypatch.setattr(registry, "entries", dict(registry.entries))
    return runpy.run_path(str(PROGRAM))


@pytest.mark.filterwarnings("ignore:The max-min powers are fitted to only 6 realizations")
def test_the_program_gives_the_releases_numbers(program):
    found = program["results"](STORED)
    with np.load(STORED / "results.npz") as stored:
        assert set(found) == set(stored)
        for name, values in stored.items():
            assert found[name].shape == values.shape, name
            if name in CORRECTED:
                assert np.isfinite(found[name]).all(), name
            elif values.dtype.kind in "bi":
                assert (found[name] == values).all(), name
            else:
                assert_allclose(found[name], values, 5e-3, 2e-3 * np.abs(values).max(), err_msg=name)


def test_names_import_paths_fields_and_flags_stay(program):
    stored = json.loads((STORED / "names.json").read_text())
    assert set(stored["exported"]) <= set(cellfree_sionna.__all__)
    records = program["records"](SCENARIO)
    assert {record.__name__: list(record._fields) for record in records} == stored["fields"]
    for name, flags in stored["flags"].items():
        offered = {flag for parameter in get_command(app).commands[name].params for flag in parameter.opts}
        assert set(flags) <= offered, name


def test_the_saved_link_loads():
    link = keras.saving.load_model(STORED / "link.keras")
    assert link.scenario == cellfree_sionna.Scenario.load(SCENARIO)
    assert_allclose(link.details(1, 0.0, seed=3).llr, np.load(STORED / "link_llr.npy"), rtol=5e-3, atol=5e-3)


def test_the_saved_detector_loads(program):
    y, h_hat, *_ = program["slot"]()
    llr = keras.saving.load_model(STORED / "detector.keras")([y, h_hat])
    assert_allclose(llr, np.load(STORED / "detector_llr.npy"), rtol=5e-3, atol=5e-3)


def test_the_saved_estimator_loads_with_its_pilots():
    with np.load(STORED / "estimator_slot.npz") as slot:
        h_hat, _ = keras.saving.load_model(STORED / "estimator.keras")(slot["y"])
        # The noise power is 0.001, and other pilots would give an error of about 2.
        assert np.mean(np.abs(h_hat - slot["h"]) ** 2) < 0.01


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_opens_whole(name):
    summary = cellfree_sionna.load_study(STORED / name).summary
    assert_same_table(summary, pd.read_csv(STORED / name / "summary.csv"))


@pytest.mark.parametrize("name", ["umi", "transport_block"])
def test_a_study_from_before_a_correction_plots(name, tmp_path):
    run_command("plot", STORED / name, "--snr-db", 0, "--out", tmp_path)
    assert {"ber.png", "bler.pdf", "se_cdf.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_study_resumes_with_the_releases_counts(name, tmp_path):
    study = shutil.copytree(STORED / name, tmp_path / name)
    run_command("run", *STUDIES[name], "--out", study, "--trials", 4)
    assert_same_table(pd.read_csv(study / "summary.csv"), pd.read_csv(STORED / f"{name}_of_4_trials.csv"))


def test_studies_merge_and_compare(tmp_path, capsys):
    run_command("merge", STORED / "downlink", STORED / "downlink", "--out", tmp_path)
    assert_same_table(pd.read_csv(tmp_path / "summary.csv"), pd.read_csv(STORED / "downlink/summary.csv"))
    run_command("compare", tmp_path, "mr", "llsf/p-mmse", "--metric", "bler")
    assert "undecided" in capsys.readouterr().out
