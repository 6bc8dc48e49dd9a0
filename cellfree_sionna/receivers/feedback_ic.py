"""`feedback-ic`: a distributed receiver whose central processor talks back to the APs between rounds."""

from typing import Annotated

import tensorflow as tf

from ..detection.filters import adaptive_weights
from ..schemes.options import MOST, built_in, within
from ..schemes.setup import Setup
from ..signals.estimates import SoftSymbols
from ..signals.feedback import Detection, Detector, Feedback
from ..signals.frame import UnitNoiseFrame
from ..tensors import ranking
from ..tensors.linalg import abs_squared, dimensions, merge_axes, scaled, solve
from ..tensors.links import Links, count
from ..view import View
from .adaptive_ic import adaptive_ic
from .steps import detection, sent_with_gains


def reestimated(frame: UnitNoiseFrame, known: Links, soft: SoftSymbols) -> UnitNoiseFrame:
    """Refine the estimates of the pairs `known`, with their users' soft symbols as further pilots.

    The correlation of the residual with a user's symbols observes that user's estimation error. All
    else in the residual is taken as noise, which makes this one LMMSE update per pair.
    """
    mean = known.of_user(soft.mean)
    variance = tf.where(known.serving, tf.reduce_mean(soft.variance, -1)[:, None], 1)
    h = tf.squeeze(frame.h, -1)
    leftover = tf.matmul(scaled(h, merge_axes(variance)[:, None]), h, adjoint_b=True)
    noise = tf.gather(leftover + tf.squeeze(frame.noise_covariance(), -1), known.ap)
    # [num_links, num_ap_antennas, 1]
    correlation = known.from_lists(
        tf.matmul(tf.math.conj(known.to_lists(mean)), frame.less(known, mean).y, transpose_b=True)
    )[..., None]
    pair = tf.stack([known.ap, known.column], 1)
    error, snr = tf.gather_nd(frame.error, pair), tf.gather_nd(frame.snr, pair)[:, None, None]
    energy = tf.reduce_sum(abs_squared(mean), 1)[:, None, None] * snr
    # (E·C + Q)⁻¹ C, with C not yet multiplied by the power
    share = solve(scaled(error, energy) + noise, error)
    step = scaled(tf.matmul(share, correlation, adjoint_a=True), snr)[..., 0]
    change = known.masked(tf.matmul(share, noise, adjoint_a=True) - error)
    return frame._replace(
        h=(h + tf.linalg.matrix_transpose(merge_axes(known.dense(step))))[..., None],
        error=tf.tensor_scatter_nd_add(frame.error, pair, change),
    )


def obstacle(setup: Setup, *, reestimate: int, rescue: int) -> str | None:
    if reestimate and setup.on_grid:
        return "reestimate needs one channel for the whole codeword, and here each symbol has its own"
    return None


@built_in(distributed=True)
def feedback_ic(
    view: View,
    *,
    reestimate: Annotated[int, within(0, MOST)] = 0,
    rescue: Annotated[int, within(0, MOST)] = 0,
) -> Detector:
    """`adaptive-ic` whose APs filter anew in each round, with the decoder's variances.

    Args:
        view: The frame.
        reestimate: Each AP gets the soft symbols of its own users and of its this many strongest ones,
            and refines their channels.
        rescue: In each round, a user whose codeword fails the parity checks gains this many APs.
    """
    serving = view.serving
    received = view.gain * view.observation.power[:, None]

    def detect(feedback: Feedback | None) -> Detection:
        nonlocal serving
        if feedback is None:
            return adaptive_ic(view)(None)
        if rescue:
            failed = view.active & ~feedback.passed
            spare = tf.where(serving, tf.zeros_like(received), received)
            serving |= ranking.best_per_user(spare, rescue) & (spare > 0) & failed[:, None]
        frame, working = view.frame, tf.reduce_any(serving, 2, keepdims=True)
        # Each working AP gets a real variance per user.
        sent = count(working, (1, 2), tf.float64) * (serving.shape[2] / 2)
        if reestimate:
            known = serving | (ranking.best_per_ap(received, reestimate) & working & (received > 0))
            frame = reestimated(frame, Links.of(known), feedback.soft)
            sent += count(known, (1, 2), tf.float64) * frame.y.shape[2]
        local = view.filtered(
            frame, Links.of(serving), tf.broadcast_to(feedback.variance[:, None], dimensions(serving))
        )
        result = detection(view, local.combine(adaptive_weights(local, feedback.variance)), feedback, sent)
        return result._replace(fronthaul=sent + sent_with_gains(local), serving=serving)

    return detect
