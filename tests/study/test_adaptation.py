"""HARQ and link adaptation in whole studies, in both directions."""

import pytest
from pandas.testing import assert_frame_equal

from cellfree_sionna import run_study
from tests.support import tiny

ADAPTIVE = {"frame__target_bler": 0.3, "frame__max_transmissions": 2, "frame__warm_up_frames": 10}
CASES = {
    "uplink": (tiny(receiver__outer_iterations=1, **ADAPTIVE), "llr-m"),
    "downlink": (tiny(frame__direction="downlink", **ADAPTIVE), "llsf"),
}


@pytest.mark.parametrize(("scenario", "selector"), CASES.values(), ids=CASES)
def test_the_mcs_follows_the_snr_at_the_target_and_a_resumed_study_is_the_same(scenario, selector, tmp_path):
    def study(name, trials):
        return run_study(scenario, tmp_path / name, selector, snr_db=[0, 10], trials=trials, frames=15)

    whole = study("whole", 4).final
    weak, strong = whole.itertuples()
    assert strong.mcs > weak.mcs + 2 and strong.goodput > weak.goodput
    assert whole.bler.between(0.15, 0.45).all() and (whole.residual_bler < whole.bler / 2).all()
    assert whole.transmissions.tolist() == pytest.approx(1 + whole.bler, abs=0.06)
    study("resumed", 1)
    assert_frame_equal(study("resumed", 4).final, whole)
