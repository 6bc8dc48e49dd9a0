"""The pipeline as a study runs it: each step is a graph, and points share what they have in common."""

import re
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar, cast

import numpy as np
import tensorflow as tf

from ...errors import InputError
from ...models.pipeline import Pipeline
from ...models.records import Reception
from ...numerics.compiled import forget_gradients
from ...numerics.overrides import IN_STEP
from ...scenario import Scenario
from .quiet import POOL_THREADS

_Step = TypeVar("_Step", bound=Callable[..., object])
#: Of each side, the process keeps this many graphs of built-in steps for later combinations and studies.
_MOST_SHARED = {"drop": 8, "channel": 8, "coding": 12, "statistics": 8, "receiver": 24}
#: Settings that act only through the gains, covariances and powers of a drop
_OF_THE_DROP = (
    *("network.side_m", "network.ap_height_m", "network.wrap_around", "power.max_mw", "power.exponent"),
    *("channel.gain_at_1m_db", "channel.path_loss", "channel.shadowing_", "channel.bandwidth_hz"),
    *("channel.azimuth_spread_deg", "channel.elevation_spread_deg", "channel.noise_figure_db"),
    *("channel.rice_factor_db", "channel.correlated_antennas"),
)
#: Settings of the decoder and of the loop around it
_OF_DECODING = (
    *("receiver.outer_iterations", "receiver.inner_iterations", "receiver.keep_decoder_state"),
    *("receiver.early_stop", "receiver.feedback", "receiver.cn_"),
)
#: Settings that act only once the APs have their channel estimates
_OF_DETECTION = (
    *_OF_DECODING,
    *("receiver.combiner", "receiver.weights", "receiver.variance"),
    *("receiver.initial_access", "receiver.llr_mean", "power.ap_mw"),
)
#: For each side of the link, the beginnings of the keys that its steps do not read. Scenarios that differ
#: only in these share the graphs. A new setting is read by all sides until it is listed here.
_UNREAD = {
    "drop": (*_OF_DETECTION, "receiver.moment_draws", "power.pilot_mw", "power.control", "hardware."),
    "channel": (*_OF_THE_DROP, *_OF_DETECTION),
    "coding": ("network.", "channel.", "power.", "hardware."),
    "receiver": ("network.", "channel.", "power.exponent", "power.pilot_mw", "hardware."),
}
_SIDES = dict.fromkeys(("drop", "realization"), "drop")
_SIDES |= dict.fromkeys(("operating_point", "propagate", "send_again"), "channel")
_SIDES |= dict.fromkeys(("first_coding", "transmit", "acknowledge"), "coding")
_SIDES |= {"select": "receiver", "statistics": "statistics", "receive": "receiver"}


class _Graph:
    """A step, traced on a flat list of tensors, since TensorFlow is slow to match nested arguments."""

    def __init__(self, step: Callable[..., object], arguments: tuple[object, ...]) -> None:
        """`arguments` has a `tf.TensorSpec` in place of each tensor."""
        leaves = tf.nest.flatten(arguments)

        def flat_step(*tensors: tf.Tensor) -> list[tf.Tensor]:
            result = step(*_filled(arguments, leaves, tensors))
            result = result._replace(view=None) if isinstance(result, Reception) else result
            #: The result, with specs in place of tensors
            self.result = tf.nest.map_structure(_spec, result)
            return [leaf for leaf in tf.nest.flatten(result) if tf.is_tensor(leaf)]

        specs = [leaf for leaf in leaves if isinstance(leaf, tf.TensorSpec)]
        self._function = tf.function(flat_step, autograph=False).get_concrete_function(*specs)
        self._result_leaves = tf.nest.flatten(self.result)
        self.variables = self._function.variables
        forget_gradients(self._function.graph)
        self._first_call, self._has_run = threading.Lock(), False

    def __call__(self, tensors: list[tf.Tensor]) -> object:
        # TensorFlow prepares a graph at its first call, and would do so in every thread that came meanwhile.
        with nullcontext() if self._has_run else self._first_call:
            # An ordinary call would match each tensor to its spec again, which takes a tenth of a trial.
            results = self._function.inference_fn.call_flat(*tensors, *self._function.captured_inputs)
            self._has_run = True
        return _filled(self.result, self._result_leaves, results or ())


def _spec(value: object) -> object:
    return tf.TensorSpec(value.shape, value.dtype) if isinstance(value, tf.Tensor) else value


def _filled(
    structure: object, leaves: list[object], tensors: "list[tf.Tensor] | tuple[tf.Tensor, ...]"
) -> tuple:
    given = iter(tensors)
    return tf.nest.pack_sequence_as(
        structure, [next(given) if isinstance(leaf, tf.TensorSpec) else leaf for leaf in leaves]
    )


_shared: dict[str, OrderedDict[Hashable, _Graph]] = defaultdict(OrderedDict)
_tracing = threading.RLock()


class Graphs:
    """The traced steps of one job. Those without any of the user's code or data come from a common store."""

    def __init__(self, scenario: Scenario, decoder: str, has_own_layers: bool) -> None:
        self._own: dict[Hashable, _Graph] = {}
        self._settings = {} if has_own_layers else _settings_by_side(scenario, decoder)
        has_threads = tf.config.threading.get_inter_op_parallelism_threads() >= POOL_THREADS
        is_cheap = has_threads and not tf.config.list_logical_devices("GPU")
        self.executor = "SINGLE_THREADED_EXECUTOR" if is_cheap else ""

    def of(self, key: tuple[Hashable, ...], side: str | None, trace: "_Tracing") -> _Graph:
        """`side` is None for a step that runs a user's scheme."""
        if key not in self._own:
            with _tracing:
                if key not in self._own:
                    self._own[key] = self._found_or_traced(key, side, *trace())
        return self._own[key]

    def _found_or_traced(
        self, key: Hashable, side: str | None, step: Callable[..., object], specs: tuple[object, ...]
    ) -> _Graph:
        if side is None or side not in self._settings:
            return _Graph(step, specs)
        kept, key = _shared[side], (key, self._settings[side], repr(specs))
        graph = kept.pop(key, None) or _Graph(step, specs)
        kept[key] = graph
        if len(kept) > _MOST_SHARED[side]:
            kept.popitem(last=False)
        return graph


#: Gives a step and the specs of its arguments
_Tracing = Callable[[], tuple[Callable[..., object], tuple[object, ...]]]


def _settings_by_side(scenario: Scenario, decoder: str) -> dict[str, str]:
    """What each side's graphs depend on. A side whose graphs hold the user's data has no entry."""
    changed, unread = scenario.changed(), dict(_UNREAD)
    if scenario.power.control == "fractional":
        unread["receiver"] += ("power.max_mw",)
    if scenario.hardware.calibration_deg and not scenario.frame.on_grid:
        # The users' long-term statistics are taken through the downlink's channel.
        unread["receiver"] = tuple(key for key in unread["receiver"] if key != "hardware.")
    unread["statistics"] = unread["receiver"] + _OF_DECODING
    if not scenario.frame.is_scheduled:
        # Only a scheduler knows the decoder.
        unread["coding"] += _OF_DETECTION
    has_arrays = any(isinstance(value, np.ndarray) for value in changed.values())
    if has_arrays or scenario.network.channels or scenario.channel.own_model:
        del unread["drop"], unread["channel"]
    return {
        side: repr([decoder, *(item for item in changed.items() if not item[0].startswith(keys))])
        for side, keys in unread.items()
    }


class _Call(NamedTuple):
    graph: _Graph
    arguments: tuple[object, ...]
    result: object


def _traced(step: _Step) -> _Step:
    return cast(_Step, lambda pipeline, *arguments: pipeline.run(step, arguments))


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedPipeline(Pipeline):
    """One point of one trial. The wiring is that of `Pipeline`, and only the running of its steps differs."""

    graphs: Graphs
    where: str  #: the trial and the SNR, for messages
    #: Each step's latest call by any point of this trial. The same call is not made twice in a row, so the
    #: SNRs share the bits, the selectors the received frame, and the receivers the links and statistics.
    latest: dict[str, _Call] = field(default_factory=dict)

    drop = _traced(Pipeline.drop)
    operating_point = _traced(Pipeline.operating_point)
    first_coding = _traced(Pipeline.first_coding)
    realization = _traced(Pipeline.realization)
    transmit = _traced(Pipeline.transmit)
    propagate = _traced(Pipeline.propagate)
    select = _traced(Pipeline.select)
    statistics = _traced(Pipeline.statistics)
    send_again = _traced(Pipeline.send_again)
    receive = _traced(Pipeline.receive)
    acknowledge = _traced(Pipeline.acknowledge)

    def run(self, step: Callable[..., object], arguments: tuple[object, ...]) -> object:
        name, leaves = step.__name__, tf.nest.flatten(arguments)
        schemes, is_built_in = self._schemes_in(name)
        key = name, schemes, tuple(leaf is None for leaf in leaves)

        def trace() -> tuple[Callable[..., object], tuple[object, ...]]:
            return lambda *given: step(self, *given), tuple(map(self._specs, arguments))

        with _blaming(*self._culprit(name)), tf.experimental.function_executor_type(self.graphs.executor):
            graph = self.graphs.of(key, _SIDES[name] if is_built_in else None, trace)
            call = self.latest.get(name)
            if not (call and call.graph is graph and _are_same(leaves, tf.nest.flatten(call.arguments))):
                result = graph([leaf for leaf in leaves if isinstance(leaf, tf.Tensor)])
                call = self.latest[name] = _Call(graph, arguments, result)
        return call.result

    def weights(self) -> list[np.ndarray]:
        """The values of the variables that the latest frame's steps have read."""
        graphs = (self.latest[step].graph for step in _SIDES if step in self.latest)
        return [variable.numpy() for graph in graphs for variable in graph.variables]

    def _specs(self, argument: object) -> object:
        """The number of links changes from drop to drop, and the graph that made a record says so."""
        made_by = [call.graph for call in self.latest.values() if call.result is argument]
        return made_by[0].result if made_by else tf.nest.map_structure(_spec, argument)

    def _schemes_in(self, step: str) -> tuple[Hashable, bool]:
        """What of the selector and the receiver a step depends on, and whether that is built in."""
        selector, receiver = self.selector, self.receiver
        if step == "select":
            return (selector.text, receiver.quantizes), selector.built_in
        if step == "statistics":
            kind = receiver.text if receiver.downlink else receiver.distributed or receiver.central_combiner
            return (selector.serves_everyone, kind), True
        if step == "receive":
            return (selector.serves_everyone, receiver.text), receiver.built_in
        # Receivers differ in their number of outer iterations.
        return step == "acknowledge" and receiver.text, True

    def _culprit(self, step: str) -> tuple[str, str]:
        selector = f"selector '{self.selector.text}'"
        if step == "select":
            return f"The {selector}", self.where
        if step in ("statistics", "receive", "acknowledge"):
            return f"The receiver '{self.receiver.text}'", f"with the {selector} {self.where}"
        return "The channel", self.where


def _are_same(first: list[object], second: list[object]) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))


@contextmanager
def _blaming(culprit: str, where: str) -> Iterator[None]:
    """Turn whatever a step raises into one message."""
    try:
        yield
    except (MemoryError, tf.errors.ResourceExhaustedError):
        raise InputError(f"{culprit} ran out of memory {where}. Use a smaller network.") from None
    except Exception as error:
        # TensorFlow puts the stack of the failed operation in front of the cause.
        lines = [
            line for line in str(error).splitlines() if line.strip() and not line.strip().startswith("[[")
        ]
        found = re.search(r"assertion failed: \[(.*)\]|^\w+Error: (.*)", "\n".join(lines), re.MULTILINE)
        last = isinstance(error, tf.errors.OpError)
        cause = (found[1] or found[2]) if found else lines[-1 if last else 0] if lines else ""
        if cause.startswith("Exception encountered when calling") and len(lines) > 1:
            # Keras gives the cause in bold on the next line.
            cause = re.sub(r"\x1b\[\d+m", "", lines[1])
        kind = "" if last or isinstance(error, InputError) else f"{type(error).__name__}: "
        inside = "" if isinstance(error, InputError) else _in_users_step(error)
        raise InputError(f"{culprit} failed {where}{inside}: {kind}{cause.strip()}") from error


def _in_users_step(error: BaseException | None) -> str:
    """Keras replaces an exception with its own, so the innermost note may be on an earlier one."""
    if error is None:
        return ""
    steps = [
        note.removeprefix(IN_STEP) for note in getattr(error, "__notes__", ()) if note.startswith(IN_STEP)
    ]
    return _in_users_step(error.__context__) or (f", in {steps[0]}" if steps else "")
