"""All that a user's function or layer holds: its code, its weights and its settings.

The walk follows attributes, closures and the global names that the code uses. Code is read as bytecode,
which is what runs, also in a notebook or after its file was edited. A library's code counts by its name.
"""

import dis
import hashlib
import inspect
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterator, Mapping
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache, cached_property, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel

from ...errors import InputError

Kind = Literal["code", "weights", "settings"]
#: The way from the root to a value
Trail = tuple[object, ...]
_MOST_VALUES = 1_000_000
_OURS = __name__.partition(".")[0]
#: Their objects hold caches, counters and handles, and nothing that a simulation depends on.
_OPAQUE = {*sys.stdlib_module_names, "tensorflow", "keras", "numba", "matplotlib", "rich", "_pytest", "h5py"}
_LIBRARIES = {*_OPAQUE, _OURS, "sionna", "numpy", "scipy", "pandas", "pydantic", "pytest"}
_PLAIN = bool, int, float, complex, str, bytes, range, slice, Enum, Fraction, Decimal, PurePath, np.dtype


class Entry(NamedTuple):
    kind: Kind
    value: object  #: with a `repr` that is the same in every process
    is_count: bool = False  #: a whole number or the length of a list


def contents(root: object) -> dict[Trail, Entry]:
    """An object that is reached twice is listed once."""
    found: dict[Trail, Entry] = {}
    # The objects are kept, so that no id is used twice.
    seen: dict[int, object] = {}
    waiting: deque[tuple[Trail, object]] = deque([((), root)])
    while waiting:
        trail, value = waiting.popleft()
        if entry := _leaf(value):
            found[trail] = entry
        elif isinstance(value, tuple) or id(value) not in seen:
            seen[id(value)] = value
            entry, members = _opened(value)
            if entry:
                found[trail] = entry
            waiting.extend(((*trail, name), member) for name, member in members.items())
        if len(found) + len(waiting) > _MOST_VALUES:
            raise InputError(
                f"Your layer or scheme refers to more than {_MOST_VALUES:,} values, so a study cannot tell "
                "whether it has changed. Hold large data in arrays."
            )
    return found


def _package(thing: object) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(name).partition(".")[0]


def _is_a(value: object, module: str, *names: str) -> bool:
    """`isinstance` that imports nothing."""
    return module in sys.modules and isinstance(value, tuple(getattr(sys.modules[module], n) for n in names))


def _leaf(value: Any) -> Entry | None:
    if value is None or isinstance(value, _PLAIN) or _is_a(value, "tensorflow", "DType", "TensorShape"):
        return Entry("settings", value, is_count=type(value) is int)
    if isinstance(value, set | frozenset):
        return Entry("settings", sorted(repr(item) for item in value if isinstance(item, _PLAIN)))
    if isinstance(value, BaseModel) and _package(type(value)) == _OURS:
        return Entry("settings", value.model_dump_json(exclude_defaults=True))
    if isinstance(value, pd.DataFrame | pd.Series):
        return Entry("weights", _digest(pd.util.hash_pandas_object(value).to_numpy()))
    is_tensor = _is_a(value, "tensorflow", "Variable", "Tensor") or _is_a(value, "keras", "Variable")
    if isinstance(value, np.ndarray | np.generic) or (is_tensor and hasattr(value, "numpy")):
        return Entry("weights", _digest(np.asarray(value.numpy() if is_tensor else value)))
    if isinstance(value, ModuleType):
        return Entry("code", value.__name__ if _package(value) in _LIBRARIES else "a module")
    if isinstance(value, type | FunctionType) and _is_of_a_library(value):
        return Entry("code", value.__qualname__)
    return None


def _is_of_a_library(code: type | FunctionType) -> bool:
    """A library's decorator holds a user's function, and is opened."""
    wrapped = getattr(code, "__wrapped__", None) if isinstance(code, FunctionType) else None
    if isinstance(code, FunctionType) and wrapped is None and _package(code) in _LIBRARIES:
        return not code.__closure__
    return _package(wrapped or code) in _LIBRARIES


def _digest(array: np.ndarray) -> str:
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return f"{array.dtype} {array.shape} {hashlib.sha256(data).hexdigest()}"


def _opened(value: Any) -> tuple[Entry | None, Mapping[Any, object]]:
    """What stands for the value itself, and its members by name."""
    if isinstance(value, FunctionType):
        return _opened_function(value)
    if isinstance(value, type):
        own = {n: v for n, v in vars(value).items() if not n.startswith(("__", "_abc_")) or callable(v)}
        return None, dict(sorted(own.items())) | {"bases": value.__bases__}
    if isinstance(value, list | tuple | deque):
        return Entry("settings", len(value), is_count=not isinstance(value, tuple)), dict(enumerate(value))
    if isinstance(value, Mapping):
        names = (repr(key) if isinstance(key, (*_PLAIN, tuple)) else place for place, key in enumerate(value))
        return None, dict(zip(names, value.values(), strict=True))
    if isinstance(value, partial):
        return None, {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if isinstance(value, MethodType):
        return None, {"function": value.__func__, "self": value.__self__}
    if isinstance(value, property | cached_property):
        return None, {"function": value.fget if isinstance(value, property) else value.func}
    members = {"class": type(value)} | _attributes(value)
    if _package(type(value)) in _OPAQUE:
        # The function inside `tf.function`, `numba.njit`, `functools.cache` or `staticmethod`
        for name in ("python_function", "py_func", "__wrapped__"):
            if hasattr(value, name):
                return None, {"function": getattr(value, name)}
    if callable(value) and isinstance(own_name := getattr(value, "__name__", None), str):
        members["name"] = own_name
    return None, members


def _opened_function(function: FunctionType) -> tuple[Entry, dict[str, object]]:
    code = function.__code__
    members: dict[str, object] = {
        "defaults": function.__defaults__,
        "keywords": function.__kwdefaults__ or {},
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            members[name] = cell.cell_contents
        except ValueError:
            continue
    # A decorator's wrapper takes the name of the function that it wraps, but keeps its own globals.
    if str(function.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES:
        return Entry("code", code.co_qualname), members
    members |= _names_used(code, "LOAD_GLOBAL", function.__globals__)
    members |= _names_used(code, "IMPORT_NAME", sys.modules)
    members |= {f"attribute {name}": value for name, value in vars(function).items()}
    modules = [(name, value) for name, value in members.items() if isinstance(value, ModuleType)]
    for name, module in modules:
        if _package(module) not in _LIBRARIES and name.count(".") < 8:
            used = _names_used(code, ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"), vars(module))
            used = {f"{name}.{attribute}": value for attribute, value in used.items()}
            members |= used
            modules += [(inner, value) for inner, value in used.items() if isinstance(value, ModuleType)]
    return Entry("code", _instructions(code, function.__doc__)), members


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names_used(
    code: CodeType, operations: str | tuple[str, ...], among: Mapping[str, object]
) -> dict[str, object]:
    return {name: among[name] for name in _names(code, operations) if name in among}


@cache
def _names(code: CodeType, operations: str | tuple[str, ...]) -> list[str]:
    steps = (step for inner in _nested(code) for step in dis.get_instructions(inner))
    return sorted({step.argval for step in steps if step.opname.startswith(operations)})


def _instructions(code: CodeType, docstring: str | None) -> list[object]:
    """Without line numbers, comments and the docstring."""

    def spelt(constant: object) -> object:
        if isinstance(constant, CodeType):
            return "code"
        return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant

    listed: list[object] = []
    for inner in _nested(code):
        constants = list(map(spelt, inner.co_consts))
        if inner is code and constants[:1] == [docstring]:
            constants[0] = None
        listed.append((inner.co_code, inner.co_names, inner.co_varnames, constants))
    return listed


def _attributes(instance: Any) -> dict[str, object]:
    """Those that a simulation may depend on."""
    kind = type(instance)
    if _is_a(instance, "keras", "Layer"):
        return _layer_attributes(instance)
    is_record = isinstance(instance, SimpleNamespace | Namespace) or _is_a(instance, "tensorflow", "Module")
    # Sionna's `config` holds the state of its generators.
    if (_package(kind) in _OPAQUE and not is_record) or _is_a(instance, "sionna.phy.config", "Config"):
        return {}
    slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    found = {name: getattr(instance, name, None) for name in slots if not name.startswith("__")}
    found |= getattr(instance, "__dict__", {})
    return {name: found[name] for name in sorted(found) if not name.startswith(("_self_", "_name_scope"))}


def _layer_attributes(layer: Any) -> dict[str, object]:
    """Its weights, inner layers and settings, without the bookkeeping of Keras and of the stock layers."""
    kind: type = type(layer)
    bookkeeping = _bookkeeping(kind)
    own = {
        name: value
        for name, value in sorted(vars(layer).items())
        if name not in bookkeeping and not name.startswith("_self_")
    }
    inner = {"layers": tuple(layer._layers), "steps": tuple(getattr(layer, "_operations", ()))}
    return own | inner | {"weights": tuple(layer.weights), "stock": getattr(layer, "_settings", None)}


@cache
def _bookkeeping(kind: type) -> frozenset[str]:
    """What the methods of Keras's base classes assign, and what those of its layers and ours keep private."""
    keras, names = (
        sys.modules["keras"],
        {"call", "build", "quantize", "history", "optimizer", "stop_training"},
    )
    for base in kind.__mro__:
        if _package(base) not in _LIBRARIES:
            continue
        methods = (getattr(member, "fset", member) for member in vars(base).values())
        codes = (getattr(inspect.unwrap(method), "__code__", None) for method in methods if callable(method))
        assigned = {name for code in codes if code for name in _names(code, "STORE_ATTR")}
        assigned |= {name for name, member in vars(base).items() if isinstance(member, cached_property)}
        names |= assigned if base in keras.Model.__mro__ else {name for name in assigned if name[0] == "_"}
    return frozenset(names)
