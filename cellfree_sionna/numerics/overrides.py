"""Noticing that a user has overridden a step of a layer, and checking what such a step returns."""

from collections.abc import Callable
from functools import cache
from inspect import isfunction
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import tensorflow as tf

from ..errors import InputError
from .checks import PAIR_AXES, require
from .linalg import dimensions
from .types import Size, TensorLike

_Method = TypeVar("_Method", bound=Callable[..., object])
_Layer = TypeVar("_Layer")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
#: Begins the note on an exception that names the user's step in which it arose
IN_STEP = "in the step "
_STOCK_STEPS: set[Callable[..., object]] = set()


def step(method: _Method) -> _Method:
    """Mark a layer's method as one that users may override. A shortcut around it must ask `overrides`."""
    _STOCK_STEPS.add(method)
    return method


class CountedStep:
    """A layer's step that counts how often it runs."""

    def __init__(self, method: Callable[..., object]) -> None:
        self.__wrapped__, self.runs = method, 0

    def __call__(self, *arguments: object, **keywords: object) -> object:
        self.runs += 1
        return self.__wrapped__(*arguments, **keywords)


def step_names(layer: object) -> frozenset[str]:
    """The steps of a layer, whether it has overridden them or not."""
    return _steps_of(type(layer).__mro__)


@cache
def _steps_of(classes: tuple[type, ...]) -> frozenset[str]:
    methods = ((name, value) for kind in classes for name, value in vars(kind).items())
    return frozenset(name for name, value in methods if isfunction(value) and value in _STOCK_STEPS)


def counted_steps(layer: object) -> dict[str, CountedStep]:
    """From now on, have the layer count the runs of its steps."""
    for name in step_names(layer):
        if not isinstance(method := getattr(layer, name), CountedStep):
            vars(layer)[name] = CountedStep(method)
    return {name: getattr(layer, name) for name in step_names(layer)}


def overrides(layer: object, *steps: str) -> bool:
    """Whether a subclass, or an assignment to the layer, has replaced one of these `step` methods."""
    methods = (getattr(layer, name) for name in steps)
    methods = (method.__wrapped__ if isinstance(method, CountedStep) else method for method in methods)
    return any(getattr(method, "__func__", None) not in _STOCK_STEPS for method in methods)


def step_name(layer: object, method: str) -> str:
    return f"{type(layer).__name__}.{method}"


def named_axes(like: tf.Tensor, *names: str) -> dict[str, Size]:
    """The `axes` of a value: the names and the lengths of a tensor's leading axes."""
    return dict(zip(names, dimensions(like), strict=False))


def pair_axes(like: tf.Tensor) -> dict[str, Size]:
    return named_axes(like, *PAIR_AXES)


class Output(NamedTuple):
    """What a user's step has returned, before it is checked."""

    source: str  #: the layer's class and the method, for messages
    value: TensorLike

    def tensor(
        self, what: str, axes: dict[str, Size], dtype: tf.DType, used: tf.Tensor | None = None
    ) -> tf.Tensor:
        """The value, if it passes `checked_output`."""
        return checked_output(self.source, what, self.value, axes, dtype, used)

    def record(self, kind: type[_Result]) -> _Result:
        """The value, if it is the record that the stock step gives."""
        if not isinstance(self.value, kind):
            raise InputError(
                f"{self.source} must return the {kind.__name__} of super(), not {type(self.value).__name__}. "
                "Change its fields with _replace."
            )
        return self.value


def checks(
    name: str, *inner_steps: str
) -> Callable[
    [Callable[Concatenate[_Layer, Output, _Arguments], _Result]],
    Callable[Concatenate[_Layer, _Arguments], _Result],
]:
    """Turn `check(layer, output, *arguments)` into the method through which models run the step `name`.

    That method takes the step's own arguments. A stock step's result is returned as it is. If a user has
    overridden the step, or one of the `inner_steps` that it calls, the result passes through `check`.
    """

    def decorator(
        check: Callable[Concatenate[_Layer, Output, _Arguments], _Result],
    ) -> Callable[Concatenate[_Layer, _Arguments], _Result]:
        def run(layer: _Layer, /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            method = getattr(layer, "__call__" if name == "call" else name)
            if not overrides(layer, name, *inner_steps):
                return method(*arguments, **keywords)
            source = step_name(layer, name)
            try:
                value = method(*arguments, **keywords)
            except Exception as error:
                error.add_note(f"{IN_STEP}{source}")
                raise
            return check(layer, Output(source, value), *arguments, **keywords)

        return run

    return decorator


def checked_output(
    source: str,
    what: str,
    value: TensorLike,
    axes: dict[str, Size],
    dtype: tf.DType,
    used: tf.Tensor | None = None,
) -> tf.Tensor:
    """Return `value` if it is a tensor of this shape and type, without NaN where it is `used`.

    Args:
        source: Names the user's layer and method.
        what: Names the value, such as "combining vectors".
        value: What the method returned.
        axes: The name and the length of each axis.
        dtype: The expected type.
        used: A mask that broadcasts to `value`. The other entries are set to 0.
    """
    lengths = [size if isinstance(size, int) else None for size in axes.values()]
    expected = f"{source} must return {what} of type {dtype.name} and shape [{', '.join(axes)}] = {lengths}"
    if not isinstance(value, tf.Tensor):
        if not hasattr(value, "shape") or not hasattr(value, "dtype"):
            raise InputError(f"{expected}, not {type(value).__name__}.")
        value = tf.convert_to_tensor(value)
    if value.dtype != dtype or not value.shape.is_compatible_with(lengths):
        raise InputError(f"{expected}, not {value.dtype.name} of shape {value.shape}.")
    value = tf.ensure_shape(value, lengths)
    if not tf.executing_eagerly():
        require(tf.shape(value) == tf.stack(list(axes.values())), f"{expected}.")
    if used is not None:
        value = tf.where(used, value, tf.zeros_like(value))
    if dtype.is_complex:
        finite = tf.math.is_finite(tf.math.real(value)) & tf.math.is_finite(tf.math.imag(value))
        require(finite, f"{source} returned NaN or infinity, but {what} must be finite.")
    elif dtype.is_floating:
        require(tf.math.is_finite(value), f"{source} returned NaN or infinity, but {what} must be finite.")
    return value
