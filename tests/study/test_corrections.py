"""Trials from before a correction never pool with those from after it."""

import json
import shutil

import pytest

from cellfree_sionna import InputError, Scenario, load_study, run_study
from cellfree_sionna.study.storage.corrections import corrections_for
from cellfree_sionna.study.storage.merge import merge_studies
from cellfree_sionna.study.storage.scenario_hashes import folder_digest
from tests.study.made_up import record, write
from tests.study.test_identity import contents
from tests.support import ROOT, tiny

RELEASED = ROOT / "tests/release/fb5de3f"
TOUCHED = [("umi", "horizontal distance"), ("grid", "channel estimator"), ("transport_block", "rounded up")]


@pytest.mark.parametrize(("name", "reason"), TOUCHED)
def test_a_touched_study_neither_resumes_nor_merges(tmp_path, name, reason):
    old = shutil.copytree(RELEASED / name, tmp_path / "old")
    scenario = load_study(old).scenario
    new, before = write(tmp_path / "new", [record(5)], scenario), contents(tmp_path)
    for use in (
        lambda: run_study(scenario, old, "llsf", "adaptive-ic", 0, 3),
        lambda: merge_studies([old, new], tmp_path / "both"),
        lambda: merge_studies([old], new),
        lambda: merge_studies([new], old),
    ):
        with pytest.raises(InputError, match=f"{reason}.*new folder"):
            use()
    assert contents(tmp_path) == before
    shutil.copytree(new, old, dirs_exist_ok=True)
    with pytest.raises(InputError, match="corrections is"):
        load_study(old)


def test_old_studies_merge_with_each_other_and_stay_old(tmp_path):
    merge_studies([RELEASED / "transport_block"] * 2, tmp_path)
    study = load_study(tmp_path)
    assert (study.final.bits == 8712 * study.final.blocks).all() and study.scenario.frame.k == 8456
    assert json.loads((tmp_path / "study.json").read_text())["corrections"] == []
    with pytest.raises(InputError, match="rounded up"):
        run_study(study.scenario, tmp_path, "llsf", snr_db=0, trials=3)


def test_a_transport_block_whose_size_stayed_is_not_touched():
    frames = [tiny(frame__num_data_symbols=symbols) for symbols in range(9000, 10_000, 50)]
    assert all(scenario.frame.is_transport_block for scenario in frames)
    assert {bool(corrections_for(scenario)) for scenario in frames} == {True, False}


def test_a_touched_scenario_has_a_new_default_folder():
    """The digest is that of release fb5de3f."""
    assert folder_digest(Scenario.load("umi"), 0, "fast") != "b5b9f035"
