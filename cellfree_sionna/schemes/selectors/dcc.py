"""`dcc`: the textbook's dynamic cooperation clustering."""

import tensorflow as tf

from ...processing import ranking
from ..traits import built_in
from ..view import View


@built_in(reads=())
def dcc(view: View) -> tf.Tensor:
    """Each user's strongest AP, and at each AP the strongest user of each pilot."""
    return ranking.best_per_pilot(view.gain, view.observation.pilot, view.num_pilots)
