"""`random`: a baseline that knows nothing."""

import tensorflow as tf

from ...numerics.linalg import dimensions
from ...numerics.seeds import Purpose, seed_for
from ...processing import ranking
from ...processing.options import Cap
from ..traits import built_in
from ..view import View


@built_in(reads=())
def at_random(view: View, *, aps_per_user: Cap = 4) -> tf.Tensor:
    """`aps_per_user` APs for each user, drawn without regard to the gains."""
    luck = tf.random.stateless_uniform(dimensions(view.gain), seed_for(view.seed, Purpose.SELECTION))
    return ranking.best_per_user(luck, aps_per_user)
