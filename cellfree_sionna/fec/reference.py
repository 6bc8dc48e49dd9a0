"""Sionna's decoder, made to give information bits and code bits from one pass."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from ..errors import check_name
from .fast import FastLDPC5GDecoder
from .graph import tanner_graph
from .sionna_private import is_flooding, propagate_beliefs, resume_layers


def sionna_decoder(
    encoder: LDPC5GEncoder, cn_update: str = "boxplus", cn_schedule: str = "flooding", **options: Any
) -> LDPC5GDecoder:
    """Sionna's decoder for any code. "boxplus" is the faster of its two exact rules."""
    # Its pruning fails on a code that has nothing to prune, which for layers means no whole layer.
    unused = encoder.n_ldpc - 1 - tanner_graph(encoder).column[-1]
    prunable = bool(unused >= (encoder.z if cn_schedule == "layered" else 1))
    return LDPC5GDecoder(encoder, cn_update=cn_update, cn_schedule=cn_schedule, prune_pcm=prunable, **options)


def soft_decoder(
    decoder: str, encoder: LDPC5GEncoder, early_stop: bool = False, **options: Any
) -> FastLDPC5GDecoder | LDPC5GDecoder:
    """The "fast" one or that of "sionna", which gives LLRs. Only the fast one can stop early."""
    if check_name("decoder", decoder, ("fast", "sionna")) == "fast":
        return FastLDPC5GDecoder(encoder, hard_out=False, early_stop=early_stop, **options)
    return sionna_decoder(encoder, hard_out=False, **options)


class ReferenceDecoder:
    """The counterpart of `FastLDPC5GDecoder`'s inner calls that has gradients and compiles under XLA."""

    def __init__(self, decoder: LDPC5GDecoder) -> None:
        self.decoder, encoder = decoder, decoder.encoder
        graph = tanner_graph(encoder)
        self._column = graph.column
        # Rate recovery as a gather from the n LLRs, followed by those of a punctured and of a filler bit.
        self._source = np.full(decoder.num_vns, encoder.n)
        self._source[encoder.k : encoder.k_ldpc] = encoder.n + 1
        self._source[graph.column[graph.sent]] = np.arange(encoder.n)

    def decode_variables(self, llr: tf.Tensor, wanted: np.ndarray) -> tf.Tensor:
        """Decode [rows, n], and return the variables `wanted` of the code's `TannerGraph`."""
        posterior, _ = propagate_beliefs(self.decoder, self._rate_recovered(llr), None)
        return tf.gather(posterior, self._column[wanted], axis=1)

    def resume_variables(
        self, llr: tf.Tensor, wanted: np.ndarray, state: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The same, going on from `state`, [rows, num_edges], if there is one, and the state reached."""
        run = propagate_beliefs if is_flooding(self.decoder) else resume_layers
        messages = None if state is None else tf.transpose(tf.cast(state, llr.dtype))
        posterior, messages = run(self.decoder, self._rate_recovered(llr), messages)
        return tf.gather(posterior, self._column[wanted], axis=1), tf.transpose(messages)

    def _rate_recovered(self, llr: tf.Tensor) -> tf.Tensor:
        punctured = tf.zeros_like(llr[:, :1])
        filler = punctured - self.decoder.llr_max
        return tf.gather(tf.concat([llr, punctured, filler], 1), self._source, axis=1)
