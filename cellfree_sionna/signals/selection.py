"""What a selector decided."""

from typing import Any, NamedTuple

import tensorflow as tf


class Selection(NamedTuple):
    """Serving sets, and what choosing them cost per frame."""

    serving: tf.Tensor  #: [batch, num_aps, num_users]
    fronthaul: Any = 0.0  #: [batch], complex scalars
    decodings: Any = 0.0  #: [batch]
    score: tf.Tensor | None = None  #: shaped as `serving`: which links a cap drops last. By default β
    link_weights: tf.Tensor | None = None  #: shaped as `serving`, in [0, 1], if the links are soft
    traffic: Any = None  #: the bits that choosing took, if the receiver quantises
