"""`lecg`: largest effective channel gain."""

import tensorflow as tf

from ...processing import ranking
from ...processing.options import LinksPerUser, Share
from ...signals.observation import Slot
from ..traits import ESTIMATES, built_in
from ..view import View
from .steps import by_pilot, largest


@built_in(reads=(*ESTIMATES, "initial_access"), exclusive=("share", "aps_per_user"))
def lecg(view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None) -> tf.Tensor:
    """The rule of `llsf` on the power of the channel estimates, tr(R − C)."""
    if by_pilot(view, share, aps_per_user):
        return ranking.best_per_pilot(estimate_power(view), view.observation.pilot, view.num_pilots)
    return largest(view, view.estimated_gain, share, aps_per_user)


def estimate_power(view: View) -> tf.Tensor:
    """tr(R − C), on one scale for all users. `view.estimated_gain` may lack a factor per user."""
    seen = view.observation
    if isinstance(seen, Slot):
        return view.estimated_gain
    power = tf.math.real(tf.linalg.trace(seen.deployment.covariance - seen.error_covariance))
    return tf.where(view.active[:, None], tf.nn.relu(power), 0)
