"""`small-cell`: the network without cooperation."""

import tensorflow as tf

from ...processing import ranking
from ..traits import built_in
from ..view import View


@built_in(reads=())
def small_cell(view: View) -> tf.Tensor:
    """Each user's strongest AP."""
    return ranking.strongest(view.gain)
