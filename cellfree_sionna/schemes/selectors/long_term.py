"""The selectors that need only the large-scale gains or the covariances."""

import tensorflow as tf

from ...numerics.linalg import dimensions
from ...numerics.seeds import Purpose, seed_for
from ...processing import ranking
from ...processing.options import SHARE, Cap, LinksPerUser, Share
from ...signals.observation import RedrawnObservation, Slot
from ..traits import ESTIMATES, built_in
from ..view import View


@built_in(name="all", reads=())
def everyone(view: View) -> tf.Tensor:
    """Every AP serves every user."""
    return tf.ones_like(view.gain, tf.bool)


@built_in(reads=())
def small_cell(view: View) -> tf.Tensor:
    """Each user's strongest AP."""
    return ranking.strongest(view.gain)


@built_in(name="random", reads=())
def at_random(view: View, *, aps_per_user: Cap = 4) -> tf.Tensor:
    """`aps_per_user` APs for each user, drawn without regard to the gains."""
    luck = tf.random.stateless_uniform(dimensions(view.gain), seed_for(view.seed, Purpose.SELECTION))
    return ranking.best_per_user(luck, aps_per_user)


@built_in(reads=())
def dcc(view: View) -> tf.Tensor:
    """Dynamic cooperation clustering: each user's strongest AP, and each AP's strongest user per pilot."""
    return ranking.best_per_pilot(view.gain, view.observation.pilot, view.num_pilots)


@built_in(reads=("initial_access",), exclusive=("share", "aps_per_user"))
def llsf(view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None) -> tf.Tensor:
    """Largest large-scale fading: each user's fewest APs that hold `share` of its gain, by default 0.95.

    With `aps_per_user` instead: each user's strongest AP, then the largest shares in the network.
    With neither option and `receiver.initial_access = "pilot"`: at each AP the strongest user of each
    pilot, and each user's strongest AP.
    """
    if _goes_by_pilot(view, share, aps_per_user):
        return ranking.best_per_pilot(view.gain, view.observation.pilot, view.num_pilots)
    return _best_aps(view, view.gain, share, aps_per_user)


@built_in(reads=(*ESTIMATES, "initial_access"), exclusive=("share", "aps_per_user"))
def lecg(view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None) -> tf.Tensor:
    """Largest effective channel gain: the rule of `llsf` on the estimates' power, tr(R − C)."""
    if _goes_by_pilot(view, share, aps_per_user):
        return ranking.best_per_pilot(_estimate_power(view), view.observation.pilot, view.num_pilots)
    return _best_aps(view, view.estimated_gain, share, aps_per_user)


def _estimate_power(view: View) -> tf.Tensor:
    """tr(R − C), on one scale for all users. `view.estimated_gain` may lack a factor per user."""
    seen = view.observation
    if isinstance(seen, Slot | RedrawnObservation):
        return view.estimated_gain
    power = tf.math.real(tf.linalg.trace(seen.deployment.covariance - seen.error_covariance))
    return tf.where(view.active[:, None], tf.nn.relu(power), 0)


def _goes_by_pilot(view: View, share: float | None, aps_per_user: float | None) -> bool:
    """Whether each AP takes the best user of each pilot. A selector's own option overrides the scenario."""
    return share is None and aps_per_user is None and view.settings.initial_access == "pilot"


def _best_aps(view: View, score: tf.Tensor, share: float | None, aps_per_user: float | None) -> tf.Tensor:
    """Each user's best APs: within the budget `aps_per_user` if there is one, and otherwise by `share`."""
    if aps_per_user is None:
        return ranking.largest_share(score, SHARE if share is None else share)
    return ranking.largest_within_budget(score, aps_per_user, view.active)
