"""Turning a caller's arrays into tensors of the right type and shape, or into a clear error."""

import warnings
from numbers import Integral

import numpy as np
import tensorflow as tf

from ..errors import InputError, check_snr, whole_number
from .control_flow import under_xla
from .linalg import as_complex, dimensions
from .types import Size, TensorLike

MAX_BATCH_SIZE = 10**7
PAIR_AXES = ("batch", "num_aps", "num_users")
_MATRICES = (*PAIR_AXES, "num_ap_antennas", "num_ap_antennas")
CHANNEL_AXES = ("batch", "num_aps", "num_ap_antennas", "num_users")
#: The axes of each argument, and the kind of its values.
_ARGUMENTS = {
    "x": (("batch", "num_users", "num_symbols"), complex),
    "y": (("batch", "num_aps", "num_ap_antennas", "num_symbols"), complex),
    "h": (CHANNEL_AXES, complex),
    "h_hat": (CHANNEL_AXES, complex),
    "covariance": (_MATRICES, complex),
    "error_covariance": (_MATRICES, complex),
    "serving": (PAIR_AXES, bool),
    "candidates": (PAIR_AXES, bool),
    "gain": (PAIR_AXES, float),
}


def require(condition: tf.Tensor, message: str) -> None:
    """Raise an `InputError` now, or TensorFlow's `InvalidArgumentError` when the graph runs. XLA cannot."""
    if not tf.executing_eagerly():
        if not under_xla():
            tf.debugging.Assert(tf.reduce_all(condition), [message])
    elif not np.all(condition):
        raise InputError(message)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r:.60}.")
    return bool(value)


def warn_unused(name: str, reason: str) -> None:
    warnings.warn(f"{name} has no effect {reason}.", stacklevel=3)


class Arguments:
    """Checks the tensors of one call against each other. Most values are checked only in eager mode."""

    def __init__(self, cdtype: tf.DType) -> None:
        self._dtypes = {complex: cdtype, float: cdtype.real_dtype, bool: tf.bool, int: tf.int32}
        self._sizes: dict[str, tuple[int, str]] = {}

    def expect(self, source: str, **sizes: int) -> None:
        self._sizes |= {axis: (size, source) for axis, size in sizes.items()}

    def cast(self, name: str, value: TensorLike, kind: type) -> tf.Tensor:
        if value is None:
            raise InputError(f"{name} is missing.")
        if not any(tf.is_tensor(part) or hasattr(part, "trainable") for part in (value, *_parts(value))):
            value = _as_array(name, value)
        tensor = tf.convert_to_tensor(value)
        if tensor.dtype == tf.string or (tensor.dtype.is_complex and kind is not complex):
            raise InputError(f"{name} must hold {kind.__name__} values, not {tensor.dtype.name}.")
        given, tensor = tensor, tf.cast(tensor, self._dtypes[kind])
        if kind in (bool, int) and given.dtype != tensor.dtype:
            wanted = "True and False, or 0 and 1" if kind is bool else "whole numbers"
            soft = " For soft links, give LSFDCombiner link_weights." if name == "serving" else ""
            require(tf.cast(tensor, given.dtype) == given, f"{name} must hold only {wanted}.{soft}")
        if tf.executing_eagerly() and kind in (complex, float) and not np.isfinite(tensor).all():
            raise InputError(f"{name} holds NaN or infinity.")
        return tensor

    def tensor(self, name: str, value: TensorLike, axes: tuple[str, ...] | None = None) -> tf.Tensor:
        """The argument `name`, with its usual axes unless others are given."""
        usual, kind = _ARGUMENTS[name]
        tensor, axes = self.cast(name, value, kind), axes or usual
        wanted = f"{name} must have shape [{', '.join(axes)}], but has shape {tensor.shape}"
        if tensor.shape.rank != len(axes):
            raise InputError(f"{wanted}.")
        for axis, size in zip(axes, tensor.shape, strict=True):
            if size == 0 or (size is None and axis != "batch"):
                raise InputError(f"{wanted}: {axis} must be known and at least 1.")
            expected, source = self._sizes.setdefault(axis, (size, name)) if size else (None, name)
            if size != expected:
                raise InputError(f"{wanted}, and {source} has {axis} = {expected}.")
        return tensor

    def channel_estimate(self, value: TensorLike) -> tf.Tensor:
        """`h_hat`, with one channel for the frame or, on a resource grid, with one for each symbol."""
        per_symbol = len(getattr(value, "shape", ())) == 5
        return self.tensor("h_hat", value, (*CHANNEL_AXES, "num_symbols") if per_symbol else CHANNEL_AXES)

    def error_variance(self, value: TensorLike | None, h_hat: tf.Tensor) -> tf.Tensor:
        """For a channel per symbol: variances shaped as `h_hat`, or with one value for all symbols."""
        *outer, num_symbols = shape = dimensions(h_hat)
        variance = self.fitting("error_covariance", 0.0 if value is None else value, shape)
        varies = variance.shape.rank > 0 and variance.shape[-1] != 1
        return tf.broadcast_to(variance, [*outer, num_symbols if varies else 1])

    def error_covariance(self, value: TensorLike | None, h_hat: tf.Tensor) -> tf.Tensor:
        """C from itself, from None (no error), from a scalar, or from a variance per entry of `h_hat`."""
        value = self.cast("error_covariance", 0.0 if value is None else value, complex)
        if value.shape.rank not in (0, h_hat.shape.rank):
            return self.tensor("error_covariance", value, _MATRICES[-1 - h_hat.shape.rank :])
        require(
            tf.math.imag(value) == 0,
            "error_covariance has the rank of h_hat, so it must hold real variances. Is an axis missing?",
        )
        variance = self.spread("error_covariance", tf.math.real(value), dimensions(h_hat))
        return tf.linalg.diag(as_complex(tf.linalg.matrix_transpose(variance)))

    def link_weights(self, value: TensorLike, shape: list[Size]) -> tf.Tensor:
        weights = self.spread("link_weights", value, shape, signed=True)
        require((weights >= 0) & (weights <= 1), "link_weights must lie between 0 and 1.")
        return weights

    def spread(
        self, name: str, value: TensorLike, shape: list[Size], kind: type = float, signed: bool = False
    ) -> tf.Tensor:
        return tf.broadcast_to(self.fitting(name, value, shape, kind, signed), shape)

    def fitting(
        self, name: str, value: TensorLike, shape: list[Size], kind: type = float, signed: bool = False
    ) -> tf.Tensor:
        """A value that broadcasts to `shape`, and is not negative unless `signed`."""
        tensor = self.cast(name, value, kind)
        pairs = zip(reversed(list(tensor.shape)), reversed(shape), strict=False)
        if tensor.shape.rank > len(shape) or any(
            isinstance(size, int) and given not in (None, 1, size) for given, size in pairs
        ):
            known = [size if isinstance(size, int) else None for size in shape]
            raise InputError(f"{name} has shape {tensor.shape}, which does not broadcast to {known}.")
        if tf.executing_eagerly() and kind is not bool and not signed and np.any(tensor < 0):
            raise InputError(f"{name} must not be negative.")
        return tensor

    def batch_size(self, value: TensorLike) -> Size:
        """A Python integer where the value is known."""
        known = tf.get_static_value(value) if tf.is_tensor(value) else value
        if known is None and tf.is_tensor(value):
            return tf.cast(value, tf.int32)
        return whole_number("batch_size", np.asarray(known)[()], most=MAX_BATCH_SIZE)

    def snr_db(self, value: TensorLike, batch: Size) -> tf.Tensor:
        snr_db = tf.broadcast_to(self.fitting("snr_db", value, [batch], signed=True), [batch])
        if tf.executing_eagerly():
            check_snr(float(np.min(snr_db)), float(np.max(snr_db)))
        return snr_db

    def power_over_noise(
        self, power: TensorLike, no: TensorLike, shape: list[Size]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """power / no, of the `shape` [batch, num_users], and no, [batch]."""
        no = self.spread("no", no, shape[:1])
        require(no > 0, "no, the noise power, must be above 0.")
        return self.spread("power", power, shape) / no[:, None], no


def _as_array(name: str, value: TensorLike) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {value!r:.60}.")
    return array


def _parts(value: object) -> list[object]:
    return tf.nest.flatten(value) if isinstance(value, list | tuple) else []
