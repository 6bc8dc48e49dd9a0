"""Stateless randomness: whatever is drawn depends only on a seed and on its purpose."""

from enum import IntEnum

import tensorflow as tf
from sionna.phy import config

from ..errors import InputError
from .types import Seed, Size


class Purpose(IntEnum):
    """Stored studies are resumed from their seeds, so these numbers never change."""

    AP_POSITIONS = 1
    USER_POSITIONS = 2
    SHADOWING = 3
    BITS = 4
    FADING = 5
    PILOT_NOISE = 6
    DATA_NOISE = 7
    SELECTION = 8
    MOMENTS = 9
    RESENT_NOISE = 10
    DOWNLINK_NOISE = 11
    DOWNLINK_PILOT_NOISE = 12
    PILOT_ASSIGNMENT = 13
    LATER_FRAMES = 14
    FRONT_END = 15
    CALIBRATION = 16
    POWER_MOMENTS = 17
    LINE_OF_SIGHT = 20
    MOTION = 21


def as_seed(seed: Seed) -> tf.Tensor:
    """Two integers from one, from two, or, given None, from Sionna's generator."""
    if seed is None:
        # Sionna makes its generator on first use, which must not happen inside a graph.
        with tf.init_scope():
            generator = config.tf_rng
        return generator.uniform_full_int([2], tf.int64)
    try:
        given = tf.convert_to_tensor(seed, dtype_hint=tf.int64)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"seed must be one or two whole numbers below 2^63, not {seed!r:.60}.") from None
    if not given.dtype.is_integer or given.shape not in ([], [2]):
        raise InputError(f"seed must be one or two whole numbers, not {given.dtype.name} {given.shape}.")
    given = tf.cast(given, tf.int64)
    return given if given.shape.rank else tf.stack([given, tf.zeros_like(given)])


def seed_for(seed: tf.Tensor, purpose: Purpose) -> tf.Tensor:
    return tf.random.fold_in(seed, tf.constant(int(purpose), tf.int64), alg="philox")


def complex_normal(shape: list[Size], seed: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """CN(0, 1) values."""
    parts = tf.random.stateless_normal([*shape, 2], seed, stddev=0.5**0.5, dtype=dtype.real_dtype)
    return tf.complex(parts[..., 0], parts[..., 1])
