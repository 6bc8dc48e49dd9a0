"""Sionna's own detectors as receivers.

They see all APs that serve somebody as one array. It is whitened once per channel, with the estimation
error counted as noise, and reduced to one row per user, which loses nothing and makes them faster.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Annotated

import numpy as np
import tensorflow as tf
from sionna.phy import Block, mimo

from ...numerics.control_flow import largest_divisor
from ...numerics.linalg import dimensions
from ...numerics.small_matrices import channels_first
from ...numerics.symbolic import without_autograph
from ...processing.options import Basis, Bits, StepCount, within
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import ESTIMATES, ITERATING, Setup, built_in
from ..view import View
from .steps import samples_at_cpu, sent_raw

#: Symbols are detected together up to about this many values in a detector's largest tensor.
_VALUES_AT_ONCE = 2**22


@built_in(reads=ESTIMATES, iterative=False)
def sionna_lmmse(view: View, *, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    return _on_all_aps(
        view, _sionna_block(view, mimo.LinearDetector, "lmmse", "bit", "app", "qam"), view.num_users**2
    )


@built_in(reads=ESTIMATES + ITERATING)
def sionna_mmse_pic(view: View, *, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    detector = _sionna_block(view, mimo.MMSEPICDetector, "bit", "app", 1, "qam")
    return _on_all_aps(view, detector, 4 * view.num_users**2, priors=True)


@built_in(reads=ESTIMATES, iterative=False)
def sionna_ep(
    view: View, *, steps: StepCount = 10, bits: Bits | None = None, basis: Basis | None = None
) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    # In single precision, its matrices cannot be inverted where strong users share a direction.
    detector = _sionna_block(view, mimo.EPDetector, "bit", l=steps, precision="double")
    return _on_all_aps(view, _per_symbol(detector), 4 * view.num_users**2)


class _Unbounded(int):
    """Keeps NumPy on Python integers. Sionna's `np.minimum(k, points**users)` overflows for many users."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: int) -> "_Unbounded":
        return _Unbounded(ufunc(*(np.array(int(number), object) for number in inputs)))


def _too_few_antennas(setup: Setup, **_: object) -> str | None:
    if (antennas := setup.num_aps * setup.num_ap_antennas) < setup.num_users:
        return f"it needs an antenna per user, and there are {antennas} for {setup.num_users} users"
    return None


@built_in(reads=ESTIMATES, obstacle=_too_few_antennas, iterative=False)
def sionna_kbest(
    view: View,
    *,
    k: Annotated[int, within(1, 4096)] = 64,
    bits: Bits | None = None,
    basis: Basis | None = None,
) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    num_users, points = view.num_users, 2**view.bits_per_symbol
    detector = _sionna_block(
        view, mimo.KBestDetector, "bit", num_users, _Unbounded(min(k, points**num_users)), "qam"
    )
    return _on_all_aps(view, _per_symbol(detector), num_users * (num_users + k * points))


def _too_many_vectors(setup: Setup, **_: object) -> str | None:
    most_bits, bits = 16, setup.bits_per_symbol * setup.num_users
    if bits > most_bits:
        return (
            f"it would search 2^{bits} symbol vectors for {setup.num_users} users. The limit is "
            f"{2**most_bits}, or {most_bits // setup.bits_per_symbol} users at this modulation"
        )
    return None


@built_in(reads=ESTIMATES, obstacle=_too_many_vectors, iterative=False)
def sionna_ml(view: View, *, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    detector = _sionna_block(view, mimo.MaximumLikelihoodDetector, "bit", "app", view.num_users, "qam")
    return _on_all_aps(view, detector, view.num_users * 2 ** (view.bits_per_symbol * view.num_users))


@lru_cache(maxsize=16)
def _cached_block(kind: Callable[..., Block], *arguments: Hashable, **options: Hashable) -> Block:
    with tf.init_scope():
        return kind(*arguments, **options)


def _sionna_block(view: View, kind: Callable[..., Block], *arguments: Hashable, **options: Hashable) -> Block:
    """Sionna's block `kind` for the frame's constellation."""
    shared = {"num_bits_per_symbol": view.bits_per_symbol, "precision": view.precision}
    return _cached_block(kind, *arguments, **shared | options)


def _per_symbol(detector: Block) -> Callable[..., tf.Tensor]:
    """For detectors that cannot share one matrix between symbols."""
    return lambda y, *matrices: detector(
        y, *(tf.broadcast_to(m, [y.shape[0], *m.shape[1:]]) for m in matrices)
    )


def _on_all_aps(
    view: View, detector: Callable[..., tf.Tensor], values_per_symbol: int, priors: bool = False
) -> Detector:
    y, h = view.central.reduced
    (batch, rows, num_symbols), (_, _, num_users, num_channels) = dimensions(y), h.shape
    bits, real = view.bits_per_symbol, y.dtype.real_dtype
    # Sionna divides by each user's gain. So one who is silent or unheard gets a gain far below the noise.
    heard = tf.reduce_any(h != 0, 1)
    h = tf.where(heard[:, None], h, tf.constant(1e-4, h.dtype))
    chunk = largest_divisor(num_symbols, _VALUES_AT_ONCE // values_per_symbol)
    # [batch · chunks, chunk, rows]
    y = tf.reshape(tf.linalg.matrix_transpose(y), [-1, chunk, rows])
    # [batch, 1, rows, num_users] with one channel, and else [batch · chunks, chunk, rows, num_users]
    h = tf.reshape(channels_first(h), [-1, min(chunk, num_channels), rows, num_users])
    h_of_chunk = tf.range(dimensions(y)[0]) // (num_symbols // chunk if num_channels == 1 else 1)
    noise = tf.eye(rows, batch_shape=[1], dtype=y.dtype)

    @without_autograph
    def detect_chunk(parts: tuple[tf.Tensor, ...]) -> tf.Tensor:
        y, index, *prior = parts
        return tf.cast(detector(y, h[index], noise, *prior), real)

    def detect(feedback: Feedback | None) -> Detection:
        prior = []
        if priors:
            llr = tf.zeros([batch, num_users, num_symbols * bits], real) if feedback is None else feedback.llr
            llr = tf.transpose(tf.reshape(llr, [batch, num_users, num_symbols, bits]), [0, 2, 1, 3])
            prior = [tf.reshape(llr, [-1, chunk, num_users, bits])]
        llr = tf.map_fn(
            detect_chunk, (y, h_of_chunk, *prior), fn_output_signature=real, parallel_iterations=1
        )
        llr = tf.transpose(tf.reshape(llr, [batch, num_symbols, num_users, bits]), [0, 2, 1, 3])
        llr = tf.where(heard[..., None], llr, tf.zeros_like(llr))
        llr = tf.reshape(llr, [batch, num_users, num_symbols * bits])
        return Detection(llr, sent_raw(view) if feedback is None else None)

    return detect
