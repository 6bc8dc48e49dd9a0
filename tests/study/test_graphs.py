"""The graphs that the combinations of a sweep share, and their end."""

import gc
import weakref

import numpy as np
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


def record(**changes):
    job = Job.checked(tiny(receiver__outer_iterations=1, **changes), "llr-target", None, None, 0, "fast", 2)
    return Runner(job).run([(1, job.points)])[0]


def test_a_scenario_gives_on_another_ones_graphs_what_it_gives_on_its_own(monkeypatch):
    monkeypatch.setattr(stages, "_shared", type(stages._shared)())
    other, traced = record(), len(stages._shared)
    shared = record(**OF_THE_DROP)
    # Only the drop and its later realizations were traced again.
    assert len(stages._shared) == traced + 2
    stages._shared.clear()
    np.testing.assert_equal(shared, record(**OF_THE_DROP))
    assert not np.allclose(shared["se"], other["se"])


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
