"""Mapping and demapping where each stream has its own QAM, with Sionna's bit labels.

Each symbol has room for the bits of the largest QAM, and a smaller one uses the first of them. The even bits
choose the real part and the odd bits the imaginary part, so each part is demapped by itself.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import tensorflow as tf

from ..numerics.kernels.qam import qam_llrs
from ..numerics.linalg import abs_squared, dimensions, scaled, tiny
from ..numerics.links import Links
from ..signals.estimates import Estimate, SoftSymbols
from .loop import RowChange

_MOST_BITS_PER_PART = 4


def _steps(bits: int) -> np.ndarray:
    """The c of a Gray-labelled PAM, whose level is ±(c₀ ∓ (c₁ ∓ …)), for symbols of unit power."""
    halving = np.floor(2.0 ** (bits - 1 - np.arange(_MOST_BITS_PER_PART)))
    return halving / np.sqrt(max(2 * np.sum(halving**2), 1))


def _levels(bits: int) -> np.ndarray:
    labels, level = np.arange(2**_MOST_BITS_PER_PART), np.zeros(2**_MOST_BITS_PER_PART)
    for bit in reversed(range(bits)):
        level = (1 - 2 * (labels >> bits - 1 - bit & 1)) * (_steps(bits)[bit] - level)
    return level


#: Both have a row for each number of bits per part.
_STEPS = np.stack([_steps(bits) for bits in range(_MOST_BITS_PER_PART + 1)])
_LEVELS = np.stack([_levels(bits) for bits in range(_MOST_BITS_PER_PART + 1)])


@dataclass(frozen=True, eq=False)
class MixedQAM:
    """The `Demapper` of a frame with link adaptation, and its mapper."""

    bits_of_row: tf.Tensor  #: bits per symbol, [batch, num_streams] or [num_links]
    num_bits_per_symbol: int  #: the room that each symbol has
    precision: str

    def of_links(self, links: Links) -> Self:
        return replace(self, bits_of_row=links.of_user(self.bits_of_row))

    def on_code_bits(self, change: RowChange, llr: tf.Tensor, *of_rows: tf.Tensor) -> tf.Tensor:
        """Apply `change` to the rows of each modulation in turn. `llr` is [num_links, n]."""
        room = self.num_bits_per_symbol
        num_symbols = llr.shape[1] // room
        by_symbol, rows, parts = tf.reshape(llr, [-1, num_symbols, room]), [], []
        for bits in range(2, room + 1, 2):
            rows.append(tf.cast(tf.where(self.bits_of_row == bits)[:, 0], tf.int32))
            own = tf.reshape(tf.gather(by_symbol, rows[-1])[..., :bits], [-1, num_symbols * bits])
            changed = change(own, *(tf.gather(values, rows[-1]) for values in of_rows))
            parts.append(
                tf.pad(tf.reshape(changed, [-1, num_symbols, bits]), [[0, 0], [0, 0], [0, room - bits]])
            )
        return tf.reshape(tf.dynamic_stitch(rows, parts), [-1, llr.shape[1]])

    def map(self, code_bits: tf.Tensor) -> tf.Tensor:
        return self._moments(1 - 2 * code_bits).mean

    def checked_soft_symbols(self, llr: tf.Tensor) -> SoftSymbols:
        return self._moments(tf.tanh(llr * -0.5))

    def checked_llrs(self, estimate: Estimate, prior: tf.Tensor | None = None) -> tf.Tensor:
        z, gain, variance = estimate
        *outer, num_symbols = dimensions(z)
        shape, real = [*outer, num_symbols * self.num_bits_per_symbol], z.dtype.real_dtype
        precision = 1 / tf.maximum(variance, tiny(z.dtype))
        matched = z * scaled(tf.math.conj(gain), precision)
        snr = tf.broadcast_to(abs_squared(gain) * precision, dimensions(z))
        prior = tf.zeros(shape, real) if prior is None else prior
        llr = tf.numpy_function(self._llrs, [matched, snr, prior, self.bits_of_row], real, stateful=False)
        return tf.reshape(llr, shape)

    def _llrs(self, matched: np.ndarray, snr: np.ndarray, prior: np.ndarray, bits: np.ndarray) -> np.ndarray:
        rows = bits.size, snr.shape[-1]
        parts = np.ascontiguousarray(matched).view(snr.dtype).reshape(*rows, 2)
        by_part = prior.reshape(*rows, self.num_bits_per_symbol // 2, 2)
        # Copies are writable whatever TensorFlow hands over, so that numba compiles one version.
        return qam_llrs(parts.copy(), snr.reshape(rows).copy(), by_part.copy(), bits.ravel() // 2, _LEVELS)

    def _moments(self, signs: tf.Tensor) -> SoftSymbols:
        """From the mean of each bit's ±1, where a 0 is +1."""
        *outer, num_bits = dimensions(signs)
        num_symbols = num_bits // self.num_bits_per_symbol
        # [bits per symbol, rows, num_symbols]
        signs = tf.transpose(tf.reshape(signs, [-1, num_symbols, self.num_bits_per_symbol]), [2, 0, 1])
        # [rows, most bits per part, 1]
        steps = tf.gather(
            tf.constant(_STEPS[..., None], signs.dtype), tf.reshape(self.bits_of_row // 2, [-1])
        )
        # Both are [2, rows, num_symbols], for the real and the imaginary part.
        mean = power = tf.zeros_like(signs[:2])
        for bit in reversed(range(self.num_bits_per_symbol // 2)):
            step = steps[:, bit]
            power += step * (step - 2 * mean)
            mean = signs[2 * bit : 2 * bit + 2] * (step - mean)
        variance = tf.nn.relu(tf.reduce_sum(power - mean**2, 0))
        shape = [*outer, num_symbols]
        return SoftSymbols(tf.reshape(tf.complex(mean[0], mean[1]), shape), tf.reshape(variance, shape))
