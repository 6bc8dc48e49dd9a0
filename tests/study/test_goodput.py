"""What each user gets, and the SNR that a target needs."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cellfree_sionna import InputError, load_study, run_study
from cellfree_sionna.study.analysis import statistics
from cellfree_sionna.study.analysis.crossing import crossing
from tests.study.made_up import record, write
from tests.study.test_store import FORMAT_1, FORMAT_2
from tests.support import tiny

#: 32 information bits in 2 pilots and 32 data symbols
FULL = 32 / 34


def test_goodput_by_hand(tmp_path):
    """The last user is in outage, and the second is decoded in the second iteration."""
    counts = {"users": 3, "blocks": 3, "block_errors": [2, 1, 1], "user_blocks": [1, 1, 1, 0]}
    study = load_study(
        write(tmp_path, [record() | counts | {"user_block_errors": [1, 1, 0, 0] + [1, 0, 0, 0] * 2}])
    )
    assert_allclose(study.users.goodput, [0, FULL, FULL, 0])
    assert_allclose(study.summary.goodput, [FULL / 4, FULL / 2, FULL / 2])
    assert study.users[["blocks", "block_errors", "se"]].T.values.tolist() == [
        [1, 1, 1, 0],
        [1, 0, 0, 0],
        [1, 2, 3, 4],
    ]


def test_the_summary_agrees_with_the_users(tmp_path, made_up_trials):
    study = run_study(tiny(), tmp_path, "all,llsf", "lsfd", [None, 5], 40, frames=20)
    goodput = study.users.groupby(["selector", "snr_db"], sort=False, dropna=False, observed=True).goodput
    final = study.final
    assert_allclose(final.goodput, goodput.mean())
    assert_allclose(final.goodput, FULL * (1 - final.bler))
    assert_allclose(final.goodput_p05, goodput.quantile(0.05))
    assert (final.goodput_low < final.goodput).all() and (final.goodput < final.goodput_high).all()
    assert set(final.aps_per_user) == {1} and set(final.outage) == {0}


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2])
def test_old_formats_show_their_goodput_and_leave_the_rest_empty(folder):
    study = load_study(folder)
    frame, summary = study.scenario.frame, study.summary
    expected = (
        frame.k * (1 - summary.bler) * (1 - summary.outage) / (frame.num_pilots + frame.num_data_symbols)
    )
    assert_allclose(summary.goodput, expected)
    assert summary.goodput_p05.isna().all() and study.users.se.notna().all()
    assert study.users[["blocks", "block_errors", "goodput"]].isna().all(axis=None)


def test_a_percentile_is_not_taken_from_the_newer_trials_alone(tmp_path, made_up_trials):
    folder = shutil.copytree(FORMAT_1, tmp_path / "study")
    study = run_study(load_study(folder).scenario, folder, "llsf", "soft-ic", 0, 9)
    assert study.summary.goodput_p05.isna().all()
    assert set(study.users.trial[study.users.goodput.notna()]) == {6, 7, 8}


def test_a_percentiles_interval_covers_although_a_drops_users_are_alike():
    rng, truth = np.random.default_rng(0), -1.645 * 2**0.5
    drops = rng.normal(size=(150, 60, 1)) + rng.normal(size=(150, 60, 8))
    found = np.array([statistics.quantile(values, 0.05) for values in drops])
    assert np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) >= 0.94
    assert np.median(found[:, 2] - found[:, 1]) < 2


def test_required_snr_finds_a_known_crossing_and_never_extrapolates(tmp_path, made_up_trials):
    """The made-up BLER of `all` is 0.6 at 0 dB, and falls tenfold in 10 dB."""
    study = run_study(tiny(), tmp_path, "all,small-cell", "lsfd", [0, 4, 8, 12], 100, frames=10)
    found = study.required_snr(bler=0.1).set_index("selector")
    assert found.snr_db_low["all"] < 10 * np.log10(6) < found.snr_db_high["all"] < found.snr_db_low["all"] + 2
    assert found.loc["small-cell"].drop("receiver").isna().all()
    assert np.isnan(study.required_snr(0.7).snr_db[0])
    assert_allclose(study.required_snr(ber=0.1 * 5 / 32).snr_db, found.snr_db)
    for target in ({"bler": 0.1, "ber": 0.1}, {"bler": 0}, {"ber": float("nan")}):
        with pytest.raises(InputError):
            study.required_snr(**target)


@given(st.floats(-3, 3), st.floats(0.5, 4), st.sampled_from([1.0, 2.5, 5.0]))
def test_the_interval_allows_for_the_bend_between_snrs(centre, width, step):
    """With exact rates, only the interpolation errs."""
    snrs = np.arange(-10, 16, step)
    rate = np.exp(-np.exp((snrs - centre) / width))
    found = crossing(snrs, rate, rate, rate, 0.1)
    assert found.low - 1e-9 <= centre + width * np.log(np.log(10)) <= found.high + 1e-9
    assert found.high - found.low <= step + 1e-9
