"""MMSE weights across each user's links. LSFD and the centralized receivers both come down to this."""

from functools import partial

import numpy as np
import tensorflow as tf

from .compiled import in_place_of, run_kernel
from .control_flow import under_xla
from .kernels import joint
from .kernels.simd import LANES
from .linalg import ROUNDING, dimensions, merge_axes, safe_sqrt, scaled
from .links import Links, count
from .small_matrices import mmse_filters

#: Users are solved in groups of similar set size, so that little is spent on padding.
_GROUP = 12


def joint_weights(links: Links, rows: tf.Tensor, variance: tf.Tensor, row_of_link: tf.Tensor) -> tf.Tensor:
    """For each user k, (G V Gᴴ + I)⁻¹ g_k up to a positive factor, where G stacks the rows of k's links.

    Args:
        links: The serving sets.
        rows: [any, width, num_users, num_channels], gains from all users, whitened to unit noise.
        variance: [batch, num_users, num_users], in row k the diagonal of V for user k.
        row_of_link: [num_links], the entry of `rows` that each link contributes.

    Returns:
        [num_links, width, num_channels]
    """
    # The user's own variance only scales its weights.
    deviation = merge_axes(safe_sqrt(tf.linalg.set_diag(variance, tf.ones_like(variance[..., 0]))))
    size, table = tf.reshape(count(links.serving, 1), [-1]), links.by_user()
    step = partial(_in_tensorflow, row_of_link, table, size)
    if not links.compiled or rows.dtype != tf.complex64:
        return step(rows, deviation)
    shape = [links.ap.shape[0], rows.shape[1], rows.shape[3]]
    return in_place_of(step, _in_numba, [rows, deviation], shape, [row_of_link, table, size])


def _in_numba(
    rows: np.ndarray, deviation: np.ndarray, row_of_link: np.ndarray, table: np.ndarray, size: np.ndarray
) -> np.ndarray:
    order = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
    out = np.zeros((len(row_of_link), rows.shape[1], rows.shape[3]), rows.dtype)
    arguments = rows, deviation, row_of_link, table, size, order, ROUNDING[tf.complex64]
    return run_kernel(joint.weights, -(-len(order) * rows.shape[3] // LANES), out, *arguments)


def _in_tensorflow(
    row_of_link: tf.Tensor, table: tf.Tensor, size: tf.Tensor, rows: tf.Tensor, deviation: tf.Tensor
) -> tf.Tensor:
    num_links, (_, width, num_users, num_channels) = dimensions(row_of_link)[0], rows.shape

    def add_users(weights: tf.Tensor, users: tf.Tensor, length: tf.Tensor) -> tf.Tensor:
        index = tf.gather(table, users)[:, :length]
        present = tf.range(length) < tf.gather(size, users)[:, None]
        factor = tf.cast(present, deviation.dtype)[..., None] * tf.gather(deviation, users)[:, None]
        # [group, length · width, num_users, num_channels]
        stacked = merge_axes(
            scaled(tf.gather(rows, tf.gather(row_of_link, index)), factor[:, :, None, :, None]), 1
        )
        own = tf.cast(tf.one_hot(users % num_users, num_users), rows.dtype)[..., None, None]
        solved = tf.reshape(mmse_filters(stacked, own), [-1, width, num_channels])
        return tf.tensor_scatter_nd_add(weights, tf.reshape(index, [-1, 1]), solved)

    weights = tf.zeros([num_links, width, num_channels], rows.dtype)
    if under_xla():
        return add_users(weights, tf.range(dimensions(size)[0]), table.shape[1])
    order = tf.argsort(size, direction="DESCENDING", stable=True)

    def step(start: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        users = order[start : start + _GROUP]
        return start + _GROUP, tf.ensure_shape(add_users(weights, users, size[users[0]]), weights.shape)

    served = count(size > 0, 0)
    _, weights = tf.while_loop(lambda start, _: start < served, step, (0, weights), parallel_iterations=1)
    return weights
