"""Local and centralized combiners behind one name, and their long-term statistics."""

import tensorflow as tf

from ..numerics.control_flow import Sums
from ..numerics.linalg import abs_squared, dimensions, merge_axes
from ..numerics.links import Links
from ..numerics.small_matrices import channels_first
from ..signals.coupling import FilterMoments
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import Moments
from .central import centralized_vectors
from .combining import dense_vectors, local_vectors
from .lsfd_statistics import Sampler, Vectors
from .options import COMBINERS

#: Draws are taken together up to about this many complex values.
_VALUES_AT_ONCE = 2**25


def stock_vectors(combiner: str, frame: UnitNoiseFrame, links: Links) -> tf.Tensor:
    """[all APs, antennas, largest load, num_channels]"""
    return (local_vectors if combiner in COMBINERS else centralized_vectors)(combiner, frame, links)


def draws_at_once(links: Links, size: int) -> int:
    _, num_aps, num_users = links.serving.shape
    return max(1, _VALUES_AT_ONCE // (num_aps * num_users**2 * size))


def central_sums(
    vectors: Vectors, frame: UnitNoiseFrame, links: Links, h: tf.Tensor, h_hat: tf.Tensor
) -> Sums:
    """Σ g and Σ |g|² per pair of users, and Σ ‖v‖² per pair of AP and user, over the draws of `sum_draws`."""
    filters = dense_vectors(vectors(frame._replace(h=h_hat), links), links)
    batch, num_aps, num_users, size, draws = dimensions(filters)
    shape = [batch, num_aps * size, num_users, draws]
    stacked = tf.reshape(tf.transpose(filters, [0, 1, 3, 2, 4]), shape), tf.reshape(h, shape)
    # [batch, draws, num_users, num_users]
    gain = tf.matmul(*map(channels_first, stacked), adjoint_a=True)
    return (
        tf.reduce_sum(gain, 1),
        tf.reduce_sum(abs_squared(gain), 1),
        tf.reduce_sum(abs_squared(filters), (3, 4)),
    )


def from_central_sums(sums: Sums, num_draws: int, snr: tf.Tensor) -> FilterMoments:
    gain, power, norm = sums
    batch, num_users, _ = dimensions(gain)
    whole = Links.of(tf.ones([batch, 1, num_users], tf.bool))
    per_user = merge_axes(gain), merge_axes(power), merge_axes(tf.reduce_sum(norm, 1))
    return FilterMoments(norm / num_draws, Moments.of(whole, per_user, num_draws), snr)


def from_local(moments: Moments, snr: tf.Tensor) -> FilterMoments:
    return FilterMoments(moments.links.dense(moments.noise), moments, snr)


def sampled_centrally(vectors: Vectors, sampler: Sampler, snr: tf.Tensor) -> FilterMoments:
    links, (batch, num_aps, num_users) = sampler.links, dimensions(sampler.links.serving)
    square = tf.zeros([batch, num_users, num_users], snr.dtype)
    zeros = tf.complex(square, square), square, tf.zeros([batch, num_aps, num_users], snr.dtype)
    most = draws_at_once(links, sampler.frame.h.shape[1])
    sums = sampler.summed(lambda *draws: central_sums(vectors, sampler.frame, links, *draws), zeros, most)
    return from_central_sums(sums, sampler.num_draws, snr)
