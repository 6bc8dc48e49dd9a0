"""What the steps of the pipeline take and return."""

from typing import NamedTuple

import tensorflow as tf

from ..numerics.types import Size, TensorLike
from ..schemes.view import View
from ..signals.deployment import Deployment
from ..signals.moments import DropStatistics
from ..signals.observation import Observation, Slot
from ..signals.selection import Selection
from ..signals.traffic import Traffic

#: A scheduler's own record of each user's modulation, code and unfinished block
CodingState = tuple[tf.Tensor, ...]
#: What a scheduler counts in a frame. "wrong_bits" is [iterations, batch, num_users], and the others are
#: [batch, num_users], named as the columns of a study's records.
Counts = dict[str, tf.Tensor]


class Realization(NamedTuple):
    """The randomness of one frame."""

    seed: tf.Tensor  #: of its bits, its fading and its noise
    h: tf.Tensor | None  #: as `CellFreeChannel` takes it, unless that draws the fading itself


class Drop(NamedTuple):
    """All that is the same for every frame, SNR and scheme."""

    batch: Size
    deployment: Deployment
    first: Realization  #: that of the first frame, whose seed is the drop's


class OperatingPoint(NamedTuple):
    """How loudly who sends, and the channel estimator that follows from it."""

    snr_db: TensorLike | None
    active: TensorLike | None
    estimator: tuple[tf.Tensor, tf.Tensor] | None  #: None if the channel finds its own in each frame


class State(NamedTuple):
    """What one pair of schemes at one SNR carries from frame to frame."""

    point: OperatingPoint
    statistics: DropStatistics | None
    coding: CodingState


class ReceivedFrame(NamedTuple):
    """A coherence block or a slot, in either direction, with the truth that only a genie is shown."""

    observation: Observation | Slot
    seed: tf.Tensor
    drop_seed: tf.Tensor
    h: tf.Tensor | None = None  #: the true channel, which a detector lacks
    x: tf.Tensor | None = None  #: the sent symbols, likewise
    prior: tf.Tensor | None = None  #: LLRs from outside, with which the first outer iteration cancels
    downlink_h: tf.Tensor | None = None  #: the true channel through which the APs send
    snr_scale: tf.Tensor | None = None  #: [batch], for the APs' budgets


class Reception(NamedTuple):
    """What the receiver made of a frame. Fields beyond the pipeline's `until` are None."""

    llr: tf.Tensor  #: [iterations, batch, streams, n], into the decoder
    serving: tf.Tensor  #: [iterations, batch, num_aps, num_users]
    fronthaul: tf.Tensor  #: [iterations, batch], complex scalars so far; NaN if the receiver states none
    traffic: Traffic | None  #: so far, by iteration; None if the receiver does not quantise
    decodings: tf.Tensor  #: [iterations, batch], codewords that the receiver has decoded so far
    first_sinr: tf.Tensor | None  #: [batch, streams], as the receiver states it before any cancelling
    is_finite: tf.Tensor  #: a scalar: whether the receiver's results were free of NaN. If not, all is void
    view: View | None  #: what the receiver saw. It cannot leave a graph
    bits_hat: tf.Tensor | None = None  #: [iterations, batch, num_users, k]
    se: tf.Tensor | None = None  #: [batch, num_users]
    se_frame: tf.Tensor | None = None  #: [batch, num_users]
    information: tf.Tensor | None = None  #: see `mutual_information`; None without a symbol estimate


class Outcome(NamedTuple):
    bits: tf.Tensor  #: [batch, num_users, k]
    frame: ReceivedFrame
    selection: Selection
    reception: Reception
    counts: Counts
