"""What a built-in scheme declares of itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from ..scenario.scenario import Scenario

_Function = TypeVar("_Function", bound=Callable[..., object])
#: Groups of keys of the scenario's section `receiver`, for `Traits.reads`
ESTIMATES = ("csi", "known_phase")
DEMAPPING = (*ESTIMATES, "variance")
ITERATING = ("outer_iterations", "feedback", "keep_decoder_state")
LSFD = ("combiner", "weights", "moment_draws")
LLR_STEP = (*DEMAPPING, *ITERATING, "combiner", "llr_mean")


class Setup(NamedTuple):
    """What decides whether a scheme can run."""

    num_aps: int
    num_ap_antennas: int
    num_users: int  #: each stream counts
    bits_per_symbol: int
    on_grid: bool = False  #: whether the channel varies within the codeword
    has_harq: bool = False

    @classmethod
    def of(cls, scenario: Scenario) -> "Setup":
        network, frame = scenario.network, scenario.frame
        num_streams = network.num_users * frame.streams_per_user
        sizes = network.num_aps, network.num_ap_antennas, num_streams, frame.bits_per_symbol
        return cls(*sizes, frame.on_grid, frame.max_transmissions > 1)


@dataclass(frozen=True)
class Traits:
    iterative: bool = True  #: a receiver that takes the decoder's feedback
    distributed: bool = False  #: a receiver whose SE is the LSFD bound
    downlink: bool = False  #: a precoder
    mixed_modulations: bool = False  #: a receiver whose users may each have a modulation of their own
    follows_frame: bool = False  #: a selector that chooses anew from each received frame
    name: str | None = None  #: in place of the function's, whose underscores become hyphens
    names: tuple[str, ...] = ()  #: of several schemes in one function, which then takes `name`
    exclusive: tuple[str, ...] = ()  #: options of which at most one may be given
    #: The keys of the section `receiver` that it reads, apart from the decoder's own. None if unknown
    reads: tuple[str, ...] | None = None
    #: From a `Setup` and the options to the reason why the scheme cannot run there, or to None
    obstacle: Callable[..., str | None] | None = None
    built_in: bool = False
    #: For a precoder, gives `DropStatistics.precoding` from the view and the scheme's options
    per_drop: Callable[..., tuple[object, ...] | None] | None = None

    def __call__(self, function: _Function) -> _Function:
        """Mark `function` as a built-in scheme with these traits."""
        vars(function)["traits"] = replace(self, built_in=True)
        return function


#: The traits as a decorator, as in `@built_in(iterative=False)`
built_in = Traits
