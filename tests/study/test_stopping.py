"""Stopping at a tolerance, on made-up trials."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from cellfree_sionna import InputError, run_study
from cellfree_sionna.cli.display import print_summary
from cellfree_sionna.study.analysis import statistics
from cellfree_sionna.study.running.stopping import StopRule, Tally
from tests.support import tiny

pytestmark = pytest.mark.usefixtures("made_up_trials")


def run(folder, trials=300, tolerance=0.1, **options):
    return run_study(tiny(), folder, "all,llsf", "lsfd", [0, 3, 20], trials, tolerance=tolerance, **options)


def test_a_point_stops_within_the_tolerance_or_at_the_cap(tmp_path, capsys):
    study = run(tmp_path)
    final = study.final
    is_tight = np.maximum(final.ber_high / final.ber - 1, 1 - final.ber_low / final.ber) <= 0.1
    assert list(is_tight) == list(final.trials < 300) and is_tight[0] and not is_tight[2]
    assert list(study.compare("all", "llsf").trials) == list(final.groupby("snr_db").trials.min())
    print_summary(final, tolerance=0.1)
    assert f"{(~is_tight).sum()} of 6 points reached their cap" in capsys.readouterr().out


def test_neither_resuming_nor_the_batch_size_moves_the_stop(tmp_path):
    for trials, tolerance, batch_size in ((7, None, 1), (45, 0.1, 40), (100, 0.3, 7), (300, 0.1, 64)):
        resumed = run(tmp_path / "resumed", trials, tolerance, batch_size=batch_size)
    assert_frame_equal(resumed.trials, run(tmp_path / "whole", batch_size=1).trials)


def test_the_interval_covers_where_the_rule_stops():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        tally, errors = Tally(StopRule(1000, tolerance=0.3)), []
        while tally.is_open:
            errors.append(rng.poisson(rng.gamma(0.7, 10)) * 10)
            tally.add(errors[-1], 0, 10_000)
        found = statistics.error_rate(np.array(errors), np.full(len(errors), 10_000), 0.5)
        covered.append(found.low <= 0.007 <= found.high)
    assert np.mean(covered) >= 0.93


@pytest.mark.parametrize("tolerance", [0, -0.1, 1, 10, float("nan"), "0.1", True])
def test_a_tolerance_is_a_share(tmp_path, tolerance):
    with pytest.raises(InputError, match="tolerance must"):
        run(tmp_path, tolerance=tolerance)
