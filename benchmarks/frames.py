"""The steps of one trial, each as a graph on one core, run as a study runs them."""

from collections.abc import Callable
from dataclasses import replace

import tensorflow as tf

from cellfree_sionna import CellFreeLink
from cellfree_sionna.numerics.kernels.runtime import one_thread_per_kernel
from cellfree_sionna.schemes.registry import RECEIVERS


def on_one_core(function: Callable[..., object], *arguments: object) -> Callable[[], object]:
    graph = tf.function(function, autograph=False)

    def work() -> object:
        with one_thread_per_kernel(), tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
            return graph(*arguments)

    return work


class FirstFrame:
    """The first frame of a drop, with each step of the pipeline ready to be run again."""

    def __init__(self, scenario: str, selector: str, snr_db: float) -> None:
        self._pipeline = pipeline = CellFreeLink(scenario, selector, decoder="fast").pipeline
        seed = tf.constant([0, 0], tf.int64)
        drop = pipeline.drop(1, seed)
        state = pipeline.start(drop, snr_db)
        _, x = pipeline.transmit(state.coding, seed)
        self._frame = pipeline.propagate(drop, state.point, drop.first, x)
        self._selection = pipeline.select(self._frame, None)
        self._statistics = pipeline.statistics(self._frame, self._selection)
        self.steps = {
            "The drop": on_one_core(pipeline.drop, 1, seed),
            "The channel estimator": on_one_core(pipeline.operating_point, drop, tf.constant(snr_db), None),
            "Bits, encoding and mapping": on_one_core(pipeline.transmit, state.coding, seed),
            "Fading, pilots and estimates": on_one_core(pipeline.propagate, drop, state.point, drop.first, x),
            "Selection": on_one_core(pipeline.select, self._frame, None),
            "LSFD statistics and weights": on_one_core(pipeline.statistics, self._frame, self._selection),
            "Combining, and three outer iterations": self.receive("soft-ic"),
        }

    def receive(self, receiver: str) -> Callable[[], object]:
        pipeline = replace(self._pipeline, receiver=RECEIVERS.parse(receiver), until="bits")
        given = self._frame, self._selection, self._statistics, None
        return on_one_core(lambda *arguments: pipeline.receive(*arguments).bits_hat, *given)
