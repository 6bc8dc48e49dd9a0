"""`sionna-lmmse`: Sionna's `LinearDetector`."""

from sionna.phy import mimo

from ...processing.options import Basis, Bits
from ...signals.feedback import Detector
from ..traits import ESTIMATES, built_in
from ..view import View
from .sionna_detectors import block, on_all_aps
from .steps import samples_at_cpu


@built_in(reads=ESTIMATES, iterative=False)
def lmmse(view: View, *, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    return on_all_aps(view, block(view, mimo.LinearDetector, "lmmse", "bit", "app", "qam"), view.num_users**2)
