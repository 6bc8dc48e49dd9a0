"""Sionna's decoder, made to give information bits and code bits from one pass."""

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder

from ..kernels.sum_product import LLR_MAX
from .graph import tanner_graph


class ReferenceDecoder:
    """The counterpart of `FastLDPC5GDecoder.decode_variables` that has gradients and compiles under XLA."""

    def __init__(
        self, encoder: LDPC5GEncoder, num_iter: int, cn_update: str, cn_schedule: str, precision: str
    ) -> None:
        graph = tanner_graph(encoder)
        # Sionna's pruning fails on a code that has nothing to prune, which for layers means no whole layer.
        unused = encoder.n_ldpc - 1 - graph.column[-1]
        self._decoder = LDPC5GDecoder(
            encoder,
            cn_update=cn_update,
            cn_schedule=cn_schedule,
            hard_out=False,
            num_iter=num_iter,
            prune_pcm=bool(unused >= (encoder.z if cn_schedule == "layered" else 1)),
            precision=precision,
        )
        self._column = graph.column
        # Rate recovery as a gather from the n LLRs, followed by those of a punctured and of a filler bit.
        self._source = np.full(self._decoder.num_vns, encoder.n)
        self._source[encoder.k : encoder.k_ldpc] = encoder.n + 1
        self._source[graph.column[graph.sent]] = np.arange(encoder.n)

    def decode_variables(self, llr: tf.Tensor, wanted: np.ndarray) -> tf.Tensor:
        """Decode [rows, n], and return the variables `wanted` of the code's `TannerGraph`."""
        punctured = tf.zeros_like(llr[:, :1])
        mother = tf.gather(tf.concat([llr, punctured, punctured - LLR_MAX], 1), self._source, axis=1)
        return tf.gather(LDPCBPDecoder.call(self._decoder, mother), self._column[wanted], axis=1)
