"""The served pairs of AP and user as one flat list, so that work is done per link."""

from typing import NamedTuple

import tensorflow as tf

from .control_flow import under_xla
from .linalg import dimensions, merge_axes
from .symbolic import entry_point, record


@record
class Links(NamedTuple):
    """The links of all batch examples, by example, then AP, then user.

    XLA needs static shapes, so there the list holds every pair, and `served` marks the real links.
    """

    serving: tf.Tensor  #: [batch, num_aps, num_users]
    ap: tf.Tensor  #: [num_links], counted through the batch
    user: tf.Tensor  #: [num_links], counted through the batch
    column: tf.Tensor  #: [num_links], the user's number in its own example
    slot: tf.Tensor  #: [num_links], the link's place in its AP's list
    served: tf.Tensor  #: [num_links]
    lists: tf.Tensor  #: [batch · num_aps, largest load], each AP's users, padded with −1

    @property
    def compiled(self) -> bool:
        """Whether the work on these links is to run in CPU kernels."""
        return False

    @staticmethod
    def of(serving: tf.Tensor, compiled: bool = False) -> "Links":
        """The links of the mask `serving`. XLA cannot call kernels, so it overrules `compiled`."""
        batch, num_aps, num_users = dimensions(serving)
        flat = tf.reshape(serving, [-1])
        if under_xla():
            pair = tf.range(batch * num_aps * num_users)
            slot, width = pair % num_users, num_users
        else:
            pair = tf.cast(tf.where(flat)[:, 0], tf.int32)
            rank = tf.cumsum(tf.cast(serving, tf.int32), 2)
            slot, width = tf.gather(tf.reshape(rank, [-1]), pair) - 1, tf.maximum(tf.reduce_max(rank), 1)
        ap, column, served = pair // num_users, pair % num_users, tf.gather(flat, pair)
        entries = tf.where(served, column + 1, 0)
        lists = tf.scatter_nd(tf.stack([ap, slot], 1), entries, [batch * num_aps, width]) - 1
        kind = _CompiledLinks if compiled and not under_xla() else Links
        return kind(serving, ap, ap // num_aps * num_users + column, column, slot, served, lists)

    def pick(self, pairs: tf.Tensor) -> tf.Tensor:
        """[batch, num_aps, num_users, ...] → [num_links, ...]"""
        return tf.gather(merge_axes(merge_axes(pairs)), self.ap * self.serving.shape[2] + self.column)

    @entry_point
    def dense(self, values: tf.Tensor) -> tf.Tensor:
        """[num_links, ...] → [batch, num_aps, num_users, ...], zero where there is no link."""
        num_aps = self.serving.shape[1]
        index = tf.stack([self.ap // num_aps, self.ap % num_aps, self.column], 1)
        return tf.scatter_nd(index, self.masked(values), dimensions(self.serving) + dimensions(values)[1:])

    def masked(self, values: tf.Tensor) -> tf.Tensor:
        """Zero the rows that are in the list only for XLA."""
        if not under_xla():
            return values
        served = tf.reshape(self.served, [-1] + [1] * (values.shape.rank - 1))
        return tf.where(served, values, tf.zeros_like(values))

    def to_lists(self, values: tf.Tensor) -> tf.Tensor:
        """[num_links, ...] → [batch · num_aps, largest load, ...], padded with zeros."""
        index = tf.stack([self.ap, self.slot], 1)
        return tf.scatter_nd(index, self.masked(values), dimensions(self.lists) + dimensions(values)[1:])

    def from_lists(self, values: tf.Tensor) -> tf.Tensor:
        """The inverse of `to_lists`."""
        return tf.gather(merge_axes(values), self.ap * dimensions(self.lists)[1] + self.slot)

    def of_user(self, values: tf.Tensor) -> tf.Tensor:
        """[batch, num_users, ...] → [num_links, ...]"""
        return tf.gather(merge_axes(values), self.user)

    def of_ap(self, values: tf.Tensor) -> tf.Tensor:
        """[batch, num_aps, ...] → [num_links, ...]"""
        return tf.gather(merge_axes(values), self.ap)

    def own(self, values: tf.Tensor) -> tf.Tensor:
        """[num_links, num_users, ...] → [num_links, ...], the entry of each link's own user."""
        return tf.gather(values, self.column, batch_dims=1)

    def sum_per_user(self, values: tf.Tensor) -> tf.Tensor:
        """[num_links, ...] → [batch, num_users, ...]"""
        batch, _, num_users = dimensions(self.serving)
        total = tf.math.unsorted_segment_sum(self.masked(values), self.user, batch * num_users)
        return tf.reshape(total, [batch, num_users, *dimensions(values)[1:]])

    def place(self) -> tf.Tensor:
        """[num_links], each link's place among those of its user."""
        return self.pick(tf.cumsum(tf.cast(self.serving, tf.int32), 1, exclusive=True))

    def by_user(self) -> tf.Tensor:
        """[batch · num_users, most links of a user], each user's links, padded with link 0."""
        batch, num_aps, num_users = dimensions(self.serving)
        longest = num_aps if under_xla() else tf.maximum(tf.reduce_max(count(self.serving, 1)), 1)
        numbers = self.masked(tf.range(dimensions(self.ap)[0]))
        return tf.scatter_nd(tf.stack([self.user, self.place()], 1), numbers, [batch * num_users, longest])

    def listed(self, matrix: tf.Tensor) -> tf.Tensor:
        """[batch · num_aps, rows, num_users, ...] → the columns of each AP's list. Padding repeats user 0."""
        return tf.gather(matrix, tf.maximum(self.lists, 0), axis=2, batch_dims=1)

    def neighbours(self) -> tf.Tensor:
        """[batch, num_users, num_users], whether two users share an AP."""
        return self.sum_per_user(self.of_ap(tf.cast(self.serving, tf.int32))) > 0


@record
class _CompiledLinks(Links):
    """A type and not a field, since programs and saved models rely on the length of the tuple."""

    __slots__ = ()

    @property
    def compiled(self) -> bool:
        return True


def count(mask: tf.Tensor, axis: int | tuple[int, ...], dtype: tf.DType = tf.int32) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(mask, dtype), axis)
