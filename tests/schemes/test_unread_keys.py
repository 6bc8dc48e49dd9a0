"""What the schemes declare that they read, and the warning that follows from it."""

import warnings

import numpy as np
import pytest
from sionna.phy import config

from cellfree_sionna import CellFreeLink, Scenario
from cellfree_sionna.schemes.registry import RECEIVERS, SELECTORS, parse_receiver
from cellfree_sionna.schemes.unread import Simulation, warn_of_unread_keys
from tests.support import tiny

OTHER_VALUES = {
    "combiner": "mr",
    "weights": "equal",
    "moment_draws": 3,
    "variance": "frame",
    "csi": "genie",
    "outer_iterations": 3,
    "feedback": "extrinsic",
    "keep_decoder_state": True,
    "initial_access": "pilot",
    "llr_mean": "users",
}


def messages(selectors, receivers, *changes, name="small"):
    scenarios = [Scenario.load(name).replace(change) for change in changes]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_unread_keys(
            Simulation(
                scenario,
                [SELECTORS.parse(text) for text in selectors.split()],
                [parse_receiver(text, scenario) for text in receivers.split()],
            )
            for scenario in scenarios
        )
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("selectors", "receivers", "key", "value", "is_read"),
    [
        ("all", "centralized-ic", "receiver.combiner", "mr", False),
        ("llr-m", "centralized-ic", "receiver.combiner", "mr", True),
        ("llr-target", "jed", "receiver.combiner", "mr", False),
        ("all", "centralized-ic lsfd", "receiver.combiner", "mr", True),
        ("all", "adaptive-ic", "receiver.weights", "optimal", True),
        ("all", "adaptive-ic:bits=3", "receiver.weights", "optimal", False),
        ("all", "lsfd", "receiver.outer_iterations", 5, False),
        ("all", "sionna-mmse-pic", "receiver.variance", "frame", False),
        ("dcc", "genie-ic", "receiver.csi", "genie", False),
        ("llsf", "lsfd", "receiver.initial_access", "pilot", True),
        ("llsf:share=0.9 dcc", "lsfd", "receiver.initial_access", "pilot", False),
        ("llr-target", "lsfd", "receiver.llr_mean", "users", False),
        ("all", "lsfd", "channel.carrier_hz", 3e9, False),
    ],
)
def test_a_key_that_no_scheme_reads_is_named(selectors, receivers, key, value, is_read):
    assert (key not in messages(selectors, receivers, {key: value})) == is_read


def test_other_readers_of_a_key():
    assert not messages("all", "centralized-ic", {}, name="umi")
    assert not messages("all", "centralized-ic", {}, name="paper-literal")
    assert not messages("all", "centralized-ic", {"receiver.moment_draws": 99, "power.control": "max-min"})
    downlink = [{"frame.direction": "downlink", "receiver.combiner": name} for name in ("mr", "l-mmse")]
    assert not messages("all", "mr", downlink[0])
    given = {"network.gains_db": np.full((3, 2), -90.0), "channel.shadowing_db": 8}
    assert "channel.shadowing_db" in messages("all", "lsfd", given)


def declaring(registry):
    return [name for name, entry in registry.entries.items() if entry.traits.reads is not None]


@pytest.mark.filterwarnings("ignore:Changing receiver")
@pytest.mark.parametrize(
    ("selector", "receiver"),
    [(name, "genie-ic") for name in declaring(SELECTORS)] + [("dcc", name) for name in declaring(RECEIVERS)],
)
def test_an_undeclared_key_changes_nothing(selector, receiver):
    declared = SELECTORS.entries[selector].traits.reads, RECEIVERS.entries[receiver].traits.reads
    base = tiny(receiver__outer_iterations=2, receiver__inner_iterations=2, frame__num_data_symbols=16)
    unread = {f"receiver.{key}": value for key, value in OTHER_VALUES.items() if key not in sum(declared, ())}
    llrs = []
    for scenario in (base, base.replace(unread)):
        config.seed = 1
        llrs.append(CellFreeLink(scenario, selector, receiver, "fast").details(1, 0.0).llr.numpy())
    np.testing.assert_array_equal(*llrs)
