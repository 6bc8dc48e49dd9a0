"""`adaptive-ic`: the fronthaul of `soft-ic`, with weights that follow the frame."""

from ...processing.options import Bits
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import DEMAPPING, ITERATING, built_in
from ..view import View
from .steps import cancel_and_demap, outputs_at_cpu, residual_variance, sent_with_gains


@built_in(
    reads=(*DEMAPPING, *ITERATING, "combiner"),
    mixed_modulations=True,
    distributed=True,
    uses=("combiner", "adaptive lsfd", "demapper"),
)
def adaptive_ic(view: View, *, bits: Bits | None = None) -> Detector:
    """In each outer iteration, the MMSE weights for this frame's gains and the decoder's variances."""
    local = outputs_at_cpu(view, view.local, bits)

    def detect(feedback: Feedback | None) -> Detection:
        combined = view.combine_adaptively(local, residual_variance(view, feedback))
        return cancel_and_demap(view, combined, feedback, sent_with_gains(local))

    return detect
