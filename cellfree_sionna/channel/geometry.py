"""Positions, distances and large-scale gains. Map coordinates need double precision."""

import math

import numpy as np
import tensorflow as tf

from ..errors import InputError
from ..numerics.types import Size
from ..scenario.network import Network
from ..scenario.settings import Channel

#: The path loss law is not extended below its reference distance.
_MIN_DISTANCE_M = 1.0
#: The three-slope model, whose gain is Hata-COST231's for 1.9 GHz and heights of 15 and 1.65 m
_BREAKPOINTS_M, _THREE_SLOPE_AT_1KM_DB = (10.0, 50.0), -140.7151


def place(
    network: Network,
    given: np.ndarray | None,
    number: int,
    height_m: float,
    batch: tf.Tensor,
    seed: tf.Tensor,
) -> tf.Tensor:
    """[batch, number, 3]: the given positions, or uniform ones in the square."""
    if given is not None:
        return tf.broadcast_to(with_height(given, height_m), [batch, len(given), 3])
    unit = tf.random.stateless_uniform([batch, number, 2], seed, dtype=tf.float64)
    positions = network.corner_m + network.side_m * unit
    return tf.concat([positions, height_m * tf.ones_like(positions[..., :1])], -1)


def with_height(positions: np.ndarray, height_m: float) -> np.ndarray:
    """[number, 3], at this height unless they have their own."""
    return np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])], constant_values=height_m)


def unit_grid(number: int) -> np.ndarray:
    """[number, 2]: rows of evenly spaced points in the unit square. The last row may hold fewer."""
    columns = math.isqrt(number - 1) + 1
    row, column = np.divmod(np.arange(number), columns)
    return np.column_stack([(column + 0.5) / np.bincount(row)[row], (row + 0.5) / (row[-1] + 1)])


def offsets(origins: tf.Tensor, targets: tf.Tensor, wrap_m: float | None) -> tuple[tf.Tensor, ...]:
    """x, y and z from each origin to the nearest copy of each target, [batch, origins, targets] each."""
    x, y, z = (targets[:, None, :, axis] - origins[:, :, None, axis] for axis in range(3))
    if wrap_m:
        x, y = (offset - wrap_m * tf.round(offset / wrap_m) for offset in (x, y))
    return x, y, z


def distance_m(offset: tuple[tf.Tensor, ...]) -> tf.Tensor:
    return tf.sqrt(tf.add_n([tf.square(part) for part in offset]))


def gain_db(channel: Channel, distance: tf.Tensor, horizontal: tf.Tensor, shadowing: tf.Tensor) -> tf.Tensor:
    """The path gain with its `shadowing` in dB, from the 3-D and the `horizontal` distances in metres."""
    if channel.path_loss == "log-distance":
        decades = _log10(tf.maximum(distance, _MIN_DISTANCE_M))
        return channel.gain_at_1m_db - 10 * channel.path_loss_exponent * decades + shadowing
    # Ngo et al., (52): 20 dB per decade from the first breakpoint on, and 15 dB more from the second.
    near, far = (_log10(tf.maximum(horizontal, breakpoint) / 1000) for breakpoint in _BREAKPOINTS_M)
    is_shadowed = tf.cast(horizontal > _BREAKPOINTS_M[1], shadowing.dtype)
    return _THREE_SLOPE_AT_1KM_DB - 20 * near - 15 * far + shadowing * is_shadowed


def _log10(x: tf.Tensor) -> tf.Tensor:
    return tf.math.log(x) / math.log(10)


def shadowing_db(
    channel: Channel, shape: list[Size], seed: tf.Tensor, users_apart_m: tf.Tensor | None = None
) -> tf.Tensor:
    """[batch, num_aps, num_users], independent between APs and optionally correlated between users."""
    normal = tf.random.stateless_normal(shape, seed, dtype=tf.float64)
    if channel.shadowing_distance_m:
        if users_apart_m is None:
            raise InputError(
                "channel.shadowing_distance_m needs the users' positions, which large_scale_gain lacks."
            )
        # Users at one spot, or wrap-around, can leave this matrix without a Cholesky factor.
        values, vectors = tf.linalg.eigh(tf.exp(-math.log(2) / channel.shadowing_distance_m * users_apart_m))
        root = tf.matmul(vectors * tf.sqrt(tf.nn.relu(values))[:, None], vectors, transpose_b=True)
        normal = normal @ root
    return channel.shadowing_db * normal
