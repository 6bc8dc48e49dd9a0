"""Quantisers of real or complex tensors. A block is a run along the last axis that shares a scale."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...numerics.linalg import abs_squared, dimensions, scaled
from .codebooks import Codebook

MAX_BITS = 16
#: A level is a number ≥ 0 on a logarithmic scale. These bits give its octave, from 2⁻⁶⁴ to 2⁶⁴.
OCTAVE_BITS = 7
#: A block's scale is a level in steps of 0.38 dB.
SCALE_BITS = 10
#: O-RAN's block floating point: the complex samples of a block, the bits of their exponent, and those of
#: a part before it is compressed
ORAN_BLOCK, ORAN_EXPONENT_BITS, ORAN_SAMPLE_BITS = 12, 4, 16
#: Beyond every threshold of every codebook
_REACH = 16.0


class Quantized(NamedTuple):
    """What arrives of a tensor `[..., size]`."""

    values: tf.Tensor
    """`[..., size]`"""
    distortion: tf.Tensor
    """The mean squared error per value that the receiving side expects, `[..., 1]`."""
    bits: tf.Tensor
    """The bits spent, with those of scales and exponents, `[...]`."""


def straight_through(x: tf.Tensor, rounded: tf.Tensor) -> tf.Tensor:
    """Exactly `rounded`, with the gradient of `x`."""
    return tf.stop_gradient(rounded) + (x - tf.stop_gradient(x))


def level(
    x: tf.Tensor, bits: int = SCALE_BITS, rounding: Callable[[tf.Tensor], tf.Tensor] = tf.round
) -> tf.Tensor:
    """Numbers ≥ 0 on a logarithmic scale. The lowest code stands for 0, and the highest for all above it."""
    per_octave, half = 2.0 ** (bits - OCTAVE_BITS), 2.0 ** (bits - 1)
    logarithm = tf.math.log(tf.cast(tf.stop_gradient(x), tf.float64)) / np.log(2)
    code = tf.clip_by_value(rounding(logarithm * per_octave), 1 - half, half - 1)
    return straight_through(x, tf.where(x > 0, tf.cast(2.0 ** (code / per_octave), x.dtype), 0))


def gaussian(
    x: tf.Tensor, codebooks: Sequence[Codebook], choice: int | tf.Tensor = 0, unbiased: bool = False
) -> Quantized:
    """Scale each block to unit power, and round it with the codebook `choice`, a scalar or [...].

    Rounding to centroids shrinks the input by the relative distortion (Bussgang). `unbiased` undoes that.
    """
    parts = _real_parts(x)
    choice = tf.broadcast_to(choice, dimensions(parts)[:-1])
    power = level(tf.reduce_mean(tf.square(parts), -1, keepdims=True))
    scale = tf.sqrt(power)
    # The codebooks stand side by side on one axis, so that a single search serves all blocks.
    edges = np.concatenate(
        [np.r_[book.thresholds, _REACH] + 2 * _REACH * place for place, book in enumerate(codebooks)]
    )
    unit = tf.clip_by_value(tf.cast(tf.math.divide_no_nan(parts, scale), tf.float64), 1 - _REACH, _REACH - 1)
    shifted = unit + 2 * _REACH * tf.cast(choice, tf.float64)[..., None]
    cell = tf.reshape(tf.searchsorted(edges, tf.reshape(shifted, [-1])), tf.shape(parts))
    levels = tf.constant(np.concatenate([book.levels for book in codebooks]), parts.dtype)
    share = tf.gather(tf.constant([book.distortion for book in codebooks], parts.dtype), choice)
    width = tf.gather(np.log2([len(book.levels) for book in codebooks]), choice)
    factor = tf.math.reciprocal_no_nan(1 - share[..., None]) if unbiased else 1
    return Quantized(
        _from_real_parts(x, factor * scale * tf.gather(levels, cell)),
        factor * share[..., None] * power * _parts_per_value(x),
        tf.where(width > 0, width * num_reals(x) + SCALE_BITS, 0),
    )


def fixed_point(x: tf.Tensor, bits: int) -> Quantized:
    """Even steps from 0 to each block's peak, for values of unlike sizes such as gains. `bits` ≥ 2."""
    parts = _real_parts(x)
    peak = level(tf.reduce_max(tf.abs(parts), -1, keepdims=True), rounding=tf.math.ceil)
    step = peak / (2 ** (bits - 1) - 1)
    return Quantized(
        _from_real_parts(x, step * tf.round(tf.math.divide_no_nan(parts, step))),
        tf.square(step) / 12 * _parts_per_value(x),
        tf.fill(dimensions(parts)[:-1], bits * num_reals(x) + SCALE_BITS),
    )


def block_floating_point(x: tf.Tensor, bits: int, full_scale: float) -> Quantized:
    """O-RAN's format: parts become 16-bit integers, and those of 12 complex samples share an exponent.

    The exponent is the least shift to the right, from 0 to 16 − `bits`, after which the block fits into
    `bits`. Mantissas are rounded to the nearest. Parts beyond `full_scale` are clipped.
    """
    parts, length = _real_parts(x), 2 * ORAN_BLOCK
    *outer, size = dimensions(parts)
    num_blocks, unit = -(-size // length), full_scale / 2 ** (ORAN_SAMPLE_BITS - 1)
    padded = tf.pad(parts, [[0, 0]] * len(outer) + [[0, num_blocks * length - size]])
    # [..., num_blocks, length]
    integers = _nearest_integer(tf.reshape(padded, [*outer, num_blocks, length]) / unit, ORAN_SAMPLE_BITS)
    # Two's complement reaches one further below 0 than above it.
    peak = tf.reduce_max(tf.maximum(integers, -integers - 1), -1, keepdims=True)
    overflows = peak >= tf.constant(2.0 ** np.arange(bits - 1, ORAN_SAMPLE_BITS), parts.dtype)
    exponent = tf.reduce_sum(tf.cast(overflows, parts.dtype), -1, keepdims=True)
    step = tf.broadcast_to(tf.round(2.0**exponent), tf.shape(integers))
    rounded = step * _nearest_integer(integers / step, bits)
    # Rounding to integers adds 1/12, and rounding those to an even step adds (step² + 2)/12.
    variance = (1 + tf.where(step > 1, tf.square(step) + 2, 0)) / 12
    rounded, variance = (
        tf.reshape(part, [*outer, num_blocks * length])[..., :size] for part in (rounded, variance)
    )
    return Quantized(
        _from_real_parts(x, unit * rounded),
        unit**2 * tf.reduce_mean(variance, -1, keepdims=True) * _parts_per_value(x),
        tf.fill(outer, bits * num_reals(x) + ORAN_EXPONENT_BITS * tf.cast(num_blocks, tf.float64)),
    )


def _nearest_integer(x: tf.Tensor, bits: int) -> tf.Tensor:
    """Of those that `bits` hold in two's complement."""
    return tf.clip_by_value(tf.round(x), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _parts_per_value(x: tf.Tensor) -> int:
    return 2 if x.dtype.is_complex else 1


def num_reals(x: tf.Tensor) -> tf.Tensor:
    """Along the last axis."""
    return tf.cast(dimensions(x)[-1] * _parts_per_value(x), tf.float64)


def _real_parts(x: tf.Tensor) -> tf.Tensor:
    """[..., size] → [..., 2·size] if complex, each real part before its imaginary one. No gradient."""
    x = tf.stop_gradient(x)
    if not x.dtype.is_complex:
        return x
    *outer, size = dimensions(x)
    return tf.reshape(tf.stack([tf.math.real(x), tf.math.imag(x)], -1), [*outer, 2 * size])


def _from_real_parts(x: tf.Tensor, parts: tf.Tensor) -> tf.Tensor:
    """The inverse of `_real_parts`, with the gradient of `x`."""
    parts = tf.complex(parts[..., ::2], parts[..., 1::2]) if x.dtype.is_complex else parts
    return straight_through(x, tf.ensure_shape(parts, x.shape))


#: How many elements in a row may share a value. Twelve are a resource block.
_SPANS = (1, 3, 12, 48)


def span_bits(x: tf.Tensor) -> int:
    """What it takes to name the span."""
    return 0 if x.shape[-1] == 1 else (len(_SPANS) - 1).bit_length()


def shared_by_neighbours(x: tf.Tensor, tolerance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`x`, [..., num_channels], as means over the longest span whose squared error is within `tolerance`.

    Also returns how many different values each row then has, [...].
    """
    *outer, size = dimensions(x)
    best, number = x, tf.fill(outer, tf.constant(size, tf.float64))
    for span in _SPANS[1:] if size > 1 else ():
        means = tf.repeat(_span_means(x, span), span, -1)[..., :size]
        error = abs_squared(x - means) if x.dtype.is_complex else tf.square(x - means)
        fits = tf.reduce_mean(error, -1) <= tolerance
        best = tf.where(fits[..., None], means, best)
        number = tf.where(fits, tf.constant(-(-size // span), tf.float64), number)
    return best, number


def _span_means(x: tf.Tensor, span: int) -> tf.Tensor:
    """The last span may be shorter."""
    *outer, size = dimensions(x)
    padded = tf.pad(x, [[0, 0]] * len(outer) + [[0, -size % span]])
    sums = tf.reduce_sum(tf.reshape(padded, [*outer, -(-size // span), span]), -1)
    share = tf.constant([1 / min(span, size - start) for start in range(0, size, span)], x.dtype.real_dtype)
    return scaled(sums, share) if x.dtype.is_complex else sums * share
