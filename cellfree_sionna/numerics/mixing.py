"""Signals on their way between antennas, links and users. With one channel, a kernel skips all padding."""

import math

import numpy as np
import tensorflow as tf

from . import small_matrices
from .compiled import in_place_of, run_kernel
from .kernels import matrices
from .kernels.runtime import aligned
from .linalg import dimensions
from .links import Links, count


def _by_kernel(links: Links, factors: tf.Tensor) -> bool:
    return links.compiled and factors.dtype == tf.complex64 and factors.shape[-1] == 1


def _mixed(factors: np.ndarray, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Row i is the sum over j of factors[i, j]·rows[source[i, j]]."""
    size = math.prod(rows.shape[1:])
    # TensorFlow takes an aligned array without copying it.
    out = aligned(len(source) * size, rows.dtype).reshape(len(source), size)
    arguments = factors, rows.reshape(len(rows), size), source.astype(np.int32)
    return run_kernel(matrices.mix_rows, len(out), out, *arguments).reshape(len(out), *rows.shape[1:])


def filter_outputs(links: Links, filters: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """wᴴ·values, [num_links, ...], for the APs' lists of `filters` and their symbols or channels."""

    def step(filters: tf.Tensor, values: tf.Tensor, compiled: bool = False) -> tf.Tensor:
        apply = small_matrices.applied if values.shape.rank == 3 else small_matrices.product
        return links.from_lists(apply(filters, values, True, compiled=compiled))

    def on_arrays(filters: np.ndarray, values: np.ndarray, ap: np.ndarray, slot: np.ndarray) -> np.ndarray:
        num_aps, size, *rest = values.shape
        antennas = ap[:, None] * size + np.arange(size)
        return _mixed(filters[ap, :, slot, 0].conj(), values.reshape(num_aps * size, *rest), antennas)

    if not _by_kernel(links, filters):
        return step(filters, values, links.compiled)
    shape = [links.ap.shape[0], *values.shape[2:]]
    return in_place_of(step, on_arrays, [filters, values], shape, [links.ap, links.slot])


def at_antennas(links: Links, h: tf.Tensor, symbols: tf.Tensor) -> tf.Tensor:
    """[all APs, antennas, num_symbols]: each link's `symbols` through its own column of its AP's `h`."""

    def step(columns: tf.Tensor, symbols: tf.Tensor, compiled: bool = False) -> tf.Tensor:
        return small_matrices.applied(columns, links.to_lists(symbols), compiled=compiled)

    def on_arrays(
        columns: np.ndarray, symbols: np.ndarray, link: np.ndarray, listed: np.ndarray
    ) -> np.ndarray:
        num_aps, size, load, _ = columns.shape
        factors = (columns[..., 0] * listed[:, None]).reshape(num_aps * size, load)
        return _mixed(factors, symbols, np.repeat(link, size, 0)).reshape(num_aps, size, symbols.shape[1])

    columns = links.listed(h)
    if not _by_kernel(links, columns):
        return step(columns, symbols, links.compiled)
    link, shape = links.to_lists(tf.range(dimensions(links.ap)[0])), [*h.shape[:2], symbols.shape[1]]
    return in_place_of(step, on_arrays, [columns, symbols], shape, [link, links.lists >= 0])


def weighted_sums(links: Links, factor: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """[batch, num_users, ...]: the sum of each user's `values`, times `factor`, [num_links, num_channels]."""

    def step(factor: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        return links.sum_per_user((factor if values.shape.rank == 2 else factor[:, None]) * values)

    def on_arrays(factor: np.ndarray, values: np.ndarray, table: np.ndarray, size: np.ndarray) -> np.ndarray:
        present = np.arange(table.shape[1]) < size.reshape(-1, 1)
        factors = np.zeros(table.shape, factor.dtype)
        factors[present] = factor[table[present], 0]
        return _mixed(factors, values, table).reshape(*size.shape, *values.shape[1:])

    if not _by_kernel(links, factor):
        return step(factor, values)
    shape = [*links.serving.shape[::2], *values.shape[1:]]
    return in_place_of(step, on_arrays, [factor, values], shape, [links.by_user(), count(links.serving, 1)])
