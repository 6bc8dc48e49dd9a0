"""A decoder of Sionna's `[..., num_tx, num_streams_per_tx, n]`, as the loop's `Code`."""

import tensorflow as tf

from ...fec.code import Code, decoded
from ...fec.codec import LdpcCode, TransportCode
from ...fec.own import Decoder, as_code
from ...numerics.linalg import dimensions, merge_axes
from ...numerics.links import Links
from ...signals.feedback import Decoded
from .slots import DataElements


class GridCode(Code):
    """`info` has a row per transmitter. The other results have one per stream, as the filters' outputs do."""

    def __init__(self, decoder: Decoder, elements: DataElements, keep_state: bool = False) -> None:
        self._elements, self._code = elements, as_code(decoder, keep_state=keep_state)

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        elements = self._elements
        codewords = elements.to_codewords(llr)
        if isinstance(self._code, TransportCode):
            block = self._code.decode_blocks(codewords, state)
            on_grid = block.with_code_bits(lambda values: elements.from_codewords(values, llr.shape[-1]))
            return on_grid.checked_by(lambda: tf.repeat(block.passed, elements.num_streams, 1))
        found = self._code.decode(codewords, state)
        on_grid = found.with_code_bits(lambda values: elements.from_codewords(values, llr.shape[-1]))
        per_transmitter = on_grid._replace(info=None if found.info is None else merge_axes(found.info, 2))
        per_transmitter.state = found.state
        return per_transmitter.checked_by(lambda: merge_axes(found.passed, 1))

    def decode_links(self, links: Links, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        """A decoder may treat each transmitter differently, so each link's LLRs keep their user's place.

        Each user's first links are decoded together, then the second ones, and so on.
        """
        if isinstance(self._code, LdpcCode) and self._elements.carries_data.all():
            return self._code.decode(llr, state)
        (batch, _, num_users), table = dimensions(links.serving), links.by_user()
        # The table is padded with link 0, which must exist even if there are no links.
        by_place = tf.gather(tf.pad(llr, [[0, 1], [0, 0]]), tf.transpose(table))
        # [most links of a user · batch, num_users, n]
        found = self.decode(tf.reshape(by_place, [-1, num_users, llr.shape[-1]]), state)
        row = links.place() * batch * num_users + links.user
        posterior = tf.gather(merge_axes(found.posterior), row)
        return decoded(
            llr, None, posterior, lambda: tf.gather(tf.reshape(found.passed, [-1]), row), found.state
        )

    def reliability(self, links: Links, llr: tf.Tensor) -> tf.Tensor:
        carries_data = self._elements.carries_data
        if carries_data.all():
            return super().reliability(links, llr)
        share = tf.constant(carries_data / carries_data.sum(1, keepdims=True), llr.dtype)
        by_symbol = tf.reshape(tf.abs(llr), [-1, share.shape[1], llr.shape[1] // share.shape[1]])
        return tf.reduce_sum(tf.reduce_mean(by_symbol, 2) * tf.gather(share, links.column), 1)


def by_stream(code: Code, num_streams: int) -> Code:
    return code if num_streams == 1 else StreamCode(code, num_streams)


class StreamCode(Code):
    """One codeword per user, dealt in equal runs to its streams, which are neighbouring rows."""

    def __init__(self, code: Code, num_streams: int) -> None:
        self._code, self._num_streams, self.encoder = code, num_streams, code.encoder

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        return self._by_stream(self._code.decode(self._by_user(llr), state), llr)

    def decode_links(self, links: Links, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        of_users = Links.of(links.serving[..., :: self._num_streams])
        return self._by_stream(self._code.decode_links(of_users, self._by_user(llr), state), llr)

    def _by_user(self, llr: tf.Tensor) -> tf.Tensor:
        *outer, rows, length = dimensions(llr)
        return tf.reshape(llr, [*outer, rows // self._num_streams, self._num_streams * length])

    def _by_stream(self, found: Decoded, llr: tf.Tensor) -> Decoded:
        dealt = found.with_code_bits(lambda values: tf.reshape(values, dimensions(llr)))
        return dealt.checked_by(lambda: tf.repeat(found.passed, self._num_streams, -1))
