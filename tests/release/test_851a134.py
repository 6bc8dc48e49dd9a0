"""What release 851a134 wrote, and a program written against it. The files are never regenerated."""

import importlib
import json
import pkgutil
import shutil
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.main import get_command

import cellfree_sionna as cf
from cellfree_sionna.cli import app
from cellfree_sionna.schemes.registry import RECEIVERS, SELECTORS
from tests.release.interface import broken_calls
from tests.release.test_fb5de3f import assert_same_table

STORED = Path(__file__).parent / "851a134"
NAMES = json.loads((STORED / "names.json").read_text())
SCENARIO = cf.Scenario.load(STORED / "scenario.toml")


@pytest.fixture
def program(monkeypatch):
    """Imported by the name that it had when it saved its link."""
    for registry in (SELECTORS, RECEIVERS):
        monkeypatch.setattr(registry, "entries", dict(registry.entries))
    monkeypatch.syspath_prepend(STORED.parent)
    yield importlib.import_module("program_851a134")
    del sys.modules["program_851a134"]


@pytest.mark.filterwarnings("ignore:The spectral efficiency comes from the channel's model")
def test_the_program_gives_the_releases_numbers(program):
    found = program.results(SCENARIO)
    with np.load(STORED / "results.npz") as stored:
        assert set(found) == set(stored)
        for name, values in stored.items():
            assert found[name].shape == values.shape, name
            if values.dtype.kind in "bi":
                assert (found[name] == values).all(), name
            else:
                assert_allclose(found[name], values, 5e-3, 2e-3 * np.abs(values).max(), err_msg=name)


def test_names_keys_fields_and_flags_stay():
    assert set(NAMES["exported"]) <= set(cf.__all__)
    for section, name in (key.split(".") for key in NAMES["keys"]):
        assert hasattr(getattr(SCENARIO, section), name), name
    for path, fields in NAMES["fields"].items():
        assert list(pkgutil.resolve_name(path)._fields) == fields
    for path, members in NAMES["members"].items():
        assert set(members) <= set(dir(pkgutil.resolve_name(path))), path
    for name, flags in NAMES["flags"].items():
        offered = {flag for parameter in get_command(app).commands[name].params for flag in parameter.opts}
        assert set(flags) <= offered, name


def test_parameters_keep_their_names_places_and_defaults():
    assert [broken for pair in NAMES["signatures"].items() for broken in broken_calls(*pair)] == []


def test_the_saved_link_loads_with_its_own_layer_and_weight(program):
    link = keras.saving.load_model(STORED / "link.keras", custom_objects={"Combiner": program.Combiner})
    assert link.scenario == SCENARIO
    assert_allclose(link.details(1, 0.0, seed=3).llr, np.load(STORED / "link_llr.npy"), rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("name", ["sweep", "own_link"])
def test_a_study_opens_whole(name):
    study = cf.load_study(STORED / name)
    assert_same_table(study.summary, pd.read_csv(STORED / name / "summary.csv"))
    users = pd.read_csv(STORED / f"{name}_users.csv")
    assert_same_table(study.users.astype(users.dtypes.to_dict()), users)


@pytest.mark.filterwarnings("ignore:Changing receiver.outer_iterations has no effect")
def test_the_sweep_resumes_with_the_releases_counts(program, tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "study")
    program.sweep(SCENARIO, folder, trials=4)
    assert_resumed(folder, "sweep")


def test_the_study_of_an_own_link_resumes_with_the_releases_counts(program, tmp_path):
    folder = shutil.copytree(STORED / "own_link", tmp_path / "study")
    program.study_of_own_link(program.own_link(SCENARIO), folder, trials=4)
    assert_resumed(folder, "own_link")


def assert_resumed(folder, name):
    """The new trials are beside the stored ones, and not in new parts that start afresh."""
    parts = [{path.name for path in study.glob("parts/*/")} for study in (folder, STORED / name)]
    assert parts[0] == parts[1]
    assert_same_table(pd.read_csv(folder / "summary.csv"), pd.read_csv(STORED / f"{name}_of_4_trials.csv"))
