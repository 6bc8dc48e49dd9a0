"""`centralized-ic`: Wang–Poor soft cancellation."""

from typing import Literal

from ...processing.options import Basis, Bits
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import DEMAPPING, ITERATING, built_in
from ..view import View
from .steps import cancel_and_demap, residual_variance, samples_at_cpu, sent_raw


@built_in(reads=DEMAPPING + ITERATING, mixed_modulations=True, uses=("demapper",))
def centralized_ic(
    view: View,
    *,
    combiner: Literal["mmse", "p-mmse", "p-rzf", "mr"] = "mmse",
    bits: Bits | None = None,
    basis: Basis | None = None,
) -> Detector:
    """In each outer iteration, the textbook's `combiner` over the stacked antennas of each user's APs."""
    view = samples_at_cpu(view, bits, basis)
    name = "centralized-mr" if combiner == "mr" else combiner

    def detect(feedback: Feedback | None) -> Detection:
        combined = view.central.parallel(residual_variance(view, feedback), name)
        return cancel_and_demap(view, combined, feedback, sent_raw(view))

    return detect
