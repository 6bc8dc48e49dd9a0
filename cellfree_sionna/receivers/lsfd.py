"""`lsfd`: large-scale fading decoding, with statistics only."""

import tensorflow as tf

from ..schemes.options import built_in
from ..signals.feedback import Detector
from ..tensors.links import count
from ..view import View
from .steps import detection


@built_in(iterative=False, distributed=True)
def lsfd(view: View) -> Detector:
    """The APs send their filter outputs alone, so fading counts as noise, and nothing is cancelled."""
    combined = view.moments.model(view.local.z).combine(view.lsfd_weights)
    sent = count(view.serving, (1, 2), tf.float64) * view.local.z.shape[1]
    return lambda feedback: detection(view, combined, feedback, sent)
