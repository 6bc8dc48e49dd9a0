"""Running a kernel in place of a TensorFlow step, which still gives the gradient."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import tensorflow as tf
from tensorflow.python.framework import ops

from ..errors import InputError
from .kernels.runtime import in_parallel

_Out = TypeVar("_Out")
_NO_GRADIENT = (
    '{} has no gradient, so the one that you asked for would be wrong. Train with decoder="sionna", and '
    "give the trained layers to a fast link afterwards."
)


def read_only(array: np.ndarray) -> np.ndarray:
    """Contiguous and read-only whatever it was, so that numba compiles one version of each kernel."""
    array = np.ascontiguousarray(array).view()
    array.flags.writeable = False
    return array


def as_stacks(rank: int, *arrays: np.ndarray) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Broadcast all axes but the last `rank`, and merge them into one. Their shape is returned too."""
    leading = np.broadcast_shapes(*(array.shape[:-rank] for array in arrays))
    spread = (np.broadcast_to(array, leading + array.shape[-rank:]) for array in arrays)
    return leading, [array.reshape(math.prod(leading), *array.shape[-rank:]) for array in spread]


def run_kernel(kernel: Callable[..., None], count: int, out: _Out, *arguments: object) -> _Out:
    """Call `kernel(start, stop, out, *arguments)` on all cores, for `count` items."""
    arguments = tuple(read_only(part) if isinstance(part, np.ndarray) else part for part in arguments)
    if count:
        in_parallel(lambda start, stop: kernel(start, stop, out, *arguments), count)
    return out


def in_place_of(
    step: Callable[..., tf.Tensor],
    on_arrays: Callable[..., np.ndarray],
    inputs: Sequence[tf.Tensor],
    shape: Sequence[int | None],
    indices: Sequence[tf.Tensor] = (),
) -> tf.Tensor:
    """`on_arrays(*inputs, *indices)`, which has the value of `step(*inputs)` and the first input's type."""

    @tf.custom_gradient
    def forward(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def backward(upstream: tf.Tensor) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                # One tensor may be given twice, and each use has its own gradient.
                separate = [tf.identity(part) for part in inputs]
                tape.watch(separate)
                value = step(*separate)
            return tape.gradient(value, separate, upstream, unconnected_gradients="zero")

        value = tf.numpy_function(on_arrays, [*inputs, *indices], inputs[0].dtype, stateful=False)
        return tf.ensure_shape(value, shape), backward

    return forward(*inputs)


def refusing_gradient(kernel: str, value: tf.Tensor, *inputs: tf.Tensor) -> tf.Tensor:
    """`value`, which a `kernel` without a gradient made of `inputs`. A gradient that reaches it is an error.

    Dropping that gradient would leave the loss's other paths, whose sum looks right and is not.
    """

    @tf.custom_gradient
    def forward(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def backward(upstream: tf.Tensor) -> list[tf.Tensor]:
            is_unused = tf.reduce_all(tf.convert_to_tensor(upstream) == 0)
            if tf.executing_eagerly() and not is_unused:
                raise InputError(_NO_GRADIENT.format(kernel))
            with tf.control_dependencies([tf.debugging.Assert(is_unused, [_NO_GRADIENT.format(kernel)])]):
                return [tf.zeros_like(tf.identity(part)) for part in inputs]

        return tf.stop_gradient(value), backward

    return forward(*inputs)


def forget_gradients(graph: tf.Graph) -> None:
    """For a graph that is never differentiated. TensorFlow registers each custom gradient for ever, with a
    reference to its graph, which could then never be freed. This is our only use of its private parts.
    """
    for operation in graph.get_operations():
        attributes = operation.node_def.attr if operation.type == "IdentityN" else {}
        if "_gradient_op_type" in attributes:
            ops._gradient_registry._registry.pop(attributes["_gradient_op_type"].s.decode(), None)
