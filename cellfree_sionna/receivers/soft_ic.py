"""`soft-ic`: the paper's receiver."""

from ..schemes.options import built_in
from ..signals.feedback import Detector
from ..view import View
from .steps import detection, sent_with_gains


@built_in(distributed=True)
def soft_ic(view: View) -> Detector:
    """Combine with the LSFD weights, and cancel the others' soft symbols with each link's effective gains."""
    combined = view.local.combine(view.lsfd_weights)
    return lambda feedback: detection(view, combined, feedback, sent_with_gains(view.local))
