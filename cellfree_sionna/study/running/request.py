"""From the arguments of `run_study` to a job for each part of the study."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING

from ...errors import InputError, require_sionna_1, shortened
from ...scenario import Scenario
from ..storage.index import LINK, Labels
from .job import MOST_SCHEMES, Job, Names, at_most
from .sweep import MOST_COMBINATIONS, Combination, checked_sweep, combinations, naming, stored_combination

if TYPE_CHECKING:
    from sionna.phy.channel import ChannelModel

    from ...models.link import CellFreeLink

_LONGEST_NAME = 200


class Request:
    """A part is a combination of a sweep, a link that was given, or a link that is made for a combination."""

    def __init__(
        self,
        scenario: "Scenario | str | PathLike[str] | Mapping[str, CellFreeLink]",
        selectors: Names,
        receivers: Names | None,
        snrs_db: list[float | None],
        sweep: Mapping[str, Iterable[object]] | None,
        links: "Mapping[str, Callable[..., CellFreeLink]] | None",
        frames: int,
        seed: int,
        decoder: str,
        channel_model: "ChannelModel | None",
    ) -> None:
        self.snrs_db, self.frames, self.seed, self.decoder = snrs_db, frames, seed, decoder
        self._selectors, self._channel_model = _reusable(selectors), channel_model
        self._receivers = None if receivers is None else _reusable(receivers)
        #: What the swept values are laid over. None if links were given in its place.
        self.base: Scenario | None = None
        self.links: dict[str, Callable[..., CellFreeLink]] = {}
        schemes = {
            "selectors": selectors != "llr-m",
            "receivers": receivers is not None,
            "decoder": decoder != "fast",
        }
        if isinstance(scenario, Scenario | str | PathLike):
            self.base = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
            if links is not None:
                self.links = _by_name(links, 'links must hold functions by name, as in {"ZF": make_link}')
                _refuse_unused(schemes)
        else:
            wanted = 'Give a Scenario, its name or path, or links by name, as in {"ZF": link}'
            self.links = _by_name(scenario, wanted)
            others = {
                "channel_model": channel_model is not None,
                "sweep": bool(sweep),
                "links": links is not None,
            }
            hint = (
                ' To sweep, give a scenario and links={"ZF": make_link}, where make_link(scenario) makes one.'
            )
            _refuse_unused(schemes | others, hint if sweep else "")
        self._sweep = checked_sweep({} if sweep is None else sweep, takes_keywords=links is not None)

    def jobs(self) -> list[tuple[Labels, Job]]:
        swept = [None] if self.base is None else combinations(self.base, self._sweep)
        if len(self.links) * len(swept) > MOST_COMBINATIONS:
            raise InputError(f"A run takes at most {MOST_COMBINATIONS:,} links, over all swept combinations.")
        jobs = []
        for combination in swept:
            labels = combination.labels if combination else {}
            with naming(labels):
                combination = combination and self._with_channels(combination)
            for part in [{LINK: name} | labels for name in self.links] or [labels]:
                with naming(part):
                    jobs.append((part, self._job(part, combination)))
        return jobs

    def stored_job(self, labels: Labels) -> Job | None:
        """The job of a stored part that this run leaves out, if its labels say enough."""
        combination = self.base and stored_combination(self.base, labels)
        return self._job(labels, self._with_channels(combination)) if combination else None

    def _with_channels(self, combination: Combination) -> Combination:
        scenario = combination.scenario
        if self._channel_model is not None:
            from ...channel.sionna_models import with_channel_model

            scenario = with_channel_model(scenario, self._channel_model)
        if self.links:
            from ...channel.raytracing import traced

            # Each link would otherwise trace the scene again.
            scenario = traced(scenario)
        return combination._replace(scenario=scenario)

    def _job(self, labels: Labels, combination: Combination | None) -> Job:
        if combination and not self.links:
            schemes = self._selectors, self._receivers
            return Job.checked(
                combination.scenario, *schemes, self.snrs_db, self.seed, self.decoder, self.frames
            )
        require_sionna_1()
        from .links import OwnLink

        given = self.links[str(labels[LINK])]
        if combination is None:
            link = OwnLink.given(given)
        else:
            link = OwnLink.made_by(given, combination.scenario, combination.keywords)
            if lost := [
                key for key in link.outline.scenario.differences(combination.scenario) if key in labels
            ]:
                warnings.warn(
                    f"The link '{labels[LINK]}' does not have the swept value of {' and '.join(lost)}, "
                    "which the tables will show. Does its function use the scenario that it is given?",
                    stacklevel=4,
                )
        return Job.of_link(link, self.snrs_db, self.seed, self.frames)


def _reusable(names: Names) -> Names:
    """Each combination of a sweep reads the names, which would use up a generator."""
    return at_most(MOST_SCHEMES, "schemes", names) if isinstance(names, Iterator) else names


def _by_name(links: object, wanted: str) -> "dict[str, Callable[..., CellFreeLink]]":
    if not isinstance(links, Mapping) or not links:
        raise InputError(f"{wanted}, not {'a link without a name' if callable(links) else shortened(links)}.")
    for name in links:
        if not (isinstance(name, str) and name.strip() and len(name) <= _LONGEST_NAME):
            raise InputError(
                f"A link's name must have 1 to {_LONGEST_NAME} characters, not {shortened(name)}."
            )
    return dict(links)


def _refuse_unused(were_given: Mapping[str, bool], hint: str = "") -> None:
    if unused := " and ".join(name for name, was_given in were_given.items() if was_given):
        raise InputError(f"Each link has its own scenario, schemes and decoder. Leave out {unused}.{hint}")
