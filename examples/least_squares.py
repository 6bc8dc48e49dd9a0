"""Least-squares channel estimation, which needs no covariances for the estimate itself."""

import tensorflow as tf

import cellfree_sionna as cf


class LeastSquaresChannel(cf.CellFreeChannel):
    """ĥ_k = y_pilot / √(η_k τp). Its error is all else on the user's pilot: the other users and the noise."""

    def estimate(self, y_pilot, deployment, power):
        energy = tf.complex(power * y_pilot.shape[3], tf.zeros_like(power))
        inverse = tf.math.reciprocal_no_nan(energy)
        h_hat = tf.gather(y_pilot, deployment.pilot, axis=3, batch_dims=1) * tf.sqrt(inverse)[:, None, None]
        # [batch, num_users, num_users]
        shares_pilot = tf.cast(deployment.pilot[:, :, None] == deployment.pilot[:, None], energy.dtype)
        others = shares_pilot - tf.eye(power.shape[1], dtype=energy.dtype)
        contamination = tf.einsum("bki,blimn->blkmn", others * energy[:, None], deployment.covariance)
        noise = tf.eye(y_pilot.shape[2], dtype=energy.dtype)
        return h_hat, (contamination + noise) * inverse[:, None, :, None, None]


def link(scenario, **options):
    return cf.CellFreeLink(scenario, channel=LeastSquaresChannel(scenario), **options)
