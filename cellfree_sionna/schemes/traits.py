"""What a built-in scheme declares of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])
#: Groups of keys of the scenario's section `receiver`, for `Traits.reads`
ESTIMATES = ("csi", "known_phase")
DEMAPPING = (*ESTIMATES, "variance")
ITERATING = ("outer_iterations", "feedback", "keep_decoder_state")
LSFD = ("combiner", "weights", "moment_draws")
LLR_STEP = (*DEMAPPING, *ITERATING, "combiner", "llr_mean")


@dataclass(frozen=True)
class Traits:
    iterative: bool = True  #: a receiver that takes the decoder's feedback
    distributed: bool = False  #: a receiver whose SE is the LSFD bound
    downlink: bool = False  #: a precoder
    mixed_modulations: bool = False  #: a receiver whose users may each have a modulation of their own
    name: str | None = None  #: in place of the function's, whose underscores become hyphens
    names: tuple[str, ...] = ()  #: of several schemes in one function, which then takes `name`
    exclusive: tuple[str, ...] = ()  #: options of which at most one may be given
    #: The keys of the section `receiver` that it reads, apart from the decoder's own. None if unknown
    reads: tuple[str, ...] | None = None
    #: From a `Setup` and the options to the reason why the scheme cannot run there, or to None
    obstacle: Callable[..., str | None] | None = None
    built_in: bool = False
    #: For a precoder, gives `DropStatistics.precoding` from the view and the scheme's options
    per_drop: Callable[..., tuple[object, ...]] | None = None


def built_in(
    *,
    reads: tuple[str, ...] | None = None,
    uses: tuple[str, ...] = (),
    iterative: bool = True,
    distributed: bool = False,
    downlink: bool = False,
    mixed_modulations: bool = False,
    name: str | None = None,
    names: tuple[str, ...] = (),
    exclusive: tuple[str, ...] = (),
    obstacle: Callable[..., str | None] | None = None,
    per_drop: Callable[..., tuple[object, ...]] | None = None,
) -> Callable[[_Function], _Function]:
    """Mark a function as a scheme, with these `Traits`."""
    traits = Traits(
        iterative,
        distributed,
        downlink,
        mixed_modulations,
        name,
        names,
        exclusive,
        reads,
        obstacle,
        True,
        per_drop,
    )

    def marked(function: _Function) -> _Function:
        vars(function)["traits"] = traits
        return function

    return marked
