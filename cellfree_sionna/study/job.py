"""What a study is to simulate."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..errors import InputError, check_name, check_snr, shortened
from ..scenario import Scenario
from ..schemes.registry import (
    RECEIVERS,
    SELECTORS,
    Registry,
    Scheme,
    check_loop_is_used,
    default_receiver,
    parse_receiver,
)

MOST_TRIALS = 10**9
MOST_SNRS = 10_000
_MOST_SCHEMES = 1000
_MOST_POINTS = 100_000


class Point(NamedTuple):
    """One point of one curve."""

    selector: str
    receiver: str
    snr_db: float


#: Trials to simulate, each with the points that it still lacks
Task = list[tuple[int, list[Point]]]


@dataclass(frozen=True)
class Job:
    """All that a worker needs, so that it needs no files."""

    scenario: Scenario
    selectors: dict[str, Scheme]
    receivers: dict[str, Scheme]
    snrs_db: list[float]
    seed: int
    decoder: str
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def checked(
        cls, scenario: Scenario, selectors: Any, receivers: Any, snr_db: Any, seed: Any, decoder: str
    ) -> "Job":
        snrs = _at_most(MOST_SNRS, "SNRs", snr_db) if isinstance(snr_db, Iterable) else [snr_db]
        if not snrs or not all(isinstance(snr, Real) for snr in snrs):
            raise InputError(f"snr_db must be one or more numbers, not {shortened(snr_db)}.")
        check_snr(*snrs)
        job = cls(
            scenario,
            _schemes(SELECTORS, SELECTORS.parse, selectors, scenario),
            _schemes(
                RECEIVERS,
                parse_receiver,
                default_receiver(scenario) if receivers is None else receivers,
                scenario,
            ),
            sorted({round(float(snr), 9) + 0.0 for snr in snrs}),
            whole_number("seed", seed, 2**63 - 1, least=0),
            check_name("decoder", decoder, ("fast", "sionna")),
        )
        if len(job.selectors) * len(job.receivers) * len(job.snrs_db) > _MOST_POINTS:
            raise InputError(f"A run takes at most {_MOST_POINTS:,} points: selectors × receivers × SNRs.")
        check_loop_is_used(scenario, job.selectors.values())
        return job

    @property
    def points(self) -> list[Point]:
        return [Point(s, r, snr) for s in self.selectors for r in self.receivers for snr in self.snrs_db]


def whole_number(name: str, value: Any, most: int = MOST_TRIALS, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {shortened(value)}.")
    return int(value)


def _at_most(most: int, what: str, given: Iterable[Any]) -> list[Any]:
    if len(items := list(islice(given, most + 1))) > most:
        raise InputError(f"A run takes at most {most:,} {what}.")
    return items


def _schemes(
    registry: Registry, parse: Callable[..., Scheme], given: Any, scenario: Scenario
) -> dict[str, Scheme]:
    lists = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    split = (text for entry in lists for text in (entry.split(",") if isinstance(entry, str) else [entry]))
    texts = _at_most(_MOST_SCHEMES, f"{registry.kind}s", split)
    schemes = [parse(text, scenario) for text in texts if str(text).strip()]
    if not schemes:
        raise InputError(f"Name at least one {registry.kind}. Valid: {', '.join(registry.entries)}.")
    return {scheme.text: scheme for scheme in schemes}
