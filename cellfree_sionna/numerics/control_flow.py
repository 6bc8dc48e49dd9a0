"""Loops that are traced once, and how TensorFlow is running the present code."""

from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

_State = TypeVar("_State")
Sums = tuple[tf.Tensor, ...]


def under_xla() -> bool:
    """Whether the code is being traced for XLA, where shapes are static and Python cannot be called."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def repeat_while(
    condition: Callable[[_State], tf.Tensor], step: Callable[[_State], _State], state: _State, most: int
) -> _State:
    """Apply `step` while `condition` holds, `most` times at most. It is traced once, and keeps all shapes."""

    def body(state: _State) -> list[_State]:
        return [tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape), step(state), state)]

    return tf.while_loop(condition, body, [state], parallel_iterations=1, maximum_iterations=most)[0]


def summed_over(numbers: range, terms: Callable[[tf.Tensor], Sums], start: Sums) -> Sums:
    """`start` plus `terms(number)` for each of the `numbers`, one after the other."""

    def add(state: tuple[tf.Tensor, Sums]) -> tuple[tf.Tensor, Sums]:
        number, sums = state
        return number + numbers.step, tuple(a + b for a, b in zip(sums, terms(number), strict=True))

    _, sums = repeat_while(lambda _: True, add, (tf.constant(numbers.start, tf.int64), start), len(numbers))
    return sums


def largest_divisor(number: int, most: int) -> int:
    """The largest group, of `most` or at least 1, into which `number` things split without a rest."""
    return max(size for size in range(1, min(max(most, 1), number) + 1) if number % size == 0)
