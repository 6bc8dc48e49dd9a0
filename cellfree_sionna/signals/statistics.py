"""What follows from a drop's powers and links, and so serves all its frames."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .moments import Moments
from .selection import Selection


class DropStatistics(NamedTuple):
    """A field is None where the receiver has no use for it, or where it follows the frame."""

    serving: tf.Tensor | None = None  #: the links for which the other fields hold; None for any
    link_weights: tf.Tensor | None = None
    data_power: tf.Tensor | None = None  #: [batch, num_users], the uplink's optimised powers
    lsfd: Moments | None = None
    lsfd_weights: tf.Tensor | None = None  #: [num_links]
    precoding: tuple[object, ...] | None = None  #: a precoder's own record of its statistics and powers

    def hold_for(self, selection: Selection) -> bool:
        """A selector that follows the frame may have changed the links."""
        if self.serving is None:
            return True
        pairs = (self.serving, selection.serving), (self.link_weights, selection.link_weights)
        return all(np.array_equal(np.asarray(before), np.asarray(now)) for before, now in pairs)
