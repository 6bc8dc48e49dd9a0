"""A user's own link in a study: what it runs, and how it travels to a worker."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, NoReturn, cast

import keras
import numpy as np

from ...errors import InputError, shortened
from ...models.link import CellFreeLink
from ...models.own_layers import warn_if_se_misses_channel
from ...numerics.symbolic import layers_inside
from ...scenario import Scenario
from ...schemes.registry import Scheme


class Outline(NamedTuple):
    """What a study must know of a link before it runs it."""

    scenario: Scenario
    selector: Scheme
    receiver: Scheme
    decoder: str
    k: int

    @property
    def names(self) -> tuple[str, str, str, int]:
        return self.selector.text, self.receiver.text, self.decoder, self.k


def outline(link: object) -> Outline:
    if not isinstance(link, CellFreeLink):
        raise InputError(f"A link must be a CellFreeLink, not {shortened(link)}.")
    if type(link).call is not CellFreeLink.call:
        raise InputError(
            f"A study runs a link's layers, and would pass by what {type(link).__name__} does in its own "
            "call. Put that change into one of the layers."
        )
    warn_if_se_misses_channel(link.channel)
    pipeline = link.pipeline
    assert pipeline.transmission
    selector, receiver = (replace(s, target=_inside_the_link) for s in (pipeline.selector, pipeline.receiver))
    decoder = "fast" if pipeline.layers.compiled else "sionna"
    return Outline(link.scenario, selector, receiver, decoder, pipeline.transmission.k)


def _inside_the_link(*_: object) -> NoReturn:
    raise RuntimeError("An outline only describes a link's schemes. Their code travels inside the link.")


@dataclass(frozen=True)
class Recipe:
    """A user's function, with the arguments for which it makes one link of a sweep."""

    function: Callable[..., CellFreeLink]
    scenario: Scenario
    keywords: Mapping[str, object]

    def __call__(self) -> CellFreeLink:
        try:
            return self.function(self.scenario, **self.keywords)
        except InputError:
            raise
        except Exception as error:
            is_unexpected = isinstance(error, TypeError) and any(
                f"'{k}'" in str(error) for k in self.keywords
            )
            hint = " Every function gets each swept key without a dot as a keyword." * is_unexpected
            raise InputError(
                f"The link could not be made: {type(error).__name__}: {str(error).rstrip('.')}.{hint}"
            ) from error


@dataclass(frozen=True)
class OwnLink:
    """A link, or the recipe for one. A sweep holds recipes, and builds each link when its turn comes."""

    source: CellFreeLink | Recipe
    outline: Outline

    @classmethod
    def given(cls, link: Callable[..., object]) -> "OwnLink":
        if callable(link) and not isinstance(link, keras.Layer):
            raise InputError(
                'A function that makes a link needs a scenario: give one, and links={"ZF": make_link}.'
            )
        return cls(cast(CellFreeLink, link), outline(link))

    @classmethod
    def made_by(
        cls, function: Callable[..., CellFreeLink], scenario: Scenario, keywords: Mapping[str, object]
    ) -> "OwnLink":
        if isinstance(function, CellFreeLink) or not callable(function):
            raise InputError(
                "links must hold functions from a scenario to a CellFreeLink. Finished links go in place of "
                'the scenario, as in run_study({"ZF": link}, out).'
            )
        recipe = Recipe(function, scenario, keywords)
        return cls(recipe, outline(recipe()))

    @property
    def is_recipe(self) -> bool:
        return isinstance(self.source, Recipe)

    @cached_property
    def model(self) -> CellFreeLink:
        """Ask for it only on a copy from `dataclasses.replace`, so that it is freed with that copy."""
        if not isinstance(self.source, Recipe):
            return self.source
        first, now = self.outline, outline(link := self.source())
        if first.scenario.differences(now.scenario) or first.names != now.names:
            raise InputError(
                "The function made another link when it was called again with the same arguments."
            )
        return link

    def weights(self) -> list[np.ndarray]:
        return self.model.get_weights()

    def __reduce__(self) -> tuple[Callable[..., "OwnLink"], tuple[object, ...]]:
        """As a `.keras` file, with what that lacks: the classes, and attributes that were set later."""
        try:
            with tempfile.TemporaryDirectory() as folder:
                self.model.save(path := Path(folder, "link.keras"))
                saved = path.read_bytes()
        except Exception as error:
            if self.is_recipe:
                return OwnLink, (self.source, self.outline)
            raise _stays_here("saved", error) from None
        layers = layers_inside(self.model)
        classes = {keras.saving.get_registered_name(type(layer)): type(layer) for layer in layers}
        return _arrived, (saved, classes, list(map(_plain_attributes, layers)), self.outline)


def _arrived(
    saved: bytes, classes: dict[str, type], attributes: list[dict[str, object]], described: Outline
) -> OwnLink:
    try:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "link.keras")).write_bytes(saved)
            link = keras.saving.load_model(path, classes, compile=False)
    except Exception as error:
        raise _stays_here("loaded there", error) from None
    if len(layers := layers_inside(link)) == len(attributes):
        for layer, values in zip(layers, attributes, strict=True):
            vars(layer).update(values)
    return OwnLink(link, described)


def _plain_attributes(layer: keras.Layer) -> dict[str, object]:
    """The public numbers, texts and arrays of a layer. The probes on the worker notice what else is lost."""
    plain = bool | int | float | complex | str | np.ndarray | np.generic
    return {
        name: value
        for name, value in vars(layer).items()
        if isinstance(value, plain) and not name.startswith("_") and name not in ("name", "built")
    }


def _stays_here(failed: str, error: Exception) -> InputError:
    # Keras puts the whole configuration in front of the cause.
    cause = str(error).rpartition("Exception encountered: ")[2].strip().partition("\n")[0][:300]
    return InputError(
        f"This link cannot run on workers, since it cannot be {failed}: {cause.rstrip('.')}. "
        "Run it without workers or a scheduler."
    )
