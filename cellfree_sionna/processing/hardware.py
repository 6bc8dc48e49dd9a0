"""An AP's imperfect hardware: its oscillator, its converters and its calibration.

Samples are [batch, num_aps, num_ap_antennas, time], on a grid with a further axis of subcarriers.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.utils import expand_to_rank

from ..channel.fading import phasor
from ..numerics.linalg import dimensions, merge_axes, real_trace, scaled
from ..numerics.types import Size
from ..signals.deployment import Deployment
from .fronthaul.codebooks import lloyd_max
from .fronthaul.quantizers import gaussian


def with_phase_noise(y: tf.Tensor, step_deg: float, seed: tf.Tensor) -> tf.Tensor:
    """Turn all antennas of an AP by a Wiener process, which takes one step per unit of time."""
    batch, num_aps, _, length, *_ = dimensions(y)
    steps = _normal_turns([batch, num_aps, 1, length], y, step_deg, seed)
    return y * phasor(tf.cumsum(steps, 3))


def with_calibration_error(h: tf.Tensor, deviation_deg: float, seed: tf.Tensor) -> tf.Tensor:
    """Turn all of an AP's channels, [batch, num_aps, ...], by one Gaussian phase."""
    return h * phasor(_normal_turns(dimensions(h)[:2], h, deviation_deg, seed))


def _normal_turns(shape: list[Size], like: tf.Tensor, deviation_deg: float, seed: tf.Tensor) -> tf.Tensor:
    shape = shape + [1] * (like.shape.rank - len(shape))
    return tf.random.stateless_normal(shape, seed, stddev=deviation_deg / 360, dtype=like.dtype.real_dtype)


def digitized(y: tf.Tensor, bits: int) -> tf.Tensor:
    """Lloyd–Max converters, scaled by each antenna's mean power in the frame, with their gain undone."""
    if y.shape.rank == 4:
        return gaussian(y, [lloyd_max(bits)], unbiased=True).values
    # The converters see the OFDM symbols in the time domain.
    to_unit_power = float(np.sqrt(y.shape[4]))
    samples = digitized(merge_axes(tf.signal.ifft(y) * to_unit_power, 3), bits)
    return tf.signal.fft(tf.reshape(samples, dimensions(y))) / to_unit_power


class UnitNoise(NamedTuple):
    """The change of units after which each antenna's noise and distortion together have the power 1.

    Every receiver takes the noise to be 1, so in these units it counts the distortion as white noise.
    """

    factor: tf.Tensor | None  #: [batch, num_aps, num_ap_antennas], or None if nothing distorts

    @classmethod
    def behind_adcs(cls, bits: int | None, drop: Deployment, power: tf.Tensor) -> "UnitNoise":
        """The distortion is D/(1 − D) of the power that an antenna expects from users of this `power`."""
        if bits is None:
            return cls(None)
        distortion = lloyd_max(bits).distortion
        # [batch, num_aps, num_users, num_ap_antennas]
        gain = tf.math.real(tf.linalg.diag_part(drop.covariance))
        received = 1 + tf.reduce_sum(gain * power[:, None, :, None], 2)
        return cls(tf.math.rsqrt(1 + distortion / (1 - distortion) * received))

    def inverse(self) -> "UnitNoise":
        return self if self.factor is None else UnitNoise(1 / self.factor)

    def signal(self, values: tf.Tensor | None) -> tf.Tensor:
        """Samples or channels, [batch, num_aps, num_ap_antennas, ...]."""
        if self.factor is None or values is None:
            return values
        return scaled(values, expand_to_rank(self.factor, values.shape.rank, -1))

    def variance(self, values: tf.Tensor) -> tf.Tensor:
        """The variances of such values."""
        if self.factor is None:
            return values
        return values * expand_to_rank(tf.cast(self.factor, values.dtype) ** 2, values.shape.rank, -1)

    def covariance(self, matrices: tf.Tensor) -> tf.Tensor:
        """[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]"""
        if self.factor is None:
            return matrices
        return scaled(matrices, self.factor[:, :, None, :, None] * self.factor[:, :, None, None, :])

    def deployment(self, drop: Deployment) -> Deployment:
        if self.factor is None:
            return drop
        covariance = self.covariance(drop.covariance)
        root = scaled(drop.root, self.factor[:, :, None, :, None])
        return drop._replace(
            gain=real_trace(covariance) / covariance.shape[3], covariance=covariance, root=root
        )
