"""HARQ with incremental redundancy, as blocks for any Sionna model."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import TBEncoder

from ..errors import InputError, whole_number
from ..numerics.checks import require
from ..numerics.control_flow import under_xla
from ..numerics.linalg import dimensions
from ..numerics.types import TensorLike
from ..scenario.block_sizes import TransportBlock, block_lengths
from .base_graphs import base_graph_of
from .buffer import BufferCode, BufferEncoder
from .code import hard_decisions
from .codec import LdpcCode
from .options import check_llr_type, check_num_iter, check_precision, check_rule
from .rate_matching import RateMatching
from .reference import soft_decoder
from .sionna_private import layers_and_bits

_MOST_CODE_BITS = 10_000_000


class HARQEncoder(Block):
    """The code bits of any redundancy version, by the rate matching of TS 38.212, 5.4.2.

    It reads the whole circular buffer, as often as needed. Version 0 gives the wrapped encoder's bits, and
    5G sends the versions in the order 0, 2, 3, 1.

    Args:
        encoder: Sionna's `LDPC5GEncoder` or `TBEncoder`, with its interleaver, CRCs and scrambling.
        n: Code bits per transmission, in place of the encoder's. It reaches the rates that Sionna refuses.

    Call it with `bits` of shape `[..., k]` and with `rv` from 0 to 3, which is a number or has the shape
    `[...]`. It returns `[..., n]`.

    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> harq_encoder = HARQEncoder(LDPC5GEncoder(64, 128))
    >>> harq_encoder(tf.ones([3, 64]), rv=[0, 2, 3]).shape
    TensorShape([3, 128])
    """

    def __init__(self, encoder: LDPC5GEncoder | TBEncoder, *, n: int | None = None) -> None:
        if not isinstance(encoder, LDPC5GEncoder | TBEncoder):
            kind = type(encoder).__name__
            raise InputError(f"encoder must be Sionna's LDPC5GEncoder or TBEncoder, not {kind}.")
        super().__init__(precision=encoder.precision)
        self._k, matching = int(encoder.k), _rate_matching(encoder, n)
        with tf.init_scope():
            self._unscrambled = BufferEncoder(matching, self.precision)
            #: [identities, n], or None
            self._flipped = _scrambling(encoder, matching.n)

    @property
    def k(self) -> int:
        """Information bits per codeword or transport block."""
        return self._k

    @property
    def n(self) -> int:
        """Code bits per transmission."""
        return self._unscrambled.n

    @property
    def buffer_size(self) -> int:
        """LLRs in the soft buffer of one codeword or transport block."""
        return self._unscrambled.matching.buffer_size

    @tf.autograph.experimental.do_not_convert
    def call(self, bits: TensorLike, rv: TensorLike = 0) -> tf.Tensor:
        bits = self._checked("bits", bits, self.k, self.rdtype)
        require((bits == 0) | (bits == 1), "bits must be 0 or 1.")
        # A `TBEncoder` fills its bits up to a size that the standard has.
        padding = [[0, 0]] * (bits.shape.rank - 1) + [[0, self._unscrambled.k - self.k]]
        codewords = self._unscrambled(tf.pad(bits, padding), _checked_rv(rv, bits))
        return 0.5 + self._scrambled(codewords - 0.5)

    def _scrambled(self, values: tf.Tensor) -> tf.Tensor:
        """Change the sign wherever the scrambler flips a bit. Doing so twice undoes it."""
        return values if self._flipped is None else tf.where(self._flipped, -values, values)

    def _checked(self, name: str, given: TensorLike, length: int, dtype: tf.DType) -> tf.Tensor:
        values = tf.convert_to_tensor(given if tf.is_tensor(given) else np.asarray(given))
        check_llr_type(values.dtype, name)
        expected = [length] if self._flipped is None else [*self._flipped.shape[:-1], length]
        if not values.shape.rank or not values.shape[-len(expected) :].is_compatible_with(expected):
            sizes = ", ".join(map(str, expected))
            raise InputError(f"{name} must have shape [..., {sizes}], but has shape {values.shape}.")
        return tf.ensure_shape(tf.cast(values, dtype), [*values.shape[: -len(expected)], *expected])


class DecodedTransmission(NamedTuple):
    """What `HARQDecoder.decode` gives."""

    info: tf.Tensor  #: [..., k], posterior LLRs of the information bits
    posterior: tf.Tensor  #: [..., n], posterior LLRs of this transmission's code bits
    passed: tf.Tensor  #: [...], whether a transport block passes its CRCs, or a codeword its parity checks
    buffer: tf.Tensor  #: [..., buffer_size]


class HARQDecoder(Block):
    """Adds a transmission's LLRs to the soft buffer, and decodes the sum.

    The buffer holds only LLRs that were put in, and never the decoder's output. So in iterative detection
    and decoding, give each outer iteration the buffer of the earlier transmissions, and keep the last result.

    Args:
        harq_encoder: The `HARQEncoder` that made the transmissions.
        decoder: "fast" for `FastLDPC5GDecoder`, or "sionna", which has gradients and runs under XLA.
        num_iter: LDPC iterations, at most 10,000.
        cn_update: "boxplus", "boxplus-phi", "minsum" or "offset-minsum".
        cn_schedule: "flooding" or "layered".
        precision: "single" or "double". Defaults to that of the encoder.

    Call it with LLRs log P(1)/P(0) of shape `[..., n]`, the `rv` that the encoder was given, and the `buffer`
    that the last call returned, `[..., buffer_size]`. A row of zeros stands for a new block, and no buffer
    for new blocks everywhere. It returns the decided bits, `[..., k]`, and the new buffer.

    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> harq_encoder = HARQEncoder(LDPC5GEncoder(64, 128))
    >>> harq_decoder, bits, buffer = HARQDecoder(harq_encoder), tf.ones([3, 64]), None
    >>> for rv in (0, 2):
    ...     bits_hat, buffer = harq_decoder(4 * harq_encoder(bits, rv) - 2, rv, buffer)
    >>> bool(tf.reduce_all(bits_hat == bits))
    True
    """

    def __init__(
        self,
        harq_encoder: HARQEncoder,
        *,
        decoder: str = "fast",
        num_iter: int = 20,
        cn_update: str = "boxplus-phi",
        cn_schedule: str = "flooding",
        precision: str | None = None,
    ) -> None:
        if not isinstance(harq_encoder, HARQEncoder):
            raise InputError(f"harq_encoder must be a HARQEncoder, not {type(harq_encoder).__name__}.")
        super().__init__(precision=check_precision(precision) or harq_encoder.precision)
        self._harq_encoder, encoder = harq_encoder, harq_encoder._unscrambled
        self._is_fast = decoder == "fast"
        cn_update, cn_schedule = check_rule(cn_update, cn_schedule)
        options = {"num_iter": check_num_iter(num_iter), "cn_update": cn_update, "cn_schedule": cn_schedule}
        with tf.init_scope():
            mother = soft_decoder(decoder, encoder.mother, False, precision=self.precision, **options)
        self._code = BufferCode(encoder, LdpcCode(mother))

    @tf.autograph.experimental.do_not_convert
    def call(
        self, llr: TensorLike, rv: TensorLike = 0, buffer: TensorLike | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        llr, rv, buffer = self._checked(llr, rv, buffer)
        info = self._code.decode(llr, rv, buffer).info[..., : self._harq_encoder.k]
        return hard_decisions(info), self._code.combine(llr, rv, buffer)

    @tf.autograph.experimental.do_not_convert
    def decode(
        self, llr: TensorLike, rv: TensorLike = 0, buffer: TensorLike | None = None
    ) -> DecodedTransmission:
        """The same with soft outputs, and with the flags from which a receiver makes its ACKs."""
        llr, rv, buffer = self._checked(llr, rv, buffer)
        found = self._code.decode(llr, rv, buffer)
        return DecodedTransmission(
            info=found.info[..., : self._harq_encoder.k],
            posterior=self._harq_encoder._scrambled(found.posterior),
            passed=found.passed,
            buffer=self._code.combine(llr, rv, buffer),
        )

    def _checked(
        self, llr: TensorLike, rv: TensorLike, buffer: TensorLike | None
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor | None]:
        """The arguments as tensors, with the LLRs descrambled."""
        if self._is_fast and under_xla():
            raise InputError('Under XLA, HARQDecoder needs decoder="sionna".')
        encoder = self._harq_encoder
        llr = encoder._checked("llr", llr, encoder.n, self.rdtype)
        require(~tf.math.is_nan(llr), "llr holds NaN.")
        if buffer is not None:
            buffer = encoder._checked("buffer", buffer, encoder.buffer_size, self.rdtype)
            mismatch = f"buffer must have the leading axes of llr, {llr.shape[:-1]}, not {buffer.shape[:-1]}."
            if not buffer.shape[:-1].is_compatible_with(llr.shape[:-1]):
                raise InputError(mismatch)
            require(tf.shape(buffer)[:-1] == tf.shape(llr)[:-1], mismatch)
            require(~tf.math.is_nan(buffer), "buffer holds NaN.")
        return encoder._scrambled(llr), _checked_rv(rv, llr), buffer


def _rate_matching(encoder: LDPC5GEncoder | TBEncoder, n: int | None) -> RateMatching:
    if isinstance(encoder, TBEncoder):
        if encoder.k > encoder.tb_size:
            raise InputError(f"encoder cannot hold its {encoder.k} bits. Use a size of {encoder.tb_size}.")
        ldpc, (num_layers, bits_per_symbol) = encoder.ldpc_encoder, layers_and_bits(encoder)
        block = TransportBlock(int(encoder.tb_size), int(encoder.num_cbs), ldpc.k)
    else:
        ldpc, bits_per_symbol, num_layers = encoder, int(encoder.num_bits_per_symbol or 1), 1
        block = TransportBlock(ldpc.k, 1, ldpc.k)
    unit = bits_per_symbol * num_layers
    if n is not None:
        n = whole_number("n", n, least=unit * block.num_blocks, most=_MOST_CODE_BITS)
    n = n or int(encoder.n)
    if n % unit:
        raise InputError(f"n must be a multiple of the {unit} bits that are sent at once, not {n}.")
    return RateMatching(block, base_graph_of(ldpc), block_lengths(n, block.num_blocks, unit), bits_per_symbol)


def _scrambling(encoder: LDPC5GEncoder | TBEncoder, n: int) -> np.ndarray | None:
    """Where the scrambler flips a bit: [n], or [num_tx, n] for several identities."""
    if not isinstance(encoder, TBEncoder) or encoder.scrambler is None:
        return None
    flipped = np.asarray(encoder.scrambler(tf.zeros([1, encoder.num_tx, n], encoder.rdtype))[0], bool)
    return flipped if encoder.num_tx > 1 else flipped[0]


def _checked_rv(given: TensorLike, rows: tf.Tensor) -> tf.Tensor:
    """A scalar, or a version for each of the `rows`."""
    is_symbolic = any(map(tf.is_tensor, tf.nest.flatten(given)))
    if not is_symbolic and np.asarray(given).dtype.kind not in "iu":
        raise InputError(f"rv must be 0, 1, 2 or 3, not {given!r:.60}.")
    rv, outer = tf.convert_to_tensor(given), rows.shape[:-1]
    if not rv.dtype.is_integer:
        raise InputError(f"rv must hold whole numbers, but has the type {rv.dtype.name}.")
    rv = tf.cast(rv, tf.int64)
    require((rv >= 0) & (rv <= 3), "rv must be 0, 1, 2 or 3.")
    if not rv.shape.rank:
        return tf.cast(rv, tf.int32)
    # Sionna's transport blocks have an axis of transmitters even if there is only one.
    sizes = [*rv.shape, *[1] * (outer.rank - rv.shape.rank)]
    has_all_axes = rv.shape.rank <= outer.rank and all(size == 1 for size in outer[rv.shape.rank :])
    if not has_all_axes or any(
        a not in (1, b, None) and b is not None for a, b in zip(sizes, outer, strict=True)
    ):
        raise InputError(f"rv must be a number or have the shape {outer}, but has the shape {rv.shape}.")
    rv = tf.reshape(rv, [*dimensions(rv), *sizes[rv.shape.rank :]])
    return tf.broadcast_to(tf.cast(rv, tf.int32), dimensions(rows)[:-1])
