"""`sionna-lmmse`: Sionna's `LinearDetector`."""

from sionna.phy import mimo

from ..schemes.options import built_in
from ..signals.feedback import Detector
from ..view import View
from .sionnas import block, on_all_aps


@built_in(iterative=False)
def lmmse(view: View) -> Detector:
    return on_all_aps(view, block(view, mimo.LinearDetector, "lmmse", "bit", "app", "qam"), view.num_users**2)
