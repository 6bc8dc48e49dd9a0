"""Selectors and receivers by name: the built-in ones, and those that users register."""

import importlib
import importlib.util
import inspect
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import create_model

from ..errors import InputError, check_name, require_sionna_1
from ..processing.options import Cap, Options
from ..scenario import Scenario
from .traits import Setup, Traits

if TYPE_CHECKING:
    from .view import View

#: From a `View` and its options to a selector's choice, or to a receiver's `Detector`
SchemeFunction = Callable[..., object]
_Function = TypeVar("_Function", bound=SchemeFunction)
MAX_TEXT = 1000
#: The first release's schemes. Later ones give way to a user's, whose program may be older than they are.
_RESERVED = {
    "selector": "all small-cell random llsf lecg dcc llr-m llr-llsf llr-lecg llr-target",
    "receiver": "soft-ic lsfd adaptive-ic feedback-ic centralized-ic mb-df jed genie-ic "
    "sionna-lmmse sionna-mmse-pic sionna-ep sionna-kbest sionna-ml",
}


class SelectorOptions(Options):
    max_users_per_ap: Cap | None = None


@dataclass(frozen=True)
class Entry:
    target: SchemeFunction
    options: type[Options]
    traits: Traits


@dataclass(frozen=True)
class Scheme:
    """A selector or receiver with its options."""

    text: str  #: as the user wrote it
    name: str
    target: SchemeFunction
    options: dict[str, Any]
    max_users_per_ap: int | None
    traits: Traits

    @property
    def iterative(self) -> bool:
        return self.traits.iterative

    @property
    def distributed(self) -> bool:
        return self.traits.distributed

    def __call__(self, view: "View") -> Any:
        return self.target(view, **self.options)

    @property
    def built_in(self) -> bool:
        return self.traits.built_in

    @property
    def genie(self) -> bool:
        """Only a scheme whose name says so is shown the true channel and the sent symbols."""
        return "genie" in self.name or (self.downlink and self.options["gain"] == "genie")

    @property
    def downlink(self) -> bool:
        return self.traits.downlink

    @property
    def quantizes(self) -> bool:
        return self.options.get("bits") is not None

    @property
    def central_combiner(self) -> str:
        """For a centralized receiver, its combiner by the name that `spectral_efficiency` gives it."""
        name = self.options.get("combiner", "mmse") if self.built_in else "mmse"
        return "centralized-mr" if name == "mr" else name

    @property
    def serves_everyone(self) -> bool:
        return self.name == "all" and self.max_users_per_ap is None


class Registry:
    def __init__(self, kind: str, folder: str, base: type[Options]) -> None:
        self.kind, self._folder, self._base = kind, folder, base

    @cached_property
    def entries(self) -> dict[str, Entry]:
        """The scheme `llr-m` is the function `llr_m`, marked `@built_in`. This loads TensorFlow."""
        require_sionna_1()
        package = importlib.import_module(f".{self._folder}", __package__)
        entries: dict[str, Entry] = {}
        for file in pkgutil.iter_modules(package.__path__):
            module = importlib.import_module(f".{file.name}", package.__name__)
            for _, function in inspect.getmembers(module, inspect.isfunction):
                if function.__module__ == module.__name__ and (traits := vars(function).get("traits")):
                    entry = Entry(function, self._options_of(function), traits)
                    entries |= dict.fromkeys(
                        traits.names or [traits.name or function.__name__.replace("_", "-")], entry
                    )
        return dict(sorted(entries.items()))

    def parse(self, text: str, setup: Scenario | Setup | None = None) -> Scheme:
        """Read `name:option=value:…`, and refuse a scheme that cannot run on `setup`."""
        if not isinstance(text, str):
            raise InputError(f"A {self.kind} is given by its name, not as {text!r}. Register your own first.")
        if len(text) > MAX_TEXT:
            raise InputError(f"A {self.kind} with its options may have {MAX_TEXT:,} characters at most.")
        name, *pairs = (part.strip() for part in text.split(":"))
        entry = self.entries[name := check_name(self.kind, name.lower(), self.entries)]
        given: dict[str, str] = {}
        for pair in pairs:
            key, equals, value = (part.strip() for part in pair.partition("="))
            if not equals or key.lower() in given:
                raise InputError(f"In the {self.kind} '{text}', write each option once, as :name=value.")
            given[key.lower()] = value
        values, traits = dict(entry.options.checked(given, f"option of {name}")), entry.traits
        if len(both := [key for key in traits.exclusive if key in given]) > 1:
            raise InputError(f"Give {' or '.join(both)}, not both.")
        cap = values.pop("max_users_per_ap", None)
        if traits.names:
            values["name"] = name
        if setup is not None:
            setup = Setup.of(setup) if isinstance(setup, Scenario) else setup
            if obstacle := self._obstacle(entry, setup, values, given):
                raise InputError(f"The {self.kind} '{text}' cannot run here: {obstacle}.")
        return Scheme(text.strip(), name, entry.target, values, cap, traits)

    @staticmethod
    def _obstacle(entry: Entry, setup: Setup, values: dict[str, object], given: dict[str, str]) -> str | None:
        wanted = values.get("aps_per_user") if "aps_per_user" in given else None
        if isinstance(wanted, int | float) and wanted > setup.num_aps:
            return f"it asks for {wanted:g} APs per user, and the network has {setup.num_aps}"
        return entry.traits.obstacle(setup, **values) if entry.traits.obstacle else None

    def add(self, name: str, function: _Function, iterative: bool = True) -> _Function:
        if not isinstance(name, str) or not re.fullmatch(r"[a-z0-9][a-z0-9_.+-]*", name):
            raise InputError(
                f"A {self.kind}'s name takes lower-case letters, digits and - _ . +, not {name!r}."
            )
        if name in _RESERVED[self.kind].split():
            raise InputError(f"'{name}' is a built-in {self.kind}. Choose another name.")
        if name in self.entries and self.entries[name].traits.built_in:
            warnings.warn(f"Your {self.kind} '{name}' takes the place of the built-in one.", stacklevel=3)
        self.entries[name] = Entry(function, self._options_of(function), Traits(iterative))
        return function

    def _options_of(self, function: SchemeFunction) -> type[Options]:
        """A function's keyword-only arguments are its options."""
        fields: dict[str, Any] = {}
        for parameter in inspect.signature(function).parameters.values():
            if parameter.kind is parameter.KEYWORD_ONLY:
                default = ... if parameter.default is parameter.empty else parameter.default
                kind = type(default) if isinstance(default, bool | int | float | str) else float | str | None
                fields[parameter.name] = (_annotation(parameter) or kind, default)
        return create_model("Options", __base__=self._base, **fields)


def _annotation(parameter: inspect.Parameter) -> object:
    if parameter.annotation is parameter.empty:
        return None
    if isinstance(parameter.annotation, str):
        return {"int": int, "float": float, "str": str, "bool": bool}.get(parameter.annotation)
    return parameter.annotation


SELECTORS = Registry("selector", "selectors", SelectorOptions)
RECEIVERS = Registry("receiver", "receivers", Options)
PRECODERS = Registry("precoder", "precoders", Options)


def default_receiver(scenario: Scenario) -> str:
    return scenario.receiver.combiner if scenario.frame.direction == "downlink" else "soft-ic"


def parse_receiver(text: str, scenario: Scenario) -> Scheme:
    """A receiver, or in the downlink a precoder."""
    downlink, name = scenario.frame.direction == "downlink", str(text).partition(":")[0].strip().lower()
    own, other = (PRECODERS, RECEIVERS) if downlink else (RECEIVERS, PRECODERS)
    if name in other.entries and name not in own.entries:
        raise InputError(
            f"'{name}' is a {other.kind}, and frame.direction is {scenario.frame.direction}. "
            f"Name a {own.kind}: {', '.join(own.entries)}."
        )
    scheme = own.parse(text, scenario)
    if scenario.frame.is_adaptive and not scheme.traits.mixed_modulations:
        able = (name for name, entry in own.entries.items() if entry.traits.mixed_modulations)
        raise InputError(
            f"The {own.kind} '{scheme.text}' needs one modulation for all users, but frame.target_bler gives "
            f"each its own. Fix frame.mcs, or use one of {', '.join(able)}."
        )
    return scheme


def check_downlink_selectors(scenario: Scenario, selectors: Collection[Scheme]) -> None:
    if scenario.frame.direction == "uplink":
        return
    following = [scheme.text for scheme in selectors if scheme.traits.follows_frame]
    if following and not scenario.frame.on_grid:
        # From this one line, so that Python shows it once for a study and all its links.
        warnings.warn(
            f"The links of {', '.join(following)} follow each frame's fading, but the precoders are scaled "
            "as if they stayed. So an AP's mean power misses power.ap_mw, and with mr it is "
            "higher. To compare at equal powers, use a selector that goes by the gains, such as llsf.",
            stacklevel=1,
        )
    # Only the APs of an LLR selector iterate.
    if any(scheme.traits.reads is None or "variance" in scheme.traits.reads for scheme in selectors):
        return
    changed = scenario.changed()
    for key in ("receiver.outer_iterations", "receiver.feedback", "receiver.variance"):
        # One iteration is what the downlink makes anyway.
        if changed.get(key, 1) != 1:
            raise InputError(f"{key} has no effect in the downlink without an LLR selector. Leave it out.")


def register_selector(name: str) -> Callable[[_Function], _Function]:
    """A decorator that makes `function(view, *, option=default)` a selector.

    The function gets a `View` of the frame, and returns `serving`, `[batch, num_aps, num_users]`, bool.
    Its keyword-only arguments become options, as in `name:option=3`. A user left without a link gets
    its strongest AP, and `max_users_per_ap` works as for every selector.

    Example:
        >>> @register_selector("strong")
        ... def strong(view, *, share=0.1):
        ...     return view.gain >= share * tf.reduce_max(view.gain, axis=1, keepdims=True)
        >>> link = CellFreeLink("small", "strong:share=1", decoder="fast")
        >>> int(link.details(1, 10.0).serving.numpy().sum())  # one AP for each of 8 users
        8
    """
    return lambda function: SELECTORS.add(name, function)


def register_receiver(name: str, *, iterative: bool = True) -> Callable[[_Function], _Function]:
    """A decorator that makes `function(view, *, option=default)` a receiver.

    The function gets a `View` of the frame with its serving sets, and returns `detect(feedback)`. That is
    called once per outer iteration, first with None and then with the decoder's `Feedback`, or only once if
    not `iterative`. It returns extrinsic LLRs `[batch, num_users, n]`, or a `Detection`.

    Example:
        >>> @register_receiver("one-pass", iterative=False)
        ... def one_pass(view):
        ...     return lambda feedback: view.demap(view.combine(view.local).cancel())
        >>> bits, bits_hat = CellFreeLink("small", "llsf", "one-pass", decoder="fast")(1, 10.0)
        >>> bits_hat.shape
        TensorShape([1, 8, 128])
    """
    return lambda function: RECEIVERS.add(name, function, iterative=iterative)


def load_plugin(source: str) -> None:
    """Import a `.py` file or a module. Its code travels to the workers, which need no copy of it."""
    import cloudpickle

    path = Path(source if source.endswith(".py") else f"{source}.py").expanduser()
    try:
        if path.is_file():
            spec = importlib.util.spec_from_file_location(f"cellfree_plugin_{path.stem}", path)
            assert spec and spec.loader
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        elif source.endswith(".py"):
            raise InputError(f"There is no plugin file {path}.")
        else:
            module = importlib.import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The plugin {source} failed to load: {type(error).__name__}: {error}") from error
    cloudpickle.register_pickle_by_value(module)
