"""What the loop needs of a code, whichever it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import tensorflow as tf

from ..errors import InputError
from ..numerics.kernels.ldpc import LLR_MAX
from ..numerics.links import Links
from ..signals.feedback import Decoded

#: Infinite LLRs mean certainty, but cannot be added up.
LARGEST_LLR = 1e30
#: From information bits [..., k] to code bits [..., n]
Encoder = Callable[[tf.Tensor], tf.Tensor]


def hard_decisions(llr: tf.Tensor) -> tf.Tensor:
    """As in Sionna's decoder, an LLR of 0 gives a 1."""
    return tf.cast(llr >= 0, llr.dtype)


def _no_check() -> tf.Tensor:
    raise InputError(
        "This scheme needs to know which codewords were decoded, which a plain function does not tell. "
        "Give an LDPC5GDecoder, a FastLDPC5GDecoder or a SoftTBDecoder."
    )


def decoded(
    llr: tf.Tensor,
    info: tf.Tensor | None,
    posterior: tf.Tensor,
    check: Callable[[], tf.Tensor] = _no_check,
    state: tf.Tensor | None = None,
    llr_max: float | tf.Tensor = LLR_MAX,
) -> Decoded:
    """The record of a decoder that turned `llr` into `info` and `posterior`, and clips at `llr_max`."""
    # Where the decoder has clipped its output, a difference would deny that it is certain.
    channel = tf.clip_by_value(llr, -llr_max, llr_max)
    extrinsic = tf.where(tf.abs(posterior) < llr_max, posterior - channel, posterior)
    record = Decoded(info, posterior, extrinsic).checked_by(check)
    record.state = state
    return record


class Code(ABC):
    """A decoder, with its encoder if that is known.

    A code that keeps the decoder's state puts it into `Decoded.state`. Given that `state` with new LLRs of
    the same codewords, it goes on from there.
    """

    encoder: Encoder | None = None

    @abstractmethod
    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        """Decode LLRs of shape [batch, num_users, n]."""

    def decode_links(self, links: Links, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        """Decode each link's LLRs, [num_links, n], as its AP would."""
        return self.decode(llr, state)

    def reliability(self, links: Links, llr: tf.Tensor) -> tf.Tensor:
        """[num_links], the codeword's mean |LLR|."""
        return tf.reduce_mean(tf.abs(llr), 1)
