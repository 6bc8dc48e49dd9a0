"""Joint detection of the users who are still missing, from whichever combiner outputs have arrived.

Each output is one row of z = G x + noise, and so helps every user who leaks into it. On a block the
CPU refines G from the data, by expectation–maximisation. That is how it cancels decoded
users whose gains were never sent.
"""

from typing import NamedTuple

import tensorflow as tf

from ..numerics import small_matrices
from ..numerics.linalg import abs_squared, as_complex, cholesky, dimensions, merge_axes, scaled
from ..numerics.links import Links
from ..signals.estimates import Estimate, SoftSymbols

#: The correlation between one AP's outputs is measured on the frame itself, and trusted this far.
_CORRELATION = 0.9
#: A user whose variance is exactly 0 would get a combining vector of 0.
_LEAST_VARIANCE = 1e-4


class Outputs(NamedTuple):
    """Combiner outputs at the CPU. The leading axes are [num_links] or [batch, rows]."""

    z: tf.Tensor  #: [..., num_symbols]
    gain: tf.Tensor  #: [..., num_users, num_channels]
    noise: tf.Tensor  #: [..., num_channels], with the gains' errors, without the distortion
    distortion: tf.Tensor  #: [..., 1]
    error_power: tf.Tensor  #: [..., num_users], the variance of each gain's error; 0 if it is not refined


class Pool(NamedTuple):
    """The outputs of each frame as one system at unit noise, padded with zeros."""

    z: tf.Tensor  #: [batch, rows, num_symbols]
    gain: tf.Tensor  #: [batch, rows, num_users, num_channels]
    error_power: tf.Tensor  #: [batch, rows, num_users]
    same_ap: tf.Tensor  #: [batch, rows, rows], false on the diagonal

    @classmethod
    def of(cls, outputs: Outputs, links: Links, held: tf.Tensor) -> "Pool":
        """From a row per link, of which those `held`, [batch, num_aps, num_users], have arrived."""
        rows, present = Links.of(merge_axes(held, 1)[:, None]), links.pick(held)
        z, gain, noise, distortion, error_power = (
            rows.to_lists(tf.boolean_mask(part, present)) for part in outputs
        )
        inverse, ap = tf.math.reciprocal_no_nan(noise + distortion), rows.lists // held.shape[2]
        factor = tf.sqrt(inverse)
        same_ap = (ap[:, None] == ap[..., None]) & ~tf.eye(tf.shape(ap)[1], dtype=tf.bool)
        return cls(
            scaled(z, factor), scaled(gain, factor[:, :, None]), error_power * inverse[..., :1], same_ap
        )

    def start(self) -> tf.Tensor:
        """The state of `detect` before its first call: the gains that the APs sent."""
        return self.gain

    def detect(self, gain: tf.Tensor, soft: SoftSymbols, missing: Links) -> tuple[tf.Tensor, Estimate]:
        """Refine the gains, and cancel for the users `missing`, given as links to one AP per frame."""
        gain, absorbed = self._refined(gain, soft)
        return gain, self._estimates(gain, absorbed, soft, missing)

    def _refined(self, gain: tf.Tensor, soft: SoftSymbols) -> tuple[tf.Tensor, tf.Tensor]:
        """One step from `gain` towards the most probable gains, and how much noise each row's fit absorbs."""
        if gain.shape[-1] > 1:
            return gain, tf.zeros_like(self.error_power[..., 0])
        gain, prior = gain[..., 0], self.gain[..., 0]
        residual = self.z - gain @ soft.mean
        # [batch, 1, num_users]: the energy of the soft symbols, and the expected one of the sent symbols
        known = tf.reduce_sum(abs_squared(soft.mean), 2)[:, None]
        energy = known + tf.reduce_sum(soft.variance, 2)[:, None]
        noise = tf.reduce_mean(abs_squared(residual), 2, keepdims=True)
        share = tf.math.divide_no_nan(self.error_power, self.error_power * energy + noise)
        evidence = (
            tf.matmul(residual, soft.mean, adjoint_b=True) + scaled(gain, known) - scaled(prior, energy)
        )
        absorbed = tf.reduce_sum(share * known, 2) / self.z.shape[2]
        return (prior + scaled(evidence, share))[..., None], absorbed

    def _estimates(self, gain: tf.Tensor, absorbed: tf.Tensor, soft: SoftSymbols, missing: Links) -> Estimate:
        """Wang–Poor cancellation over all rows, for the users `missing`."""
        compiled = missing.compiled
        residual = self.z - small_matrices.applied(gain, soft.mean, compiled=compiled)
        root = cholesky(self._noise_covariance(residual, absorbed))
        gain = scaled(missing.listed(gain), (missing.lists >= 0)[:, None, :, None])
        white = tf.reshape(tf.linalg.triangular_solve(root, merge_axes(gain, 2)), dimensions(gain))
        mean, variance = (missing.to_lists(missing.of_user(part)) for part in soft)
        weighted = scaled(white, tf.sqrt(tf.reduce_mean(variance, 2) + _LEAST_VARIANCE)[:, None, :, None])
        gram = small_matrices.gram_plus_identity(weighted, compiled=compiled)
        # [batch, rows, missing users, num_channels]
        filters = small_matrices.adjoint(
            small_matrices.solve(gram, small_matrices.adjoint(weighted), compiled=compiled)
        )
        through = small_matrices.product(filters, white, adjoint_a=True, compiled=compiled)
        is_own = tf.eye(tf.shape(through)[1], dtype=tf.bool)[..., None]
        own = tf.reduce_sum(tf.where(is_own, through, 0), 2)
        white_residual = tf.linalg.triangular_solve(root, residual)
        z = small_matrices.applied(filters, white_residual, adjoint=True, compiled=compiled) + own * mean
        leakage = small_matrices.applied(tf.where(~is_own, abs_squared(through), 0), variance)
        return Estimate(*map(missing.from_lists, (z, own, leakage + tf.reduce_sum(abs_squared(filters), 1))))

    def _noise_covariance(self, residual: tf.Tensor, absorbed: tf.Tensor) -> tf.Tensor:
        """[batch, rows, rows]. Refined gains leave less noise than the APs stated, and never more."""
        power = tf.reduce_mean(abs_squared(residual), 2)
        variance = tf.clip_by_value(power * (1 + absorbed), 1e-3, 1)
        rows = scaled(
            residual, tf.sqrt(tf.math.divide_no_nan(variance, power) / residual.shape[2])[..., None]
        )
        shared = tf.where(self.same_ap, tf.matmul(rows, rows, adjoint_b=True) * _CORRELATION, 0)
        return tf.linalg.set_diag(shared, as_complex(variance))
