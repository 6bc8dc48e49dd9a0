"""`sionna-ep`: Sionna's `EPDetector`."""

from sionna.phy import mimo

from ...processing.options import Basis, Bits, Steps
from ...signals.feedback import Detector
from ..traits import ESTIMATES, built_in
from ..view import View
from .sionna_detectors import block, on_all_aps, per_symbol
from .steps import samples_at_cpu


@built_in(reads=ESTIMATES, iterative=False)
def ep(view: View, *, steps: Steps = 10, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    # In single precision, its matrices cannot be inverted where strong users share a direction.
    detector = block(view, mimo.EPDetector, "bit", l=steps, precision="double")
    return on_all_aps(view, per_symbol(detector), 4 * view.num_users**2)
