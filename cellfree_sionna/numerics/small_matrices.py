"""Linear algebra on matrices with a last axis of channels: [..., rows, columns, num_channels].

A coherence block has one channel for all its symbols, and a resource grid has one per symbol. An axis of
size 1 broadcasts. Symbols are [..., rows, num_symbols]. With `compiled`, a kernel takes the place of
TensorFlow where there are several channels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf

from . import linalg
from .compiled import as_stacks, in_place_of, run_kernel
from .kernels import matrices
from .kernels.simd import LANES


def with_channels(x: tf.Tensor, rank: int) -> tf.Tensor:
    """`x` at `rank`. The records that users see leave out an axis of one channel."""
    return x if x.shape.rank == rank else tf.expand_dims(x, -1)


def without_single_channel(x: tf.Tensor) -> tf.Tensor:
    return tf.squeeze(x, -1) if x.shape[-1] == 1 else x


def channels_first(x: tf.Tensor) -> tf.Tensor:
    """[..., rows, columns, num_channels] → [..., num_channels, rows, columns]"""
    *outer, rows, columns, channels = range(x.shape.rank)
    return tf.transpose(x, [*outer, channels, rows, columns])


def channels_last(x: tf.Tensor) -> tf.Tensor:
    *outer, channels, rows, columns = range(x.shape.rank)
    return tf.transpose(x, [*outer, rows, columns, channels])


def per_channel(function: Callable[..., tf.Tensor], *operands: tf.Tensor) -> tf.Tensor:
    """Apply a function of plain matrices to each channel."""
    if all(matrix.shape[-1] == 1 for matrix in operands):
        return tf.expand_dims(function(*(tf.squeeze(matrix, -1) for matrix in operands)), -1)
    return channels_last(function(*map(channels_first, operands)))


def _in_lanes(*operands: tf.Tensor) -> bool:
    """Whether a kernel can work on these, with their channels side by side."""
    return operands[0].dtype == tf.complex64 and any(m.shape[-1] > 1 for m in operands)


def _compiled(
    step: Callable[..., tf.Tensor],
    kernel: Callable[..., None],
    a: tf.Tensor,
    b: tf.Tensor,
    axes: tuple[int, int],
    *settings: object,
) -> tf.Tensor:
    """`step(a, b)` by a kernel. The result has as many rows and columns as the `axes` of a and b."""
    num_channels = max(a.shape[-1], b.shape[-1])

    def on_arrays(*operands: np.ndarray) -> np.ndarray:
        leading, (a, b) = as_stacks(3, *(np.broadcast_to(m, (*m.shape[:-1], num_channels)) for m in operands))
        out = np.empty((len(a), a.shape[axes[0]], b.shape[axes[1]], num_channels), a.dtype)
        return run_kernel(kernel, len(a), out, a, b, *settings).reshape(leading + out.shape[1:])

    leading = tf.broadcast_static_shape(a.shape[:-3], b.shape[:-3])
    return in_place_of(step, on_arrays, [a, b], [*leading, a.shape[axes[0]], b.shape[axes[1]], num_channels])


def product(
    a: tf.Tensor, b: tf.Tensor, adjoint_a: bool = False, adjoint_b: bool = False, *, compiled: bool = False
) -> tf.Tensor:
    step = partial(per_channel, partial(tf.matmul, adjoint_a=adjoint_a, adjoint_b=adjoint_b))
    if not (compiled and _in_lanes(a, b)):
        return step(a, b)
    axes = -2 if adjoint_a else -3, -3 if adjoint_b else -2
    return _compiled(step, matrices.product, a, b, axes, adjoint_a, adjoint_b)


def applied(
    matrix: tf.Tensor, symbols: tf.Tensor, adjoint: bool = False, *, compiled: bool = False
) -> tf.Tensor:
    """Each vector of `symbols` through its own channel's matrix."""
    if matrix.shape[-1] == 1:
        return tf.matmul(tf.squeeze(matrix, -1), symbols, adjoint_a=adjoint)
    if not adjoint and not (compiled and matrix.dtype.is_complex):
        return tf.reduce_sum(matrix * tf.expand_dims(symbols, -3), -2)
    return tf.squeeze(product(matrix, tf.expand_dims(symbols, -2), adjoint_a=adjoint, compiled=compiled), -2)


def adjoint(matrix: tf.Tensor) -> tf.Tensor:
    *outer, rows, columns, channels = range(matrix.shape.rank)
    return tf.transpose(matrix, [*outer, columns, rows, channels], conjugate=True)


def diagonal(matrix: tf.Tensor) -> tf.Tensor:
    """[..., size, num_channels]"""
    size = matrix.shape[-2]
    return tf.gather(linalg.merge_axes(matrix, matrix.shape.rank - 3), tf.range(size) * (size + 1), axis=-2)


def without_diagonal(matrix: tf.Tensor) -> tf.Tensor:
    if matrix.shape[-1] == 1:
        return per_channel(lambda m: tf.linalg.set_diag(m, tf.zeros_like(tf.linalg.diag_part(m))), matrix)
    return matrix * (1 - _identity(matrix))


def from_diagonal(entries: tf.Tensor) -> tf.Tensor:
    """The inverse of `diagonal`."""
    return tf.expand_dims(entries, -2) * _identity(entries)


def _identity(like: tf.Tensor) -> tf.Tensor:
    return tf.expand_dims(tf.eye(linalg.dimensions(like)[-2], dtype=like.dtype), -1)


def plus_identity(matrix: tf.Tensor) -> tf.Tensor:
    return per_channel(linalg.plus_identity, matrix) if matrix.shape[-1] == 1 else matrix + _identity(matrix)


def cholesky(matrix: tf.Tensor) -> tf.Tensor:
    return per_channel(linalg.cholesky, matrix)


def triangular_solve(root: tf.Tensor, right: tf.Tensor, adjoint: bool = False) -> tf.Tensor:
    if root.shape[-1] == 1:
        solved = tf.linalg.triangular_solve(
            tf.squeeze(root, -1), linalg.merge_axes(right, right.shape.rank - 2), adjoint=adjoint
        )
        return tf.reshape(solved, linalg.dimensions(right))
    return per_channel(partial(tf.linalg.triangular_solve, adjoint=adjoint), root, right)


def solve(matrix: tf.Tensor, right: tf.Tensor, *, compiled: bool = False) -> tf.Tensor:
    """matrix⁻¹·right for positive definite matrices."""
    step = partial(per_channel, linalg.solve)
    if not (compiled and _in_lanes(matrix, right) and matrix.shape[-2]):
        return step(matrix, right)
    return _compiled(
        step, matrices.solve, matrix, right, (-3, -2), linalg.ROUNDING[matrix.dtype] * matrix.shape[-2]
    )


def gram_plus_identity(channel: tf.Tensor, *, compiled: bool = False) -> tf.Tensor:
    return plus_identity(product(channel, channel, adjoint_a=True, compiled=compiled))


def mmse_filters(channel: tf.Tensor, wanted: tf.Tensor, *, compiled: bool = False) -> tf.Tensor:
    """(H Hᴴ + I)⁻¹ H·wanted, by whichever of its two forms has the smaller system."""

    def by_rows() -> tf.Tensor:
        covariance = plus_identity(product(channel, channel, adjoint_b=True, compiled=compiled))
        return solve(covariance, product(channel, wanted, compiled=compiled), compiled=compiled)

    def by_columns() -> tf.Tensor:
        gram = gram_plus_identity(channel, compiled=compiled)
        return product(channel, solve(gram, wanted, compiled=compiled), compiled=compiled)

    rows, columns = channel.shape[-3:-1]
    if rows is not None:
        return by_rows() if rows < columns else by_columns()
    return tf.cond(tf.shape(channel)[-3] < columns, by_rows, by_columns)


def triangularised(
    y: tf.Tensor, channel: tf.Tensor, *, compiled: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """Qᴴy and R, where the tall `channel` is QR. In white noise, this loses nothing."""
    if not (compiled and _in_lanes(channel)):
        rotation, triangle = map(channels_last, tf.linalg.qr(channels_first(channel)))
        return applied(rotation, y, adjoint=True), triangle
    batch, _, columns, num_channels = channel.shape

    def step(channel: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        rotated, triangle = triangularised(tf.squeeze(y, 2), channel)
        # The kernel's diagonal is positive.
        sign = tf.stop_gradient(tf.math.conj(tf.sign(diagonal(triangle))))
        return tf.concat([triangle, rotated[:, :, None]], 2) * sign[:, :, None]

    def on_arrays(channel: np.ndarray, y: np.ndarray) -> np.ndarray:
        out = np.empty((len(y), columns, columns + 1, num_channels), y.dtype)
        return run_kernel(matrices.triangularise, len(y) * -(-num_channels // LANES), out, channel, y)

    both = in_place_of(step, on_arrays, [channel, y[:, :, None]], [batch, columns, columns + 1, num_channels])
    return both[:, :, columns], both[:, :, :columns]
