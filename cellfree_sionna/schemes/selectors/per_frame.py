"""The selectors that choose anew from each received frame."""

import math
from functools import lru_cache
from typing import Literal

import tensorflow as tf

from ...layers.selector import LLRMAPSelector
from ...numerics.linalg import abs_squared, tiny
from ...numerics.links import count
from ...processing import ranking
from ...processing.options import SHARE, LinksPerUser, Mean, Share, Target
from ...signals.selection import Selection
from ..traits import DEMAPPING, ESTIMATES, LLR_STEP, built_in
from ..view import View
from .long_term import lecg, llsf


@built_in(reads=LLR_STEP, follows_frame=True)
def llr_m(view: View, *, mean: Mean = "db") -> Selection:
    """The paper's selector: the LLR step on the users whose gain reaches their AP's `mean`, (16)."""
    return view.select_with(_stock_layer(view.precision, mean=mean))


@built_in(reads=(*LLR_STEP, "initial_access"), exclusive=("share", "aps_per_user"), follows_frame=True)
def llr_llsf(
    view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None
) -> Selection:
    """The LLR step on the links of `llsf`, whose options it takes."""
    return _llr_step(view, llsf(view, share=share, aps_per_user=aps_per_user))


@built_in(reads=(*LLR_STEP, "initial_access"), exclusive=("share", "aps_per_user"), follows_frame=True)
def llr_lecg(
    view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None
) -> Selection:
    """The LLR step on the links of `lecg`, whose options it takes."""
    return _llr_step(view, lecg(view, share=share, aps_per_user=aps_per_user))


@built_in(reads=DEMAPPING, exclusive=("target", "aps_per_user"), follows_frame=True)
def llr_target(
    view: View, *, share: Share = SHARE, target: Target | None = None, aps_per_user: LinksPerUser = 2.0
) -> Selection:
    """Each user takes its best links until their scores sum to `target`, or to one that spends the budget.

    The candidates are those of `llsf`. A score is the mean |LLR| after `l-mmse` combining, without decoding.
    """
    candidates = view.completed(llsf(view, share=share))
    layer = _stock_layer(view.precision, rule="target", target=target, aps_per_user=aps_per_user)
    return view.select_with(layer, candidates)


@built_in(reads=ESTIMATES, exclusive=("target", "aps_per_user"), follows_frame=True)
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
    as_score = {"sinr": tf.identity, "llr": mean_abs_llr, "root": tf.sqrt}[score]
    per_link = links.dense(tf.reduce_mean(as_score(sinr), 1))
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


@lru_cache(maxsize=64)
def _stock_layer(
    precision: str,
    rule: str = "mean",
    mean: str = "db",
    target: float | None = None,
    aps_per_user: float = 2.0,
) -> LLRMAPSelector:
    """A stock layer without a scenario, which follows whichever model calls it."""
    return LLRMAPSelector(
        None, rule, mean=mean, target=target, aps_per_user=aps_per_user, precision=precision
    )


def _llr_step(view: View, candidates: tf.Tensor) -> Selection:
    """Each AP iterates alone on its candidates, and keeps those whose mean |LLR| reaches its mean, (17)."""
    return view.select_with(_stock_layer(view.precision), view.completed(candidates))
