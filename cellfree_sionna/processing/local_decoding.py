"""What an AP can do alone: decode its strong users, and cancel them for the sake of the others."""

from typing import NamedTuple

import tensorflow as tf

from ..fec.code import hard_decisions
from ..numerics.control_flow import repeat_while
from ..numerics.kernels.ldpc import LLR_MAX
from ..numerics.linalg import merge_axes, scaled
from ..numerics.links import Links, count
from ..signals.estimates import LocalEstimates, SoftSymbols
from ..signals.frame import UnitNoiseFrame
from .combining import Combiner
from .loop import Loop
from .refinement import reestimated
from .scores import shared_by_streams


class LocalDecoding(NamedTuple):
    """The state of all APs. Rows are the candidate links."""

    decoded: tf.Tensor  #: [batch, num_aps, num_users], whose codeword has passed the checks there
    words: tf.Tensor  #: [num_links, n], the code bits of those
    outputs: LocalEstimates  #: with the decoded users cancelled
    filters: tf.Tensor  #: [num_links, num_ap_antennas, num_channels], which gave those outputs
    decodings: tf.Tensor  #: [batch], how many were tried


def certain(words: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """The LLRs of code bits that are beyond doubt."""
    return tf.where(words, tf.constant(LLR_MAX, dtype), -LLR_MAX)


def decode_locally(
    loop: Loop, combiner: Combiner, frame: UnitNoiseFrame, links: Links, least_sinr: float, num_streams: int
) -> LocalDecoding:
    """In each of the loop's rounds, try the users whose SINR reaches `least_sinr`, and cancel who passes."""
    code, real = loop.code, frame.snr.dtype
    assert code

    def filtered(rest: UnitNoiseFrame) -> tuple[LocalEstimates, tf.Tensor]:
        outputs, filters = combiner.estimates_and_vectors(rest, links)
        return outputs, links.from_lists(tf.transpose(filters, [0, 2, 1, 3]))

    def without(decoded: tf.Tensor, words: tf.Tensor) -> UnitNoiseFrame:
        known = Links.of(decoded, links.compiled)
        symbols = loop.soft_symbols(certain(tf.boolean_mask(words, links.pick(decoded)), real)).mean
        better = frame
        if frame.num_channels == 1 and frame.error.dtype.is_complex:
            better = reestimated(frame, known, SoftSymbols(symbols, tf.zeros_like(symbols, real)))
        return better.without_symbols(known, symbols)._replace(
            h=scaled(better.h, ~merge_axes(decoded)[:, None, :, None])
        )

    def promising(state: LocalDecoding) -> tf.Tensor:
        sinr = shared_by_streams(links.dense(state.outputs.alone().sinr()), num_streams)
        return links.serving & ~state.decoded & (sinr >= least_sinr)

    def attempt(state: LocalDecoding) -> LocalDecoding:
        estimate, tried = state.outputs.alone(), promising(state)
        rows, trying = tf.where(links.pick(tried)), Links.of(tried, links.compiled)
        llr = loop.demap(tf.nest.map_structure(lambda part: tf.gather_nd(part, rows), estimate))
        found = code.decode_links(trying, llr)
        decoded = state.decoded | (trying.dense(tf.cast(found.passed, tf.int32)) > 0)
        words = tf.tensor_scatter_nd_update(state.words, rows, hard_decisions(found.posterior) > 0)
        decodings = state.decodings + count(tried, (1, 2), tf.float64) / num_streams
        return LocalDecoding(decoded, words, *filtered(without(decoded, words)), decodings)

    outputs, filters = filtered(frame)
    words = tf.repeat(tf.zeros_like(outputs.z, tf.bool), loop.demapper.num_bits_per_symbol, 1)
    nobody = tf.zeros_like(links.serving)
    state = LocalDecoding(nobody, words, outputs, filters, count(nobody, (1, 2), tf.float64))
    return repeat_while(lambda state: tf.reduce_any(promising(state)), attempt, state, loop.rounds)
