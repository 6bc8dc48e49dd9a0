"""Pilot assignment, and MMSE channel estimation from shared pilots, (1)–(3)."""

from functools import partial

import numpy as np
import tensorflow as tf

from ..numerics import linalg
from ..numerics.linalg import (
    as_complex,
    dimensions,
    loaded,
    merge_axes,
    plus_identity,
    safe_sqrt,
    scaled,
)
from ..signals.deployment import Deployment

#: `mmse_estimator` works on this many entries of a drop's covariances at once, in up to this many parts.
_ENTRIES_AT_ONCE, _MAX_PARTS = 2**21, 16


def assign_pilots(gain: tf.Tensor, num_pilots: int) -> tf.Tensor:
    """[batch, num_users]. Each user in turn takes the pilot that is least heard at its strongest AP."""
    batch, _, num_users = dimensions(gain)
    first = tf.broadcast_to(tf.range(num_users), [batch, num_users])
    if num_users <= num_pilots:
        return first
    # [num_users, batch, 1, num_users], everybody's gain at each user's master AP
    heard = tf.transpose(tf.gather(gain, tf.argmax(gain, 1), batch_dims=1), [1, 0, 2])[:, :, None]

    def step(user: tf.Tensor, pilot: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # [batch, 1, num_pilots]. The later users still hold numbers that are no pilot's, and add nothing.
        load = tf.gather(heard, user) @ tf.one_hot(pilot, num_pilots, dtype=gain.dtype)
        return user + 1, tf.where(first == user, tf.argmin(load, 2, tf.int32), pilot)

    _, pilot = tf.while_loop(
        lambda user, _: user < num_users, step, (num_pilots, first), parallel_iterations=1
    )
    return pilot


def pilot_symbols(pilot: tf.Tensor, num_pilots: int, dtype: tf.DType) -> tf.Tensor:
    """[batch, num_users, num_pilots], orthogonal sequences of unit mean power, after despreading."""
    return tf.cast(tf.one_hot(pilot, num_pilots, dtype=dtype.real_dtype) * num_pilots**0.5, dtype)


def spreading(num_pilots: int, dtype: tf.DType) -> tf.Tensor:
    """The unitary DFT that turns despread pilots back into samples, which all have the same power."""
    return tf.constant(np.fft.fft(np.eye(num_pilots), norm="ortho"), dtype)


def mmse_estimator(
    deployment: Deployment, power: tf.Tensor, num_pilots: int, compiled: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """The matrices A = √(ητp)·R Φ⁻¹ that turn a received pilot into ĥ, and the error covariances C.

    Both have the shape of R. At a high SNR, R − ητp·R Φ⁻¹ R is a small difference of large terms, and
    rounding makes it indefinite. Joseph's form is a sum of covariances instead, and holds for whatever
    A was computed: C = (I − √(ητp)·A) R (I − √(ητp)·A)ᴴ + A Q Aᴴ, where Q is all else on the pilot.
    """
    _, num_aps, num_users, size, _ = deployment.root.shape
    # That form holds many tensors of R's size in double precision, so a large network goes in parts.
    step = max(_ENTRIES_AT_ONCE // (num_users * size**2), -(-num_aps // _MAX_PARTS))
    parts: list[tuple[tf.Tensor, tf.Tensor]] = []
    for start in range(0, num_aps, step):
        with tf.control_dependencies(parts[-1] if parts else []):
            covariance, root = (
                part[:, start : start + step] for part in (deployment.covariance, deployment.root)
            )
        parts.append(_estimator_at_aps(covariance, root, deployment.pilot, power, num_pilots, compiled))
    estimators, errors = zip(*parts, strict=True)
    return tf.concat(estimators, 1), tf.concat(errors, 1)


def _estimator_at_aps(
    covariance: tf.Tensor,
    root: tf.Tensor,
    pilot: tf.Tensor,
    power: tf.Tensor,
    num_pilots: int,
    compiled: bool,
) -> tuple[tf.Tensor, tf.Tensor]:
    dtype, (batch, num_aps, _, size, _) = root.dtype, dimensions(root)
    matmul = partial(linalg.matmul, compiled=compiled)
    covariance, root = (tf.cast(part, tf.complex128) for part in (covariance, root))
    energy = tf.cast(power, tf.float64) * num_pilots
    # [batch, 1, num_pilots, num_users]
    sharing = as_complex(tf.one_hot(pilot, num_pilots, axis=1, dtype=tf.float64) * energy[:, None])
    shape = [batch, num_aps, num_pilots, size, size]
    received = loaded(plus_identity(tf.reshape(sharing[:, None] @ merge_axes(covariance, 3), shape)))
    identity = tf.eye(size, batch_shape=shape[:3], dtype=tf.complex128)
    whitening = tf.linalg.triangular_solve(tf.linalg.cholesky(received), identity)
    received, whitening = (tf.gather(part, pilot, axis=2, batch_dims=1) for part in (received, whitening))
    energy = energy[:, None, :, None, None]
    # The two factors of Φ⁻¹ are applied in turn. Their product would lose the directions of strong users.
    estimator = scaled(matmul(matmul(covariance, whitening, adjoint_b=True), whitening), safe_sqrt(energy))
    missed = root - scaled(matmul(estimator, root), safe_sqrt(energy))
    picked_up = matmul(matmul(estimator, received - scaled(covariance, energy)), estimator, adjoint_b=True)
    return tf.cast(estimator, dtype), tf.cast(matmul(missed, missed, adjoint_b=True) + picked_up, dtype)


def estimate_channel(estimator: tf.Tensor, y_pilot: tf.Tensor, pilot: tf.Tensor) -> tf.Tensor:
    """[batch, num_aps, num_pilots, antennas, draws] → ĥ as [batch, num_aps, num_users, antennas, draws]"""
    return estimator @ tf.gather(y_pilot, pilot, axis=2, batch_dims=1)


def receive_pilots(h: tf.Tensor, noise: tf.Tensor, power: tf.Tensor, pilot: tf.Tensor) -> tf.Tensor:
    """h as [batch, num_aps, num_users, antennas, draws] → [batch, num_aps, num_pilots, antennas, draws]"""
    sent = scaled(pilot_symbols(pilot, noise.shape[2], h.dtype), safe_sqrt(power)[..., None])
    return noise + tf.reshape(tf.matmul(sent[:, None], merge_axes(h, 3), transpose_a=True), dimensions(noise))
