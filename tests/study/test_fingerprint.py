"""Trials of different code or weights never pool, and rounding refuses nothing."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from pandas.testing import assert_frame_equal

from cellfree_sionna import InputError, load_study, register_receiver, run_study
from cellfree_sionna.schemes.registry import RECEIVERS
from cellfree_sionna.study.running import job
from cellfree_sionna.study.storage import store
from cellfree_sionna.study.storage.header import Header
from cellfree_sionna.study.storage.merge import merge_studies
from tests.study.made_up import write
from tests.study.test_identity import contents
from tests.support import tiny

FORMAT_4 = Path(__file__).parent / "format_4"
made_up = pytest.mark.usefixtures("made_up_trials")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(RECEIVERS, "entries", dict(RECEIVERS.entries))


def unchanged(llr, drop, snr_db):
    return llr


def run(folder, code=unchanged, trials=2, snr_db=(5, 10), **options):
    register_receiver("mine")(code)
    return run_study(tiny(), folder, "llsf", "mine,lsfd", snr_db, trials, **options)


CHANGES = {
    "by one percent": lambda llr, drop, snr_db: 1.01 * llr,
    "for one user": lambda llr, drop, snr_db: llr * [[1], [1], [-1], [1]],
    "in the last iteration": lambda llr, drop, snr_db: llr * [[[1]], [[1.2]]],
    "in two drops": lambda llr, drop, snr_db: -llr if drop in (1, 4) else llr,
    "at one SNR": lambda llr, drop, snr_db: -llr if snr_db == 10 else llr,
    "to random numbers": lambda llr, drop, snr_db: llr + next(NOISE),
}
ROUNDINGS = {
    "everywhere": lambda llr, drop, snr_db: llr * (1 + 1e-5 * np.sin(1000 * llr)),
    "a decision tips": lambda llr, drop, snr_db: -llr if drop == 2 else llr,
    "decoding amplifies it": lambda llr, drop, snr_db: llr * [[[1]], [[1.005]]],
}
NOISE = iter(range(10**9))


@made_up
@pytest.mark.parametrize("change", CHANGES)
def test_changed_code_neither_resumes_nor_merges(tmp_path, change):
    run(tmp_path / "first")
    run(tmp_path / "second", CHANGES[change], seed=1)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"llsf / mine .* gives other results, and cannot be pooled"):
        run(tmp_path / "first", CHANGES[change], trials=4, snr_db=20)
    with pytest.raises(InputError, match="gives other results, and cannot be pooled with the rest"):
        merge_studies([tmp_path / "first", tmp_path / "second"], tmp_path / "both")
    assert contents(tmp_path) == before


@made_up
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_another_processors_rounding_resumes_and_merges(tmp_path, rounding):
    run(tmp_path / "first")
    run(tmp_path / "second", ROUNDINGS[rounding], seed=1)
    assert set(run(tmp_path / "first", ROUNDINGS[rounding], trials=3).final.trials) == {3}
    merge_studies([tmp_path / "first", tmp_path / "second"], tmp_path / "both")
    assert set(run(tmp_path / "both", trials=4).final.trials) == {6}


@made_up
def test_other_snrs_and_swept_values_hide_no_change(tmp_path):
    changed = CHANGES["by one percent"]
    run(tmp_path / "low", snr_db=-5)
    run(tmp_path / "high", changed, snr_db=20)
    with pytest.raises(InputError, match="other results"):
        merge_studies([tmp_path / "low", tmp_path / "high"], tmp_path / "both")
    run(tmp_path / "low", snr_db=10)
    with pytest.raises(InputError, match="other results"):
        run(tmp_path / "low", CHANGES["at one SNR"], snr_db=-5)
    run(tmp_path / "sweep", sweep={"frame.num_pilots": [1]})
    with pytest.raises(InputError, match=r"num_pilots = 1: .* other results"):
        run(tmp_path / "sweep", changed, sweep={"frame.num_pilots": [2]})
    assert len(run(tmp_path / "sweep", sweep={"frame.num_pilots": [2]}).final) == 8
    shutil.copytree(tmp_path / "high", tmp_path / "low", dirs_exist_ok=True)
    with pytest.raises(InputError, match="other code"):
        load_study(tmp_path / "low")


@made_up
def test_probes_are_few_and_code_without_trials_may_change(tmp_path):
    seen = []
    run(tmp_path, lambda llr, drop, snr_db: seen.append(snr_db) or llr, 1, range(1, 42))
    assert set(seen) == {0, 1, 21, 41} and len(seen) < 30
    for path in tmp_path.glob("records/*.parquet"):
        path.unlink()
    assert len(run(tmp_path, CHANGES["for one user"]).final) == 4


@made_up
def test_code_with_random_numbers_of_its_own_resumes_with_a_warning(tmp_path):
    run(tmp_path, CHANGES["to random numbers"])
    with pytest.warns(UserWarning, match="only its weights are compared"):
        assert set(run(tmp_path, CHANGES["to random numbers"], trials=3).final.trials) == {3}


@made_up
@pytest.mark.parametrize("mark", [None, "0123 4567 89ab"])
def test_trials_of_an_earlier_format_are_simulated_again(tmp_path, mark):
    new = run(tmp_path / "new", trials=4).folder
    records = [
        r | {"fingerprint": mark}
        for r in store.read(new, Header.read(new)).to_pylist()
        if r["receiver"] == "mine"
    ]
    same = write(tmp_path / "same", records)
    other = write(tmp_path / "other", [r | {"se": np.multiply(r["se"], 1.01)} for r in records])
    with pytest.raises(InputError, match="command once more"):
        merge_studies([same, new], tmp_path / "both")
    with pytest.raises(InputError, match="give other results"):
        run(other)
    assert set(run(same, trials=5).final.trials) == {5}
    merge_studies([same, new], tmp_path / "both")
    assert_frame_equal(load_study(tmp_path / "both").summary, load_study(same).summary)


@made_up
def test_a_correction_of_one_scheme_leaves_the_others_alone(tmp_path, monkeypatch):
    old = run_study(tiny(), tmp_path / "old", "llsf", "lsfd,soft-ic", 0, 2).folder
    monkeypatch.setattr(job, "scheme_corrections", lambda _, __, receiver: ["fix"] * (receiver == "lsfd"))
    for trials in (2, 3):
        new = run_study(tiny(), tmp_path / "new", "llsf", "lsfd", 0, trials).folder
    with pytest.raises(InputError, match=r"llsf / lsfd .* either side of a correction"):
        run_study(tiny(), old, "llsf", "lsfd", 0, 3)
    with pytest.raises(InputError, match="either side of a correction"):
        merge_studies([old, new], tmp_path / "both")
    assert list(run_study(tiny(), old, "llsf", "soft-ic", 0, 3).final.trials) == [2, 3]


def test_format_4_resumes_only_with_its_weights(tmp_path):
    """The stored example was written by `run_format_4(folder, 2)`."""
    folder = shutil.copytree(FORMAT_4, tmp_path / "study")
    with pytest.raises(InputError, match="other weights"):
        run_format_4(folder, 3, np.nextafter(np.float32(0.5), np.float32(1)))
    assert_frame_equal(run_format_4(folder, 3).trials[:2], load_study(FORMAT_4).trials)


def run_format_4(folder, trials, weight=0.5):
    scale = tf.Variable(weight, dtype=tf.float32)

    @register_receiver("scaled", iterative=False)
    def scaled(view):
        return lambda feedback: scale * view.demap(view.combine(view.local).cancel())

    return run_study(tiny(), folder, "llsf", "scaled", 0, trials)
