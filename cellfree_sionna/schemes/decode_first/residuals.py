"""Requests for what is left at the APs' antennas once they have cancelled the users that they decoded.

A user is often missing because its pilot is contaminated, and then the AP's combining vector for it points
the wrong way. So under a capacity the APs send pilots and data in the directions that the missing users
occupy in the long term, and the CPU estimates the channels itself, from the pilots and the decoded data.
"""

from typing import NamedTuple

import tensorflow as tf

from ...channel import pilots
from ...numerics.checks import require
from ...numerics.linalg import (
    as_complex,
    dimensions,
    matmul,
    merge_axes,
    plus_identity,
    safe_sqrt,
    scaled,
    solve,
)
from ...numerics.links import count
from ...processing.fronthaul import residuals
from ...processing.fronthaul.carrier import Budget, subset_bits
from ...processing.fronthaul.residuals import Description
from ...processing.fronthaul.samples import follows_from_pilots
from ...processing.joint_estimation import Samples
from ...processing.local_decoding import certain
from ...signals.observation import Observation
from ..view import View
from .delivery import DecodingAps, shannon_limit, strongest_links
from .knowledge import Knowledge, decode_missing, request_until_decoded, share_of_users

#: A missing user is asked for at this many APs, its strongest.
_APS_ASKED = 24
#: A request that is not the last spends about this part of what is left of an AP's budget.
_SPENT_AT_ONCE = 0.7
#: Keeps a least-squares system regular where a list is padded, or holds one sequence twice
_RIDGE = 1e-6


class HeldSamples(NamedTuple):
    """What has arrived at the CPU."""

    description: Description
    links: tf.Tensor  #: [batch, num_aps, num_users], for which it was requested


def _block(view: View) -> Observation:
    """Residual samples are requested only on a coherence block."""
    assert isinstance(view.observation, Observation)
    return view.observation


def without_decoded_users(view: View, aps: DecodingAps) -> tf.Tensor:
    """Each AP's pilots and data, less the least-squares fit of its decoded users' sequences.

    The shape is [batch, num_aps, antennas, num_pilots + num_symbols].
    """
    seen, decoded = _block(view), view.links_of(aps.claims)
    words = tf.boolean_mask(aps.local.words, aps.links.pick(aps.claims))
    data = view.demapper.soft_symbols(certain(words, seen.power.dtype)).mean
    amplitude = safe_sqrt(tf.math.divide_no_nan(seen.pilot_power, seen.power))[..., None]
    despread = scaled(pilots.pilot_symbols(seen.pilot, view.num_pilots, seen.y.dtype), amplitude)
    spreading = pilots.spreading(view.num_pilots, seen.y.dtype)
    pilot = despread @ spreading
    # [all APs, most decoded users, num_samples] and [all APs, antennas, num_samples]
    sequences = tf.cast(decoded.to_lists(tf.concat([decoded.of_user(pilot), data], 1)), tf.complex128)
    received = tf.concat([seen.y_pilot @ spreading, seen.y], 3)
    samples = tf.cast(merge_axes(received), tf.complex128)
    gram = tf.matmul(sequences, sequences, adjoint_b=True)
    gram = tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + _RIDGE)
    fitted = tf.matmul(samples, sequences, adjoint_b=True) @ solve(gram, sequences)
    return tf.reshape(samples - fitted, dimensions(received))


def summed_covariance(view: View, links: tf.Tensor) -> tf.Tensor:
    """Σ η R over each AP's users `links`, [batch, num_aps, antennas, antennas], in double precision."""
    covariance = tf.cast(_block(view).deployment.covariance, tf.complex128)
    power = tf.cast(view.observation.power, tf.float64)[:, None] * tf.cast(links, tf.float64)
    total = as_complex(power)[:, :, None] @ merge_axes(covariance, 3)
    return tf.reshape(total, [*dimensions(links)[:2], *covariance.shape[3:]])


def arrived_samples(view: View, claims: tf.Tensor, description: Description) -> Samples:
    """The data that have arrived, with the MMSE channel estimates from the pilots that came with them."""
    seen = _block(view)
    transform, z = description.at_unit_noise()
    # The channels as the CPU sees them. Nothing is left of a user whom the AP has cancelled.
    root = matmul(transform[:, :, None], tf.cast(seen.deployment.root, tf.complex128), compiled=view.compiled)
    root = scaled(root, ~claims[..., None, None])
    there = seen.deployment._replace(
        root=root, covariance=matmul(root, root, adjoint_b=True, compiled=view.compiled)
    )
    estimator, error = pilots.mmse_estimator(there, seen.pilot_power, view.num_pilots, view.compiled)
    y_pilot = tf.matmul(z[..., : view.num_pilots], pilots.spreading(view.num_pilots, z.dtype), adjoint_b=True)
    own_pilot = tf.linalg.matrix_transpose(y_pilot)[..., None]
    # [batch, num_aps, num_users, antennas]
    h_hat = pilots.estimate_channel(estimator, own_pilot, seen.pilot)[..., 0]
    error_variance = tf.nn.relu(tf.math.real(tf.linalg.diag_part(error)))

    def by_row(values: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        return tf.cast(merge_axes(tf.linalg.matrix_transpose(values), 1), dtype)

    return Samples(
        z=tf.cast(merge_axes(z[..., view.num_pilots :], 1), seen.y.dtype),
        prior=scaled(by_row(h_hat, seen.y.dtype), safe_sqrt(seen.power)[:, None]),
        prior_variance=by_row(error_variance, seen.power.dtype) * seen.power[:, None],
    )


def spend(worth: tf.Tensor, least_worth: tf.Tensor, allowance: tf.Tensor, num_samples: int) -> tf.Tensor:
    """The bits per real value of each direction, [batch, num_aps, antennas].

    Each AP takes the further bits of most `worth`, [batch, num_aps, antennas, most bits], while they are
    worth more than `least_worth`, [batch], and cost no more than its `allowance`, [batch, num_aps], in all.
    """
    # A direction's bit cannot come before the one below it.
    worth = tf.stack([tf.reduce_min(worth[..., : bit + 1], 3) for bit in range(worth.shape[3])], 3)
    flat = merge_axes(worth, 2)
    order = tf.argsort(flat, direction="DESCENDING", stable=True)
    is_first = tf.cast(order % worth.shape[3] == 0, tf.float64)
    cost = residuals.bits_for(
        tf.range(1, flat.shape[2] + 1, dtype=tf.float64), tf.cumsum(is_first, 2), num_samples
    )
    fits = tf.gather(cost <= allowance[..., None], tf.argsort(order), batch_dims=2)
    return count(tf.reshape(fits & (flat > least_worth[:, None, None]), dimensions(worth)), 3)


def request_residuals(
    view: View, aps: DecodingAps, known: Knowledge, budget: Budget, bits: int, requests: int, price: float
) -> tuple[Knowledge, tf.Tensor]:
    """What the CPU knows after a first part that comes with the decoded bits, and `requests` more at most.

    Also returns the links for which samples were sent.
    """
    require(
        follows_from_pilots(_block(view)),
        "With a capacity, decode-first estimates the channels from the pilots at the CPU, and would ignore "
        "the estimates of your channel layer. Leave out the option capacity.",
    )
    fronthaul, residual = view.fronthaul, without_decoded_users(view, aps)
    _, _, num_antennas, num_samples = dimensions(residual)
    covariance = plus_identity(summed_covariance(view, ~aps.claims))
    nearby, most_bits = strongest_links(view, _APS_ASKED) & ~aps.claims, bits + 1
    order_bits = most_bits.bit_length()

    def request(
        number: tf.Tensor, asked_for: tf.Tensor, known: Knowledge, held: HeldSamples
    ) -> tuple[Knowledge, HeldSamples]:
        wanted = nearby & asked_for[:, None]
        signal = summed_covariance(view, wanted)
        unknown = held.description.error_covariance(covariance)
        directions = residuals.directions_for(signal, unknown)
        worth = residuals.snr_per_bit(held.description, signal, directions, most_bits) / shannon_limit(view)
        # The request names the missing users, and gives each direction's bits.
        asking = subset_bits(count(wanted, 2, tf.float64), count(nearby, 2, tf.float64))
        left = budget.left() - asking - num_antennas * order_bits
        one_bit = residuals.bits_for(1, 1, num_samples)
        allowance = tf.where(number == requests, left, tf.minimum(left, left * _SPENT_AT_ONCE + one_bit / 2))
        least_worth = price * share_of_users(view, asked_for, tf.float64)
        depth = spend(worth, least_worth, allowance, num_samples)
        asked = tf.reduce_any(depth > 0, 2)
        wanted = fronthaul.send_choice(wanted & asked[..., None], nearby, down=True)
        ap = tf.repeat(fronthaul.aps_where(asked), num_antennas)
        fronthaul.send_integers(tf.reshape(depth, [-1]), ap, order_bits, down=True)
        description = residuals.send_directions(
            fronthaul, residual, held.description, unknown, directions, depth
        )
        has_news = tf.reduce_any(asked, 1)
        # The first request goes out with that for the decoded bits.
        fronthaul.round_trip(has_news & (number > 0))
        # Where no AP has anything left that is worth sending, the CPU gives up those that it asked for.
        waiting = known.missing & ~asked_for & ~has_news[:, None]
        known = known._replace(missing=known.missing & has_news[:, None])
        known = decode_missing(view, known, arrived_samples(view, aps.claims, description))
        known = known._replace(missing=known.missing | waiting)
        return known, HeldSamples(description, held.links | wanted)

    nothing = HeldSamples(Description.empty(residual), tf.zeros_like(nearby))
    known, held = request_until_decoded(view, request, known, nothing, requests + 1)
    return known, held.links
