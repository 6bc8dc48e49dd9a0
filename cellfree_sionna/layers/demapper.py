"""Between combiner outputs, LLRs and soft symbols, (13)–(15)."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation, SymbolLogits2LLRs, qam

from ..errors import InputError
from ..fec.code import LARGEST_LLR
from ..numerics.checks import require
from ..numerics.control_flow import under_xla
from ..numerics.linalg import abs_squared, as_complex, dimensions, scaled, tiny
from ..numerics.overrides import Output, checked_output, checks, overrides, step
from ..numerics.symbolic import entry_point, serializable
from ..numerics.types import Size, TensorLike
from ..signals.estimates import Estimate, SoftSymbols
from .base import Config, Layer, weights_inside

MAX_BITS_PER_SYMBOL = 16
#: Bits per symbol of a QAM, a Sionna `Constellation`, or its points
ConstellationLike: TypeAlias = Constellation | TensorLike
_GAIN_IS_NOT_NOISE = (
    "SoftMMSEDemapper's second argument is the gain, and the variance is 1 unless given. "
    "For the noise power of Sionna's Demapper, write demapper(z, no=...)."
)


@serializable
class SoftMMSEDemapper(Layer):
    """Extrinsic LLRs log P(1)/P(0) of a combiner output z = αx + CN(0, γ²), with Sionna's bit labels.

    Each is the posterior over the constellation, given the priors, less that bit's own prior.

    For another likelihood, override `logits`. To change the LLRs themselves, override `call`, and for other
    feedback to the soft interference cancellation, `soft_symbols`.

    Args:
        constellation: Bits per symbol of a QAM, a Sionna `Constellation`, or its points. A custom
            `Constellation` is read at each call, so its points may be trained.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> SoftMMSEDemapper(2)([0.5 - 0.5j], gain=1.0, variance=0.5).numpy().round(2)
        array([-2.83,  2.83], dtype=float32)
    """

    def __init__(
        self, constellation: ConstellationLike = 2, *, precision: str | None = None, **kwargs: Any
    ) -> None:
        points = _points(constellation)
        super().__init__({}, precision, **kwargs)
        self.num_bits_per_symbol = len(points).bit_length() - 1
        self._is_qam = isinstance(constellation, Integral)
        custom = isinstance(constellation, Constellation) and constellation.constellation_type == "custom"
        self._followed = constellation if custom else None
        self._fixed = points
        self._is_qpsk = not custom and len(points) == 4 and np.allclose(points, qam(2))
        self.make_read_only("num_bits_per_symbol")
        self._trained = weights_inside(self._followed)
        with tf.init_scope():
            self._to_llrs = SymbolLogits2LLRs("app", self.num_bits_per_symbol, precision=self.precision)

    @step
    def call(
        self,
        z: TensorLike,
        gain: TensorLike | None = None,
        variance: TensorLike | None = None,
        prior: TensorLike | None = None,
        *,
        no: TensorLike | None = None,
    ) -> tf.Tensor:
        """Demap.

        Args:
            z: `[..., num_symbols]`.
            gain: α, which broadcasts to `z`. By default 1.
            variance: γ², likewise. By default 1.
            prior: LLRs, `[..., num_symbols · num_bits_per_symbol]`.
            no: Sionna's name for `variance`.

        Returns:
            LLRs, `[..., num_symbols · num_bits_per_symbol]`.
        """
        arguments = self.arguments()
        z = arguments.cast("z", z, complex)
        if not z.shape.rank:
            raise InputError("z must have shape [..., num_symbols], but is a scalar.")
        *outer, num_symbols = shape = dimensions(z)
        if no is not None:
            if variance is not None:
                raise InputError("Give variance or no, not both.")
            variance = no
        elif variance is None:
            if gain is not None:
                warnings.warn(_GAIN_IS_NOT_NOISE, stacklevel=2)
            variance = 1.0
        gain = arguments.fitting("gain", 1.0 if gain is None else gain, shape, complex, signed=True)
        variance = tf.maximum(arguments.fitting("variance", variance, shape), tiny(z.dtype))
        llr_shape = [*outer, num_symbols * self.num_bits_per_symbol]
        if prior is not None:
            prior = arguments.fitting("prior", prior, llr_shape, signed=True)
        if self._has_closed_form:
            # The two bits are independent, so priors change nothing.
            matched = z * scaled(tf.math.conj(gain), -(8**0.5) / variance)
            return tf.reshape(_as_pairs(matched), llr_shape)
        logits = self._checked_logits(z, gain, variance)
        if prior is None:
            return tf.reshape(self._to_llrs(logits), llr_shape)
        prior = tf.broadcast_to(prior, llr_shape)
        return tf.reshape(self._to_llrs(logits + self.prior_logits(prior)), llr_shape) - prior

    @step
    @entry_point
    def soft_symbols(self, llr: TensorLike) -> SoftSymbols:
        """The mean and variance of each symbol, from LLRs `[..., num_symbols · num_bits_per_symbol]`."""
        llr = self.arguments().cast("llr", llr, float)
        if self._has_closed_form:
            # The means of the two parts of each symbol, at unit amplitude
            parts = self._by_symbol(tf.tanh(llr * -0.5))
            mean = _from_pairs(parts * 0.5**0.5)
            return SoftSymbols(mean, tf.nn.relu(1 - abs_squared(mean)))
        return self.moments(self.prior_logits(llr))

    @step
    def logits(self, z: tf.Tensor, gain: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        """The log-likelihood of each point, `[..., num_symbols, num_points]`: −|z − α·point|²/γ²."""
        return -abs_squared(z[..., None] - gain[..., None] * self.current_points()) / variance[..., None]

    @step
    def prior_logits(self, llr: tf.Tensor) -> tf.Tensor:
        """[..., num_symbols, num_points], the log-probability of each point, up to a constant per symbol."""
        llr, bits = self._by_symbol(llr), self.num_bits_per_symbol
        labels = np.arange(2**bits) >> np.arange(bits)[::-1, None] & 1
        excess = tf.nn.relu(llr)
        # Each bit in which a point differs from the likeliest one costs |LLR|.
        costs = tf.concat([llr - excess, -excess], -1)
        return tf.tensordot(costs, tf.constant(np.r_[labels, 1 - labels], llr.dtype), 1)

    @step
    def moments(self, logits: tf.Tensor) -> SoftSymbols:
        # Where TensorFlow uses oneDNN, its softmax takes at most five axes.
        rows = tf.reshape(logits, [-1, 2**self.num_bits_per_symbol])
        probability, points = tf.reshape(tf.nn.softmax(rows), tf.shape(logits)), self.current_points()
        mean = tf.reduce_sum(as_complex(probability) * points, -1)
        return SoftSymbols(mean, tf.reduce_sum(probability * abs_squared(points - mean[..., None]), -1))

    @step
    def current_points(self) -> tf.Tensor:
        if self._followed is None:
            return tf.constant(self._fixed.astype(self.cdtype.as_numpy_dtype))
        return tf.cast(self._followed(), self.cdtype)

    @property
    def points(self) -> np.ndarray:
        """The constellation, in the order of the bit labels."""
        with tf.init_scope():
            return np.asarray(self.current_points())

    # The methods below are how the models reach the steps above.

    @property
    def _has_closed_form(self) -> bool:
        return self._is_qpsk and not overrides(self, "logits", "prior_logits", "moments", "current_points")

    @checks("logits")
    def _checked_logits(self, output: Output, z: tf.Tensor, *_: tf.Tensor) -> tf.Tensor:
        axes = _axes(z, "num_symbols") | {"num_points": 2**self.num_bits_per_symbol}
        return output.tensor("log-likelihoods", axes, self.rdtype)

    def checked_llrs(self, estimate: Estimate, prior: tf.Tensor | None = None) -> tf.Tensor:
        return self._checked_call(*estimate) if prior is None else self._checked_call(*estimate, prior=prior)

    @checks("call")
    def _checked_call(self, output: Output, z: tf.Tensor, *_: tf.Tensor, **__: tf.Tensor) -> tf.Tensor:
        llr = output.value
        if isinstance(llr, tf.Tensor) and llr.dtype.is_floating:
            # Unlike a clip, this keeps NaN for the check.
            llr = tf.where(tf.abs(llr) > LARGEST_LLR, tf.sign(llr) * LARGEST_LLR, llr)
        axes = _axes(z, "num_bits")
        axes["num_bits"] *= self.num_bits_per_symbol
        return checked_output(output.source, "LLRs", llr, axes, self.rdtype)

    @checks("soft_symbols", "prior_logits", "moments")
    def checked_soft_symbols(self, output: Output, llr: tf.Tensor) -> SoftSymbols:
        source, soft = output
        if not isinstance(soft, tuple) or len(soft) != 2:
            raise InputError(f"{source} must return SoftSymbols(mean, variance), not {type(soft).__name__}.")
        axes = _axes(llr, "num_symbols")
        axes["num_symbols"] //= self.num_bits_per_symbol
        mean = checked_output(source, "means", soft[0], axes, self.cdtype)
        variance = checked_output(source, "variances", soft[1], axes, self.rdtype)
        require(variance >= 0, f"{source} returned a negative variance.")
        return SoftSymbols(mean, variance)

    def _object_settings(self) -> Config:
        """A followed constellation is saved with the points that it has now."""
        points = self._fixed if self._followed is None else self.points
        listed = [[float(point.real), float(point.imag)] for point in points]
        return {"constellation": self.num_bits_per_symbol if self._is_qam else listed}

    def _by_symbol(self, llr: tf.Tensor) -> tf.Tensor:
        *outer, num_bits = dimensions(llr)
        if isinstance(num_bits, int) and num_bits % self.num_bits_per_symbol:
            raise InputError(f"llr has {num_bits} bits, which is no multiple of {self.num_bits_per_symbol}.")
        return tf.reshape(llr, [*outer, num_bits // self.num_bits_per_symbol, self.num_bits_per_symbol])


def _axes(like: tf.Tensor, last: str) -> dict[str, Size]:
    """The names and lengths of the axes of symbols or LLRs, of all users or of a list of links."""
    leading = (
        ["num_links"] if like.shape.rank == 2 else ["branches", "batch", "num_users"][1 - like.shape.rank :]
    )
    return dict(zip([*leading, last], dimensions(like), strict=True))


def _points(constellation: ConstellationLike) -> np.ndarray:
    if isinstance(constellation, Integral):
        if constellation not in range(2, MAX_BITS_PER_SYMBOL + 1, 2):
            raise InputError(
                f"A QAM has 2, 4, …, {MAX_BITS_PER_SYMBOL} bits per symbol, not {constellation!s:.60}."
            )
        return qam(int(constellation), precision="double")
    if isinstance(constellation, Constellation) and constellation.constellation_type == "custom":
        # Only their number counts: the points may belong to a graph just now.
        return np.zeros(constellation.num_points, complex)
    with tf.init_scope():
        points = np.asarray(constellation() if isinstance(constellation, Constellation) else constellation)
    if points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind == "f":
        points = points @ [1, 1j]
    if points.ndim != 1 or points.dtype.kind not in "ifc" or len(points) < 2 or len(points).bit_count() != 1:
        raise InputError(
            "constellation must be bits per symbol, a Sionna Constellation, or 2, 4, 8, … points."
        )
    if not np.isfinite(points).all():
        raise InputError("constellation holds NaN or infinity.")
    if isinstance(constellation, tf.Variable | keras.Variable):
        warnings.warn(
            "The points are copied once. To train them, put them into a Constellation.", stacklevel=3
        )
    return points


# A bitcast costs nothing where stacking is slow, but it has no gradient of its own and XLA lacks it.
@tf.custom_gradient
def _as_pairs(z: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    if under_xla():
        return tf.stack([tf.math.real(z), tf.math.imag(z)], -1), _from_pairs
    return tf.bitcast(z, z.dtype.real_dtype), _from_pairs


@tf.custom_gradient
def _from_pairs(pairs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    if under_xla():
        return tf.complex(pairs[..., 0], pairs[..., 1]), _as_pairs
    return tf.bitcast(pairs, tf.complex64 if pairs.dtype == tf.float32 else tf.complex128), _as_pairs
