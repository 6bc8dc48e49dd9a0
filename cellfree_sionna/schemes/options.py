"""The words in which a built-in scheme declares itself: the kinds of its options, and its traits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from ..scenario.section import Section

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def within(least: float, most: float, open_below: bool = False) -> Any:
    """The limits of a number, as in `Annotated[int, within(1, 64)]`."""
    return Field(**{"gt" if open_below else "ge": least}, le=most)  # type: ignore[call-overload]


COMBINERS = ("lp-mmse", "l-mmse", "mr")
CENTRALIZED = ("mmse", "p-mmse", "p-rzf", "centralized-mr")
#: The most APs or users that an option may name
MOST = 10**6
#: The part of a user's summed gain that the share rules keep by default
SHARE = 0.95
_NUMBER = BeforeValidator(_not_a_flag)
Share = Annotated[float, within(0, 1, open_below=True)]
LinksPerUser = Annotated[float, within(1, MOST), _NUMBER]
Target = Annotated[float, within(0, 1e30, open_below=True), _NUMBER]
Cap = Annotated[int, within(1, MOST), _NUMBER]
Steps = Annotated[int, within(1, 200)]
Mean = Literal["db", "linear"]
Bits = Annotated[int, within(1, 14), _NUMBER]
Basis = Literal["antenna", "eigen"]


class Options(Section):
    """The options that follow a scheme's name, after colons."""


class SelectorOptions(Options):
    max_users_per_ap: Cap | None = None


@dataclass(frozen=True)
class Traits:
    iterative: bool = True  #: a receiver that takes the decoder's feedback
    distributed: bool = False  #: a receiver whose SE is the LSFD bound
    names: tuple[str, ...] = ()  #: several in place of the file's. The function then takes `name`
    exclusive: tuple[str, ...] = ()  #: options of which at most one may be given


def built_in(**traits: Any) -> Callable[[_Function], _Function]:
    """Mark a file's function as its scheme, with the fields of `Traits`."""

    def marked(function: _Function) -> _Function:
        vars(function)["traits"] = Traits(**traits)
        return function

    return marked
