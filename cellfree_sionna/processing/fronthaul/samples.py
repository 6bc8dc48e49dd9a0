"""What the APs of a centralized receiver send: their samples, and what tells of the channel.

The central processor scales each stream of samples so that noise and distortion together have the
variance 1. So what arrives is an observation like any other, and every centralized receiver takes it.
"""

import tensorflow as tf

from ...numerics import small_matrices
from ...numerics.linalg import (
    abs_squared,
    as_complex,
    dimensions,
    matmul,
    merge_axes,
    safe_sqrt,
    scaled,
    tiny,
)
from ...numerics.links import count
from ...signals.observation import Observation, Slot
from .. import ranking
from .carrier import Fronthaul
from .codebooks import lloyd_max
from .outputs import FINER, send_model
from .quantizers import MAX_BITS

#: What it takes to tell an AP the bits of one direction
_ORDER_BITS = MAX_BITS.bit_length()
#: Two ways to compute a sum agree within this part of its terms' magnitudes.
_ROUNDING = 1e-4


def spread_bits(strength: tf.Tensor, working: tf.Tensor, bits: int) -> tf.Tensor:
    """Bits for directions of the SNRs `strength`, [batch, num_aps, antennas], with a mean of `bits`.

    Each further bit goes where it adds most information. With unit noise and the relative distortion D,
    a direction of SNR s carries log(1 + s) − log(1 + s·D).
    """
    distortion = tf.constant([lloyd_max(number).distortion for number in range(MAX_BITS + 1)], tf.float64)
    signal = tf.maximum(tf.cast(strength, tf.float64), 1e-9)
    lost = tf.math.log1p(signal[..., None] * distortion)
    added = tf.where(working[..., None, None], lost[..., :-1] - lost[..., 1:], -1)
    budget = count(working, 1) * strength.shape[2] * bits
    taken = ranking.best_per_user(tf.reshape(added, [dimensions(added)[0], -1, 1]), budget[:, None])
    return count(tf.reshape(taken, dimensions(added)), 3)


def _eigenbasis(h: tf.Tensor, noise_covariance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The SNRs, [all APs, antennas], and directions of a frame with the gains `h`, over all channels."""
    covariance = tf.reduce_mean(small_matrices.product(h, h, adjoint_b=True) + noise_covariance, -1)
    strength, basis = tf.linalg.eigh(tf.stop_gradient(covariance))
    return tf.nn.relu(tf.math.real(strength) - 1), basis


def _order_bits(fronthaul: Fronthaul, strength: tf.Tensor, working: tf.Tensor, bits: int) -> tf.Tensor:
    """[all APs · antennas]. The central processor spreads the bits, and tells the APs."""
    spread = spread_bits(tf.reshape(strength, [*dimensions(working), strength.shape[-1]]), working, bits)
    fronthaul.round_trip()
    ap = _antennas_aps(working, strength.shape[-1])
    return fronthaul.send_integers(tf.reshape(spread, [-1]), ap, _ORDER_BITS, down=True)


def _antennas_aps(working: tf.Tensor, antennas: int) -> tf.Tensor:
    return tf.repeat(Fronthaul.aps_where(working), antennas)


def _unit_noise_factor(noise: tf.Tensor, ap: tf.Tensor, bits: tf.Tensor | int) -> tf.Tensor:
    """[rows, ...] from the streams' variances. A stream that was not sent gets 0."""
    return tf.where(((ap >= 0) & (bits > 0))[:, None], tf.math.rsqrt(tf.maximum(noise, 1e-30)), 0)


def send_frame(
    fronthaul: Fronthaul, seen: Observation, working: tf.Tensor, bits: int, eigen: bool
) -> Observation:
    """The APs `working`, [batch, num_aps], send pilots and data, and the central processor estimates."""
    shape = dimensions(seen.y)[:3]
    ap = _antennas_aps(working, shape[2])
    seen_there = _estimated_there(fronthaul, seen, ap, bits + FINER)
    y, width = seen.y, tf.constant(bits)
    adjoint = tf.eye(shape[2], batch_shape=shape[:2], dtype=y.dtype)
    if eigen:
        # An AP knows which pilots it has sent, so both sides find the same basis.
        frame = seen_there.frame()
        strength, basis = _eigenbasis(frame.h, frame.noise_covariance())
        adjoint = tf.reshape(tf.linalg.adjoint(basis), dimensions(adjoint))
        y, width = adjoint @ y, _order_bits(fronthaul, strength, working, bits)
    y, distortion, _ = fronthaul.send_samples(merge_axes(merge_axes(y)), ap, width if eigen else bits)
    factor = _unit_noise_factor(1 + distortion, ap, width)
    transform = scaled(adjoint, tf.reshape(factor, [*shape, 1]))
    per_user = transform[:, :, None]
    return seen_there._replace(
        y=tf.reshape(scaled(y, factor), dimensions(seen.y)),
        h_hat=transform @ seen_there.h_hat,
        error_covariance=matmul(matmul(per_user, seen_there.error_covariance), per_user, adjoint_b=True),
        y_pilot=transform @ seen_there.y_pilot,
    )


def follows_from_pilots(seen: Observation) -> tf.Tensor:
    """[batch], whether the CPU can compute the APs' estimates from their pilots and long-term statistics.

    It cannot compute a genie's, those of a user's own estimator, or those that know the phase of a line of
    sight, whose estimator has a further column.
    """
    size = seen.y.shape[2]
    estimator = seen.estimator[..., :size]
    misfit = tf.abs(seen.h_hat - _estimates(estimator, seen.y_pilot, seen.pilot))
    rounding = _ROUNDING * _estimates(tf.abs(estimator), tf.abs(seen.y_pilot), seen.pilot) + tiny(
        seen.y.dtype
    )
    return tf.reduce_all(misfit <= rounding, (1, 2, 3)) & ~seen.perfect & (seen.estimator.shape[4] == size)


def _estimates(estimator: tf.Tensor, y_pilot: tf.Tensor, pilot: tf.Tensor) -> tf.Tensor:
    own_pilot = tf.gather(tf.linalg.matrix_transpose(y_pilot), pilot, axis=2, batch_dims=1)
    return tf.linalg.matrix_transpose(tf.squeeze(matmul(estimator, own_pilot[..., None]), -1))


def _estimated_there(fronthaul: Fronthaul, seen: Observation, ap: tf.Tensor, bits: int) -> Observation:
    """The estimates from the pilots that arrive, without any data. Those that do not follow are sent too."""

    def send(values: tf.Tensor, ap: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        arrived, distortion, _ = fronthaul.send_fixed_point(merge_axes(merge_axes(values)), ap, bits)
        return tf.reshape(arrived, dimensions(values)), tf.reshape(distortion, dimensions(values)[:3])

    _, num_aps, size, _ = dimensions(seen.y)
    from_pilots = follows_from_pilots(seen)
    estimator = tf.where(from_pilots[:, None, None, None, None], seen.estimator[..., :size], 0)
    y_pilot, distortion = send(seen.y_pilot, ap)
    h_hat = _estimates(estimator, y_pilot, seen.pilot)
    added = matmul(scaled(estimator, distortion[:, :, None, None]), estimator, adjoint_b=True)
    given, distortion = send(seen.h_hat, tf.where(tf.repeat(from_pilots, num_aps * size), -1, ap))
    added += tf.linalg.diag(as_complex(distortion))[:, :, None]
    return seen._replace(
        y=tf.zeros_like(seen.y),
        h_hat=h_hat + given,
        error_covariance=seen.error_covariance + added,
        y_pilot=y_pilot,
    )


def send_slot(fronthaul: Fronthaul, slot: Slot, working: tf.Tensor, bits: int, eigen: bool) -> Slot:
    """On a resource grid the APs estimate, and send the gains that matter beside their whitened data."""
    white = slot.frame().whitened()
    y, h, width, ap = white.y, white.h, tf.constant(bits), _antennas_aps(working, slot.y.shape[2])
    if eigen:
        strength, basis = _eigenbasis(h, small_matrices.from_diagonal(tf.ones_like(y[..., :1])))
        y = tf.matmul(basis, y, adjoint_a=True)
        h = tf.reshape(tf.matmul(basis, merge_axes(h, 2), adjoint_a=True), dimensions(h))
        reported = fronthaul.send_levels(tf.reshape(strength, [-1, 1]), ap, FINER)
        width = _order_bits(fronthaul, tf.reshape(reported, dimensions(strength)), working, bits)
        ap = tf.where(width > 0, ap, -1)
    y, distortion, _ = fronthaul.send_samples(merge_axes(y), ap, width if eigen else bits)
    h = merge_axes(h)
    h, noise = send_model(fronthaul, h, tf.ones_like(abs_squared(h[:, 0])), ap, bits)
    factor = _unit_noise_factor(noise + distortion, ap, width)
    h = tf.reshape(scaled(h, factor[:, None]), dimensions(slot.h_hat))
    return slot._replace(
        y=tf.reshape(scaled(y, factor), dimensions(slot.y)),
        h_hat=scaled(h, tf.math.reciprocal_no_nan(safe_sqrt(slot.power))[:, None, None, :, None]),
        error_variance=tf.zeros_like(slot.error_variance),
    )
