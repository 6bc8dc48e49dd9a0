"""The graphs that the combinations of a sweep share, and their end."""

import gc
import weakref

import numpy as np
import pytest
import tensorflow as tf

from cellfree_sionna import SoftMMSEDemapper
from cellfree_sionna.numerics.compiled import forget_gradients
from cellfree_sionna.study.running import stages
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.runner import Runner
from tests.support import tiny

OF_THE_DROP = {
    "network__side_m": 90,
    "network__ap_height_m": 4,
    "network__wrap_around": False,
    "power__max_mw": 3,
    "power__exponent": 0.1,
    "channel__gain_at_1m_db": -40,
    "channel__path_loss_exponent": 3,
    "channel__shadowing_db": 9,
    "channel__shadowing_distance_m": 20,
    "channel__azimuth_spread_deg": 3,
    "channel__elevation_spread_deg": 3,
    "channel__bandwidth_hz": 1e6,
    "channel__noise_figure_db": 12,
}


OF_DECODING = {
    "receiver__inner_iterations": 2,
    "receiver__cn_update": "minsum",
    "receiver__keep_decoder_state": True,
    "receiver__outer_iterations": 2,
}


def record(**changes):
    job = Job.checked(
        tiny(**{"receiver__outer_iterations": 1} | changes), "llr-target", None, None, 0, "fast", 2
    )
    return Runner(job).run([(1, job.points)])[0]


def number_kept():
    return {side: len(kept) for side, kept in stages._shared.items()}


@pytest.mark.parametrize(
    ("changes", "traced_again"), [(OF_THE_DROP, {"drop"}), (OF_DECODING, {"receiver", "coding"})]
)
def test_a_scenario_gives_on_another_ones_graphs_what_it_gives_on_its_own(changes, traced_again):
    stages._shared.clear()
    other, before = record(), number_kept()
    shared = record(**changes)
    assert {side for side, number in number_kept().items() if number > before[side]} == traced_again
    stages._shared.clear()
    np.testing.assert_equal(shared, record(**changes))
    assert not np.array_equal(shared["se"], other["se"]) or len(shared["links"]) != len(other["links"])


def test_a_graph_with_custom_gradients_can_be_freed():
    demapper = SoftMMSEDemapper(2)
    function = tf.function(lambda z: demapper(z, 1.0, 1.0)).get_concrete_function(
        tf.TensorSpec([2], tf.complex64)
    )
    forget_gradients(function.graph)
    graph = weakref.ref(function.graph)
    del function
    gc.collect()
    assert graph() is None, f"TensorFlow {tf.__version__} keeps the graph. Mend forget_gradients."
