"""A scrambling sequence per user, around any code."""

from functools import lru_cache

import numpy as np
import tensorflow as tf
from sionna.phy.fec.scrambling import TB5GScrambler

from ..errors import InputError
from ..numerics.links import Links
from ..signals.feedback import Decoded
from .code import Code, Encoder

#: An RNTI has 16 bits, and the first user's is 1.
_MOST_USERS = 2**16 - 1


@lru_cache(maxsize=8)
def _flipped(num_users: int, n: int) -> np.ndarray:
    """[num_users, n], the PUSCH sequences of TS 38.211 with n_ID = 1 and the RNTIs 1, 2, …"""
    if num_users > _MOST_USERS:
        raise InputError(f"frame.scrambling has sequences for {_MOST_USERS:,} users, not {num_users:,}.")
    with tf.init_scope():
        scrambler = TB5GScrambler(list(range(1, num_users + 1)), [1] * num_users, precision="single")
        return np.asarray(scrambler(tf.zeros([1, num_users, n]))[0], bool)


def _signs(num_users: int, values: tf.Tensor) -> tf.Tensor:
    """[num_users, n], −1 where a bit of `values` is flipped and 1 elsewhere."""
    return 1 - 2 * tf.cast(_flipped(num_users, values.shape[-1]), values.dtype)


def scrambled(codewords: tf.Tensor) -> tf.Tensor:
    """Code bits `[..., num_users, n]` as they are sent."""
    return 0.5 + descrambled(codewords - 0.5)


def descrambled(llr: tf.Tensor) -> tf.Tensor:
    """LLRs `[..., num_users, n]` with the flips undone. Doing so twice scrambles them again."""
    return llr * _signs(llr.shape[-2], llr)


class ScrambledEncoder:
    """From bits `[..., num_users, k]` to the scrambled code bits that the users send."""

    def __init__(self, unscrambled: Encoder) -> None:
        self.unscrambled = unscrambled
        self.k: int | None = getattr(unscrambled, "k", None)
        self.n: int | None = getattr(unscrambled, "n", None)

    def __call__(self, bits: tf.Tensor) -> tf.Tensor:
        return scrambled(tf.ensure_shape(self.unscrambled(bits), [*bits.shape[:-1], None]))


class ScrambledCode(Code):
    """LLRs come in and go out for the bits as they were sent, so no receiver needs to know of it."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self.encoder = None if code.encoder is None else ScrambledEncoder(code.encoder)

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        return self._code.decode(descrambled(llr), state).with_code_bits(descrambled)

    def decode_links(self, links: Links, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        # [num_links, n]
        signs = tf.gather(_signs(links.serving.shape[2], llr), links.column)
        return self._code.decode_links(links, llr * signs, state).with_code_bits(
            lambda values: values * signs
        )
