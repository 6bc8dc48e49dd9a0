"""Soft decoding of 5G NR transport blocks."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.nr import PUSCHTransmitter, TBEncoder

from ..errors import InputError
from ..numerics.compiled import refusing_gradient
from ..numerics.linalg import dimensions
from ..numerics.types import TensorLike
from .decodable import warn_of_encoder
from .fast import FAST_DECODER, FastLDPC5GDecoder
from .graph import tanner_graph
from .options import check_flag, check_llr_type, check_num_iter, check_precision, check_rule
from .reference import ReferenceDecoder, soft_decoder
from .sionna_private import layers_and_bits, tb_encoder_of


class DecodedBlock(NamedTuple):
    """What one decoding of transport blocks gives."""

    info: tf.Tensor  #: [..., num_tx, k], posterior LLRs of the information bits
    posterior: tf.Tensor  #: posterior LLRs of the code bits, in the shape and order of the input
    passed: tf.Tensor  #: [..., num_tx], whether the decided bits pass the transport block's CRC


class SoftTBDecoder(Block):
    """Posterior LLRs of a transport block's code bits, where Sionna's `TBDecoder` gives only decisions.

    It undoes layer mapping, scrambling, interleaving and segmentation, decodes, and redoes them all.
    So it can be the `decoder` of an iterative detector, but not the `tb_decoder` of a `PUSCHReceiver`.

    Args:
        tb_encoder: Sionna's `TBEncoder`, or the `PUSCHTransmitter` that holds one. With a single
            scrambling identity it serves any number of transmitters.
        decoder: "fast" for `FastLDPC5GDecoder`, or "sionna", which has gradients and runs under XLA.
        num_iter: LDPC iterations, at most 10,000.
        cn_update: "boxplus", "boxplus-phi", "minsum" or "offset-minsum".
        cn_schedule: "flooding" or "layered".
        return_state: Also return the LDPC decoder's state, which a later call takes as `msg_v2c`.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Call it with LLRs log P(1)/P(0) of shape `[..., num_tx, num_layers, n / num_layers]`, as Sionna's
    detectors give them, or `[..., num_tx, n]`, as `TBDecoder` takes them. It returns the same shape.
    With one layer and one identity, `[batch, 1, n]` is read as the second form.

    >>> from sionna.phy.nr import TBEncoder
    >>> encoder = TBEncoder(96, 240, 0.4, 2)
    >>> llr = 8 * encoder(tf.ones([1, 1, 96])) - 4
    >>> bool(SoftTBDecoder(encoder).decode(llr).passed)
    True
    """

    _tb_encoder: TBEncoder
    _return_state: bool
    _decoder: FastLDPC5GDecoder | ReferenceDecoder

    def __init__(
        self,
        tb_encoder: TBEncoder | PUSCHTransmitter,
        *,
        decoder: str = "fast",
        num_iter: int = 20,
        cn_update: str = "boxplus-phi",
        cn_schedule: str = "flooding",
        return_state: bool = False,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=check_precision(precision))
        encoder = tb_encoder_of(tb_encoder) if isinstance(tb_encoder, PUSCHTransmitter) else tb_encoder
        if not isinstance(encoder, TBEncoder):
            kind = type(encoder).__name__
            raise InputError(f"tb_encoder must be Sionna's TBEncoder or PUSCHTransmitter, not {kind}.")
        if encoder.k > encoder.tb_size:
            raise InputError(f"tb_encoder cannot hold its {encoder.k} bits. Use a size of {encoder.tb_size}.")
        self._tb_encoder, self._return_state = encoder, check_flag("return_state", return_state)
        self._num_layers, self._bits_per_symbol = layers_and_bits(encoder)
        num_iter, (cn_update, cn_schedule) = check_num_iter(num_iter), check_rule(cn_update, cn_schedule)
        code, shortest = encoder.ldpc_encoder, int(min(encoder.cw_lengths))
        warn_of_encoder(code, shortest, num_iter, cn_schedule == "layered")
        options = {"num_iter": num_iter, "cn_update": cn_update, "cn_schedule": cn_schedule}
        self._ldpc_decoder = ldpc = soft_decoder(decoder, code, False, precision=self.precision, **options)
        self._decoder = ldpc if isinstance(ldpc, FastLDPC5GDecoder) else ReferenceDecoder(ldpc)
        self._sent = tanner_graph(code).sent
        with tf.init_scope():
            self._signs = self._scrambling_signs()
            # The place in the transport block of each bit of the code blocks, once these are equally long.
            self._place = np.asarray(encoder.output_perm_inv)
        # Not the encoder's own, which would rebuild its matrix whenever the two took turns.
        self._crc = CRCEncoder(encoder.tb_crc_encoder.crc_degree, precision=precision)

    @property
    def tb_encoder(self) -> TBEncoder:
        """Its interleaver and scrambling are read once, so it cannot be replaced."""
        return self._tb_encoder

    @property
    def num_iter(self) -> int:
        """LDPC iterations per call."""
        return int(self._ldpc_decoder.num_iter)

    @num_iter.setter
    def num_iter(self, value: int) -> None:
        self._ldpc_decoder.num_iter = check_num_iter(value)

    @property
    def k(self) -> int:
        """Information bits per transport block."""
        return self.tb_encoder.k

    @property
    def n(self) -> int:
        """Code bits per transport block, over all its layers."""
        return self.tb_encoder.n

    @tf.autograph.experimental.do_not_convert
    def call(
        self, llr: TensorLike, *, msg_v2c: TensorLike | None = None
    ) -> tf.Tensor | tuple[tf.Tensor, tf.Tensor]:
        keep_state = self._return_state or msg_v2c is not None
        _, posterior, state = self._decode(self._checked(llr), 0, keep_state, msg_v2c)
        return (posterior, state) if self._return_state else posterior

    @tf.autograph.experimental.do_not_convert
    def decode(self, llr: TensorLike) -> DecodedBlock:
        """Decode once, and return the information bits' LLRs and the CRC flags beside the posterior."""
        block, _ = self._decode_block(self._checked(llr), keep_state=False, state=None)
        return block

    @tf.autograph.experimental.do_not_convert
    def resume(self, llr: TensorLike, state: TensorLike | None = None) -> tuple[DecodedBlock, tf.Tensor]:
        """`decode`, going on from `state` if there is one. It also returns the state that was reached."""
        return self._decode_block(self._checked(llr), keep_state=True, state=state)

    def _decode_block(
        self, llr: tf.Tensor, keep_state: bool, state: TensorLike | None
    ) -> tuple[DecodedBlock, tf.Tensor | None]:
        size = int(self.tb_encoder.tb_size)
        # Each code block holds an equal share of the transport block and its CRC, then a CRC of its own.
        share = (size + self._crc.crc_length) // int(self.tb_encoder.num_cbs)
        info, posterior, reached = self._decode(llr, share, keep_state, state)
        # As in Sionna's decoder, an LLR of 0 gives a 1.
        bits = tf.cast(info >= 0, self.rdtype)
        passed = tf.reduce_all(self._crc(bits[:, :size])[:, size:] == bits[:, size:], -1)
        rank = llr.shape.rank - (2 if self._has_layer_axis(llr.shape) else 1)
        leading = dimensions(llr)[:rank]
        info = tf.reshape(info[:, : self.k], [*leading, self.k])
        return DecodedBlock(info, posterior, tf.reshape(passed, leading)), reached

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

    def _checked(self, given: TensorLike) -> tf.Tensor:
        llr, num_tx = tf.convert_to_tensor(given), self.tb_encoder.num_tx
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

    def _decode(
        self, llr: tf.Tensor, num_info: int, keep_state: bool, state: TensorLike | None
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor | None]:
        """The first `num_info` LLRs of all code blocks in a row, the posterior, and any state."""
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
        if keep_state:
            variables, reached = self._decoder.resume_variables(blocks, wanted, state)
        else:
            variables, reached = self._decoder.decode_variables(blocks, wanted), None
        if isinstance(self._decoder, FastLDPC5GDecoder):
            variables = refusing_gradient(FAST_DECODER, variables, blocks)
        info, code_bits = tf.split(variables, [num_info, block_length], 1)
        # [rows, identities, num_blocks * block_length]
        code_bits = tf.reshape(code_bits, [tf.shape(descrambled)[0], len(signs), num_blocks * block_length])
        posterior = tf.gather(code_bits, np.argsort(self._place)[bit], axis=2) * signs
        posterior = tf.ensure_shape(tf.reshape(posterior, tf.shape(llr)), llr.shape)
        info = tf.reshape(info, [tf.shape(blocks)[0] // num_blocks, num_blocks * num_info])
        return info, posterior, reached
