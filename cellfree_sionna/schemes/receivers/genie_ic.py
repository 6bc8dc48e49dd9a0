"""`genie-ic`: a bound for every receiver that uses the same APs."""

import tensorflow as tf

from ...numerics.linalg import abs_squared, as_complex, merge_axes, safe_sqrt, scaled
from ...numerics.small_matrices import applied, with_channels
from ...signals.estimates import Estimate
from ...signals.feedback import Detection, Detector
from ..traits import built_in
from ..view import View
from .steps import sent_raw


@built_in(reads=(), iterative=False, uses=("demapper",))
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
