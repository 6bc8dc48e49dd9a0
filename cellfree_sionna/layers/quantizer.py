"""A fronthaul of finite precision."""

import math
from numbers import Real
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ..errors import InputError, check_name, whole_number
from ..numerics.symbolic import serializable
from ..processing.fronthaul import codebooks
from ..processing.fronthaul.quantizers import MAX_BITS, Quantized, block_floating_point, gaussian
from .base import Layer

_CODEBOOKS = {"lloyd-max": codebooks.lloyd_max, "uniform": codebooks.uniform}
_FULL_SCALE = 256.0


@serializable
class FronthaulQuantizer(Layer):
    """Rounds an AP's tensor to what the CPU gets of it. The gradient passes straight through.

    "lloyd-max" and "uniform" are the best quantisers of their kinds for a Gaussian. Each run along the
    last axis is scaled by its own power, which is sent in 10 bits. "block-floating-point" is O-RAN's
    format: real and imaginary parts become 16-bit integers, and 12 complex samples, or 24 real ones, then
    share an exponent from 0 to 16 − `bits`, which is sent in 4 bits.

    Args:
        bits: Bits per real value, from 1 to 16.
        method: "lloyd-max", "uniform" or "block-floating-point".
        full_scale: For block floating point, the magnitude at which real and imaginary parts are
            clipped, 256 by default. No step is finer than `full_scale`/2¹⁵, so weak input needs a lower one.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> quantizer = FronthaulQuantizer(3, "block-floating-point", full_scale=8)
        >>> quantizer([0.9, -3.2]).values.numpy().tolist()
        [1.0, -3.0]
    """

    def __init__(
        self,
        bits: int = 3,
        method: str = "lloyd-max",
        *,
        full_scale: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        check_name("method", method, (*_CODEBOOKS, "block-floating-point"))
        bits = whole_number("bits", bits, most=MAX_BITS)
        if full_scale is not None:
            if method in _CODEBOOKS:
                raise InputError(f"full_scale is for block floating point. '{method}' finds its own scale.")
            if not isinstance(full_scale, Real) or not 0 < float(full_scale) < math.inf:
                raise InputError(f"full_scale must be a number above 0, not {full_scale!r}.")
            full_scale = float(full_scale)
        super().__init__({"bits": bits, "method": method, "full_scale": full_scale}, precision, **kwargs)
        self.bits: int = bits
        self.method: str = method
        self._full_scale: float = full_scale or _FULL_SCALE

    def call(self, x: ArrayLike | tf.Tensor) -> Quantized:
        """Quantise `x`, real or complex, `[..., size]`.

        Returns:
            `values`, shaped as `x`; `distortion`, the expected squared error per value, `[..., 1]`; and
            `bits`, all that each run along the last axis took, `[...]`.
        """
        is_complex = x.dtype.is_complex if isinstance(x, tf.Tensor) else np.iscomplexobj(x)
        x = self.arguments().cast("x", x, complex if is_complex else float)
        if not x.shape.rank or x.shape[-1] == 0:
            raise InputError(f"x must have shape [..., size] with a size of 1 or more, not {x.shape}.")
        if self.method in _CODEBOOKS:
            return gaussian(x, [_CODEBOOKS[self.method](self.bits)])
        return block_floating_point(x, self.bits, self._full_scale)
