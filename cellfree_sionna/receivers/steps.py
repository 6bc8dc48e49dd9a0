"""What several receivers share: a round of cancelling, and the counts of what is sent."""

import tensorflow as tf

from ..signals.estimates import Combined, LocalEstimates
from ..signals.feedback import Detection, Feedback
from ..tensors.links import count
from ..view import View


def detection(view: View, combined: Combined, feedback: Feedback | None, fronthaul: tf.Tensor) -> Detection:
    """Cancel and demap. `fronthaul` is sent once, before the first round."""
    if feedback is None:
        estimate = combined.cancel()
        return Detection(view.demap(estimate), fronthaul, estimate.sinr())
    return Detection(view.demap(combined.cancel(feedback.soft), feedback))


def residual_variance(view: View, feedback: Feedback | None) -> tf.Tensor:
    """[batch, num_users], v: what cancelling leaves of each user. Before any decoding, that is all."""
    return tf.ones_like(view.observation.power) if feedback is None else feedback.variance


def sent_with_gains(local: LocalEstimates) -> tf.Tensor:
    """[batch] complex scalars: per link its symbols, and per channel the gains and the real noise term."""
    gain, _ = local.per_channel()
    _, num_users, num_channels = gain.shape
    return count(local.links.serving, (1, 2), tf.float64) * (
        local.z.shape[1] + num_channels * (num_users + 0.5)
    )


def sent_raw(view: View) -> tf.Tensor:
    """[batch] complex scalars: all pilot and data samples of each AP that serves somebody."""
    per_ap = view.frame.y.shape[1] * view.coherence_length
    return count(tf.reduce_any(view.serving, 2), 1, tf.float64) * per_ap
