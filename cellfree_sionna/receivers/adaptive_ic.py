"""`adaptive-ic`: the fronthaul of `soft-ic`, with weights that follow the frame."""

from ..detection.filters import adaptive_weights
from ..schemes.options import built_in
from ..signals.feedback import Detection, Detector, Feedback
from ..view import View
from .steps import detection, residual_variance, sent_with_gains


@built_in(distributed=True)
def adaptive_ic(view: View) -> Detector:
    """In each round, the MMSE weights for this frame's gains and the decoder's variances."""

    def detect(feedback: Feedback | None) -> Detection:
        weights = adaptive_weights(view.local, residual_variance(view, feedback))
        return detection(view, view.local.combine(weights), feedback, sent_with_gains(view.local))

    return detect
