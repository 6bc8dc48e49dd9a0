"""`llr-sum`: the APs demap, and the CPU adds their LLRs."""

import tensorflow as tf

from ...numerics.links import count
from ...processing.fronthaul.codebooks import lloyd_max
from ...processing.options import Bits
from ...signals.feedback import Detection, Detector
from ..traits import DEMAPPING, built_in
from ..view import View


@built_in(reads=(*DEMAPPING, "combiner"), iterative=False, distributed=True, uses=("combiner", "demapper"))
def llr_sum(view: View, *, bits: Bits = 3) -> Detector:
    """Each link sends its LLRs in `bits` each, and needs no gains or noise term. Nothing is cancelled."""
    llr = view.demap(view.local.alone())
    arrived = view.fronthaul.send_samples(llr, view.fronthaul.aps_of(view.links), bits).values
    # An LLR stands for the mean of its cell, which is the unbiased value less the distortion's share.
    total = view.links.sum_per_user(arrived) * (1 - lloyd_max(bits).distortion)
    return lambda _: Detection(total, count(view.serving, (1, 2), tf.float64) * llr.shape[1] / 2)
