"""Runs trials: each drop with its frames, at each SNR and with each pair of schemes."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import tensorflow as tf

from ...models.records import Drop, Outcome, State
from ...models.step_use import StepUse
from ...models.transmission import both_sides
from ...numerics.kernels.runtime import one_thread_per_kernel
from ..storage.records import Record
from .job import Job, Point, Task
from .limits import SNRS_AT_ONCE, usable_cores
from .stages import Graphs, TracedPipeline
from .sums import DropSums


class Runner:
    """A frame is a batch of one on one thread, so only the seed and the number of its trial affect it."""

    def __init__(self, job: Job) -> None:
        self._job, self._at_once = job, threading.Semaphore(usable_cores())
        self._selectors, self._receivers = job.selectors, job.receivers
        if job.link:
            own = job.link.model.pipeline
            transmission, layers, step_use = own.transmission, own.layers, own.step_use
            self._selectors = {own.selector.text: own.selector}
            self._receivers = {own.receiver.text: own.receiver}
        else:
            with tf.device(job.device):
                transmission, layers = both_sides(job.scenario, job.decoder, "single")
            step_use = StepUse({})
        assert transmission
        self._warm_up = job.scenario.frame.uncounted_frames
        self._rdtype = transmission.channel.rdtype
        schemes = next(iter(self._selectors.values())), next(iter(self._receivers.values()))
        graphs = Graphs(job.scenario, job.decoder, has_own_layers=job.link is not None)
        self._pipeline = TracedPipeline(transmission, layers, *schemes, step_use, graphs=graphs, where="")

    def run(self, task: Task) -> list[Record]:
        with self._at_once, one_thread_per_kernel(), tf.device(self._job.device):
            return [record for trial, points in task for record in self._records(trial, points)]

    def probe(
        self, seed: int, trial: int, points: list[Point]
    ) -> dict[Point, dict[str, np.ndarray | list[np.ndarray]]]:
        """What the first frame of a drop gives: its links, SEs, and LLRs and bit errors by iteration.

        "weights" holds the variables that the frame has read.
        """
        with self._at_once, one_thread_per_kernel(), tf.device(self._job.device):
            return {
                point: {
                    "serving": np.asarray(outcome.reception.serving)[-1, 0],
                    "llr": np.asarray(outcome.reception.llr)[:, 0],
                    "se": np.asarray(outcome.reception.se)[0],
                    "se_frame": np.asarray(outcome.reception.se_frame)[0],
                    "bit_errors": np.asarray(outcome.counts["wrong_bits"])[:, 0].sum(1),
                    "weights": pipeline.weights(),
                }
                for _, _, point, outcome, pipeline in self._frames(seed, trial, points, 1)
            }

    def _records(self, trial: int, points: list[Point]) -> list[Record]:
        """In the order of the `points`, which the tables and the plots keep."""
        job, num_frames = self._job, self._warm_up + self._job.frames
        sums: dict[Point, DropSums] = defaultdict(lambda: DropSums(job.scenario.frame))
        records: dict[Point, Record] = {}
        for drop, number, point, outcome, _ in self._frames(job.seed, trial, points, num_frames):
            if number >= self._warm_up:
                sums[point].add(outcome)
            if number == num_frames - 1:
                key = {"seed": job.seed, "trial": trial} | point._asdict()
                records[point] = key | sums.pop(point).record(drop.deployment if trial == 0 else None)
        return [records[point] for point in points]

    def _frames(
        self, seed: int, trial: int, points: list[Point], num_frames: int
    ) -> Iterator[tuple[Drop, int, Point, Outcome, TracedPipeline]]:
        """Each frame of the drop at each point, in an order in which neighbours share the most steps."""
        base = replace(self._pipeline, where=f"in trial {trial}", latest={})
        drop = base.drop(1, tf.constant([seed, trial], tf.int64))
        snrs_db = list(dict.fromkeys(point.snr_db for point in points))
        for first in range(0, len(snrs_db), SNRS_AT_ONCE):
            snrs = {snr_db: self._as_tensor(snr_db) for snr_db in snrs_db[first : first + SNRS_AT_ONCE]}
            pipelines = {point: self._at(base, point) for point in self._in_order(points, list(snrs))}
            states: dict[Point, State] = {}
            for number in range(num_frames):
                realization = base.realization(drop, tf.constant(number, tf.int64)) if number else drop.first
                for point, pipeline in pipelines.items():
                    state = states.pop(point) if number else pipeline.start(drop, snrs[point.snr_db])
                    state, outcome = pipeline.frame(drop, state, realization)
                    there = f", with the selector '{point.selector}' {pipeline.where}"
                    pipeline.require_finite(outcome.reception, f"{there}. Nothing of that trial was stored")
                    if number + 1 < num_frames:
                        states[point] = state
                    yield drop, number, point, outcome, pipeline

    def _as_tensor(self, snr_db: float | None) -> tf.Tensor | None:
        return None if snr_db is None else tf.constant(snr_db, self._rdtype)

    def _in_order(self, points: list[Point], snrs_db: list[float | None]) -> list[Point]:
        def place(point: Point) -> tuple[int, str, bool, bool]:
            receiver = self._receivers[point.receiver]
            return snrs_db.index(point.snr_db), point.selector, receiver.quantizes, receiver.distributed

        return sorted((point for point in points if point.snr_db in snrs_db), key=place)

    def _at(self, base: TracedPipeline, point: Point) -> TracedPipeline:
        return replace(
            base,
            selector=self._selectors[point.selector],
            receiver=self._receivers[point.receiver],
            where=base.where + ("" if point.snr_db is None else f" at {point.snr_db:g} dB"),
        )
