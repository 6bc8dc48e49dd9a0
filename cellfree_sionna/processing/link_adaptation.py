"""Choosing each user's MCS from the SINRs and the ACKs of earlier frames.

The inner loop predicts the SINR that the next frame reaches with the probability 1 − target, and takes the
highest rate below Shannon's limit. The outer loop adds an offset to that SINR. Each ACK of a first
transmission raises it and each NACK lowers it, so that it comes to rest at the target. In this way it learns
what the SINR does not tell, such as the code's gap to the limit and the gain from cancelling.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import tensorflow as tf

#: The outer loop's first step, for the user's own ACK and for the mean of all users' ACKs
_OWN_STEP_DB, _COMMON_STEP_DB = 0.5, 1.0
#: The steps have halved after this many ACKs, and stop shrinking at this share of the first.
_HALVING_ACKS, _LEAST_SHARE = 10.0, 0.1
#: Where the receiver states no SINR, the outer loop must find each user's level alone, with larger steps.
_HASTE_WITHOUT_SINR = 3.0
#: The prediction stays this close to the table, so that a user at either end winds up no offset.
_OVERSHOOT_DB = 2.0
_LEAST_SINR = 1e-3


class History(NamedTuple):
    """What the earlier frames have told of each user. All are [batch, num_users]."""

    num_frames: tf.Tensor
    mean_db: tf.Tensor  #: of the stated SINRs
    squares_db: tf.Tensor  #: the sum of their squared deviations from that mean
    num_acks: tf.Tensor  #: with the NACKs
    offset_db: tf.Tensor


class LinkAdaptation:
    """Steers each user to `target_bler`. `rates` are the information bits per symbol of each choice."""

    def __init__(self, rates: Sequence[float], target_bler: float) -> None:
        # The tables' rates fall a little at a change of modulation, and a lower one is never worth choosing.
        self._useful = np.flatnonzero(np.diff(np.maximum.accumulate(rates), prepend=0) > 0).astype(np.int32)
        self._needed_db = (10 * np.log10(np.exp2(np.take(rates, self._useful)) - 1)).astype(np.float32)
        self._target, self._quantile = target_bler, NormalDist().inv_cdf(target_bler)

    def start(self, shape: Sequence[int | tf.Tensor]) -> History:
        zeros = tf.zeros(shape)
        return History(zeros, zeros, zeros, zeros, zeros)

    def choose(self, history: History) -> tf.Tensor:
        """[batch, num_users], the index of the highest rate that the predicted SINR carries."""
        predicted_db = self._inner_db(history) + history.offset_db
        carried = tf.reduce_sum(tf.cast(predicted_db[..., None] >= self._needed_db[1:], tf.int32), -1)
        return tf.gather(self._useful, carried)

    def learn(
        self, history: History, sinr: tf.Tensor | None, is_first: tf.Tensor, failed: tf.Tensor
    ) -> History:
        """Take in a frame's stated SINRs, and whose first transmission has failed."""
        # The first frame's MCS was a guess, so its ACK says nothing of the offset.
        heeded = tf.cast(is_first & (history.num_frames > 0), tf.float32)
        haste = _HASTE_WITHOUT_SINR if sinr is None else 1.0
        history = self._with_ack(history, heeded, tf.cast(failed, tf.float32), haste)
        num_frames = history.num_frames + 1
        if sinr is None:
            return history._replace(num_frames=num_frames)
        sinr_db = 10 / math.log(10) * tf.math.log(tf.maximum(tf.cast(sinr, tf.float32), _LEAST_SINR))
        # Welford's running mean and variance
        mean_db = history.mean_db + (sinr_db - history.mean_db) / num_frames
        squares_db = history.squares_db + (sinr_db - history.mean_db) * (sinr_db - mean_db)
        return history._replace(num_frames=num_frames, mean_db=mean_db, squares_db=squares_db)

    def _inner_db(self, history: History) -> tf.Tensor:
        deviation_db = tf.sqrt(tf.nn.relu(history.squares_db) / tf.maximum(history.num_frames - 1, 1))
        return history.mean_db + self._quantile * deviation_db

    def _with_ack(self, history: History, heeded: tf.Tensor, failed: tf.Tensor, haste: float) -> History:
        # At the target, this has the mean 0 and the variance 1.
        surprise = heeded * (self._target - failed) / math.sqrt(self._target * (1 - self._target))
        inner_db, lowest_db, highest_db = self._inner_db(history), self._needed_db[0], self._needed_db[-1]
        predicted_db = inner_db + history.offset_db
        # A user's few NACKs say little, so it also learns from the others, unless the table ends for them.
        free = heeded * tf.cast((predicted_db > lowest_db) & (predicted_db < highest_db), tf.float32)
        common = tf.reduce_sum(free * surprise, 1, True) / tf.maximum(tf.reduce_sum(free, 1, True), 1)
        share = tf.maximum(_HALVING_ACKS / (_HALVING_ACKS + history.num_acks), _LEAST_SHARE)
        step_db = haste * share * (_OWN_STEP_DB * surprise + _COMMON_STEP_DB * common)
        # A step may not lead further beyond the table.
        least_db = tf.minimum(lowest_db - _OVERSHOOT_DB - predicted_db, 0)
        most_db = tf.maximum(highest_db + _OVERSHOOT_DB - predicted_db, 0)
        offset_db = history.offset_db + tf.clip_by_value(step_db, least_db, most_db)
        return history._replace(num_acks=history.num_acks + heeded, offset_db=offset_db)
