"""`sionna-mmse-pic`: Sionna's `MMSEPICDetector`, iterating with the decoder."""

from sionna.phy import mimo

from ...processing.options import Basis, Bits
from ...signals.feedback import Detector
from ..traits import ESTIMATES, ITERATING, built_in
from ..view import View
from .sionna_detectors import block, on_all_aps
from .steps import samples_at_cpu


@built_in(reads=ESTIMATES + ITERATING)
def mmse_pic(view: View, *, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    detector = block(view, mimo.MMSEPICDetector, "bit", "app", 1, "qam")
    return on_all_aps(view, detector, 4 * view.num_users**2, priors=True)
