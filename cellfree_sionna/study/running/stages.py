"""The stages of a link as a study runs them: on a batch of one, with each stage traced once."""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import tensorflow as tf

from ...models import chain
from ...models.control import with_controlled_power
from ...models.measures import bit_counts, spectral_efficiencies
from ...models.own_layers import check_layers_are_used
from ...models.transmission import Draw, Transmission, Truth
from ...numerics.compiled import using_kernels
from ...numerics.links import count
from ...numerics.overrides import overrides
from ...numerics.per_drop import sharing_per_drop
from ...numerics.seeds import Purpose, seed_for
from ...schemes.registry import Scheme
from ...schemes.view import View
from ...signals.observation import Observation, Slot
from ...signals.selection import Selection
from .job import Job
from .quiet import POOL_THREADS

#: What one receiver made of one frame, by the names of a record's columns
Measured = dict[str, tf.Tensor]
#: What a stage has computed for the drop, and takes back in the drop's later frames. See `once_per_drop`.
Shared = list[Any]


class Frame(NamedTuple):
    observation: Observation | Slot
    truth: Truth
    bits: tf.Tensor
    seed: tf.Tensor


class Stages:
    def __init__(self, job: Job) -> None:
        self.selectors, self.receivers = job.selectors, job.receivers
        if job.link:
            own = job.link.model.stages
            self._transmission = own.transmission
            self.selectors, self.receivers = (
                {own.selector.text: own.selector},
                {own.receiver.text: own.receiver},
            )
        else:
            self._transmission = Transmission(job.scenario, job.decoder, "single")
        self._layers, self._uses_kernels = self._transmission.processing, job.decoder == "fast"
        # A slot is its own source of statistics, and a user's version of these steps may follow the frame.
        follows_frame = overrides(self._transmission.channel, "call") or overrides(
            self._layers.lsfd, "moments"
        )
        self._shares = job.frames > 1 and not (job.scenario.frame.on_grid or follows_frame)
        self._used_by_selector: dict[str, set[str]] = {}
        self._traced: dict[Hashable, tf.types.experimental.ConcreteFunction] = {}
        self._tracing = threading.Lock()
        has_threads = tf.config.threading.get_inter_op_parallelism_threads() >= POOL_THREADS
        is_cheap = has_threads and not tf.config.list_logical_devices("GPU")
        self._executor = "SINGLE_THREADED_EXECUTOR" if is_cheap else ""

    def draw(self, drop_seed: tf.Tensor) -> Draw:
        """A drop, with the bits of its first frame."""
        return self._run("draw", lambda seed: self._transmission.draw(1, seed), drop_seed)

    def draw_again(self, first: Draw, drop_seed: tf.Tensor, number: int) -> tuple[Draw, tf.Tensor]:
        """A later frame of the drop, and its seed."""

        def stage(first: Draw, drop_seed: tf.Tensor, number: tf.Tensor) -> tuple[Draw, tf.Tensor]:
            seed = tf.random.fold_in(seed_for(drop_seed, Purpose.LATER_FRAMES), number, alg="philox")
            return self._transmission.draw_again(1, first.deployment, drop_seed, seed), seed

        return self._run("draw again", stage, first, drop_seed, tf.constant(number, tf.int64))

    def observe(
        self, draw: Draw, snr_db: float | None, seed: tf.Tensor, shared: Shared
    ) -> tuple[Frame, Shared]:
        def stage(draw: Draw, snr_db: tf.Tensor | None, seed: tf.Tensor) -> Frame:
            return Frame(*self._transmission.observe(draw, snr_db, seed), draw.bits, seed)

        snr = None if snr_db is None else tf.constant(snr_db, self._transmission.channel.rdtype)
        return self._run_sharing(("observe", snr is None), stage, (draw, snr, seed), shared, self._shares)

    def select(self, selector: Scheme, quantized: bool, frame: Frame, drop_seed: tf.Tensor) -> Selection:
        """With the drop's seed, so that a random choice lasts as long as the drop."""

        def stage(frame: Frame, seed: tf.Tensor) -> Selection:
            view = View(self._layers, frame.observation, seed)
            self._used_by_selector[selector.text] = view.used_layers
            return chain.select(view, selector, frame.truth, quantized)

        return self._run(("select", selector.text, quantized), stage, frame, drop_seed)

    def receive(
        self,
        selector: Scheme,
        receivers: Sequence[Scheme],
        frame: Frame,
        selection: Selection,
        shared: Shared,
    ) -> tuple[dict[str, Measured], Shared]:
        """The `receivers` share the APs' filters. `shared` must come from the same serving sets."""

        def stage(frame: Frame, selection: Selection) -> dict[str, Measured]:
            view = View(self._layers, frame.observation, frame.seed).served(
                selection, selector.serves_everyone
            )
            view = with_controlled_power(view, receivers[0], self._transmission.channel, frame.truth)
            measured = {r.text: self._measure(view, r, frame, selection) for r in receivers}
            by_selector = self._used_by_selector[selector.text]
            check_layers_are_used(self._layers, selector, receivers[0], by_selector, view.used_layers)
            return measured

        key = "receive", selector.serves_everyone, selection.traffic is None, *(r.text for r in receivers)
        shares = self._shares and receivers[0].built_in
        return self._run_sharing(key, stage, (frame, selection), shared, shares)

    def _measure(self, view: View, receiver: Scheme, frame: Frame, selection: Selection) -> Measured:
        reception = chain.receive(view, self._layers.loop, receiver, frame.truth)
        # A user whom no AP hears is in outage. It would only add a constant to every scheme's BER.
        heard = view.per_transmitter(tf.reduce_any(view.gain > 0, 1))
        # [iterations, 1, num_users]
        wrong = count((reception.bits_hat != frame.bits) & heard[..., None], 3)
        # [iterations, 1, num_aps]
        load = count(reception.serving & heard[:, None], 3)
        se, se_frame = spectral_efficiencies(view, receiver, reception)
        return {
            "is_finite": reception.is_finite,
            "heard": heard[0],
            "bit_errors": count(wrong, (1, 2)),
            "block_errors": count(wrong > 0, (1, 2)),
            "user_block_errors": tf.reshape(wrong[:, 0] > 0, [-1]),
            "links": count(load, (1, 2)),
            "max_users_per_ap": tf.reduce_max(load, (1, 2)),
            "fronthaul": reception.fronthaul[:, 0] + selection.fronthaul,
            "decodings": reception.decodings[:, 0] + selection.decodings,
            "se": se[0],
            "se_frame": se_frame[0],
            "serving": reception.serving[-1, 0] & heard,
        } | {name: sent[:, 0] for name, sent in bit_counts(selection, reception).items()}

    def _run(self, key: Hashable, stage: Callable[..., Any], *arguments: object) -> Any:
        with self._executing():
            return self._trace(key, stage, arguments)(*arguments)

    def _run_sharing(
        self,
        key: Hashable,
        stage: Callable[..., Any],
        arguments: tuple[object, ...],
        shared: Shared,
        shares: bool,
    ) -> tuple[Any, Shared]:
        """The stage has one graph that computes what is `shared`, and another that takes it."""
        if not shares:
            return self._run(key, stage, *arguments), []

        def sharing(shared: Shared, *arguments: object) -> tuple[Any, Shared]:
            with sharing_per_drop(shared) as results:
                return stage(*arguments), results

        if not shared:
            return self._run(key, sharing, [], *arguments)
        with self._executing():
            # The number of links changes from drop to drop, and the first graph's results say so.
            shapes = tf.nest.map_structure(_spec, self._traced[key].structured_outputs[1])
            return self._trace((key, "later"), sharing, (shapes, *arguments))(shared, *arguments)

    def _executing(self) -> AbstractContextManager[None]:
        return tf.experimental.function_executor_type(self._executor)

    def _trace(self, key: Hashable, stage: Callable[..., Any], arguments: tuple[object, ...]) -> Any:
        if key not in self._traced:
            with self._tracing, using_kernels(self._uses_kernels):
                if key not in self._traced:
                    self._traced[key] = tf.function(stage, autograph=False).get_concrete_function(*arguments)
        return self._traced[key]


def _spec(value: object) -> object:
    return tf.TensorSpec(value.shape, value.dtype) if isinstance(value, tf.Tensor) else value
