"""The APs' combining vectors, (4)–(5), and the weights with which the CPU adds their outputs."""

from collections.abc import Callable
from typing import Protocol

import tensorflow as tf

from ..numerics import small_matrices
from ..numerics.joint import joint_weights
from ..numerics.linalg import dimensions, merge_axes, scaled, tiny
from ..numerics.links import Links
from ..signals.estimates import LocalEstimates
from ..signals.frame import UnitNoiseFrame


class Combiner(Protocol):
    """What the equations need of a `LocalMMSECombiner`."""

    def estimates_and_vectors(
        self, frame: UnitNoiseFrame, links: Links
    ) -> tuple[LocalEstimates, tf.Tensor]: ...

    def estimates_on_frame(
        self, frame: UnitNoiseFrame, links: Links, variance: tf.Tensor | None = None
    ) -> LocalEstimates: ...


def suppressed(combiner: str, serving: tf.Tensor) -> tf.Tensor:
    """[batch, num_aps, num_users], the users S whom each AP's vectors take into account."""
    return serving if combiner == "lp-mmse" else tf.ones_like(serving)


def local_vectors(
    combiner: str,
    frame: UnitNoiseFrame,
    links: Links,
    variance: tf.Tensor | None = None,
    among: tf.Tensor | None = None,
) -> tf.Tensor:
    """The combining vectors, [all APs, antennas, largest load, num_channels].

    `variance` is v and `among` is S, both [batch, num_aps, num_users].
    """
    own = links.listed(frame.h)
    if combiner == "mr":
        return own
    among = suppressed(combiner, links.serving) if among is None else among
    weight = tf.cast(among, frame.snr.dtype) * (1 if variance is None else variance)
    weighted = scaled(frame.h, merge_axes(weight)[:, None, :, None])
    interference = small_matrices.product(weighted, frame.h, adjoint_b=True, compiled=links.compiled)
    return small_matrices.solve(interference + frame.noise_covariance(among), own, compiled=links.compiled)


def own_vectors(
    step: Callable[..., tf.Tensor], frame: UnitNoiseFrame, links: Links, *of_pairs: tf.Tensor
) -> tf.Tensor:
    """The same from a user's `step(h_hat, error_covariance, serving, *of_pairs)`."""
    h_hat, error_covariance = frame.channels_as_batch(links.serving.shape[1])
    repeated = (tf.tile(part, [frame.num_channels, 1, 1]) for part in (links.serving, *of_pairs))
    vectors = step(h_hat, error_covariance, *repeated)
    by_channel = tf.reshape(vectors, [frame.num_channels, dimensions(frame.h)[0], *h_hat.shape[2:]])
    return links.listed(tf.transpose(by_channel, [1, 2, 3, 0]))


def dense_vectors(vectors: tf.Tensor, links: Links) -> tf.Tensor:
    """From each AP's list to [batch, num_aps, num_users, antennas, num_channels], with 0 for no link."""
    return links.dense(links.from_lists(tf.transpose(vectors, [0, 2, 1, 3])))


def mmse_weights(links: Links, gain: tf.Tensor, noise: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    """[num_links, num_channels]: (Σ_i v_i g_i g_iᴴ + diag noise)⁻¹ g_k for each user k.

    `gain` is [num_links, num_users, num_channels], `noise` [num_links, num_channels], and v [batch, k, i].
    """
    whitening = tf.math.rsqrt(tf.maximum(noise, tiny(gain.dtype))) * tf.cast(noise > 0, noise.dtype)
    rows = scaled(gain, whitening[:, None])[:, None]
    weights = joint_weights(links, rows, variance, tf.range(dimensions(noise)[0]))
    return scaled(tf.squeeze(weights, 1), whitening)


def adaptive_weights(local: LocalEstimates, variance: tf.Tensor) -> tf.Tensor:
    """The MMSE weights for this frame's gains, and for users whose variances are [batch, num_users]."""
    batch, num_users = dimensions(variance)
    for_all = tf.broadcast_to(variance[:, None], [batch, num_users, num_users])
    return mmse_weights(local.links, *local.per_channel(), for_all)
