"""How well each AP hears each of its candidates by itself: the scores of (17)."""

import tensorflow as tf

from ..numerics.linalg import dimensions
from ..numerics.links import Links
from ..signals.feedback import Detection, Feedback
from ..signals.frame import UnitNoiseFrame
from .combining import Combiner
from .loop import Loop


def llr_scores(
    loop: Loop, combiner: Combiner, frame: UnitNoiseFrame, links: Links, decode: bool
) -> tf.Tensor:
    """[batch, num_aps, num_users]: each link's mean |LLR| in its AP's last iteration, or else 0."""

    loop = loop.of_links(links)

    def detect(feedback: Feedback | None) -> Detection:
        if feedback is None:
            return Detection(loop.demap(combiner.estimates_on_frame(frame, links).alone()))
        variance = tf.where(links.serving, links.dense(feedback.variance), 1)
        # Cancelling at the antennas is cheaper than at the filters. The link's own user is put back.
        residual = frame.without_symbols(links, feedback.soft.mean)
        local = combiner.estimates_on_frame(residual, links, variance)
        estimate = local.alone(links.of_ap(variance))
        estimate = estimate._replace(z=estimate.z + estimate.gain * feedback.soft.mean)
        return Detection(loop.demap(estimate, feedback))

    llr = loop.at_aps(detect, links, decode).llr
    return links.dense(loop.code.reliability(links, llr) if loop.code else tf.reduce_mean(tf.abs(llr), 1))


def shared_by_streams(score: tf.Tensor, num_streams: int) -> tf.Tensor:
    """Give the streams of one transmitter the mean of their scores."""
    if num_streams == 1:
        return score
    grouped = tf.reshape(score, [*dimensions(score)[:2], score.shape[2] // num_streams, num_streams])
    return tf.repeat(tf.reduce_mean(grouped, 3), num_streams, 2)
