"""`llsf`: largest large-scale fading."""

import tensorflow as tf

from ...processing import ranking
from ...processing.options import LinksPerUser, Share
from ..traits import built_in
from ..view import View
from .steps import by_pilot, largest


@built_in(reads=("initial_access",), exclusive=("share", "aps_per_user"))
def llsf(view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None) -> tf.Tensor:
    """Each user's fewest, strongest APs that hold `share` of its summed gain, by default 0.95.

    With `aps_per_user` instead: each user's strongest AP, then the largest shares in the network.
    With neither option and `receiver.initial_access = "pilot"`: at each AP the strongest user of each
    pilot, and each user's strongest AP.
    """
    if by_pilot(view, share, aps_per_user):
        return ranking.best_per_pilot(view.gain, view.observation.pilot, view.num_pilots)
    return largest(view, view.gain, share, aps_per_user)
