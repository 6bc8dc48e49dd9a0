"""The tables of runs with HARQ or link adaptation, against a log of made-up transmissions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from cellfree_sionna import load_study
from cellfree_sionna.cli.display import print_summary
from cellfree_sionna.study.analysis import statistics
from cellfree_sionna.study.analysis.columns import TABLE_COLUMNS
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.plan import Plan
from cellfree_sionna.study.running.stopping import StopRule
from cellfree_sionna.study.storage import store
from cellfree_sionna.study.storage.header import Header
from cellfree_sionna.study.storage.records import as_table
from tests.study.made_up import record, write
from tests.support import tiny

FRAMES, DROPS, USERS, LENGTH, K = 10, 40, 4, 34, 32
HARQ = {"frame.max_transmissions": 3}
ADAPTIVE = HARQ | {"frame.target_bler": 0.1}


def transmissions(adapts):
    """A row for each frame of each heard user. The last user is in outage in every other drop."""
    rng, rows = np.random.default_rng(0), []
    for trial in range(DROPS):
        for user, chance in enumerate(rng.random(USERS - trial % 2)):
            for selector, skill in (("all", 0.5), ("llsf", 1)):
                attempt, mcs = 1, 0
                for _ in range(FRAMES):
                    mcs = rng.integers(20) if adapts and attempt == 1 else mcs
                    fails = rng.random() < skill * chance
                    ends = attempt == 3 or not fails
                    rows.append((selector, trial, user, attempt, mcs, K + 8 * mcs, fails, ends))
                    attempt = 1 if ends else attempt + 1
    return pd.DataFrame(rows, columns=["selector", "trial", "user", "attempt", "mcs", "k", "fails", "ends"])


def records_of(log):
    first = log.attempt == 1
    counts = log[["selector", "trial", "user"]].assign(
        user_blocks=first,
        failed=first & log.fails,
        user_bits=first * log.k,
        user_delivered_bits=~log.fails * log.k,
        user_finished=log.ends,
        user_given_up=log.ends & log.fails,
        user_transmissions=log.ends * log.attempt,
        user_mcs=log.mcs / FRAMES,
    )
    for (selector, trial), drop in counts.groupby(["selector", "trial"]):
        sums = drop.drop(columns=["selector", "trial"]).groupby("user").sum()
        heard, sums = len(sums), sums.reindex(range(USERS), fill_value=0)
        blocks, failed = sums.user_blocks, sums.pop("failed")
        yield sums.to_dict("list") | {
            "selector": selector,
            "receiver": "soft-ic",
            "snr_db": 0.0,
            "seed": 0,
            "trial": trial,
            "users": heard,
            "blocks": blocks.sum(),
            "bit_errors": [5 * blocks.sum(), 5 * failed.sum()],
            "block_errors": [blocks.sum(), failed.sum()],
            "user_block_errors": [*blocks, *failed],
            "links": [2 * heard * FRAMES] * 2,
            "se": [3.0] * USERS,
            "se_measured": np.arange(USERS) + trial / DROPS,
        }


@pytest.fixture(scope="module", params=[HARQ, ADAPTIVE], ids=["one MCS", "adaptive"])
def run(request, tmp_path_factory):
    log, folder = transmissions(request.param is ADAPTIVE), tmp_path_factory.mktemp("feedback")
    with store.writing(folder) as writer:
        writer.begin(Header.new(tiny().replace(request.param), 0, "fast", FRAMES, K))
        writer.add(list(records_of(log)))
    return load_study(folder), log


def test_the_summary_is_that_of_the_transmissions(run):
    study, log = run
    final = study.final.set_index("selector")
    for selector, sent in log.groupby("selector"):
        first, last, row = sent[sent.attempt == 1], sent[sent.ends], final.loc[selector]
        expected = {
            "ber": 5 * first.fails.sum() / first.k.sum(),
            "bler": first.fails.mean(),
            "residual_bler": last.fails.mean(),
            "transmissions": last.attempt.mean(),
            "goodput": sent.k[~sent.fails].sum() / (DROPS * FRAMES * USERS * LENGTH),
            "se_measured": 1.5 + (DROPS - 1) / 2 / DROPS,
        }
        if study.scenario.frame.target_bler:
            expected["mcs"] = sent.groupby("trial").mcs.mean().mean()
        for name, value in expected.items():
            assert row[name] == pytest.approx(value), name
            assert value / 3 < row[f"{name}_low"] < value < row[f"{name}_high"] < 3 * value, name
        assert (row.bits, row.outage, row.aps_per_user) == (first.k.sum(), 1 / 8, 2)
    earlier = study.summary[study.summary.iteration == 1]
    assert earlier.filter(regex="^(goodput|residual|transmissions)").isna().all(axis=None)
    assert set(earlier.bler) == {1}


def test_each_user_has_its_own_goodput_and_mcs(run):
    study, log = run
    keys = ["selector", "trial", "user"]
    users = study.users.astype({"selector": str}).set_index(keys)
    of_users = log.assign(goodput=~log.fails * log.k / LENGTH).groupby(keys).mean().reindex(users.index)
    assert_allclose(users.goodput, of_users.goodput.fillna(0))
    assert_allclose(users.mcs, of_users.mcs if study.scenario.frame.target_bler else np.nan, 1e-6)
    assert_allclose(study.final.goodput_p05, users.goodput.groupby("selector").quantile(0.05))
    rate, share = study.plot(["goodput", "se_measured"], "cdf", Figure().subplots()).lines[0].get_data()
    assert_allclose(share[1:], np.mean(users.goodput["all"].to_numpy()[:, None] <= rate[1:], 0))


@pytest.mark.parametrize("metric", ["ber", "bler", "residual_bler", "transmissions", "goodput"])
def test_a_comparison_agrees_with_the_summary(run, metric):
    study, _ = run
    (row,) = study.compare("all", "llsf", metric).itertuples()
    assert_allclose([row.first, row.second], study.final[metric])
    assert row.ratio == pytest.approx(row.first / row.second)
    assert row.lower == ("second" if metric == "goodput" else "first")


def test_no_swept_keyword_can_hide_a_column(run):
    study, _ = run
    tables = study.summary, study.trials, study.users, study.se, study.compare("all", "llsf")
    assert {name for table in (*tables, study.required_snr()) for name in table} <= TABLE_COLUMNS


def test_the_commands_table_has_the_columns_that_tell_something(run, tmp_path, capsys):
    study, _ = run
    print_summary(study.final, frames=FRAMES)
    heading = capsys.readouterr().out.splitlines()[0]
    assert all(name in heading for name in ("5% goodput", "residual", "BLER", "measured SE"))
    assert ("MCS" in heading) == bool(study.scenario.frame.target_bler)
    print_summary(load_study(write(tmp_path, [record() | {"se_measured": [3] * 4}])).final)
    assert capsys.readouterr().out.splitlines()[0].split()[-3:] == ["APs/user", "SE", "goodput"]


def test_a_plain_run_has_one_transmission_and_the_scenarios_mcs(tmp_path):
    study = load_study(write(tmp_path, [record(0), record(1, 0)], tiny().replace({"frame.mcs": 7})))
    summary = study.summary
    assert_allclose(summary.filter(regex="^residual_bler"), summary.filter(regex="^bler"))
    assert_allclose(summary.filter(regex="^transmissions"), 1)
    assert_allclose(summary.filter(regex="^mcs"), 7)
    assert set(study.users.mcs) == {7} and study.users.se_measured.isna().all()


def test_the_stopping_rule_counts_each_drops_own_bits():
    """The BER is 0.1 in every drop, although the errors of a block differ tenfold."""
    job, rule = Job.checked(tiny(), "llsf", "soft-ic", 0, 0, "fast"), StopRule(30, tolerance=0.1)
    sizes = [100, 1000] * 15
    records = [record(t, errors=4 * k // 10) | {"user_bits": [k] * 4} for t, k in enumerate(sizes)]
    assert len(Plan(job, rule, K, as_table([])).accept(records)) == 20
    assert Plan(job, rule, K, as_table(records[:20])).position == 30


def test_pooled_rates_are_covered_although_bad_drops_send_fewer_blocks():
    rng = np.random.default_rng(0)
    chance = rng.beta(1, 2, 50_000) * [[1], [0.7]]
    blocks = np.round(40 / (1 + 3 * chance))
    errors = rng.binomial(blocks.astype(int), chance)
    first, second = errors.sum(1) / blocks.sum(1)
    covered = []
    for pick in rng.integers(50_000, size=(100, 40)):
        difference, ratio, _ = statistics.compare(*errors[:, pick], 1.0, tuple(blocks[:, pick]))
        covered.append(
            [difference.low <= first - second <= difference.high, ratio.low <= first / second <= ratio.high]
        )
    assert np.mean(covered, 0).min() >= 0.93
