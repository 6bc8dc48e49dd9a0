"""`all`: the network without selection."""

import tensorflow as tf

from ..traits import built_in
from ..view import View


@built_in(reads=())
def everyone(view: View) -> tf.Tensor:
    """Every AP serves every user."""
    return tf.ones_like(view.gain, tf.bool)
