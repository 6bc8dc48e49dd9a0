"""What several receivers share: soft cancellation, what reaches the CPU, and its count."""

from dataclasses import replace

import tensorflow as tf

from ...errors import InputError
from ...numerics.links import count
from ...processing.fronthaul.outputs import send_moments, send_outputs
from ...processing.fronthaul.samples import send_frame, send_slot
from ...signals.estimates import Combined, LocalEstimates
from ...signals.feedback import Detection, Feedback
from ...signals.moments import DropStatistics
from ...signals.observation import Slot
from ..view import View


def cancel_and_demap(
    view: View, combined: Combined, feedback: Feedback | None, fronthaul: tf.Tensor
) -> Detection:
    """One outer iteration's detection. `fronthaul` is sent once, before the first."""
    if feedback is None:
        estimate = combined.cancel()
        return Detection(view.demap(estimate), fronthaul, estimate.sinr())
    return Detection(view.demap(combined.cancel(feedback.soft), feedback))


def residual_variance(view: View, feedback: Feedback | None) -> tf.Tensor:
    """[batch, num_users], v: what cancelling leaves of each user. Before any decoding, that is all."""
    return tf.ones_like(view.observation.power) if feedback is None else feedback.variance


def outputs_at_cpu(view: View, local: LocalEstimates, bits: int | None) -> LocalEstimates:
    """What arrives of the APs' combiner outputs, gains and noise terms."""
    return local if bits is None else send_outputs(view.fronthaul, local, bits)


def moments_at_cpu(view: View, bits: int | None) -> View:
    """A view with the LSFD statistics that the CPU has. Only those of a slot must be sent."""
    if bits is None or view.statistics.lsfd is not None or not isinstance(view.observation, Slot):
        return view
    return replace(view, statistics=DropStatistics(lsfd=send_moments(view.fronthaul, view.moments, bits)))


def samples_at_cpu(view: View, bits: int | None, basis: str | None) -> View:
    """The CPU's view of the frame. With `bits`, it holds only what has arrived.

    Each antenna has its own scale. With the `basis` "eigen", each AP sends its eigendirections instead,
    and `bits` is the mean over all of them, spread by their strength.
    """
    if bits is None:
        if basis is not None:
            raise InputError(f"basis={basis} says how to quantise, so it needs the option bits.")
        return view
    working, eigen = tf.reduce_any(view.serving, 2), basis == "eigen"
    if isinstance(seen := view.observation, Slot):
        return replace(view, observation=send_slot(view.fronthaul, seen, working, bits, eigen))
    return replace(view, observation=send_frame(view.fronthaul, seen, working, bits, eigen))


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
