"""What a study is to simulate."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from ...errors import InputError, check_name, check_snr, shortened, whole_number
from ...scenario import Scenario
from ...schemes.registry import (
    RECEIVERS,
    SELECTORS,
    Registry,
    Scheme,
    check_downlink_selectors,
    default_receiver,
    parse_receiver,
)
from ..storage.corrections import scheme_corrections
from ..storage.fingerprint import Fingerprint, Pair, new_mark

if TYPE_CHECKING:
    from .links import OwnLink

_Item = TypeVar("_Item")
MOST_TRIALS = 10**9
MOST_FRAMES = 10_000
MOST_SNRS = 10_000
MOST_SCHEMES = 1000
MOST_POINTS = 100_000
#: Names with their options, in a list or joined by commas
Names = str | Iterable[str]


class Point(NamedTuple):
    """One point of one curve."""

    selector: str
    receiver: str
    snr_db: float | None  #: None at the scenario's own transmit powers


#: Trials to simulate, each with the points that it still lacks
Task = list[tuple[int, list[Point]]]


@dataclass(frozen=True)
class Job:
    """All that a worker needs, so that it needs no files."""

    scenario: Scenario
    selectors: dict[str, Scheme]
    receivers: dict[str, Scheme]
    snrs_db: list[float | None]
    seed: int
    decoder: str
    frames: int = 1  #: per drop
    link: "OwnLink | None" = None  #: whose layers take the place of the scenario's
    #: Of the user's code, as far as it has been probed
    fingerprints: dict[Pair, Fingerprint] = field(default_factory=dict)
    leaves_gpus: bool = False  #: to other processes
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def checked(
        cls,
        scenario: Scenario,
        selectors: Names,
        receivers: Names | None,
        snr_db: object,
        seed: int,
        decoder: str,
        frames: int = 1,
    ) -> "Job":
        snrs_db = checked_snrs(snr_db)
        receivers = default_receiver(scenario) if receivers is None else receivers
        job = cls(
            scenario,
            _schemes(SELECTORS, SELECTORS.parse, selectors, scenario),
            _schemes(RECEIVERS, parse_receiver, receivers, scenario),
            snrs_db,
            checked_seed(seed),
            check_name("decoder", decoder, ("fast", "sionna")),
            whole_number("frames", frames, most=MOST_FRAMES),
        )
        check_number_of_points(len(job.selectors) * len(job.receivers) * len(job.snrs_db))
        check_downlink_selectors(scenario, job.selectors.values())
        return job

    @classmethod
    def of_link(cls, link: "OwnLink", snrs_db: list[float | None], seed: int, frames: int) -> "Job":
        scenario, selector, receiver, decoder, _ = link.outline
        schemes = {selector.text: selector}, {receiver.text: receiver}
        seed, frames = checked_seed(seed), whole_number("frames", frames, most=MOST_FRAMES)
        return cls(scenario, *schemes, snrs_db, seed, decoder, frames, link)

    @property
    def device(self) -> str | None:
        """The fast decoder's kernels run on the processor, so a GPU would only add copies to and fro."""
        return "/CPU:0" if self.decoder == "fast" or self.leaves_gpus else None

    @property
    def pairs(self) -> list[Pair]:
        return [(selector, receiver) for selector in self.selectors for receiver in self.receivers]

    @property
    def points(self) -> list[Point]:
        return [Point(*pair, snr_db) for pair in self.pairs for snr_db in self.snrs_db]

    @property
    def own_pairs(self) -> list[Pair]:
        """Those with code of the user's."""
        return [
            (selector, receiver)
            for selector, receiver in self.pairs
            if self.link or not (self.selectors[selector].built_in and self.receivers[receiver].built_in)
        ]

    def name_of(self, pair: Pair) -> str:
        return "this link" if self.link else " / ".join(pair)

    def mark(self, pair: Pair) -> str:
        """What its new records hold in the column `fingerprint`."""
        return new_mark(self.fingerprints.get(pair), scheme_corrections(self.scenario, *pair))


def check_number_of_points(number: int) -> None:
    if number > MOST_POINTS:
        raise InputError(
            f"A run takes at most {MOST_POINTS:,} points: selectors × receivers × SNRs × swept combinations."
        )


def checked_snrs(snr_db: object) -> list[float | None]:
    """In rising order, and then None if it is among them."""
    given = at_most(MOST_SNRS, "SNRs", snr_db) if isinstance(snr_db, Iterable) else [snr_db]
    if not given or not all(snr is None or isinstance(snr, Real) for snr in given):
        raise InputError(
            f"snr_db must be one or more numbers, or None for the scenario's powers, not {shortened(snr_db)}."
        )
    numbers = cast("list[float]", [snr for snr in given if snr is not None])
    check_snr(*numbers)
    snrs: list[float | None] = [*sorted({round(float(snr), 9) + 0.0 for snr in numbers})]
    return snrs if len(numbers) == len(given) else [*snrs, None]


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, least=0, most=2**63 - 1)


def at_most(most: int, what: str, given: Iterable[_Item]) -> list[_Item]:
    if len(items := list(islice(given, most + 1))) > most:
        raise InputError(f"A run takes at most {most:,} {what}.")
    return items


def _schemes(
    registry: Registry, parse: Callable[..., Scheme], given: Names, scenario: Scenario
) -> dict[str, Scheme]:
    lists = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    split = (text for entry in lists for text in (entry.split(",") if isinstance(entry, str) else [entry]))
    texts = at_most(MOST_SCHEMES, f"{registry.kind}s", split)
    schemes = [parse(text, scenario) for text in texts if str(text).strip()]
    if not schemes:
        raise InputError(f"Name at least one {registry.kind}. Valid: {', '.join(registry.entries)}.")
    return {scheme.text: scheme for scheme in schemes}
