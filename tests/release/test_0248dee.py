"""What release 0248dee wrote, and a program written against it. The files are never regenerated."""

import json
import runpy
import shutil
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cellfree_sionna
from cellfree_sionna.schemes.registry import RECEIVERS, SELECTORS
from tests.release.test_fb5de3f import run_command

PROGRAM = Path(__file__).parent / "program.py"
STORED = PROGRAM.parent / "0248dee"


@pytest.fixture(autouse=True)
def known_to_keras():
    return [getattr(cellfree_sionna, name) for name in cellfree_sionna.__all__]


@pytest.fixture(autouse=True)
def forgetting_the_programs_schemes(monkeypatch):
    for registry in (SELECTORS, RECEIVERS):
        monkeypatch.setattr(registry, "entries", dict(registry.entries))


def test_the_program_gives_the_releases_numbers():
    found = runpy.run_path(str(PROGRAM))["results"](STORED / "scenario.toml")
    with np.load(STORED / "results.npz") as stored:
        assert set(found) == set(stored)
        for name, values in stored.items():
            assert found[name].shape == values.shape, name
            # Those LLRs are no codeword, and a float resolves saturated messages only to about ±1.
            slack = 3 if name == "decoded" else 2e-3 * np.abs(values).max()
            assert_allclose(found[name], values, rtol=5e-3, atol=slack, err_msg=name)


def test_the_saved_link_and_layers_load():
    link = keras.saving.load_model(STORED / "link.keras")
    assert link.scenario == cellfree_sionna.Scenario.load(STORED / "scenario.toml")
    assert_allclose(link.details(1, 0.0, seed=3).llr, np.load(STORED / "link_llr.npy"), rtol=5e-3, atol=5e-3)
    for stored in json.loads((STORED / "layers.json").read_text()):
        found = keras.saving.deserialize_keras_object(stored).get_config()
        assert {key: found[key] for key in stored["config"]} == stored["config"]


def test_the_study_resumes_with_the_releases_counts(tmp_path):
    study = shutil.copytree(STORED / "study", tmp_path / "study")
    flags = (
        "--selector llr-m,near:db=6 --receiver soft-ic --receiver weighted --snr-db -5:0:5 --seed 4 "
        "--set frame.coderate=0.6 --decoder fast --max-errors 100 --batch-size 2 --trials 6"
    )
    run_command("run", STORED / "scenario.toml", "--plugin", PROGRAM, "--out", study, *flags.split())
    found, stored = pd.read_csv(study / "summary.csv"), pd.read_csv(STORED / "summary_of_6_trials.csv")
    assert set(stored) <= set(found)
    measured = [name for name in stored if not name.endswith(("_low", "_high"))]
    pd.testing.assert_frame_equal(found[measured], stored[measured], rtol=1e-3, check_dtype=False)
