"""Encoders and decoders that users bring."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from ..errors import InputError
from ..numerics.checks import require
from ..numerics.kernels.ldpc import LLR_MAX
from ..numerics.linalg import dimensions
from ..scenario import Scenario
from ..signals.feedback import Decoded
from .code import Code, Encoder, decoded, hard_decisions
from .codec import LdpcCode, TransportCode, as_sent, ldpc_code
from .fast import FastLDPC5GDecoder
from .sionna_private import returns_state
from .transport import SoftTBDecoder

#: From LLRs [..., n] to one tensor or several, as `OwnCode` describes them
Decoder = Callable[..., Any]


def as_code(
    decoder: Decoder, encoder: Encoder | None = None, k: int | None = None, keep_state: bool = False
) -> Code:
    """The `Code` of a user's decoder. Without `encoder`, it must give posterior LLRs of the code bits."""
    if not callable(decoder):
        raise InputError(f"decoder must be a Sionna decoder or a function of LLRs, not {decoder!r:.60}.")
    code: Code
    if type(decoder) in (LDPC5GDecoder, FastLDPC5GDecoder) and encoder in (None, _encoder_of(decoder)):
        code = LdpcCode(decoder, keep_state)
    elif isinstance(decoder, SoftTBDecoder) and encoder in (None, decoder.tb_encoder):
        code = TransportCode(decoder, keep_state)
    else:
        return OwnCode(decoder, encoder, k, keep_state)
    if returns_state(decoder) and not keep_state:
        raise InputError(
            "The decoder has return_state=True, but it restarts in each outer iteration. "
            "Set keep_decoder_state, or return_state=False."
        )
    return code


def _encoder_of(decoder: Decoder) -> Encoder | None:
    return decoder.tb_encoder if isinstance(decoder, SoftTBDecoder) else getattr(decoder, "encoder", None)


def link_code(scenario: Scenario, encoder: Encoder | None, decoder: Decoder | str) -> Code | None:
    """The code of a link's own encoder and decoder, or None if it has the scenario's."""
    frame = scenario.frame
    if isinstance(decoder, str):
        if encoder is None:
            return None
        if not isinstance(encoder, LDPC5GEncoder):
            raise InputError(f"The decoder '{decoder}' is for 5G LDPC. Give the decoder of your encoder too.")
        _check_length(encoder.k, encoder.n, scenario)
        return as_sent(ldpc_code(encoder, scenario.receiver, decoder), frame)
    if encoder is None and (encoder := _encoder_of(decoder)) is None:
        if frame.is_transport_block or not frame.fits_sionna:
            raise InputError(
                f"No LDPC5GEncoder turns the frame's {frame.k} bits into {frame.n}. "
                "Give the encoder of your decoder too."
            )
        encoder = LDPC5GEncoder(frame.k, frame.n, frame.bits_per_symbol)
    if not callable(encoder):
        raise InputError(f"encoder must be a Sionna encoder or a function of bits, not {encoder!r:.60}.")
    k = getattr(encoder, "k", None) or frame.k
    with tf.init_scope():
        _check_length(k, encoder(tf.zeros([1, getattr(encoder, "num_tx", 1), k])).shape[-1], scenario)
    return as_sent(as_code(decoder, encoder, k, scenario.receiver.keep_decoder_state), frame)


def _check_length(k: int, n: int, scenario: Scenario) -> None:
    if n != (frame := scenario.frame).n:
        raise InputError(
            f"The encoder turns {k} bits into {n}, but the frame holds {frame.n}: "
            f"frame.num_data_symbols = {frame.num_data_symbols} symbols of {frame.bits_per_symbol} bits."
        )


def _all_bits(values: tf.Tensor) -> tf.Tensor:
    return tf.reduce_all((values == 0) | (values == 1), -1, keepdims=True)


def posterior_from_decisions(llr: tf.Tensor, codeword: tf.Tensor, k: int) -> tuple[tf.Tensor, tf.Tensor]:
    """LLRs of the code bits from a decided `codeword`, and the log-odds that it is the right one.

    All other codewords together have about the probability 2^(k − n) that they would have in a random
    code. So a decision that fits the channel's LLRs counts as certain, and one that does not adds nothing.
    """
    sign, llr = 2 * codeword - 1, tf.clip_by_value(llr, -LLR_MAX, LLR_MAX)
    agreeing, opposing = tf.math.log_sigmoid(sign * llr), tf.math.log_sigmoid(-sign * llr)
    log_odds = tf.reduce_sum(agreeing, -1, keepdims=True) + (llr.shape[-1] - k) * math.log(2)
    for_decision = agreeing + tf.math.softplus(log_odds - agreeing)
    return sign * tf.minimum(for_decision - opposing, LLR_MAX), log_odds[..., 0]


_NEEDS_STATE = (
    "keep_decoder_state needs a decoder that takes the keyword msg_v2c and returns its state last, "
    "as Sionna's LDPC decoders do with return_state=True."
)


def _takes_state(decoder: Decoder) -> bool:
    parameters = inspect.signature(getattr(decoder, "call", decoder)).parameters
    return "msg_v2c" in parameters or any(other.kind is other.VAR_KEYWORD for other in parameters.values())


class OwnCode(Code):
    """Any decoder. It may return the k information bits or their LLRs, n posterior LLRs, or both."""

    def __init__(
        self, decoder: Decoder, encoder: Encoder | None = None, k: int | None = None, keep_state: bool = False
    ) -> None:
        if keep_state and not _takes_state(decoder):
            raise InputError(_NEEDS_STATE)
        self._decoder, self.encoder, self._k, self._keep_state = decoder, encoder, k, keep_state

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        if not self._keep_state:
            return self._interpreted(llr, tf.nest.flatten(self._decoder(llr)))
        returned = self._decoder(llr, msg_v2c=state)
        if not isinstance(returned, tuple | list) or len(returned) < 2:
            raise InputError(_NEEDS_STATE)
        found = self._interpreted(llr, tf.nest.flatten(returned[:-1]))
        found.state = returned[-1]
        return found

    def _encode(self, bits: tf.Tensor) -> tf.Tensor:
        assert self.encoder is not None
        return self.encoder(bits)

    def _interpreted(self, llr: tf.Tensor, outputs: list[tf.Tensor]) -> Decoded:
        *outer, n = dimensions(llr)
        results = {part.shape[-1]: part for part in reversed(outputs)}
        # Sionna's blocks may lose the leading sizes, and may add a CRC flag or their state.
        info, posterior = (
            tf.reshape(tf.cast(results[size], llr.dtype), [*outer, size]) if size in results else None
            for size in (self._k or 0, n)
        )
        if posterior is None and (info is None or self.encoder is None):
            raise InputError(
                f"The decoder must return posterior LLRs of the {n} code bits, but gave "
                f"{next(iter(results))} per codeword. "
                "Sionna's decoders need return_infobits=False and hard_out=False."
            )
        if info is not None:
            info = tf.where(_all_bits(info), (2 * info - 1) * LLR_MAX, info)
        if posterior is None:
            return self._from_decisions(llr, info, self._encode(hard_decisions(info)))
        hard = _all_bits(posterior) & tf.reduce_any(posterior == 1, -1, keepdims=True)
        if self.encoder is None:
            require(~hard, "The decoder returned bits, not LLRs. Sionna's decoders need hard_out=False.")
            return decoded(llr, info, posterior)
        return self._from_code_bits(llr, info, posterior, _all_bits(posterior))

    def _from_decisions(self, llr: tf.Tensor, info: tf.Tensor, codeword: tf.Tensor) -> Decoded:
        codeword = tf.reshape(tf.cast(codeword, llr.dtype), dimensions(llr))
        posterior, log_odds = posterior_from_decisions(llr, codeword, info.shape[-1])
        return decoded(llr, info, posterior, lambda: log_odds > 0)

    def _from_code_bits(
        self, llr: tf.Tensor, info: tf.Tensor | None, values: tf.Tensor, hard: tf.Tensor
    ) -> Decoded:
        signed = tf.where(hard, (2 * values - 1) * LLR_MAX, values)
        info = tf.gather(signed, self._systematic(), axis=-1) if info is None else info
        posterior = tf.where(hard, self._from_decisions(llr, info, values).posterior, values)

        def check() -> tf.Tensor:
            codeword = tf.cast(self._encode(hard_decisions(info)), llr.dtype)
            return tf.reduce_all(codeword == hard_decisions(signed), -1)

        return decoded(llr, info, posterior, check)

    def _systematic(self) -> np.ndarray:
        """[k], where the encoder puts each information bit as it is."""
        with tf.init_scope():
            generator = np.asarray(self._encode(tf.eye(self._k))) != 0
        copies = generator & (generator.sum(0) == 1)
        if not copies.any(1).all():
            raise InputError("The code is not systematic, so its decoder must return the information bits.")
        return copies.argmax(1)
