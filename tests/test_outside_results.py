"""Quick forms of the benchmarks that compare our error rates with those of others."""

import numpy as np
import pytest

from benchmarks import uncoded_symbols
from benchmarks.pusch_requirements import CASES, Pusch


@pytest.mark.parametrize(("mcs", "payload_bits"), [(2, 1352), (16, 9224)])
def test_a_requirement_of_ts_38104_is_met_and_far_below_it_retransmissions_deliver(mcs, payload_bits):
    (case,) = (case for case in CASES if (case.mcs, case.num_antennas, case.num_prbs) == (mcs, 2, 25))
    pusch = Pusch(case)
    assert pusch.encoder.k == payload_bits
    assert pusch.throughput(case.required_db, processes=3, turns=2).mean() >= 0.7
    assert 0 < pusch.throughput(case.required_db - 7, processes=3, turns=2).mean() <= 0.5


def test_the_uncoded_symbol_error_rate_is_another_simulators():
    rates = uncoded_symbols.symbol_error_rates(drops=100, frames=8)
    assert np.mean(rates) == pytest.approx(uncoded_symbols.THEIR_MEAN, rel=0.15)
    assert np.median(rates) == pytest.approx(uncoded_symbols.THEIR_MEDIAN, rel=0.15)
