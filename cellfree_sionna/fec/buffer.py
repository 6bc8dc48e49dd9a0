"""Encoding into the whole circular buffer of the 5G LDPC code, and decoding from a soft buffer."""

from functools import lru_cache

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..numerics.linalg import dimensions
from ..signals.feedback import Decoded
from .code import LARGEST_LLR, Code, decoded, hard_decisions
from .rate_matching import RateMatching


class MotherEncoder(LDPC5GEncoder):
    """Sionna's encoder, made to put out a code block's whole buffer. Its own `n` stops short of that."""

    def __init__(self, k: int, base_graph: int, precision: str) -> None:
        # Both base graphs take the rate 1/2.
        super().__init__(k, 2 * k, bg=f"bg{base_graph}", precision=precision)

    @property
    def n(self) -> int:
        return int(self.n_ldpc - 2 * self.z - (self.k_ldpc - self.k))


_mother = lru_cache(maxsize=32)(MotherEncoder)


class BufferEncoder:
    """From information bits `[..., k]` to the code bits `[..., n]` of a redundancy version.

    `rv` is a scalar, or has the bits' leading axes.
    """

    def __init__(self, matching: RateMatching, precision: str) -> None:
        self.matching, self.k, self.n = matching, matching.block.size, matching.n
        self.mother = _mother(matching.block.block_size, matching.base_graph, precision)
        self._crc, self._block_crc = (
            name and CRCEncoder(name, precision=precision) for name in matching.crcs
        )
        self._places = np.stack([matching.places(rv) for rv in range(4)])

    def __call__(self, bits: tf.Tensor, rv: tf.Tensor | int = 0) -> tf.Tensor:
        blocks = self.mother(self.code_blocks(bits))
        return self.read(tf.reshape(blocks, [*dimensions(bits)[:-1], self.matching.buffer_size]), rv)

    def code_blocks(self, bits: tf.Tensor) -> tf.Tensor:
        """[rows · num_blocks, block_size]: the bits with their CRCs, if they are a transport block."""
        rows = tf.reshape(bits, [-1, self.k])
        rows = self._crc(rows) if self._crc else rows
        blocks = tf.reshape(rows, [-1, self.matching.share])
        return self._block_crc(blocks) if self._block_crc else blocks

    def read(self, buffer: tf.Tensor, rv: tf.Tensor | int) -> tf.Tensor:
        """[..., buffer_size] → [..., n]"""
        places = tf.gather(self._places, rv)
        return tf.gather(buffer, places, axis=-1, batch_dims=places.shape.rank - 1)

    def write(self, llr: tf.Tensor, rv: tf.Tensor | int) -> tf.Tensor:
        """[..., n] → [..., buffer_size], where the LLRs of a bit's copies add up."""
        *outer, _ = dimensions(llr)
        rows, size = tf.reshape(llr, [-1, self.n]), self.matching.buffer_size
        num_rows = dimensions(rows)[0]
        places = tf.reshape(tf.gather(self._places, rv), [-1, self.n]) + size * tf.range(num_rows)[:, None]
        return tf.reshape(tf.math.unsorted_segment_sum(rows, places, num_rows * size), [*outer, size])


class BufferCode:
    """A `BufferEncoder` with its decoder. `mother` is the code of its `MotherEncoder`."""

    def __init__(self, encoder: BufferEncoder, mother: Code) -> None:
        self.encoder, self._mother = encoder, mother

    def encode(self, bits: tf.Tensor, rv: tf.Tensor | int) -> tf.Tensor:
        return self.encoder(bits, rv)

    def combine(self, llr: tf.Tensor, rv: tf.Tensor | int, buffer: tf.Tensor | None) -> tf.Tensor:
        """The soft buffer after this transmission."""
        new = self.encoder.write(tf.clip_by_value(llr, -LARGEST_LLR, LARGEST_LLR), rv)
        return new if buffer is None else buffer + new

    def decode(
        self, llr: tf.Tensor, rv: tf.Tensor | int, buffer: tf.Tensor | None, state: tf.Tensor | None = None
    ) -> Decoded:
        """Decode `llr` together with the `buffer` of earlier transmissions, which counts as extrinsic."""
        encoder, matching, outer = self.encoder, self.encoder.matching, dimensions(llr)[:-1]
        size, num_blocks, block_size = matching.block
        # [rows · num_blocks, block_buffer_size]
        combined = tf.reshape(self.combine(llr, rv, buffer), [-1, matching.block_buffer_size])
        found = self._mother.decode(combined, state)
        info = tf.reshape(found.info[:, : matching.share], [*outer, num_blocks * matching.share])[..., :size]
        posterior = encoder.read(tf.reshape(found.posterior, [*outer, matching.buffer_size]), rv)

        def check() -> tf.Tensor:
            bits = tf.cast(hard_decisions(info), encoder.mother.rdtype)
            if block_size == size:
                return tf.reduce_all(tf.cast(encoder(bits, rv), llr.dtype) == hard_decisions(posterior), -1)
            agree = tf.cast(encoder.code_blocks(bits), llr.dtype) == hard_decisions(found.info)
            return tf.reduce_all(tf.reshape(agree, [*outer, num_blocks * block_size]), -1)

        return decoded(llr, info, posterior, check, found.state)


class FirstTransmissionCode(Code):
    """Redundancy version 0 by itself, for the rates that Sionna's encoder refuses."""

    encoder: BufferEncoder

    def __init__(self, code: BufferCode) -> None:
        self._code, self.encoder = code, code.encoder

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        return self._code.decode(llr, 0, None, state)
