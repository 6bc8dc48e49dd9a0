"""Soft decoding of 5G NR transport blocks."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.nr import PUSCHTransmitter, TBEncoder

from ..errors import InputError, check_name
from .decodable import warn_of_encoder
from .fast import FastLDPC5GDecoder
from .graph import tanner_graph
from .options import check_llr_type, check_num_iter, check_precision, check_rule
from .reference import ReferenceDecoder, sionna_decoder


class DecodedBlock(NamedTuple):
    """What one decoding of transport blocks gives."""

    info: tf.Tensor  #: [..., num_tx, k], posterior LLRs of the information bits
    posterior: tf.Tensor  #: posterior LLRs of the code bits, in the shape and order of the input
    passed: tf.Tensor  #: [..., num_tx], whether the decided bits pass the transport block's CRC


class SoftTBDecoder(Block):
    """Posterior LLRs of a transport block's code bits, where Sionna's `TBDecoder` gives only decisions.

    It undoes layer mapping, scrambling, interleaving and segmentation, decodes, and redoes them all.
    So it can be the `decoder` of an iterative detector.

    Args:
        tb_encoder: Sionna's `TBEncoder`, or the `PUSCHTransmitter` that holds one. With a single
            scrambling identity it serves any number of transmitters.
        decoder: "fast" for `FastLDPC5GDecoder`, or "sionna", which has gradients and runs under XLA.
        num_iter: LDPC iterations, at most 10,000.
        cn_update: "boxplus", "boxplus-phi", "minsum" or "offset-minsum".
        cn_schedule: "flooding" or "layered".
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Call it with LLRs log P(1)/P(0) of shape `[..., num_tx, num_layers, n / num_layers]`, as Sionna's
    detectors give them, or `[..., num_tx, n]`, as `TBDecoder` takes them. It returns the same shape.
    With one layer and one identity, `[batch, 1, n]` is read as the second form.
    """

    tb_encoder: TBEncoder
    _decoder: FastLDPC5GDecoder | ReferenceDecoder

    def __init__(
        self,
        tb_encoder: TBEncoder | PUSCHTransmitter,
        *,
        decoder: str = "fast",
        num_iter: int = 20,
        cn_update: str = "boxplus-phi",
        cn_schedule: str = "flooding",
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=check_precision(precision))
        encoder = tb_encoder._tb_encoder if isinstance(tb_encoder, PUSCHTransmitter) else tb_encoder
        if not isinstance(encoder, TBEncoder):
            kind = type(encoder).__name__
            raise InputError(f"tb_encoder must be Sionna's TBEncoder or PUSCHTransmitter, not {kind}.")
        if encoder.k > encoder.tb_size:
            raise InputError(f"tb_encoder cannot hold its {encoder.k} bits. Use a size of {encoder.tb_size}.")
        self.tb_encoder = encoder
        self._num_layers, self._bits_per_symbol = encoder._num_layers, encoder._num_bits_per_symbol
        num_iter, (cn_update, cn_schedule) = check_num_iter(num_iter), check_rule(cn_update, cn_schedule)
        code, shortest = encoder.ldpc_encoder, int(min(encoder.cw_lengths))
        warn_of_encoder(code, shortest, num_iter, cn_schedule == "layered")
        if check_name("decoder", decoder, ("fast", "sionna")) == "fast":
            self._decoder = FastLDPC5GDecoder(
                code,
                False,
                False,
                num_iter,
                cn_update=cn_update,
                cn_schedule=cn_schedule,
                precision=precision,
            )
        else:
            self._decoder = ReferenceDecoder(
                sionna_decoder(code, cn_update, cn_schedule, num_iter=num_iter, precision=self.precision)
            )
        self._sent = tanner_graph(code).sent
        with tf.init_scope():
            self._signs = self._scrambling_signs()
            # The place in the transport block of each bit of the code blocks, once these are equally long.
            self._place = np.asarray(encoder.output_perm_inv)
        # Not the encoder's own, which would rebuild its matrix whenever the two took turns.
        self._crc = CRCEncoder(encoder.tb_crc_encoder.crc_degree, precision=precision)

    @property
    def k(self) -> int:
        """Information bits per transport block."""
        return self.tb_encoder.k

    @property
    def n(self) -> int:
        """Code bits per transport block, over all its layers."""
        return self.tb_encoder.n

    @tf.autograph.experimental.do_not_convert
    def call(self, llr: Any) -> tf.Tensor:
        return self._decode(self._checked(llr), num_info=0)[1]

    @tf.autograph.experimental.do_not_convert
    def decode(self, llr: Any) -> DecodedBlock:
        """Decode once, and return the information bits' LLRs and the CRC flags beside the posterior."""
        llr, encoder = self._checked(llr), self.tb_encoder
        crc_length, size = self._crc.crc_length, int(encoder.tb_size)
        # Each code block holds an equal share of the transport block and its CRC, then a CRC of its own.
        info, posterior = self._decode(llr, num_info=(size + crc_length) // int(encoder.num_cbs))
        # As in Sionna's decoder, an LLR of 0 gives a 1.
        bits = tf.cast(info >= 0, self.rdtype)
        passed = tf.reduce_all(self._crc(bits[:, :size])[:, size:] == bits[:, size:], -1)
        rank = llr.shape.rank - (2 if self._has_layer_axis(llr.shape) else 1)
        leading = [
            tf.shape(llr)[axis] if llr.shape[axis] is None else llr.shape[axis] for axis in range(rank)
        ]
        info = tf.reshape(info[:, : self.k], [*leading, self.k])
        return DecodedBlock(info, posterior, tf.reshape(passed, leading))

    def _scrambling_signs(self) -> np.ndarray:
        """[identities, n], −1 where the scrambler flips a bit."""
        scrambler, zeros = self.tb_encoder.scrambler, tf.zeros([self.tb_encoder.num_tx, self.n])
        return 1 - 2 * np.asarray(
            zeros if scrambler is None else scrambler(zeros), self.rdtype.as_numpy_dtype
        )

    def _has_layer_axis(self, shape: tf.TensorShape) -> bool:
        if self._num_layers > 1:
            return shape[-2:] == [self._num_layers, self.n // self._num_layers]
        return shape.rank >= (4 if self.tb_encoder.num_tx == 1 else 3) and shape[-2:] == [1, self.n]

    def _checked(self, llr: Any) -> tf.Tensor:
        llr, num_tx = tf.convert_to_tensor(llr), self.tb_encoder.num_tx
        check_llr_type(llr.dtype)
        if llr.shape.rank:
            layered = self._has_layer_axis(llr.shape)
            users = llr.shape[: -2 if layered else -1][-1:]
            if (layered or llr.shape[-1] == self.n) and (num_tx == 1 or users.is_compatible_with([num_tx])):
                llr = tf.cast(llr, self.rdtype)
                # The users' axis may be unknown in a graph.
                expected = [*llr.shape[: -3 if layered else -2], num_tx, *llr.shape[-2 if layered else -1 :]]
                return llr if num_tx == 1 else tf.ensure_shape(llr, expected)
        users = "num_tx" if num_tx == 1 else f"num_tx={num_tx}"
        layers = f"num_layers={self._num_layers}, {self.n // self._num_layers}"
        raise InputError(
            f"llr must have shape [..., {users}, {layers}] or [..., {users}, n={self.n}], not {llr.shape}."
        )

    def _decode(self, llr: tf.Tensor, num_info: int) -> tuple[tf.Tensor, tf.Tensor]:
        """The first `num_info` LLRs of all code blocks, a row per transport block, and the posterior."""
        num_blocks, block_length = int(self.tb_encoder.num_cbs), len(self._sent)
        # The bit of the transport block behind each input LLR. Symbols are dealt to the layers in turn.
        bit = np.arange(self.n)
        if self._has_layer_axis(llr.shape):
            bit = bit.reshape(-1, self._num_layers, self._bits_per_symbol).swapaxes(0, 1).ravel()
        signs = self._signs[:, bit]
        # [rows, identities, n + 1], where the last stands for the bits that a shorter code block lacks
        descrambled = tf.pad(tf.reshape(llr, [-1, *signs.shape]) * signs, [[0, 0], [0, 0], [0, 1]])
        source = np.r_[np.argsort(bit), self.n][np.minimum(self._place, self.n)]
        blocks = tf.reshape(tf.gather(descrambled, source, axis=2), [-1, block_length])
        wanted = np.r_[:num_info, self._sent].astype(np.int32)
        info, code_bits = tf.split(
            self._decoder.decode_variables(blocks, wanted), [num_info, block_length], 1
        )
        # [rows, identities, num_blocks * block_length]
        code_bits = tf.reshape(code_bits, [tf.shape(descrambled)[0], len(signs), num_blocks * block_length])
        posterior = tf.gather(code_bits, np.argsort(self._place)[bit], axis=2) * signs
        posterior = tf.ensure_shape(tf.reshape(posterior, tf.shape(llr)), llr.shape)
        return tf.reshape(info, [tf.shape(blocks)[0] // num_blocks, num_blocks * num_info]), posterior
