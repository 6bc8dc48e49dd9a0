"""The rivals of `soft-ic` among the receivers whose APs combine their own antennas."""

from typing import Annotated

import tensorflow as tf

from ...numerics.linalg import dimensions, merge_axes
from ...numerics.links import Links, count
from ...processing import ranking
from ...processing.fronthaul.codebooks import lloyd_max
from ...processing.fronthaul.outputs import FINER
from ...processing.options import MOST, Bits, within
from ...processing.refinement import reestimated
from ...signals.estimates import SoftSymbols
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import DEMAPPING, ITERATING, LSFD, Setup, built_in
from ..view import View
from .steps import cancel_and_demap, moments_at_cpu, outputs_at_cpu, residual_variance, sent_with_gains


@built_in(reads=DEMAPPING + LSFD, mixed_modulations=True, iterative=False, distributed=True)
def lsfd(view: View, *, bits: Bits | None = None) -> Detector:
    """The APs send their combiner outputs alone, so fading counts as noise, and nothing is cancelled."""
    known = moments_at_cpu(view, bits)
    local = known.moments.model(view.local.z)
    if bits is not None:
        z, distortion, _ = view.fronthaul.send_samples(local.z, view.fronthaul.aps_of(view.links), bits)
        local = local._replace(z=z, noise=local.noise + distortion[:, 0])
    combined = known.combine(local)
    sent = count(view.serving, (1, 2), tf.float64) * view.local.z.shape[1]
    return lambda feedback: cancel_and_demap(view, combined, feedback, sent)


@built_in(reads=(*DEMAPPING, "combiner"), iterative=False, distributed=True, mixed_modulations=True)
def llr_sum(view: View, *, bits: Bits = 3) -> Detector:
    """Each link sends its LLRs in `bits` each, and needs no gains or noise term. Nothing is cancelled."""
    links, loop = view.links, view.loop.of_links(view.links)
    llr = loop.demap(view.local.alone())

    def send(llr: tf.Tensor, ap: tf.Tensor) -> tf.Tensor:
        return view.fronthaul.send_samples(llr, ap, bits).values

    arrived = loop.on_code_bits(send, llr, view.fronthaul.aps_of(links))
    # An LLR stands for the mean of its cell, which is the unbiased value less the distortion's share.
    total = links.sum_per_user(arrived) * (1 - lloyd_max(bits).distortion)
    num_llrs = count(loop.on_code_bits(tf.ones_like, llr), 1, tf.float64)
    return lambda _: Detection(total, tf.reduce_sum(links.sum_per_user(num_llrs), 1) / 2)


@built_in(reads=(*DEMAPPING, *ITERATING, "combiner"), mixed_modulations=True, distributed=True)
def adaptive_ic(view: View, *, bits: Bits | None = None) -> Detector:
    """In each outer iteration, the MMSE weights for this frame's gains and the decoder's variances."""
    local = outputs_at_cpu(view, view.local, bits)

    def detect(feedback: Feedback | None) -> Detection:
        combined = view.combine_adaptively(local, residual_variance(view, feedback))
        return cancel_and_demap(view, combined, feedback, sent_with_gains(local))

    return detect


def _reestimates_on_grid(setup: Setup, *, reestimate: int, **_: object) -> str | None:
    if reestimate and setup.on_grid:
        return "reestimate needs one channel for the whole codeword, and here each symbol has its own"
    return None


@built_in(
    reads=(*DEMAPPING, *ITERATING, "combiner"),
    mixed_modulations=True,
    obstacle=_reestimates_on_grid,
    distributed=True,
)
def feedback_ic(
    view: View,
    *,
    reestimate: Annotated[int, within(0, MOST)] = 0,
    rescue: Annotated[int, within(0, MOST)] = 0,
    bits: Bits | None = None,
) -> Detector:
    """`adaptive-ic` whose APs combine anew in each outer iteration, with the decoder's variances.

    Args:
        view: The frame.
        reestimate: Each AP gets the soft symbols of its own users and of its this many strongest ones,
            and refines their channels.
        rescue: In each outer iteration, a user whose codeword fails the parity checks gains this many APs.
        bits: Quantise all that crosses, in both directions, with this many bits per real sample.
    """
    serving = view.serving
    received = view.gain * view.observation.power[:, None]

    def detect(feedback: Feedback | None) -> Detection:
        nonlocal serving
        if feedback is None:
            return adaptive_ic(view, bits=bits)(None)
        if rescue:
            failed = view.active & ~feedback.passed
            spare = tf.where(serving, tf.zeros_like(received), received)
            added = ranking.best_per_user(spare, rescue) & (spare > 0) & failed[:, None]
            serving |= added if bits is None else view.fronthaul.send_choice(added, ~serving, down=True)
        frame, working = view.frame, tf.reduce_any(serving, 2, keepdims=True)
        # Each working AP gets a real variance per user.
        sent = count(working, (1, 2), tf.float64) * (serving.shape[2] / 2)
        variance = _variance_at_aps(view, feedback, working, bits)
        if reestimate:
            known = view.links_of(
                serving | (ranking.best_per_ap(received, reestimate) & working & (received > 0))
            )
            mean = _symbols_at_aps(view, feedback, known, bits)
            frame = reestimated(frame, known, SoftSymbols(mean, known.pick(variance)[:, None]))
            sent += count(known.serving, (1, 2), tf.float64) * frame.y.shape[2]
        local = outputs_at_cpu(view, view.filtered(frame, view.links_of(serving), variance), bits)
        result = cancel_and_demap(view, view.combine_adaptively(local, feedback.variance), feedback, sent)
        return result._replace(fronthaul=sent + sent_with_gains(local), serving=serving)

    return detect


def _variance_at_aps(view: View, feedback: Feedback, working: tf.Tensor, bits: int | None) -> tf.Tensor:
    """[batch, num_aps, num_users]"""
    variance = tf.broadcast_to(feedback.variance[:, None], dimensions(view.serving))
    if bits is None:
        return variance
    view.fronthaul.round_trip()
    ap = view.fronthaul.aps_where(working)
    arrived = view.fronthaul.send_fixed_point(merge_axes(variance), ap, bits + FINER, down=True).values
    # Rounding may have lifted the peak above 1.
    return tf.minimum(tf.reshape(arrived, dimensions(variance)), 1)


def _symbols_at_aps(view: View, feedback: Feedback, known: Links, bits: int | None) -> tf.Tensor:
    """[num_links, num_symbols]"""
    mean, fronthaul = known.of_user(feedback.soft.mean), view.fronthaul
    if bits is None:
        return mean
    return fronthaul.send_fixed_point(mean, fronthaul.aps_of(known), max(bits, 2), down=True).values
