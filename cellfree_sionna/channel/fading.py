"""Block fading, with or without a line of sight, and its estimate from the pilots.

    h = h̄·exp(jφ) + CN(0, R),    φ uniform, and new for each link and frame

With a line of sight, `Deployment.root` has h̄ as a further column, so that root·rootᴴ is still E[h·hᴴ].
An estimator that knows φ has that column too.
"""

import math

import numpy as np
import tensorflow as tf

from ..numerics.linalg import dimensions, matmul, merge_axes, safe_sqrt, scaled
from ..numerics.seeds import complex_normal
from ..scenario.settings import Channel
from ..signals.deployment import Deployment
from . import geometry, pilots

#: The chance of a line of sight falls to 0 at this distance.
_REACH_M = 300.0


def with_line_of_sight(
    deployment: Deployment, channel: Channel, offset: tuple[tf.Tensor, ...], seed: tf.Tensor
) -> Deployment:
    """Move the share κ/(κ + 1) of each gain into the array's response to the direction `offset`."""
    distance, size = geometry.distance_m(offset), deployment.root.shape[3]
    factor_db = 13 - 0.03 * distance
    if channel.rice_factor_db is not None:
        factor_db = channel.rice_factor_db * tf.ones_like(distance)
    share = tf.sigmoid(factor_db * (math.log(10) / 10))
    if not channel.always_line_of_sight:
        luck = tf.random.stateless_uniform(dimensions(distance), seed, dtype=tf.float64)
        share *= tf.cast(luck < 1 - distance / _REACH_M, tf.float64)
    response = line_response(tf.math.divide_no_nan(offset[1], distance), size)[..., None]
    direct = safe_sqrt(share * tf.cast(deployment.gain, tf.float64))
    root = tf.concat(
        [
            scaled(deployment.root, safe_sqrt(1 - share)[..., None, None]),
            scaled(tf.cast(response, deployment.root.dtype), direct[..., None, None]),
        ],
        4,
    )
    return deployment._replace(root=root, covariance=matmul(root, root, adjoint_b=True))


def phasor(turns: tf.Tensor) -> tf.Tensor:
    return tf.complex(tf.cos(2 * math.pi * turns), tf.sin(2 * math.pi * turns))


def line_response(direction_y: tf.Tensor, num_antennas: int) -> tf.Tensor:
    """[..., num_antennas]: a half-wavelength line's response to a direction with this part along it."""
    return phasor(-direction_y[..., None] * (np.arange(num_antennas) / 2))


def as_columns(matrix: tf.Tensor) -> tf.Tensor:
    """[..., antennas, users or pilots] → [..., users or pilots, antennas, 1], the form of one draw below."""
    return tf.linalg.matrix_transpose(matrix)[..., None]


def from_columns(columns: tf.Tensor) -> tf.Tensor:
    return tf.linalg.matrix_transpose(tf.squeeze(columns, -1))


def draw(root: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
    """One realization h and its line of sight, if any, each [batch, num_aps, num_ap_antennas, num_users]."""
    *links, _, columns = dimensions(root)
    h, direct = fade(root, complex_normal([*links, columns, 1], seed, root.dtype))
    return from_columns(h), None if direct is None else from_columns(direct)


def fade(root: tf.Tensor, normal: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
    """h and its line of sight, [..., antennas, draws], from a CN(0, 1) value per column of `root`."""
    if (size := root.shape[3]) == root.shape[4]:
        return root @ normal, None
    direct = root[..., size:] * tf.sign(normal[..., size:, :])
    return root[..., :size] @ normal[..., :size, :] + direct, direct


def phase_aware_estimator(
    deployment: Deployment, power: tf.Tensor, num_pilots: int, compiled: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """`pilots.mmse_estimator` for the scattered part alone, with h̄ as a further column."""
    root, direct = deployment.root[..., :-1], deployment.root[..., -1:]
    scattered = deployment._replace(root=root, covariance=matmul(root, root, adjoint_b=True))
    estimator, error = pilots.mmse_estimator(scattered, power, num_pilots, compiled)
    return tf.concat([estimator, direct], 4), error


def estimate(
    estimator: tf.Tensor, y_pilot: tf.Tensor, direct: tf.Tensor | None, power: tf.Tensor, pilot: tf.Tensor
) -> tf.Tensor:
    """ĥ. An estimator that knows the phases takes all lines of sight out of the pilots, and adds its own."""
    if estimator.shape[3] == estimator.shape[4]:
        return pilots.estimate_channel(estimator, y_pilot, pilot)
    assert direct is not None
    scattered = pilots.receive_pilots(-direct, y_pilot, power, pilot)
    return direct + pilots.estimate_channel(estimator[..., :-1], scattered, pilot)


def received(h: tf.Tensor, x: tf.Tensor, power: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """y = Σ_k √η_k h_k x_k + noise of power 1, [batch, num_aps, num_ap_antennas, num_symbols].

    `h` is [batch, num_aps, num_ap_antennas, num_users], on a grid with a further axis of symbols.
    """
    shape, sent = [*dimensions(h)[:3], dimensions(x)[2]], scaled(x, safe_sqrt(power)[..., None])
    if h.shape.rank == 5:
        heard = tf.reduce_sum(h * sent[:, None, None], 3)
    else:
        heard = tf.reshape(merge_axes(h, 1) @ sent, shape)
    return heard + complex_normal(shape, seed, h.dtype)
