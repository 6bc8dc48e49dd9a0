import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cellfree_sionna import InputError, Scenario, load_study, run_study
from cellfree_sionna.study.storage import store
from cellfree_sionna.study.storage.header import Header
from cellfree_sionna.study.storage.merge import merge_studies
from tests.support import tiny

FORMAT_1 = Path(__file__).parent / "format_1"
FORMAT_2 = Path(__file__).parent / "format_2"
QUICK = tiny(receiver__outer_iterations=2)


def run(folder, trials=12, snr_db=(-5, 0), scenario=QUICK, **options):
    return run_study(scenario, folder, "llsf", "adaptive-ic", snr_db, trials, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.folder, tmp_path / "copy")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("records/*.parquet")}


def test_resuming_adds_only_what_is_missing(whole, tmp_path):
    run(tmp_path, 5, [0], batch_size=2)
    before = files(tmp_path)
    assert_frame_equal(run(tmp_path, batch_size=5).trials, whole.trials)
    after = files(tmp_path)
    assert before.items() < after.items() and len(store.read(tmp_path, Header.read(tmp_path))) == 24
    run(tmp_path)
    assert files(tmp_path) == after


def test_a_truncated_file_costs_only_its_trials(whole, copy):
    path = min(copy.glob("records/*.parquet"))
    path.write_bytes(path.read_bytes()[:-40])
    (copy / "study.json").write_text('{"form')
    with pytest.warns(UserWarning, match="damaged"):
        assert 0 < len(load_study(copy).trials) < len(whole.trials)
        assert_frame_equal(run(copy).trials, whole.trials)


def test_a_full_disk_loses_nothing_stored(whole, copy, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        run(copy, 14, progress=lambda _: monkeypatch.setattr(os, "fsync", full))
    assert_frame_equal(load_study(copy).trials, whole.trials)
    assert not list(copy.rglob("*.partial"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "seed is 0, not 1"),
        ({"scenario": QUICK.replace({"power.exponent": 0})}, "power.exponent is 0.5, not 0.0"),
        ({"decoder": "sionna"}, "decoder is 'fast'"),
    ],
)
def test_another_study_is_refused(copy, options, message):
    with pytest.raises(InputError, match=message):
        run(copy, **options)


def test_a_second_writer_and_a_later_format_are_refused(copy):
    with store.writing(copy), pytest.raises(InputError, match="Another run is writing"):
        run(copy)
    (copy / "study.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        load_study(copy)


def test_merging_counts_no_trial_twice(whole, copy, tmp_path):
    other = run(tmp_path / "other", 3, seed=1)
    assert merge_studies([whole.folder, copy, other.folder], tmp_path / "out") == 24
    merged = load_study(tmp_path / "out").final
    assert list(merged.trials) == [15, 15]
    assert list(merged.bit_errors) == list(whole.final.bit_errors + other.final.bit_errors)
    with pytest.raises(InputError, match="holds another study"):
        merge_studies([whole.folder, FORMAT_1], tmp_path / "out")


def test_max_errors_stops_at_the_first_trial_with_enough(whole, tmp_path):
    stopped = run(tmp_path, max_errors=8, batch_size=4).final.set_index("snr_db")
    for snr_db, rows in whole.last_iteration("llsf").groupby("snr_db"):
        assert stopped.trials[snr_db] == min(12, np.searchsorted(rows.block_errors.cumsum(), 8) + 1)
    assert stopped.trials.min() < 12


def test_a_network_that_cannot_fit_is_refused(tmp_path):
    huge = Scenario.load("paper", {"network.num_aps": 10**5, "network.num_users": 10**5})
    with pytest.raises(InputError, match=r"need about [\d,.]+ GB"):
        run(tmp_path / "out", scenario=huge)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2])
def test_each_format_opens_whole(folder):
    study, stored = load_study(folder), pd.read_csv(folder / "summary.csv")
    # Release 0.1 gave upper bounds that were too low after a few errors.
    bounds = ["ber_high", "bler_high"]
    assert (study.summary[bounds] >= stored[bounds] - 1e-12).all(axis=None)
    stored = stored.drop(columns=bounds)
    assert_frame_equal(study.summary[stored.columns], stored, check_dtype=False)
    assert study.scenario.network.ap_positions.tolist() == [[0, 0], [150, 20], [60, 140]]
    assert study.first_deployment("llr-m", 0)[2].shape == (3, 4) and len(study.se) == 4 * 2 * 2 * 6


def test_format_1_resumes_with_the_same_draws(tmp_path):
    old = load_study(FORMAT_1)
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    study = run_study(old.scenario, folder, "llsf:share=0.95", "soft-ic", 0, 6)
    again, stored = study.last_iteration("llsf:share=0.95"), old.last_iteration("llsf").query("snr_db == 0")
    np.testing.assert_allclose(again.se_mean, stored.se_mean, rtol=1e-3)
    assert len(study.trials) == len(old.trials) + 6 * 3
