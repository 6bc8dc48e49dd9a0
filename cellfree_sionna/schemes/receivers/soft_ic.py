"""`soft-ic`: the paper's receiver."""

from ...processing.options import Bits
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import DEMAPPING, ITERATING, LSFD, built_in
from ..view import View
from .steps import cancel_and_demap, moments_at_cpu, outputs_at_cpu, sent_with_gains


@built_in(reads=DEMAPPING + ITERATING + LSFD, mixed_modulations=True, distributed=True)
def soft_ic(view: View, *, bits: Bits | None = None) -> Detector:
    """Combine with the LSFD weights, and cancel the others' soft symbols with each link's effective gains."""
    # Each AP combines its antennas, (4)–(5), and sends the result over the fronthaul.
    local = outputs_at_cpu(view, view.local, bits)
    # The CPU adds up each user's APs by large-scale fading decoding, (6)–(12).
    combined = moments_at_cpu(view, bits).combine(local)

    def detect(feedback: Feedback | None) -> Detection:
        # In each outer iteration it cancels with the decoder's feedback, and demaps, (13)–(15).
        return cancel_and_demap(view, combined, feedback, sent_with_gains(local))

    return detect
