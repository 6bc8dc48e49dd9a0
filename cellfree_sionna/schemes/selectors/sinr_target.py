"""`sinr-target`: `llr-target` without the data symbols."""

import math
from typing import Literal

import tensorflow as tf

from ...numerics.linalg import abs_squared, tiny
from ...numerics.links import count
from ...processing import ranking
from ...processing.options import SHARE, LinksPerUser, Share, Target
from ...signals.selection import Selection
from ..traits import ESTIMATES, built_in
from ..view import View
from .llsf import llsf


@built_in(reads=ESTIMATES, uses=("combiner",), exclusive=("target", "aps_per_user"))
def sinr_target(
    view: View,
    *,
    share: Share = SHARE,
    target: Target | None = None,
    aps_per_user: LinksPerUser = 2.0,
    score: Literal["sinr", "llr", "root"] = "sinr",
) -> Selection:
    """As `llr-target`, with scores from the SINR after this frame's `l-mmse` combining.

    `score` is that SINR, the mean |LLR| that QPSK would have at it, or its square root.
    """
    candidates = view.completed(llsf(view, share=share))
    links = view.links_of(candidates)
    estimate = view.filtered(view.frame, links, combiner="l-mmse").alone()
    # [num_links, num_channels]
    sinr = abs_squared(estimate.gain) / tf.maximum(estimate.variance, tiny(estimate.z.dtype))
    per_link = links.dense(tf.reduce_mean(_SCORES[score](sinr), 1))
    reported = view.reported(per_link, candidates)
    return Selection(
        serving=ranking.up_to_target(reported, target, aps_per_user, view.active),
        # Each candidate's score is half a complex scalar.
        fronthaul=count(view.per_transmitter(candidates), (1, 2), tf.float64) / 2,
        score=tf.where(candidates, reported, -1),
    )


def mean_abs_llr(sinr: tf.Tensor) -> tf.Tensor:
    """The LLR of a QPSK bit is Gaussian, with mean 2·SINR and twice that variance."""
    return 2 * sinr * tf.math.erf(tf.sqrt(sinr / 2)) + tf.sqrt(8 / math.pi * sinr) * tf.exp(-sinr / 2)


_SCORES = {"sinr": tf.identity, "llr": mean_abs_llr, "root": tf.sqrt}
