import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_sionna.study.analysis import statistics


def bursts(rng, trials, failures_per_trial):
    """Each failed codeword has many wrong bits, and some deployments are much worse than others."""
    failed = rng.poisson(failures_per_trial * rng.gamma(1.0, 1.0, trials))
    return rng.negative_binomial(np.maximum(3 * failed, 1), 3 / 23) * (failed > 0)


@pytest.mark.parametrize(("trials", "failures"), [(10, 8), (20, 0.1), (60, 0.3), (500, 0.005), (500, 1)])
def test_intervals_cover_the_true_rate(trials, failures):
    rng, sent = np.random.default_rng(0), np.full(trials, 12800)
    found = np.array([statistics.error_rate(bursts(rng, trials, failures), sent, 0.5) for _ in range(2000)])
    truth = failures * 20 / 12800
    coverage = np.mean((found[:, 1] <= truth) & (truth <= found[:, 2]))
    assert coverage > 0.94
    if trials * failures > 100:
        assert coverage < 0.98, "With plenty of errors, the interval should not be wide either"


def test_no_errors_give_the_rule_of_three_or_so():
    assert statistics.error_rate(np.zeros(1000), np.full(1000, 8), 1.0) == pytest.approx(
        (0, 0, 3.68e-3), rel=1e-2
    )


@given(st.lists(st.integers(0, 100), min_size=1, max_size=30))
def test_the_rate_lies_inside_its_interval(errors):
    value, low, high = statistics.error_rate(np.array(errors), np.full(len(errors), 100), 0.5)
    assert 0 <= low <= value <= high <= 1 and high > 0


def rare(rng, trials, share, spread):
    """BERs of trials, of which a `share` fail, with a heavy tail of burst sizes."""
    return np.minimum((rng.random(trials) < share) * np.ceil(rng.lognormal(2, spread, trials)) / 1024, 0.5)


@pytest.mark.parametrize("trials", [20, 50, 100])
@pytest.mark.parametrize(("share", "spread"), [(0.02, 1.0), (0.15, 1.2)])
def test_intervals_cover_the_truth_with_rare_bursts(trials, share, spread):
    rng = np.random.default_rng(trials)
    shared, own, other = (rare(rng, 100_000, share * factor, spread) for factor in (0.5, 1, 0.3))
    first, second = np.maximum(shared, own), np.maximum(shared, other)
    truths, covered = [first.mean() - second.mean(), first.mean() / second.mean(), first.mean()], []
    for pick in rng.integers(len(first), size=(200, trials)):
        rate = statistics.error_rate(first[pick] * 1024, np.full(trials, 1024), 0.5)
        intervals = *statistics.compare(first[pick], second[pick], 0.5)[:2], rate
        covered.append(
            [low <= truth <= high for (_, low, high), truth in zip(intervals, truths, strict=True)]
        )
    assert np.mean(covered, 0).min() >= 0.93


def test_a_scheme_that_was_never_seen_to_fail_is_not_taken_for_perfect():
    rng = np.random.default_rng(0)
    first, second = rare(rng, 100_000, 0.01, 1), rare(rng, 100_000, 1, 1)
    picks = rng.integers(len(first), size=(100, 100))
    found = [statistics.compare(first[pick], second[pick], 0.5) for pick in picks]
    assert all(one.sign == -1 for one in found)
    assert np.mean([one.ratio.low <= first.mean() / second.mean() <= one.ratio.high for one in found]) >= 0.93


def test_a_clear_gain_is_bounded():
    rng = np.random.default_rng(0)
    first, second = (rare(rng, 2000, 1, 1) * (np.arange(2000) < failed) for failed in (5, 500))
    found = statistics.compare(first, second, 0.5)
    assert found.sign == -1 and 0 < found.ratio.low < found.ratio.value < found.ratio.high < 0.1


def test_plentiful_errors_give_nearly_students_interval():
    rng = np.random.default_rng(1)
    first, second = (bursts(rng, 300, failures) / 12800 for failures in (5, 4))
    for a, b, worst in ((first, second, 0.5), (3.5 + 0.05 * rng.normal(size=50), np.full(50, 3.0), 0)):
        ours, students = (
            statistics.compare(a, b, worst).difference,
            stats.ttest_rel(a, b).confidence_interval(),
        )
        assert 1 < (ours.high - ours.low) / (students.high - students.low) < 1.25


@pytest.mark.parametrize(("wins", "losses"), [(5, 0), (6, 0), (9, 1), (9, 2), (14, 5), (15, 5)])
def test_equal_bursts_give_the_sign_test(wins, losses):
    first, second = np.zeros((2, 1000))
    second[:wins], first[wins : wins + losses] = 1, 1
    decided = stats.binomtest(wins, wins + losses).pvalue < 0.05
    assert statistics.compare(first, second, 1.0).sign == -int(decided)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.sampled_from([0, 0, 1, 40]), st.integers(0, 60)), min_size=1, max_size=40))
def test_the_verdict_and_both_intervals_agree(pairs):
    first, second = np.array(pairs).T / 128
    for a, b in ((first, second), (second, first), (first, first)):
        difference, ratio, sign = statistics.compare(a, b, 0.5)
        assert sign == int(difference.low > 0) - int(difference.high < 0)
        assert sign == int(ratio.low > 1) - int(ratio.high < 1)
        assert difference.low <= difference.value <= difference.high
        assert np.isnan(ratio.value) or ratio.low <= ratio.value <= ratio.high
