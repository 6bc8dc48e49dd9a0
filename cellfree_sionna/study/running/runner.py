"""Runs trials: each drop with its frames, at each SNR and with each pair of schemes."""

import re
import threading
import traceback
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import tensorflow as tf

from ...errors import InputError
from ...layers.base import Layer
from ...models.chain import not_finite
from ...models.transmission import Draw
from ...numerics.kernels.runtime import one_thread_per_kernel
from ...schemes.registry import Scheme
from ...signals.selection import Selection
from ..storage.records import Record
from .job import Job, Point, Task
from .limits import SNRS_AT_ONCE, usable_cores
from .stages import Frame, Measured, Shared, Stages


@dataclass
class _Kept:
    """What a stage has computed for the drop, and the selection for which that holds."""

    shared: Shared = field(default_factory=list)
    selection: Selection | None = None

    def for_selection(self, selection: Selection) -> Shared:
        if self.selection is None or not self.shared:
            return []
        has_same_links = _are_equal(self.selection.serving, selection.serving)
        has_same_weights = _are_equal(self.selection.link_weights, selection.link_weights)
        return self.shared if has_same_links and has_same_weights else []


def _are_equal(first: tf.Tensor | None, second: tf.Tensor | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)


class Runner:
    """A frame is a batch of one on one thread, so only the seed and the number of its trial affect it.

    The drop and the bits are shared between SNRs, the received frame between selectors, and the APs' filters
    between distributed receivers. The frames of a drop share its estimator and its LSFD statistics.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._stages = job, Stages(job)
        self._at_once = threading.Semaphore(usable_cores())

    def run(self, task: Task) -> list[Record]:
        with self._at_once, one_thread_per_kernel():
            return [record for trial, points in task for record in self._trial(trial, points)]

    def _trial(self, trial: int, points: list[Point]) -> Iterator[Record]:
        drop_seed = tf.constant([self._job.seed, trial], tf.int64)
        with _blaming("The channel", f"in trial {trial}"):
            first = self._stages.draw(drop_seed)
        by_snr: dict[float | None, list[Point]] = defaultdict(list)
        for point in points:
            by_snr[point.snr_db].append(point)
        snrs_db = list(by_snr)
        for start in range(0, len(snrs_db), SNRS_AT_ONCE):
            some = {snr_db: by_snr[snr_db] for snr_db in snrs_db[start : start + SNRS_AT_ONCE]}
            for point, sums in self._all_frames(trial, first, drop_seed, some).items():
                key = {"seed": self._job.seed, "trial": trial} | point._asdict()
                yield key | sums.record(first if trial == 0 else None)

    def _all_frames(
        self, trial: int, first: Draw, drop_seed: tf.Tensor, by_snr: dict[float | None, list[Point]]
    ) -> dict[Point, "_Sums"]:
        sums: dict[Point, _Sums] = defaultdict(_Sums)
        kept: dict[Hashable, _Kept] = defaultdict(_Kept)
        draw, seed = first, drop_seed
        for number in range(self._job.frames):
            if number:
                with _blaming("The channel", f"in trial {trial}"):
                    draw, seed = self._stages.draw_again(first, drop_seed, number)
            for snr_db, points in by_snr.items():
                where = f"in trial {trial}" + ("" if snr_db is None else f" at {snr_db:g} dB")
                with _blaming("The channel", where):
                    frame, kept[snr_db].shared = self._stages.observe(draw, snr_db, seed, kept[snr_db].shared)
                for point, measured in self._received(frame, drop_seed, points, kept, where):
                    sums[point].add(measured)
        return sums

    def _received(
        self, frame: Frame, drop_seed: tf.Tensor, points: list[Point], kept: dict[Hashable, _Kept], where: str
    ) -> Iterator[tuple[Point, Measured]]:
        """The `points` have one SNR."""
        stages, snr_db = self._stages, points[0].snr_db
        # A selector's scores are quantised only for the receivers that quantise.
        wanted: dict[tuple[str, bool], list[Scheme]] = defaultdict(list)
        for point in points:
            receiver = stages.receivers[point.receiver]
            wanted[point.selector, receiver.quantizes].append(receiver)
        for (name, quantized), receivers in wanted.items():
            selector, there = stages.selectors[name], f"with the selector '{name}' {where}"
            with _blaming(f"The selector '{name}'", where):
                selection = stages.select(selector, quantized, frame, drop_seed)
            for group in _sharing_filters(receivers):
                names = ", ".join(receiver.text for receiver in group)
                shared = kept[key := (snr_db, name, names)].for_selection(selection)
                with _blaming(f"The receiver '{names}'", there):
                    measured, shared = stages.receive(selector, group, frame, selection, shared)
                kept[key] = _Kept(shared, selection)
                for receiver in group:
                    if not measured[receiver.text].pop("is_finite"):
                        raise InputError(
                            f"{not_finite(receiver)}, {there}. Nothing of that trial was stored."
                        )
                    yield Point(name, receiver.text, snr_db), measured[receiver.text]


def _sharing_filters(receivers: list[Scheme]) -> Iterator[list[Scheme]]:
    """The distributed receivers together, and each other one alone."""
    if distributed := [receiver for receiver in receivers if receiver.distributed]:
        yield distributed
    yield from ([receiver] for receiver in receivers if not receiver.distributed)


class _Sums:
    """What one point's frames of one drop add up to."""

    def __init__(self) -> None:
        self._frames = 0
        self._totals: Record = {}
        self._first_serving: np.ndarray | None = None

    def add(self, measured: Measured) -> None:
        values = {name: value.numpy() for name, value in measured.items()}
        heard, serving = values.pop("heard"), values.pop("serving")
        for name in ("se", "se_frame"):
            # NaN stands for a value that the receiver does not state.
            values[name] = np.where(heard | np.isnan(values[name]), values[name], 0)
        for name, value in (values | {"user_blocks": heard}).items():
            combine = np.maximum if name == "max_users_per_ap" else np.add
            self._totals[name] = combine(self._totals.get(name, 0), value, dtype=float)
        if not self._frames:
            self._first_serving = serving
        self._frames += 1

    def record(self, mapped: Draw | None) -> Record:
        """The stored form. It has the links and the positions only of the drop that is `mapped`."""
        blocks = self._totals["user_blocks"]
        record = self._totals | {name: self._totals[name] / self._frames for name in ("se", "se_frame")}
        record |= {"users": int(np.count_nonzero(blocks)), "blocks": int(blocks.sum())}
        if mapped is not None and self._first_serving is not None:
            drop = mapped.deployment
            record["positions"] = np.concatenate([drop.ap_positions[0], drop.user_positions[0]]).ravel()
            record["serving"] = np.packbits(self._first_serving).tobytes()
        return record


@contextmanager
def _blaming(scheme: str, where: str) -> Iterator[None]:
    """Turn whatever a scheme raises into one message."""
    try:
        yield
    except (MemoryError, tf.errors.ResourceExhaustedError):
        raise InputError(f"{scheme} ran out of memory {where}. Use a smaller network.") from None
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
        inside = "" if isinstance(error, InputError) else _in_users_layer(error)
        raise InputError(f"{scheme} failed {where}{inside}: {kind}{cause.strip()}") from error


def _in_users_layer(error: Exception) -> str:
    """The innermost method of a user's layer that the error passed through, if there is one."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        is_ours = frame.f_globals.get("__name__", "").startswith(("cellfree_sionna.", "keras."))
        if isinstance(layer := frame.f_locals.get("self"), Layer) and not is_ours:
            return f", in {type(layer).__name__}.{frame.f_code.co_name}"
    return ""
