"""Linear algebra on matrices with a last axis of channels: [..., rows, columns, num_channels].

A flat frame has one channel for all its symbols, and a resource grid has one per symbol. An axis of
size 1 broadcasts. Symbols are [..., rows, num_symbols].
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from . import linalg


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


def per_channel(function: Callable[..., tf.Tensor], *matrices: tf.Tensor) -> tf.Tensor:
    """Apply a function of plain matrices to each channel."""
    if all(matrix.shape[-1] == 1 for matrix in matrices):
        return tf.expand_dims(function(*(tf.squeeze(matrix, -1) for matrix in matrices)), -1)
    return channels_last(function(*map(channels_first, matrices)))


def product(a: tf.Tensor, b: tf.Tensor, adjoint_a: bool = False, adjoint_b: bool = False) -> tf.Tensor:
    return per_channel(partial(tf.matmul, adjoint_a=adjoint_a, adjoint_b=adjoint_b), a, b)


def applied(matrix: tf.Tensor, symbols: tf.Tensor, adjoint: bool = False) -> tf.Tensor:
    """Each vector of `symbols` through its own channel's matrix."""
    if matrix.shape[-1] == 1:
        return tf.matmul(tf.squeeze(matrix, -1), symbols, adjoint_a=adjoint)
    return tf.squeeze(product(matrix, tf.expand_dims(symbols, -2), adjoint_a=adjoint), -2)


def adjoint(matrix: tf.Tensor) -> tf.Tensor:
    *outer, rows, columns, channels = range(matrix.shape.rank)
    return tf.transpose(matrix, [*outer, columns, rows, channels], conjugate=True)


def diagonal(matrix: tf.Tensor) -> tf.Tensor:
    """[..., size, num_channels]"""
    size = matrix.shape[-2]
    return tf.gather(linalg.merge_axes(matrix, matrix.shape.rank - 3), tf.range(size) * (size + 1), axis=-2)


def without_diagonal(matrix: tf.Tensor) -> tf.Tensor:
    return tf.where(_on_diagonal(matrix.shape[-2]), tf.zeros([], matrix.dtype), matrix)


def from_diagonal(entries: tf.Tensor) -> tf.Tensor:
    """The inverse of `diagonal`."""
    return tf.where(_on_diagonal(entries.shape[-2]), tf.expand_dims(entries, -2), tf.zeros([], entries.dtype))


def _on_diagonal(size: Any) -> tf.Tensor:
    return tf.expand_dims(tf.eye(size, dtype=tf.bool), -1)


def plus_identity(matrix: tf.Tensor) -> tf.Tensor:
    if matrix.shape[-1] == 1:
        return per_channel(linalg.plus_identity, matrix)
    return matrix + tf.cast(_on_diagonal(linalg.dimensions(matrix)[-2]), matrix.dtype)


def cholesky(matrix: tf.Tensor) -> tf.Tensor:
    return per_channel(linalg.cholesky, matrix)


def triangular_solve(root: tf.Tensor, right: tf.Tensor, adjoint: bool = False) -> tf.Tensor:
    return per_channel(partial(tf.linalg.triangular_solve, adjoint=adjoint), root, right)


def solve(matrix: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """matrix⁻¹·right for positive definite matrices."""
    root = cholesky(matrix)
    return triangular_solve(root, triangular_solve(root, right), adjoint=True)


def as_matrix(symbols: tf.Tensor, num_channels: int) -> tf.Tensor:
    """[..., rows, num_symbols] → a matrix per channel, whose columns are that channel's symbols."""
    return tf.expand_dims(symbols, -1 if num_channels == 1 else -2)


def as_symbols(matrix: tf.Tensor) -> tf.Tensor:
    """The inverse of `as_matrix`."""
    return linalg.merge_axes(matrix, matrix.shape.rank - 2)


def gram_plus_identity(channel: tf.Tensor) -> tf.Tensor:
    return plus_identity(product(channel, channel, adjoint_a=True))


def mmse_filters(channel: tf.Tensor, wanted: tf.Tensor) -> tf.Tensor:
    """(H Hᴴ + I)⁻¹ H·wanted, by whichever of its two forms has the smaller system."""

    def by_rows() -> tf.Tensor:
        return solve(plus_identity(product(channel, channel, adjoint_b=True)), product(channel, wanted))

    def by_columns() -> tf.Tensor:
        return product(channel, solve(gram_plus_identity(channel), wanted))

    rows, columns = channel.shape[-3:-1]
    if rows is not None:
        return by_rows() if rows < columns else by_columns()
    return tf.cond(tf.shape(channel)[-3] < columns, by_rows, by_columns)


def triangularised(y: tf.Tensor, channel: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Qᴴy and R, where the tall `channel` is QR. In white noise, this loses nothing."""
    rotation, triangle = map(channels_last, tf.linalg.qr(channels_first(channel)))
    return applied(rotation, y, adjoint=True), triangle
