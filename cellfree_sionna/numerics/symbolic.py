"""Records and methods in Keras's functional models, which hold symbolic tensors and save tuples as lists.

All that touches private parts of Keras is in this file.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast, get_type_hints

import keras
import tensorflow as tf

from ..errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)
_Record = TypeVar("_Record")
serializable: Callable[[_Class], _Class] = keras.saving.register_keras_serializable("cellfree_sionna")
#: All that a saved model may call or build, by name
_METHODS: dict[str, Callable[..., Any]] = {}
_RECORDS: dict[str, type] = {}


def record(kind: _Class) -> _Class:
    """Mark a NamedTuple that travels between layers."""
    _RECORDS[kind.__name__] = kind
    return kind


def as_record(kind: type[_Record], value: Any, name: str, source: str) -> _Record:
    """`value` as a `kind`, also if a saved model has turned it into a list."""
    if isinstance(value, kind):
        return value
    if type(value) in (list, tuple):
        variants: list[Any] = [kind, *kind.__subclasses__()]
        kind = next((variant for variant in variants if len(variant._fields) == len(value)), kind)
    hints = get_type_hints(kind)
    fields = {field: hints.get(field) for field in getattr(kind, "_fields", ())}
    if type(value) not in (list, tuple) or len(value) != len(fields):
        raise InputError(f"{name} must come from {source}, not be {type(value).__name__}.")
    return kind(
        *(
            as_record(field, part, name, source) if field and hasattr(field, "_fields") else part
            for field, part in zip(fields.values(), value, strict=True)
        )
    )


def without_autograph(function: _Function) -> _Function:
    """No code here needs AutoGraph, and converting it would take seconds."""
    return cast(_Function, tf.autograph.experimental.do_not_convert(function))


def entry_point(method: _Function) -> _Function:
    """For a public method of a layer or a record. On symbolic tensors, it becomes a step of the model."""
    _METHODS[method.__qualname__], signature = method, inspect.signature(method)

    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not any(isinstance(part, keras.KerasTensor) for part in tf.nest.flatten((arguments, keywords))):
            return method(*arguments, **keywords)
        given = signature.bind(*arguments, **keywords).arguments
        layers = {name: value for name, value in given.items() if isinstance(value, keras.Layer)}
        values = {name: value for name, value in given.items() if name not in layers and value is not None}
        kinds = {name: type(value).__name__ for name, value in values.items() if hasattr(value, "_fields")}
        step = Step(method.__qualname__, layers, list(values), kinds, name=_name(method))
        return step(*values.values())

    return cast(_Function, without_autograph(call))


def _name(method: Callable[..., Any]) -> str:
    return f"{method.__name__}_{keras.backend.get_uid(method.__name__)}"


@serializable
class Step(keras.Layer):
    """The call of an `entry_point`: the layers among its arguments, the others' names, and their records."""

    def __init__(
        self, method: str, layers: dict[str, Any], names: list[str], kinds: dict[str, str], **kwargs: Any
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self._method, self._names, self._kinds = method, list(names), dict(kinds)
        self._owners = {
            name: keras.saving.deserialize_keras_object(layer) if isinstance(layer, dict) else layer
            for name, layer in layers.items()
        }
        take_any_arguments(self)
        # As `*values` they would be one nested argument, in which Keras refuses tensors beside numbers.
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self._call_signature = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    @without_autograph
    def call(self, *values: Any) -> Any:
        given = dict(zip(self._names, values, strict=True))
        for name, kind in self._kinds.items():
            given[name] = as_record(_RECORDS[kind], given[name], name, "the same release")
        return _METHODS[self._method](**self._owners, **given)

    def get_config(self) -> dict[str, Any]:
        layers = {name: keras.saving.serialize_keras_object(layer) for name, layer in self._owners.items()}
        step = {"method": self._method, "names": list(self._names), "kinds": dict(self._kinds)}
        return {"name": self.name, "layers": layers} | step


def layers_inside(layer: keras.Layer) -> list[keras.Layer]:
    """The layer, and all that it holds at any depth."""
    return layer._flatten_layers()


def take_any_arguments(layer: keras.Layer) -> None:
    """Keras would round double-precision input, and refuse a number as a positional argument."""
    layer._convert_input_args = False
    layer._allow_non_tensor_positional_args = True
    layer._call_signature = _spelled_out_signature(layer)
    # A subclass that makes its weights in `build` is built as Keras builds any layer.
    layer.built = type(layer).build is keras.Layer.build or isinstance(layer, keras.Model)


def _spelled_out_signature(layer: keras.Layer) -> inspect.Signature:
    """That of `call`, with the parent's names for a subclass's `*args` and `**kwargs`.

    Keras takes each of those for one nested argument, in which it refuses tensors beside numbers.
    """
    parameters: dict[str, inspect.Parameter] = {}
    for kind in type(layer).__mro__:
        if "call" not in vars(kind) or kind in (keras.Layer, keras.Model):
            continue
        own = list(inspect.signature(vars(kind)["call"]).parameters.values())[1:]
        named = [each for each in own if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        num_renamed = sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters.values())
        for each in named[num_renamed:]:
            parameters.setdefault(each.name, each)
        if len(named) == len(own):
            with suppress(ValueError):
                return inspect.Signature(sorted(parameters.values(), key=lambda each: each.kind))
            break
    return inspect.signature(layer.call)
