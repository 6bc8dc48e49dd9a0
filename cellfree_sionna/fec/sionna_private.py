"""All that the codes read or change of the private parts of Sionna's blocks. A test lists their names."""

import copy
from typing import TypeVar

import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder
from sionna.phy.fec.ldpc import decoding as sionnas
from sionna.phy.nr import PUSCHTransmitter, TBEncoder

from ..numerics.linalg import dimensions

AnyDecoder = TypeVar("AnyDecoder", bound=Block)
_RULES = {
    sionnas.cn_update_tanh: "boxplus",
    sionnas.cn_update_phi: "boxplus-phi",
    sionnas.cn_update_minsum: "minsum",
    sionnas.cn_update_offset_minsum: "offset-minsum",
}


def tb_encoder_of(transmitter: PUSCHTransmitter) -> TBEncoder:
    return transmitter._tb_encoder


def layers_and_bits(encoder: TBEncoder) -> tuple[int, int]:
    """The number of MIMO layers, and the bits per symbol."""
    return encoder._num_layers, encoder._num_bits_per_symbol


def output_options(decoder: Block) -> dict[str, bool]:
    """The keywords that say what an LDPC decoder returns. The fast decoder keeps them as Sionna's does."""
    return {
        "hard_out": decoder._hard_out,
        "return_infobits": decoder._return_infobits,
        "return_state": decoder._return_state,
    }


def returns_state(decoder: Block) -> bool:
    return bool(decoder._return_state)


def rule_options(decoder: LDPC5GDecoder) -> dict[str, object] | None:
    """The keywords that make the decoder's arithmetic again, or None if it holds a user's functions."""
    has_stock_updates = decoder._cn_update in _RULES and decoder._vn_update is sionnas.vn_update_sum
    if not has_stock_updates or not is_flooding(decoder) or decoder._v2c_callbacks or decoder._c2v_callbacks:
        return None
    rule = _RULES[decoder._cn_update]
    return {"cn_update": rule, "llr_max": float(decoder.llr_max), "prune_pcm": decoder._prune_pcm}


def is_flooding(decoder: LDPC5GDecoder) -> bool:
    return bool(decoder._scheduling == "flooding")


def with_soft_output(decoder: AnyDecoder) -> AnyDecoder:
    """A copy of Sionna's decoder, or of the fast one, that returns LLRs whatever its `hard_out`."""
    decoder = copy.copy(decoder)
    decoder._hard_out = False
    return decoder


def propagate_beliefs(
    decoder: LDPC5GDecoder, llr: tf.Tensor, to_checks: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Sionna's call without its rate recovery. It returns the LLRs of all variables, and its state."""
    decoder = with_soft_output(decoder)
    decoder._return_state = True
    return LDPCBPDecoder.call(decoder, llr, msg_v2c=to_checks)


def resume_layers(
    decoder: LDPC5GDecoder, llr: tf.Tensor, from_checks: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Sionna's iterations, with the checks' messages as the state.

    Its own call sets those to 0, so that the first layer's update wipes out the state that it was given.
    """
    limit = decoder.llr_max
    # [num_variables, rows], with the sign that Sionna uses inside
    channel = -tf.transpose(tf.clip_by_value(llr, -limit, limit))
    if from_checks is None:
        from_checks = tf.zeros([decoder.num_edges, dimensions(llr)[0]], llr.dtype)
    to_checks, belief = decoder._vn_update(tf.gather(from_checks, decoder._c2v_perm), channel, limit)
    for callback in decoder._v2c_callbacks:
        to_checks = callback(to_checks, tf.constant(0), belief)
    messages = tf.ensure_shape(to_checks.flat_values, from_checks.shape), from_checks
    start = *messages, channel, tf.ensure_shape(belief, channel.shape), 0, decoder.num_iter
    _, from_checks, _, belief, *_ = tf.while_loop(
        decoder._stop_cond, decoder._bp_iter, start, maximum_iterations=decoder.num_iter
    )
    return -tf.transpose(belief), from_checks
