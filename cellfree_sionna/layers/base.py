"""What all layers have in common."""

import inspect
import warnings
from os import PathLike
from types import ModuleType
from typing import Any, Self, TypeAlias, TypeVar

import keras
import tensorflow as tf
from sionna.phy import config

from ..errors import InputError, check_name, shortened
from ..fec.saving import decoder_from_config
from ..numerics.checks import Arguments
from ..numerics.overrides import overrides, step_names
from ..numerics.symbolic import layers_inside, take_any_arguments
from ..numerics.symbolic import serializable as serializable
from ..scenario import Scenario

#: A scenario, a built-in name, a path, or the plain values that a saved layer holds
ScenarioLike: TypeAlias = Scenario | str | PathLike[str] | dict[str, Any]
Config: TypeAlias = dict[str, Any]
_Layer = TypeVar("_Layer", bound="Layer")
_Block = TypeVar("_Block")
_PRECISIONS = {"float32": "single", "complex64": "single", "float64": "double", "complex128": "double"}


def as_scenario(scenario: ScenarioLike) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, dict):
        return Scenario.checked(scenario)
    if isinstance(scenario, str | PathLike):
        return Scenario.load(scenario)
    raise InputError(f"scenario must be a Scenario, a built-in name or a path, not {scenario!r}.")


def _precision(precision: str | None, dtype: str | tf.DType | None) -> str:
    """Sionna's name for the precision, which Keras's `dtype` may give as well."""
    if dtype is None:
        return check_name(
            "precision", config.precision if precision is None else precision, ("single", "double")
        )
    name = dtype if isinstance(dtype, str) else getattr(dtype, "name", None) or tf.as_dtype(dtype).name
    found = _PRECISIONS[check_name("dtype", name, _PRECISIONS)]
    if precision not in (None, found):
        raise InputError(f"dtype = {name!r} contradicts precision = {precision!r}.")
    return found


class Layer(keras.layers.Layer):
    """A Keras layer that follows Sionna's precision, and takes plain numbers and NumPy arrays."""

    _read_only: frozenset[str] = frozenset()

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        layer = super().__new__(cls, *arguments, **keywords)
        # Past Keras's tracking, which would take a variable among the arguments for a weight.
        vars(layer)["_constructor_call"] = _Call(arguments, keywords)
        return layer

    def __init__(self, settings: Config, precision: str | None = None, **kwargs: Any) -> None:
        precision = _precision(precision, kwargs.get("dtype"))
        rdtype = tf.float32 if precision == "single" else tf.float64
        super().__init__(**kwargs | {"dtype": rdtype.name, "autocast": False})
        self.precision, self.rdtype = precision, rdtype
        self.cdtype = tf.complex64 if precision == "single" else tf.complex128
        self._settings = settings | {"precision": precision}
        self.make_read_only("precision")
        take_any_arguments(self)

    def make_read_only(self, *names: str) -> None:
        """Refuse later assignments to these attributes, which traced graphs and saved files would miss."""
        self._read_only |= set(names)

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._read_only and not _is_same(getattr(self, name, None), value):
            kind = type(self).__name__
            raise InputError(f"{name} cannot be changed in a finished {kind}. Give it to a new {kind}.")
        super().__setattr__(name, value)

    def arguments(self) -> Arguments:
        return Arguments(self.cdtype)

    @property
    def own_steps(self) -> set[str]:
        """The steps that the user has overridden."""
        return {name for name in step_names(self) if overrides(self, name)}

    def load_own_variables(self, store: object) -> None:
        """Keras comes here before it loads the layers inside, and skips those that are not built yet."""
        super().load_own_variables(store)
        for layer in layers_inside(self):
            if not layer.built and type(layer).build is not keras.Layer.build:
                warnings.warn(
                    f"The {type(layer).__name__} inside {type(self).__name__} has no weights yet, so none "
                    "were loaded into it. Call the model once, and then load its weights.",
                    stacklevel=2,
                )

    def get_config(self) -> Config:
        if _is_users(type(self).__init__) and not _is_users(type(self).get_config):
            return self._constructor_config()
        settings = {
            key: _plain(value) if isinstance(value, Scenario) else value
            for key, value in self._settings.items()
        }
        return {"name": self.name, "trainable": self.trainable} | settings | self._object_settings()

    def _object_settings(self) -> Config:
        """The constructor's arguments that may be objects, as plain values."""
        return {}

    def _constructor_config(self) -> Config:
        """A subclass with a constructor of its own is saved with the arguments that it was given."""
        call, signature = self._constructor_call, inspect.signature(type(self).__init__)
        bound = signature.bind(self, *call.arguments, **call.keywords)
        bound.apply_defaults()
        arguments, keywords = list(bound.args[1:]), dict(bound.kwargs)
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
            keywords |= {"trainable": self.trainable}
        return {"constructor": keras.tree.map_structure(_saved_value, [arguments, keywords])}

    @classmethod
    def from_config(cls, config: Config) -> Self:
        if "constructor" not in config:
            return cls(**config)
        arguments, keywords = keras.saving.deserialize_keras_object(config["constructor"])
        return cls(*arguments, **keywords)


class _Call:
    def __init__(self, arguments: tuple[object, ...], keywords: dict[str, object]) -> None:
        self.arguments, self.keywords = arguments, keywords


@serializable
class _SavedScenario:
    """Stands for a scenario among a subclass's arguments in a `.keras` file, and loads as that scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def get_config(self) -> Config:
        return _plain(self._scenario)

    @classmethod
    def from_config(cls, config: Config) -> Scenario:
        return Scenario.checked(config)


def _saved_value(value: object) -> object:
    return keras.saving.serialize_keras_object(
        _SavedScenario(value) if isinstance(value, Scenario) else value
    )


def _plain(scenario: Scenario) -> Config:
    if scenario.channel.own_model:
        raise InputError("A layer or link with a channel_model cannot be saved whole. Use save_weights.")
    return scenario.model_dump(mode="json", exclude_unset=True)


def _is_same(old: object, new: object) -> bool:
    return old is new or (isinstance(old, str | Scenario) and old == new)


def _is_users(function: object) -> bool:
    return not getattr(function, "__module__", "").startswith("cellfree_sionna.")


def weights_inside(block: object, depth: int = 4) -> list[keras.Layer | keras.Variable]:
    """The Keras layers and variables in a user's object. Keras does not look into Sionna's blocks."""
    if isinstance(block, keras.Layer | keras.Variable):
        return [block]
    if isinstance(block, tf.Variable):
        # Keras's optimisers take real variables only. This one shares the value of the user's.
        return (
            [keras.Variable(block, dtype=block.dtype.name, trainable=block.trainable)]
            if block.dtype.is_floating
            else []
        )
    if not depth or isinstance(block, type | ModuleType):
        return []
    if isinstance(block, list | tuple):
        parts = list(block)
    else:
        parts = list(getattr(getattr(block, "__self__", block), "__dict__", {}).values())
    return [found for part in parts for found in weights_inside(part, depth - 1)]


def from_saved(block: _Block) -> _Block:
    """An argument that may be a block, also if it comes as the plain values of a saved model."""
    return decoder_from_config(block) if isinstance(block, dict) else block


def untracked_parts(block: object) -> object:
    """What `weights_inside` must search: of a Keras layer only its `tf.Variable`s, which Keras ignores."""
    if isinstance(block, keras.Layer):
        return [part for part in vars(block).values() if isinstance(part, tf.Variable)]
    return block


def given_layer(argument: str, layer: object, kind: type[_Layer], precision: str) -> _Layer:
    """A layer that a user gave as `argument`, or its saved form, checked and with its weights made."""
    if isinstance(layer, dict):
        layer = keras.saving.deserialize_keras_object(layer)
    if not isinstance(layer, kind):
        given = f"the class {layer.__name__} itself" if isinstance(layer, type) else shortened(layer)
        raise InputError(f"{argument} must be a {kind.__name__}, or an instance of a subclass, not {given}.")
    name = type(layer).__name__
    if layer.precision != precision:
        raise InputError(
            f"The {argument} {name} has {layer.precision} precision, but the model has {precision}."
        )
    if not layer.built:
        # Its steps may run before its first call, and on shapes that differ from call to call.
        try:
            layer.build(None)
        except (TypeError, AttributeError, IndexError) as error:
            raise InputError(
                f"{name}.build needs input shapes, which change from call to call here. "
                "Make its weights in __init__."
            ) from error
    return layer
