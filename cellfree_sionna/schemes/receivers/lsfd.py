"""`lsfd`: large-scale fading decoding, with statistics only."""

import tensorflow as tf

from ...numerics.links import count
from ...processing.options import Bits
from ...signals.feedback import Detector
from ..traits import DEMAPPING, LSFD, built_in
from ..view import View
from .steps import cancel_and_demap, moments_at_cpu


@built_in(
    reads=DEMAPPING + LSFD,
    mixed_modulations=True,
    iterative=False,
    distributed=True,
    uses=("combiner", "lsfd", "demapper"),
)
def lsfd(view: View, *, bits: Bits | None = None) -> Detector:
    """The APs send their combiner outputs alone, so fading counts as noise, and nothing is cancelled."""
    known = moments_at_cpu(view, bits)
    local = known.moments.model(view.local.z)
    if bits is not None:
        z, distortion, _ = view.fronthaul.send_samples(local.z, view.fronthaul.aps_of(view.links), bits)
        local = local._replace(z=z, noise=local.noise + distortion[:, 0])
    combined = known.combine(local)
    sent = count(view.serving, (1, 2), tf.float64) * view.local.z.shape[1]
    return lambda feedback: cancel_and_demap(view, combined, feedback, sent)
