"""`sionna-ml`: Sionna's `MaximumLikelihoodDetector`."""

from sionna.phy import mimo

from ...processing.options import Basis, Bits
from ...signals.feedback import Detector
from ..setup import Setup
from ..traits import ESTIMATES, built_in
from ..view import View
from .sionna_detectors import block, on_all_aps
from .steps import samples_at_cpu


def obstacle(setup: Setup, **_: object) -> str | None:
    most_bits, bits = 16, setup.bits_per_symbol * setup.num_users
    if bits > most_bits:
        return (
            f"it would search 2^{bits} symbol vectors for {setup.num_users} users. The limit is "
            f"{2**most_bits}, or {most_bits // setup.bits_per_symbol} users at this modulation"
        )
    return None


@built_in(reads=ESTIMATES, obstacle=obstacle, iterative=False)
def maximum_likelihood(view: View, *, bits: Bits | None = None, basis: Basis | None = None) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    detector = block(view, mimo.MaximumLikelihoodDetector, "bit", "app", view.num_users, "qam")
    return on_all_aps(view, detector, view.num_users * 2 ** (view.bits_per_symbol * view.num_users))
