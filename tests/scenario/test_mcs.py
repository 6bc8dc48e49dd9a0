"""`frame.mcs` against Sionna's table of TS 38.214."""

import numpy as np
import pytest
from sionna.phy.nr.utils import decode_mcs_index

from cellfree_sionna import Scenario
from cellfree_sionna.errors import InputError
from cellfree_sionna.scenario.block_sizes import MCS_TABLES


@pytest.mark.parametrize(("table", "length"), [(1, 29), (2, 28)])
def test_the_tables_are_sionnas(table, length):
    assert np.array_equal(np.transpose(MCS_TABLES[table]), decode_mcs_index(np.arange(length), table))


def test_adaptation_is_stored_and_keeps_the_rate_in_the_snr():
    scenario = Scenario.load("umi", {"frame.target_bler": 0.1, "frame.mcs_table": 2})
    assert Scenario.checked(scenario.model_dump(mode="json")) == scenario
    assert (scenario.frame.coderate, scenario.frame.formats[-1].bits_per_symbol) == (0.5, 8)


@pytest.mark.parametrize("dump", [{}, {"exclude_unset": True}])
def test_a_stored_scenario_keeps_its_index_and_takes_another(dump):
    scenario = Scenario.load("small", {"frame.mcs": "16"})
    stored = Scenario.checked(scenario.model_dump(mode="json", **dump))
    assert stored == scenario
    assert (stored.frame.bits_per_symbol, stored.frame.coderate) == (4, 658 / 1024)
    other = stored.replace({"frame.mcs": 20}).frame
    assert (other.bits_per_symbol, other.coderate) == (6, 567 / 1024)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"frame.mcs": 29}, "at most 28"),
        ({"frame.mcs": 28, "frame.mcs_table": 2}, "at most 27 in table 2"),
        ({"frame.mcs_table": 2}, "no effect without frame.mcs or frame.target_bler"),
        ({"frame.target_bler": 0}, "above 0 and below 1"),
        ({"frame.target_bler": 10}, "above 0 and below 1"),
        ({"frame.target_bler": 0.1, "frame.mcs": 4}, "frame.mcs = 4 fixes the MCS"),
        ({"frame.target_bler": 0.1, "frame.coderate": 0.3}, "frame.coderate = 0.3 fixes the MCS"),
        ({"frame.target_bler": 0.1, "frame.num_data_symbols": 200_000}, "at the highest MCS"),
        ({"frame.max_transmissions": 5}, "at most 4"),
        ({"frame.mcs": -1}, "frame.mcs = -1"),
        ({"frame.mcs": 4.5}, "frame.mcs = 4.5"),
        ({"frame.mcs": True}, "not true or false"),
        ({"frame.mcs": 16, "frame.coderate": 0.5}, "frame.coderate has no effect beside frame.mcs"),
    ],
)
def test_a_bad_index_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        Scenario.load("small", changes)
