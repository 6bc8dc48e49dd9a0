"""Small steps of complex linear algebra that work in graphs, under XLA and with gradients."""

from functools import partial

import numpy as np
import tensorflow as tf

from .compiled import as_stacks, in_place_of, run_kernel
from .kernels import matrices
from .types import Size, TensorLike

# On a GPU, TensorFlow would otherwise round the factors of a matrix product to 10 bits.
tf.config.experimental.enable_tensor_float_32_execution(False)

#: A bound on the relative rounding error of a covariance, per row.
ROUNDING = {tf.complex64: 4e-7, tf.complex128: 2e-14}
#: From this many multiplications per matrix, TensorFlow is faster than a plain loop.
_TINY_PRODUCT = 512


def abs_squared(x: tf.Tensor) -> tf.Tensor:
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x))


def as_complex(x: tf.Tensor) -> tf.Tensor:
    """Unlike a cast, this has a gradient that logs no warning."""
    return tf.complex(x, tf.zeros([], x.dtype))


def scaled(x: tf.Tensor, factor: TensorLike) -> tf.Tensor:
    """A complex tensor times a real or boolean one."""
    return x * as_complex(tf.cast(factor, x.dtype.real_dtype))


def safe_sqrt(x: tf.Tensor) -> tf.Tensor:
    """A square root whose gradient at 0 is 0."""
    return tf.where(x > 0, tf.sqrt(tf.where(x > 0, x, tf.ones_like(x))), tf.zeros_like(x))


def tiny(dtype: tf.DType) -> float:
    """A floor for variances, whose reciprocal is far from overflow."""
    return float(np.finfo(dtype.real_dtype.as_numpy_dtype).tiny) ** 0.8


def real_trace(matrix: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.math.real(tf.linalg.diag_part(matrix)), -1)


def plus_identity(matrix: tf.Tensor) -> tf.Tensor:
    return tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + 1)


def matmul(a: tf.Tensor, b: tf.Tensor, adjoint_b: bool = False, *, compiled: bool = False) -> tf.Tensor:
    """For very many tiny matrices in double precision, on which TensorFlow is slow."""
    step = partial(tf.matmul, adjoint_b=adjoint_b)
    rows, columns = a.shape[-2], b.shape[-2 if adjoint_b else -1]
    if not compiled or a.dtype != tf.complex128 or rows * columns * a.shape[-1] > _TINY_PRODUCT:
        return step(a, b)

    def on_arrays(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        leading, (a, b) = as_stacks(2, a, b)
        out = np.empty((len(a), rows, columns), a.dtype)
        terms = (0,) * a.shape[2]
        return run_kernel(matrices.plain_product, len(a), out, a, b, adjoint_b, terms).reshape(
            *leading, rows, columns
        )

    leading = tf.broadcast_static_shape(a.shape[:-2], b.shape[:-2])
    return in_place_of(step, on_arrays, [a, b], [*leading, rows, columns])


def loaded(matrix: tf.Tensor) -> tf.Tensor:
    """Raise a covariance's diagonal by its rounding error, so that a singular one has a Cholesky factor."""
    size = tf.cast(dimensions(matrix)[-1], matrix.dtype.real_dtype)
    return tf.linalg.set_diag(matrix, scaled(tf.linalg.diag_part(matrix), 1 + ROUNDING[matrix.dtype] * size))


def cholesky(matrix: tf.Tensor) -> tf.Tensor:
    return tf.linalg.cholesky(loaded(matrix))


def solve(matrix: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """matrix⁻¹·right for a positive definite matrix. Unlike `tf.linalg.solve`, it compiles under XLA."""
    return tf.linalg.cholesky_solve(cholesky(matrix), right)


def merge_axes(x: tf.Tensor, first: int = 0) -> tf.Tensor:
    """Merge axis `first` with the next."""
    size = dimensions(x)
    return tf.reshape(x, [*size[:first], size[first] * size[first + 1], *size[first + 2 :]])


def dimensions(x: tf.Tensor) -> list[Size]:
    """The shape, with a Python integer for each size that is known while tracing."""
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]
