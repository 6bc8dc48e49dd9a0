"""`sionna-kbest`: Sionna's `KBestDetector`."""

from typing import Annotated

import numpy as np
from sionna.phy import mimo

from ...processing.options import Basis, Bits, within
from ...signals.feedback import Detector
from ..setup import Setup
from ..traits import ESTIMATES, built_in
from ..view import View
from .sionna_detectors import block, on_all_aps, per_symbol
from .steps import samples_at_cpu


class _Unbounded(int):
    """Keeps NumPy on Python integers. Sionna's `np.minimum(k, points**users)` overflows for many users."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: int) -> "_Unbounded":
        return _Unbounded(ufunc(*(np.array(int(number), object) for number in inputs)))


def obstacle(setup: Setup, **_: object) -> str | None:
    if (antennas := setup.num_aps * setup.num_ap_antennas) < setup.num_users:
        return f"it needs an antenna per user, and there are {antennas} for {setup.num_users} users"
    return None


@built_in(reads=ESTIMATES, obstacle=obstacle, iterative=False)
def k_best(
    view: View,
    *,
    k: Annotated[int, within(1, 4096)] = 64,
    bits: Bits | None = None,
    basis: Basis | None = None,
) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    num_users, points = view.num_users, 2**view.bits_per_symbol
    detector = block(view, mimo.KBestDetector, "bit", num_users, _Unbounded(min(k, points**num_users)), "qam")
    return on_all_aps(view, per_symbol(detector), num_users * (num_users + k * points))
