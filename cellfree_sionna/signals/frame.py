"""A frame in the form that all combiners work on."""

from typing import NamedTuple

import tensorflow as tf

from ..numerics import small_matrices
from ..numerics.checks import Arguments
from ..numerics.linalg import abs_squared, as_complex, dimensions, loaded, merge_axes, safe_sqrt, scaled
from ..numerics.links import Links
from ..numerics.mixing import at_antennas, filter_outputs
from ..numerics.types import TensorLike
from .estimates import LocalEstimates


def _by_example(per_ap: tf.Tensor, num_aps: int) -> tf.Tensor:
    """[all APs, ...] → [batch, num_aps, ...]"""
    return tf.reshape(per_ap, [-1, num_aps, *per_ap.shape[1:]])


class UnitNoiseFrame(NamedTuple):
    """A frame at unit noise, with the powers inside the channel. The APs of all examples are on one axis.

    It has one channel for all symbols, or one per symbol.
    """

    y: tf.Tensor  #: [all APs, num_ap_antennas, num_symbols]
    h: tf.Tensor  #: [all APs, num_ap_antennas, num_users, num_channels]
    #: Without the powers: complex covariances [all APs, num_users, num_ap_antennas, num_ap_antennas],
    #: or real variances, shaped as h
    error: tf.Tensor
    snr: tf.Tensor  #: [all APs, num_users], power over noise

    @classmethod
    def of(cls, y: tf.Tensor, h_hat: tf.Tensor, error: tf.Tensor, snr: tf.Tensor) -> "UnitNoiseFrame":
        """From tensors with the axes [batch, num_aps, ...], and `snr`, [batch, num_users]."""
        h = scaled(small_matrices.with_channels(h_hat, 5), safe_sqrt(snr)[:, None, None, :, None])
        return cls(merge_axes(y), merge_axes(h), merge_axes(error), tf.repeat(snr, h_hat.shape[1], 0))

    @classmethod
    def checked(
        cls,
        arguments: Arguments,
        y: TensorLike | None,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        power: TensorLike,
        no: TensorLike = 1.0,
    ) -> "UnitNoiseFrame":
        """From the arguments of a layer. `y` may be None where only the gains matter."""
        h_hat = arguments.channel_estimate(h_hat)
        y = tf.zeros_like(h_hat[..., :1]) if y is None else arguments.tensor("y", y)
        if h_hat.shape.rank == 5:
            error = arguments.error_variance(error_covariance, h_hat)
        else:
            error = arguments.error_covariance(error_covariance, h_hat)
        batch, _, _, num_users, *_ = dimensions(h_hat)
        snr, noise = arguments.power_over_noise(power, no, [batch, num_users])
        if not (isinstance(no, float) and no == 1):
            y = scaled(y, tf.math.rsqrt(noise)[:, None, None, None])
        return cls.of(y, h_hat, error, snr)

    def as_arguments(self, num_aps: int) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor]:
        """The inverse of `checked`: `y`, `h_hat`, `error_covariance` and `power`."""
        h_hat = scaled(self.h, safe_sqrt(tf.math.reciprocal_no_nan(self.snr))[:, None, :, None])
        h_hat = tf.squeeze(h_hat, 3) if self.error.dtype.is_complex else h_hat
        y, h_hat, error = (_by_example(part, num_aps) for part in (self.y, h_hat, self.error))
        return y, h_hat, error, self.snr[::num_aps]

    def channels_as_batch(self, num_aps: int) -> tuple[tf.Tensor, tf.Tensor]:
        """√η ĥ and η C in the layers' shapes, with a batch of all examples for each channel in turn."""
        if self.error.dtype.is_complex:
            error = tf.tile(scaled(self.error, self.snr[..., None, None]), [self.num_channels, 1, 1, 1])
        else:
            variance = tf.broadcast_to(self.error * self.snr[:, None, :, None], dimensions(self.h))
            error = tf.linalg.diag(as_complex(merge_axes(tf.transpose(variance, [3, 0, 2, 1]))))
        h = merge_axes(tf.transpose(self.h, [3, 0, 1, 2]))
        return _by_example(h, num_aps), _by_example(error, num_aps)

    @property
    def num_channels(self) -> int:
        return self.h.shape[-1]

    def noise_covariance(self, among: tf.Tensor | None = None) -> tf.Tensor:
        """Σ η_i C_i + I, [all APs, antennas, antennas, num_channels], over all users or those `among`."""
        if not self.error.dtype.is_complex:
            return small_matrices.from_diagonal(as_complex(self._noise_variance(among)))
        total = as_complex(self._weight(among))[:, None] @ merge_axes(self.error, 2)
        return small_matrices.plus_identity(tf.reshape(total, [-1, *self.error.shape[2:], 1]))

    def _noise_variance(self, among: tf.Tensor | None = None) -> tf.Tensor:
        """[all APs, antennas, num_channels], the diagonal that is all there is with real variances."""
        return tf.squeeze(self._weight(among)[:, None, None] @ self.error, 2) + 1

    def _weight(self, among: tf.Tensor | None) -> tf.Tensor:
        return self.snr if among is None else self.snr * tf.cast(merge_axes(among), self.snr.dtype)

    def filtered(self, links: Links, weights: tf.Tensor) -> LocalEstimates:
        """Apply vectors of shape [all APs, num_ap_antennas, largest load, num_channels]."""
        z, gain = (filter_outputs(links, weights, values) for values in (self.y, self.h))
        return LocalEstimates.of(links, z, gain, links.from_lists(self._noise_after(weights, links.compiled)))

    def _noise_after(self, weights: tf.Tensor, compiled: bool) -> tf.Tensor:
        """[all APs, largest load, num_channels], wᴴ(Σ η_i C_i + I)w."""
        if not self.error.dtype.is_complex:
            return tf.reduce_sum(abs_squared(weights) * self._noise_variance()[:, :, None], 1)
        covariance = small_matrices.per_channel(loaded, self.noise_covariance())
        coloured = small_matrices.product(covariance, weights, compiled=compiled)
        return tf.math.real(tf.reduce_sum(tf.math.conj(weights) * coloured, 1))

    def whitened(self) -> "UnitNoiseFrame":
        """The same frame with noise and estimation error made white together, so that no error is left."""
        if self.error.dtype.is_complex:
            root = small_matrices.cholesky(self.noise_covariance())
            y = tf.linalg.triangular_solve(tf.squeeze(root, -1), self.y)
            h = small_matrices.triangular_solve(root, self.h)
        else:
            factor = tf.math.rsqrt(self._noise_variance())
            y, h = scaled(self.y, factor), scaled(self.h, factor[:, :, None])
        return UnitNoiseFrame(y, h, tf.zeros_like(h[..., :1], self.snr.dtype), self.snr)

    def without_symbols(self, links: Links, symbols: tf.Tensor) -> "UnitNoiseFrame":
        """Subtract each link's `symbols`, [num_links, num_symbols], at its AP."""
        return self._replace(y=self.y - at_antennas(links, self.h, symbols))
