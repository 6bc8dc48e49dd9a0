"""The long-term SINRs as a function of the users' powers, with all combiners held fixed."""

from typing import NamedTuple

import tensorflow as tf

from ..numerics.linalg import abs_squared, dimensions, safe_sqrt, scaled
from ..numerics.mixing import weighted_sums
from ..numerics.symbolic import record
from .moments import Moments


@record
class Coupling(NamedTuple):
    """SINR_k = p_k |gain_k|² / (Σ_i interference_ki p_i + noise_k), the textbook's (7.1) and (7.12).

    Here p is relative to the powers for which the moments were taken.
    """

    mean: tf.Tensor  #: [batch, num_users, num_users], of the gain from each user (column) to each output
    variance: tf.Tensor  #: the same shape
    noise: tf.Tensor  #: [batch, num_users]

    @classmethod
    def of(cls, moments: Moments, weights: tf.Tensor) -> "Coupling":
        """The uplink's, when each user's links are added with the conjugates of `weights`, [num_links]."""
        links, energy = moments.links, abs_squared(weights)
        mean = weighted_sums(links, tf.math.conj(weights)[:, None], moments.mean)
        variance = links.sum_per_user(energy[:, None] * moments.variance)
        return cls(mean, variance, links.sum_per_user(energy * moments.noise))

    @classmethod
    def fixed(cls, gains: tf.Tensor, noise: tf.Tensor) -> "Coupling":
        """For one who knows the `gains` exactly."""
        return cls(gains, tf.zeros_like(gains, noise.dtype), tf.broadcast_to(noise, dimensions(gains)[:2]))

    @classmethod
    def sampled(cls, gains: tf.Tensor, noise: tf.Tensor) -> "Coupling":
        """For one who knows only the means of `gains`, [num_draws, batch, num_users, num_users]."""
        mean = tf.reduce_mean(gains, 0)
        return cls(mean, tf.reduce_mean(abs_squared(gains - mean), 0), noise)

    def dual(self, uplink_power: tf.Tensor) -> "Coupling":
        """The downlink's, with the same vectors as precoders, at unit noise. The channel is hᴴ there."""
        inverse = tf.math.reciprocal_no_nan(uplink_power)[..., None]
        mean = scaled(tf.linalg.adjoint(self.mean), safe_sqrt(inverse))
        return Coupling(mean, tf.linalg.matrix_transpose(self.variance) * inverse, tf.ones_like(self.noise))

    @property
    def gain(self) -> tf.Tensor:
        return tf.linalg.diag_part(self.mean)

    @property
    def energy(self) -> tf.Tensor:
        """Each gain's mean square."""
        return abs_squared(self.mean) + self.variance

    @property
    def interference(self) -> tf.Tensor:
        """A user's own fading counts as interference too."""
        return tf.linalg.set_diag(abs_squared(self.mean), tf.zeros_like(self.noise)) + self.variance

    def disturbance(self, power: tf.Tensor | None = None) -> tf.Tensor:
        """[batch, num_users], the denominator."""
        return tf.reduce_sum(self.interference * (1 if power is None else power[:, None]), 2) + self.noise

    def sinr(self, power: tf.Tensor | None = None) -> tf.Tensor:
        signal = abs_squared(self.gain) * (1 if power is None else power)
        return tf.math.divide_no_nan(signal, self.disturbance(power))


@record
class FilterMoments(NamedTuple):
    """The long-term statistics of local or centralized combiners."""

    norm: tf.Tensor
    """E‖v‖² of each AP's part of each user's vector, `[batch, num_aps, num_users]`."""
    gains: Moments
    """Of the combiners' gains. A centralized combiner counts as one link."""
    power: tf.Tensor
    """The uplink's powers over the noise, for which the vectors were made, `[batch, num_users]`."""

    def with_norms_of(self, other: "FilterMoments") -> "FilterMoments":
        """These statistics, for vectors that are scaled to have the norms that `other` has found."""
        gains = self.gains
        ratio = tf.math.divide_no_nan(other.gains.noise, gains.noise)[:, None]
        mean, variance = scaled(gains.mean, safe_sqrt(ratio)), gains.variance * ratio
        return other._replace(gains=other.gains._replace(mean=mean, variance=variance))
