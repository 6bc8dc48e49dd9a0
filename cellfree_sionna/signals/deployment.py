"""The long-term state of a network."""

from typing import NamedTuple

import tensorflow as tf

from ..numerics.linalg import abs_squared, merge_axes, real_trace
from ..numerics.symbolic import record


@record
class Deployment(NamedTuple):
    """What stays fixed over many frames. Gains are divided by the noise power in mW, so the noise is 1.

    `CellFreeChannel.deploy` makes one. Use `_replace` for other powers or pilots. Other gains need a new
    drop from `deploy(covariance=...)`, because `gain`, `covariance` and `root` must agree.
    """

    gain: tf.Tensor
    """β, `[batch, num_aps, num_users]`."""
    covariance: tf.Tensor
    """R, `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`."""
    root: tf.Tensor
    """The Cholesky factor of R, of the same shape. A line of sight is a further column: R = root·rootᴴ."""
    pilot: tf.Tensor
    """Each user's pilot, from 0, `[batch, num_users]`."""
    power: tf.Tensor
    """η in mW, `[batch, num_users]`."""
    ap_positions: tf.Tensor
    """x, y and height in metres, `[batch, num_aps, 3]`; NaN if unknown."""
    user_positions: tf.Tensor
    """The same, `[batch, num_users, 3]`."""

    def per_stream(self, num_streams: int) -> "Deployment":
        """Each antenna of a user as a user of its own, with its own pilot and an equal share of the power."""
        if num_streams == 1:
            return self
        return Deployment(
            gain=tf.repeat(self.gain, num_streams, 2),
            covariance=tf.repeat(self.covariance, num_streams, 2),
            root=tf.repeat(self.root, num_streams, 2),
            pilot=merge_axes(self.pilot[..., None] * num_streams + tf.range(num_streams), 1),
            power=tf.repeat(self.power / num_streams, num_streams, 1),
            ap_positions=self.ap_positions,
            user_positions=tf.repeat(self.user_positions, num_streams, 1),
        )

    def is_consistent(self) -> tf.Tensor:
        """Whether `gain`, `covariance` and `root` agree, judged by R's trace and first column."""
        size, tolerance = self.root.shape[3], 1e-3 * self.gain + 1e-25
        first_column = tf.reduce_sum(self.root * tf.math.conj(self.root[..., :1, :]), 4)
        misfits = (
            real_trace(self.covariance) / size - self.gain,
            tf.reduce_sum(abs_squared(self.root), (3, 4)) / size - self.gain,
            tf.reduce_max(tf.abs(first_column - self.covariance[..., 0]), 3) / size,
        )
        return tf.reduce_all([tf.abs(misfit) <= tolerance for misfit in misfits])
