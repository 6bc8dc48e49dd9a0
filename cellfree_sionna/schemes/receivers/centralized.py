"""Linear combining at the CPU, and the bound for every receiver that uses the same APs."""

from typing import Literal

import tensorflow as tf

from ...numerics.linalg import abs_squared, as_complex, merge_axes, safe_sqrt, scaled
from ...numerics.small_matrices import applied, with_channels
from ...processing.options import Basis, Bits
from ...signals.estimates import Estimate
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import DEMAPPING, ITERATING, built_in
from ..view import View
from .steps import cancel_and_demap, residual_variance, samples_at_cpu, sent_raw


@built_in(reads=DEMAPPING + ITERATING, mixed_modulations=True)
def centralized_ic(
    view: View,
    *,
    combiner: Literal["mmse", "p-mmse", "p-rzf", "mr"] = "mmse",
    bits: Bits | None = None,
    basis: Basis | None = None,
) -> Detector:
    """Wang–Poor soft cancellation, with the `combiner` over the stacked antennas of each user's APs."""
    view = samples_at_cpu(view, bits, basis)
    name = "centralized-mr" if combiner == "mr" else combiner

    def detect(feedback: Feedback | None) -> Detection:
        combined = view.central.parallel(residual_variance(view, feedback), name)
        return cancel_and_demap(view, combined, feedback, sent_raw(view))

    return detect


@built_in(reads=(), iterative=False, mixed_modulations=True)
def genie_ic(view: View) -> Detector:
    """Knows the true channel and the other users' symbols. It cancels them, and combines by maximum ratio."""
    assert view.genie
    h, x = view.genie
    h = scaled(with_channels(h, 5), safe_sqrt(view.observation.power)[:, None, None, :, None])
    # [batch, num_aps · antennas, num_users, num_channels]
    weights = merge_axes(scaled(h, view.serving[:, :, None, :, None]), 1)
    noise = merge_axes(view.observation.y, 1) - applied(merge_axes(h, 1), x)
    energy = tf.reduce_sum(abs_squared(weights), 1)
    estimate = Estimate(scaled(x, energy) + applied(weights, noise, adjoint=True), as_complex(energy), energy)
    return lambda _: Detection(view.demap_as_stated(estimate), sent_raw(view), estimate.sinr())
