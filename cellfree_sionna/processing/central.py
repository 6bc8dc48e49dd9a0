"""Combining over the stacked antennas of each user's APs."""

from functools import cached_property

import tensorflow as tf

from ..numerics import small_matrices
from ..numerics.joint import joint_weights
from ..numerics.linalg import abs_squared, as_complex, dimensions, scaled
from ..numerics.links import Links
from ..signals.estimates import Combined
from ..signals.frame import UnitNoiseFrame

#: A user whose variance is exactly 0 would get a combining vector of 0.
_LEAST_VARIANCE = 1e-6


def stacked(serving: tf.Tensor, per_ap: tf.Tensor) -> tf.Tensor:
    """[all APs, antennas, ...] → [batch, num_aps · antennas, ...]. An AP that serves nobody sends zeros."""
    (batch, num_aps, _), (_, size, *rest) = dimensions(serving), per_ap.shape
    working = tf.reshape(tf.reduce_any(serving, 2), [-1] + [1] * (len(rest) + 1))
    return tf.reshape(scaled(per_ap, working), [batch, num_aps * size, *rest])


def _by_ap(links: Links, weights: tf.Tensor) -> tf.Tensor:
    """[num_links, antennas, num_channels] → [all APs, antennas, largest load, num_channels]"""
    return tf.transpose(links.to_lists(weights), [0, 2, 1, 3])


def centralized_vectors(
    combiner: str, frame: UnitNoiseFrame, links: Links, variance: tf.Tensor | None = None
) -> tf.Tensor:
    """The textbook's vectors, as each AP's part of them: [all APs, antennas, largest load, num_channels].

    Each user's vector is right up to a positive factor. It suppresses the others in proportion to their
    `variance`, [batch, num_users], which soft cancellation has left of them.
    """
    if combiner == "centralized-mr":
        return links.listed(frame.h)
    neighbours = links.neighbours()
    # [batch, num_users, num_users], in row k the users whom user k's vector takes into account
    among = tf.cast(tf.ones_like(neighbours) if combiner == "mmse" else neighbours, frame.snr.dtype)
    counted = tf.zeros_like(among) if combiner == "p-rzf" else among
    root = small_matrices.cholesky(_noise_covariance(frame, links, counted))
    rows = small_matrices.triangular_solve(root, tf.gather(frame.h, links.ap))
    interference = among if variance is None else among * variance[:, None]
    white = joint_weights(links, rows, interference, tf.range(dimensions(rows)[0]))
    return _by_ap(
        links, tf.squeeze(small_matrices.triangular_solve(root, white[:, :, None], adjoint=True), 2)
    )


def _noise_covariance(frame: UnitNoiseFrame, links: Links, counted: tf.Tensor) -> tf.Tensor:
    """[num_links, antennas, antennas, num_channels], Σ η_i C_i + I over those `counted` by a link's user."""
    (batch, num_aps, num_users), size = dimensions(links.serving), frame.h.shape[1]
    # [batch, num_aps, num_users, num_users]
    weight = counted[:, None] * tf.reshape(frame.snr, [batch, num_aps, 1, num_users])
    if not frame.error.dtype.is_complex:
        variance = links.pick(weight)[:, None, None] @ tf.gather(frame.error, links.ap)
        return small_matrices.from_diagonal(as_complex(tf.squeeze(variance, 2) + 1))
    error = as_complex(weight) @ tf.reshape(frame.error, [batch, num_aps, num_users, size**2])
    return small_matrices.plus_identity(tf.reshape(links.pick(error), [-1, size, size, 1]))


class Central:
    """The combining vectors that the CPU can build from one frame.

    If `serves_everyone`, all users share one system of equations.
    """

    def __init__(self, frame: UnitNoiseFrame, links: Links, serves_everyone: bool) -> None:
        self._frame, self._links, self._serves_everyone = frame, links, serves_everyone
        self._white, self._compiled = frame.whitened(), links.compiled

    @cached_property
    def reduced(self) -> tuple[tf.Tensor, tf.Tensor]:
        """y and H of all working APs, at unit noise, rotated into at most `num_users` rows without loss."""
        y, h = (stacked(self._links.serving, part) for part in (self._white.y, self._white.h))
        if h.shape[1] <= h.shape[2]:
            return y, h
        return small_matrices.triangularised(y, h, compiled=self._compiled)

    def parallel(self, variance: tf.Tensor | None = None, combiner: str = "mmse") -> Combined:
        """Each user's vector against all others, whose variances are [batch, num_users]."""
        variance = self._floored(variance)
        if combiner != "mmse":
            vectors = centralized_vectors(combiner, self._frame, self._links, variance)
            return self._frame.filtered(self._links, vectors).combine()
        batch, num_users = dimensions(variance)
        if not self._serves_everyone:
            return self._per_user(tf.broadcast_to(variance[:, None], [batch, num_users, num_users]))
        weighted = self._weighted(variance)
        everyone = tf.eye(num_users, batch_shape=[batch], dtype=weighted.dtype)[..., None]
        return self._applied(small_matrices.mmse_filters(weighted, everyone, compiled=self._compiled))

    def successive(self, order: tf.Tensor, variance: tf.Tensor | None = None) -> Combined:
        """Each user's vector against those who come later in `order`, [batch, num_users]."""
        variance, turn = self._floored(variance), tf.argsort(order)
        if not self._serves_everyone:
            later = tf.cast(turn[:, None] > turn[..., None], variance.dtype)
            return self._per_user(variance[:, None] * later)
        # With the last user first, the leading blocks of one Cholesky factor L serve all: W = G L⁻ᴴ.
        weighted = tf.gather(self._weighted(variance), order[:, ::-1], axis=2, batch_dims=1)
        root = small_matrices.cholesky(small_matrices.gram_plus_identity(weighted, compiled=self._compiled))
        adjoint = small_matrices.triangular_solve(root, small_matrices.adjoint(weighted))
        return self._applied(
            small_matrices.adjoint(tf.gather(adjoint, order.shape[1] - 1 - turn, batch_dims=1))
        )

    def _floored(self, variance: tf.Tensor | None) -> tf.Tensor:
        if variance is None:
            return tf.ones_like(self._links.serving[:, 0], self._white.snr.dtype)
        return variance + _LEAST_VARIANCE

    def _weighted(self, variance: tf.Tensor) -> tf.Tensor:
        _, h = self.reduced
        return scaled(h, tf.sqrt(variance)[:, None, :, None])

    def _applied(self, filters: tf.Tensor) -> Combined:
        y, h = self.reduced
        z = small_matrices.applied(filters, y, adjoint=True, compiled=self._compiled)
        gain = small_matrices.product(filters, h, adjoint_a=True, compiled=self._compiled)
        return Combined.of(z, gain, tf.reduce_sum(abs_squared(filters), 1))

    def _per_user(self, variance: tf.Tensor) -> Combined:
        weights = joint_weights(self._links, self._white.h, variance, self._links.ap)
        return self._white.filtered(self._links, _by_ap(self._links, weights)).combine()
