"""`centralized-ic`: Wang–Poor soft cancellation."""

from ..schemes.options import built_in
from ..signals.feedback import Detection, Detector, Feedback
from ..view import View
from .steps import detection, residual_variance, sent_raw


@built_in()
def centralized_ic(view: View) -> Detector:
    """In each round, an MMSE filter over the stacked antennas of each user's APs."""

    def detect(feedback: Feedback | None) -> Detection:
        return detection(
            view, view.central.parallel(residual_variance(view, feedback)), feedback, sent_raw(view)
        )

    return detect
