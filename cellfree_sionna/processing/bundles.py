"""The downlink on a grid has one precoder for each bundle of neighbouring subcarriers."""

import numpy as np
import tensorflow as tf

from ..numerics.linalg import abs_squared, as_complex, dimensions, merge_axes, safe_sqrt, scaled
from ..numerics.links import Links
from ..signals.coupling import FilterMoments
from ..signals.moments import Moments
from ..signals.observation import Slot


class Bundles:
    """Bundles of `size` subcarriers. What remains is the last, or joins it if it has fewer than `least`."""

    def __init__(self, num_subcarriers: int, size: int, least: int) -> None:
        widths = [size] * (num_subcarriers // size)
        rest = num_subcarriers - sum(widths)
        if widths and rest < min(least, size):
            widths[-1] += rest
        elif rest:
            widths.append(rest)
        self.widths = np.array(widths)
        #: How many bundles there are of each width, in their order
        self._counts = {width: widths.count(width) for width in widths}

    def split(self, values: tf.Tensor) -> list[tf.Tensor]:
        """[batch, ..., num_subcarriers] → for each width, [bundles · batch, ..., width]."""
        *outer, _ = dimensions(values)
        parts = tf.split(values, [width * count for width, count in self._counts.items()], -1)
        order = [len(outer), *range(len(outer)), len(outer) + 1]
        return [
            merge_axes(tf.transpose(tf.reshape(part, [*outer, count, width]), order))
            for part, (width, count) in zip(parts, self._counts.items(), strict=True)
        ]

    def joined(self, parts: list[tf.Tensor]) -> tf.Tensor:
        """The inverse of `split`."""
        pieces = []
        for part, count in zip(parts, self._counts.values(), strict=True):
            rank = part.shape.rank
            by_bundle = tf.reshape(part, [count, dimensions(part)[0] // count, *part.shape[1:]])
            pieces.append(merge_axes(tf.transpose(by_bundle, [*range(1, rank), 0, rank]), rank - 1))
        return tf.concat(pieces, -1)

    def estimates(self, slot: Slot) -> tuple[tf.Tensor, tf.Tensor]:
        """√η ĥ, as each bundle's mean over the slot, and η C, with a batch for each bundle.

        One precoder must fit the whole bundle, so the channel's variation within it counts as error.
        """
        *outer, _ = dimensions(slot.h_hat)
        grid = [*outer, slot.h_hat.shape[-1] // self.widths.sum(), self.widths.sum()]
        variance = tf.broadcast_to(slot.error_variance, dimensions(slot.h_hat))
        # [batch, num_aps, num_users, num_ap_antennas, symbols, subcarriers]
        h_hat, variance = (
            tf.transpose(tf.reshape(t, grid), [0, 1, 3, 2, 4, 5]) for t in (slot.h_hat, variance)
        )
        means, covariances = [], []
        for values, errors in zip(self.split(h_hat), self.split(variance), strict=True):
            means.append(tf.reduce_mean(values, (4, 5)))
            deviation = merge_axes(values, 4) - means[-1][..., None]
            spread = tf.matmul(deviation, deviation, adjoint_b=True) / deviation.shape[4]
            covariances.append(spread + tf.linalg.diag(as_complex(tf.reduce_mean(errors, (4, 5)))))
        power = self.repeated(slot.power)[:, None, :, None]
        h_hat = tf.linalg.matrix_transpose(scaled(tf.concat(means, 0), safe_sqrt(power)))
        return h_hat, scaled(tf.concat(covariances, 0), power[..., None])

    def repeated(self, values: tf.Tensor) -> tf.Tensor:
        """[batch, ...] → [bundles · batch, ...]"""
        return tf.tile(values, [len(self.widths)] + [1] * (values.shape.rank - 1))

    def moments(
        self, vectors: tf.Tensor, h_hat: tf.Tensor, error: tf.Tensor, power: tf.Tensor, links: Links
    ) -> FilterMoments:
        """The statistics of `vectors` over the slot, as far as its `estimates` show them.

        For a centralized precoder, `links` has one AP, which stands for all.
        """
        norm = self._mean(tf.reduce_sum(abs_squared(vectors), 2))
        # [bundles · batch, num_aps, the vector's user, the channel's user]
        gain = tf.matmul(vectors, h_hat, adjoint_a=True)
        through_error = tf.einsum("blinm,blmk->blnki", error, vectors)
        variance = tf.math.real(tf.reduce_sum(tf.math.conj(vectors)[..., None] * through_error, 2))
        parts = gain, variance, norm
        if links.serving.shape[1] == 1:
            parts = tuple(tf.reduce_sum(part, 1, keepdims=True) for part in parts)
        gain, variance, link_norm = parts
        mean = self._mean(gain)
        variance = tf.nn.relu(self._mean(variance + abs_squared(gain)) - abs_squared(mean))
        return FilterMoments(norm, Moments(links, *map(links.pick, (mean, variance, link_norm))), power)

    def on_subcarriers(self, values: tf.Tensor) -> tf.Tensor:
        """[bundles · batch, ...] → [num_subcarriers, batch, ...]"""
        return tf.gather(self._by_bundle(values), np.repeat(np.arange(len(self.widths)), self.widths))

    def _mean(self, values: tf.Tensor) -> tf.Tensor:
        """[bundles · batch, ...] → [batch, ...], over the subcarriers."""
        shares = (self.widths / self.widths.sum()).reshape(-1, *[1] * values.shape.rank)
        return tf.reduce_sum(self._by_bundle(values) * tf.constant(shares, values.dtype), 0)

    def _by_bundle(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reshape(
            values, [len(self.widths), dimensions(values)[0] // len(self.widths), *values.shape[1:]]
        )
