"""The long-term statistics of the APs' combiner outputs, and what else serves all frames of a drop."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..numerics.linalg import abs_squared, scaled
from ..numerics.links import Links, count
from ..numerics.symbolic import entry_point, record
from .estimates import LocalEstimates
from .selection import Selection


@record
class Moments(NamedTuple):
    """Of g_i = √η_i wᴴh_i at unit noise. APs fade independently, so two moments per link and user suffice."""

    links: Links
    """Which AP and user each row belongs to."""
    mean: tf.Tensor
    """E g_i, `[num_links, num_users]`."""
    variance: tf.Tensor
    """var g_i, `[num_links, num_users]`."""
    noise: tf.Tensor
    """E‖w‖², `[num_links]`."""

    @classmethod
    def of(cls, links: Links, sums: tuple[tf.Tensor, ...], num_draws: int) -> "Moments":
        """From Σ g, Σ |g|² and Σ ‖w‖²."""
        mean, power, noise = (total * (1 / num_draws) for total in sums)
        return cls(links, mean, tf.nn.relu(power - abs_squared(mean)), noise)

    @classmethod
    def over_channels(cls, local: LocalEstimates) -> "Moments":
        """Over the elements of a slot on which a link's user sends. The estimation error counts as noise."""
        gain, noise = local.per_channel()
        # [num_links]. Where a stream is silent, its links have no output, and so no noise.
        share = 1 / tf.maximum(count(noise > 0, -1, noise.dtype), 1)
        mean = scaled(tf.reduce_sum(gain, -1), share[:, None])
        power = tf.reduce_sum(abs_squared(gain), -1) * share[:, None]
        return cls.of(local.links, (mean, power, tf.reduce_sum(noise, -1) * share), num_draws=1)

    @entry_point
    def model(self, z: tf.Tensor | None = None) -> LocalEstimates:
        """Combiner outputs as one who knows only these moments sees them: all fading is noise."""
        noise = tf.reduce_sum(self.variance, 1) + self.noise
        return LocalEstimates(self.links, self.mean[:, :1] if z is None else z, self.mean, noise)

    def thinned(self, link_weights: tf.Tensor) -> "Moments":
        """The moments that go with `LocalEstimates.thinned`."""
        present = self.links.pick(link_weights)[:, None]
        variance = present * (self.variance + (1 - present) * abs_squared(self.mean))
        return Moments(self.links, scaled(self.mean, present), variance, present[:, 0] * self.noise)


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
