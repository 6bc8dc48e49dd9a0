"""The measured spectral efficiency, which needs no model of what happened to the signal.

It is the generalized mutual information of a Gaussian codebook, decoded with the receiver's own gain α and
variance γ² (Lapidoth and Shamai; Weingarten, Steinberg and Shamai). For the sent symbols x,

    I(θ) = mean[ln(1 + θ|α|²/γ²) + θ|z|²/(γ² + θ|α|²) − θ|z − αx|²/γ²] / ln 2,    SE = (τu/τc) max I(θ)
"""

import math

import numpy as np
import tensorflow as tf

from ..numerics.linalg import abs_squared, tiny
from ..signals.estimates import Estimate

#: θ from 2⁻¹⁰ to 2, in steps of √2
_THETA = 2 ** (np.arange(-20, 3) / 2)


def mutual_information(estimate: Estimate, x: tf.Tensor) -> tf.Tensor:
    """I(θ) of one frame in bits, [batch, streams, values of θ]. Frames are averaged before the maximum."""
    z, gain, variance = estimate
    gain, variance = tf.cast(gain, z.dtype), tf.cast(variance, z.dtype.real_dtype)
    powers = [abs_squared(z), abs_squared(z - gain * x)]
    if all(part.shape[-1:] in ([], [1]) for part in (gain, variance)):
        powers = [tf.reduce_mean(power, -1, keepdims=True) for power in powers]
    variance = tf.cast(tf.maximum(variance, tiny(z.dtype)), tf.float64)
    # [batch, streams, 1 or num_symbols, values of θ], each times θ/γ²
    signal, received, error = (
        (tf.cast(power, tf.float64) / variance)[..., None] * _THETA for power in (abs_squared(gain), *powers)
    )
    return tf.reduce_mean(tf.math.log1p(signal) + received / (1 + signal) - error, -2) / math.log(2)


def measured_se(information: np.ndarray, num_users: int, data_share: float) -> np.ndarray:
    """[num_users], from one drop's mean `mutual_information`. A user's streams add up, and I(0) is 0."""
    per_stream = np.maximum(information.max(-1), 0)
    return data_share * per_stream.reshape(num_users, -1).sum(1)
