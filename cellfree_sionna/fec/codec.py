"""The 5G codes, whose decoders give information and code bits in one pass, and the one of a scenario."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr import TBEncoder

from ..errors import InputError, check_name
from ..numerics.checks import warn_unused
from ..numerics.compiled import refusing_gradient
from ..numerics.control_flow import under_xla
from ..numerics.linalg import dimensions, merge_axes
from ..numerics.links import Links
from ..scenario import Scenario
from ..scenario.frame import Frame
from ..scenario.settings import Receiver
from ..signals.feedback import Decoded
from .buffer import BufferCode, BufferEncoder, FirstTransmissionCode
from .code import Code, decoded, hard_decisions
from .decodable import warn_of_encoder
from .fast import FAST_DECODER, FastLDPC5GDecoder
from .graph import tanner_graph
from .rate_matching import RateMatching
from .reference import ReferenceDecoder, soft_decoder
from .scrambling import ScrambledCode
from .sionna_private import with_soft_output
from .transport import SoftTBDecoder

#: Sionna's decoder is fastest under XLA, which compiles per shape. So it gets chunks of this many bits.
_CHUNK_BITS = 2**16


class LdpcCode(Code):
    """The code of a 5G LDPC decoder, Sionna's or the fast one, whichever outputs that was made to give.

    With `compiled`, Sionna's decoder runs under XLA.
    """

    encoder: LDPC5GEncoder

    def __init__(
        self, decoder: LDPC5GDecoder | FastLDPC5GDecoder, keep_state: bool = False, compiled: bool = False
    ) -> None:
        self._decoder, self.encoder, self._keep_state = decoder, decoder.encoder, keep_state
        self._wanted = np.r_[: self.encoder.k, tanner_graph(self.encoder).sent].astype(np.int32)
        self._reference = ReferenceDecoder(decoder) if isinstance(decoder, LDPC5GDecoder) else None
        self._compiled = tf.function(self._decode_rows, jit_compile=True) if compiled else None

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        k, n = self.encoder.k, self.encoder.n
        if llr.shape[-1] != n:
            raise InputError(f"The frame has {llr.shape[-1]} code bits per user, but the decoder's n is {n}.")
        rows = tf.cast(tf.reshape(llr, [-1, n]), self._decoder.rdtype)
        run = self._decode_rows if self._compiled is None or under_xla() else self._decode_rows_compiled
        variables, *kept = run(rows) if state is None else run(rows, state)
        if not self._reference:
            variables = refusing_gradient(FAST_DECODER, variables, rows)
        variables = tf.reshape(tf.cast(variables, llr.dtype), [*dimensions(llr)[:-1], k + n])
        info, posterior = tf.split(variables, [k, n], -1)

        def check() -> tf.Tensor:
            codeword = self.encoder(tf.reshape(hard_decisions(info), [-1, k]))
            codeword = tf.reshape(tf.cast(codeword, llr.dtype), dimensions(llr))
            return tf.reduce_all(codeword == hard_decisions(posterior), -1)

        llr_max = tf.cast(self._decoder.llr_max, llr.dtype)
        return decoded(llr, info, posterior, check, kept[0] if kept else None, llr_max)

    def _decode_rows(self, rows: tf.Tensor, state: tf.Tensor | None = None) -> tuple[tf.Tensor, ...]:
        """The wanted variables, [rows, k + n], followed by the state if that is kept."""
        decoder = self._reference or with_soft_output(self._decoder)
        if self._keep_state:
            return decoder.resume_variables(rows, self._wanted, state)
        return (decoder.decode_variables(rows, self._wanted),)

    def _decode_rows_compiled(self, *inputs: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """No gradient can leave a loop that XLA has compiled, so the backward pass decodes once more."""

        @tf.custom_gradient
        def decode(*inputs: tf.Tensor) -> tuple[tuple[tf.Tensor, ...], Callable[..., list[tf.Tensor]]]:
            def backward(*upstream: tf.Tensor) -> list[tf.Tensor]:
                with tf.GradientTape() as tape:
                    tape.watch(inputs)
                    outputs = self._decode_rows(*inputs)
                return tape.gradient(outputs, list(inputs), upstream)

            return self._in_chunks(*map(tf.stop_gradient, inputs)), backward

        return decode(*inputs)

    def _in_chunks(self, *inputs: tf.Tensor) -> tuple[tf.Tensor, ...]:
        number, compiled = tf.shape(inputs[0])[0], self._compiled
        assert compiled
        chunk = max(16, min(256, _CHUNK_BITS // self.encoder.n))
        padding = [[0, tf.maximum(-number % chunk, chunk - number)], [0, 0]]
        chunks = [tf.reshape(tf.pad(rows, padding), [-1, chunk, rows.shape[1]]) for rows in inputs]
        types = (inputs[0].dtype,) * (2 if self._keep_state else 1)
        results = tf.map_fn(
            lambda parts: compiled(*parts), chunks, fn_output_signature=types, parallel_iterations=1
        )
        return tuple(merge_axes(result)[:number] for result in results)


class TransportCode(Code):
    """A transport block per user: several codewords, with a CRC over them all."""

    encoder: TBEncoder

    def __init__(self, decoder: SoftTBDecoder, keep_state: bool = False) -> None:
        self._decoder, self.encoder, self._keep_state = decoder, decoder.tb_encoder, keep_state

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        *outer, n = dimensions(llr)
        found = self.decode_blocks(tf.reshape(llr, [-1, self.encoder.num_tx, n]), state)
        info = tf.reshape(found.info, [*outer, self.encoder.k])
        posterior = tf.reshape(found.posterior, [*outer, n])
        return decoded(llr, info, posterior, lambda: tf.reshape(found.passed, outer), found.state)

    def decode_links(self, links: Links, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        if self.encoder.num_tx > 1:
            raise InputError(
                "An AP cannot decode with a TBEncoder of several identities here. "
                "Give it one, and set frame.scrambling for a sequence per user."
            )
        return self.decode(llr, state)

    def decode_blocks(self, llr: tf.Tensor, state: tf.Tensor | None) -> Decoded:
        """For `llr` in any shape that the `SoftTBDecoder` takes."""
        if self._keep_state:
            block, state = self._decoder.resume(llr, state)
        else:
            block, state = self._decoder.decode(llr), None
        info, posterior = tf.cast(block.info, llr.dtype), tf.cast(block.posterior, llr.dtype)
        return decoded(llr, info, posterior, lambda: block.passed, state)


def scenario_code(scenario: Scenario, decoder: str, precision: str) -> Code:
    """The code of the users' bits in a scenario's frame."""
    frame, receiver = scenario.frame, scenario.receiver
    code: Code
    with tf.init_scope():
        if not frame.fits_sionna:
            code = FirstTransmissionCode(buffer_code(scenario, decoder, precision))
        elif frame.is_transport_block:
            code = _transport_code(frame, receiver, decoder, precision)
        else:
            encoder = _encoder(frame.k, frame.n, frame.bits_per_symbol, precision=precision)
            code = ldpc_code(encoder, receiver, decoder)
    return as_sent(code, frame)


def as_sent(code: Code, frame: Frame) -> Code:
    """`code` with the frame's scrambling, if it has any."""
    return ScrambledCode(code) if frame.scrambling else code


def buffer_code(scenario: Scenario, decoder: str, precision: str) -> BufferCode:
    """The frame's code with its whole circular buffer, and without scrambling."""
    matching = RateMatching.of_frame(scenario.frame)
    with tf.init_scope():
        encoder = BufferEncoder(matching, precision)
        return BufferCode(encoder, ldpc_code(encoder.mother, scenario.receiver, decoder))


def _transport_code(frame: Frame, receiver: Receiver, decoder: str, precision: str) -> Code:
    # Without a sequence per user, all users share the encoder's own.
    sizes = frame.k, frame.n, frame.coderate, frame.bits_per_symbol
    encoder = TBEncoder(*sizes, use_scrambler=not frame.scrambling, precision=precision)
    soft = SoftTBDecoder(encoder, decoder=decoder, precision=precision, **_options(receiver))
    return TransportCode(soft, receiver.keep_decoder_state)


def ldpc_code(encoder: LDPC5GEncoder, receiver: Receiver, decoder: str) -> LdpcCode:
    """Layers share it, and with it the compiled decoder."""
    if check_name("decoder", decoder, ("fast", "sionna")) == "sionna" and receiver.early_stop:
        warn_unused("receiver.early_stop", "with Sionna's decoder")
    warn_of_encoder(encoder, encoder.n, receiver.inner_iterations, receiver.cn_schedule == "layered")
    return _shared_code(
        encoder, decoder, receiver.early_stop, receiver.keep_decoder_state, **_options(receiver)
    )


def _options(receiver: Receiver) -> dict[str, Any]:
    return {
        "num_iter": receiver.inner_iterations,
        "cn_update": receiver.cn_update,
        "cn_schedule": receiver.cn_schedule,
    }


_encoder = lru_cache(maxsize=32)(LDPC5GEncoder)


@lru_cache(maxsize=32)
def _shared_code(
    encoder: LDPC5GEncoder, decoder: str, early_stop: bool, keep_state: bool, **options: Any
) -> LdpcCode:
    soft = soft_decoder(decoder, encoder, early_stop, precision=encoder.precision, **options)
    return LdpcCode(soft, keep_state, compiled=decoder == "sionna")
