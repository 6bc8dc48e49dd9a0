"""From swept keys and their values to a scenario for each combination."""

import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import product
from numbers import Real
from operator import attrgetter
from os import PathLike, fspath
from typing import NamedTuple

import numpy as np

from ...errors import InputError, check_name, shortened
from ...scenario import Scenario
from ..analysis.columns import TABLE_COLUMNS
from ..storage.header import ROUNDING_ERROR
from ..storage.index import LINK, Label, Labels, described, rounded
from ..storage.scenario_hashes import array_digest
from .job import Job, at_most

MOST_COMBINATIONS = 1000
_SIZE = "network.num_aps", "network.num_users", "network.side_m"
#: Setting an SNR undoes a change of these.
_POWER_LEVEL = "power.max_mw", "channel.noise_figure_db", "channel.bandwidth_hz", "channel.gain_at_1m_db"
#: The labels from which a value cannot be had back
_DESCRIPTION = re.compile(r"unset$|\[|an array of shape")


class Combination(NamedTuple):
    labels: Labels
    scenario: Scenario
    keywords: dict[str, object]  #: the values of the keys without a dot, for a function that makes a link


def checked_sweep(sweep: object, takes_keywords: bool = False) -> dict[str, list[object]]:
    """The values of each key, as lists."""
    if not isinstance(sweep, Mapping):
        raise InputError(f'sweep must be like {{"network.num_aps": [16, 64]}}, not {shortened(sweep)}.')
    checked: dict[str, list[object]] = {}
    for given, values in sweep.items():
        if takes_keywords and "." not in str(given):
            key = _checked_keyword(given)
        else:
            key = check_name("setting", str(given).strip().lower(), Scenario.setting_names())
        if key in checked:
            raise InputError(f"{key} is swept twice. Give all its values in one list.")
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"The values of the swept key {key} must be a list, not {shortened(values)}.")
        checked[key] = _tidied(key, at_most(MOST_COMBINATIONS, f"values of {key}", values))
        if not checked[key]:
            raise InputError(f"The swept key {key} has no values.")
    if (number := math.prod(map(len, checked.values()))) > MOST_COMBINATIONS:
        raise InputError(f"This sweep has {number:,} combinations, and the limit is {MOST_COMBINATIONS:,}.")
    return checked


def _checked_keyword(key: object) -> str:
    if not (isinstance(key, str) and key.isidentifier()):
        raise InputError(
            f"A swept key must be a setting, or a keyword of your functions, not {shortened(key)}."
        )
    if key == LINK or key in TABLE_COLUMNS:
        raise InputError(f"The tables have a column '{key}' already. Give the swept keyword another name.")
    return key


def _tidied(key: str, values: list[object]) -> list[object]:
    """Python's own numbers, without the errors of arithmetic: 0.1 + 0.2 is 0.3, but 1/3 stays as it is."""
    # The text of a single-precision 0.1 is "0.1", and its value 0.10000000149.
    values = [float(str(v)) if isinstance(v, np.floating) else v for v in values]
    values = [v.item() if isinstance(v, np.generic) else v for v in values]
    numbers = [value for value in values if isinstance(value, float)]
    # A keyword may be tiny on purpose. In a range across zero, a tiny value is what is left of 0.
    crosses_zero = min(numbers, default=0) < -ROUNDING_ERROR and max(numbers) > ROUNDING_ERROR

    def tidy(value: float) -> float:
        if abs(value) < ROUNDING_ERROR and ("." in key or crosses_zero):
            return 0.0
        short = float(f"{value:.9g}")
        return (short if math.isclose(short, value, rel_tol=ROUNDING_ERROR) else value) + 0.0

    return [tidy(value) if isinstance(value, float) else value for value in values]


def combinations(base: Scenario, sweep: Mapping[str, list[object]]) -> list[Combination]:
    """Each once, however often a value is repeated. Without swept keys, there is just `base`."""
    found: dict[object, Combination] = {}
    for values in product(*sweep.values()):
        combination = _combination(base, dict(zip(sweep, values, strict=True)))
        found.setdefault(rounded(combination.labels), combination)
    return list(found.values())


def stored_combination(base: Scenario, labels: Labels) -> Combination | None:
    """The one that a stored part has, if its labels are its values."""
    values = {key: value for key, value in labels.items() if key != LINK}
    return None if any(_DESCRIPTION.match(str(v)) for v in values.values()) else _combination(base, values)


def _combination(base: Scenario, values: Mapping[str, object]) -> Combination:
    changes = {key: value for key, value in values.items() if "." in key}
    with naming(values):
        scenario = base.replace(changes) if changes else base
        labels = {
            key: _label(value, attrgetter(key)(scenario)) if key in changes else _keyword_label(value)
            for key, value in values.items()
        }
    return Combination(labels, scenario, {key: value for key, value in values.items() if key not in changes})


def _label(given: object, setting: object) -> Label:
    """The setting's own spelling, so that 16 and "16" are one value. A path or a fraction stays as given."""
    if isinstance(given, PathLike):
        return str(fspath(given))
    if isinstance(given, np.ndarray) and not isinstance(setting, tuple):
        return array_digest(given)
    if isinstance(given, str):
        is_number = isinstance(setting, Real) and "/" not in given
        is_choice = isinstance(setting, str) and setting == given.lower()
        if not (is_number or is_choice or isinstance(setting, tuple)):
            return given
    return _keyword_label(setting)


def _keyword_label(value: object) -> Label:
    if isinstance(value, PathLike):
        return str(fspath(value))
    if isinstance(value, np.ndarray):
        return array_digest(value)
    if isinstance(value, bool | int | float | str) and value == value:
        return value
    with suppress(TypeError, ValueError):
        return "unset" if value is None else json.dumps(value, allow_nan=False)
    raise InputError(
        "A swept value must be a number, a text, None or a list of these, so that a table can show it. "
        "To sweep other things, sweep their names, and look them up in your function."
    )


@contextmanager
def naming(labels: Mapping[str, object]) -> Iterator[None]:
    """Say in an error which part of the study it concerns."""
    try:
        yield
    except InputError as error:
        if not labels:
            raise
        raise InputError(f"With {described(labels)}: {error}") from error


def warn_of_fixed_snr(jobs: list[Job]) -> None:
    """An SNR scales all transmit powers, and so defeats the purpose of some sweeps and comparisons."""
    if jobs[0].snrs_db == [None]:
        return

    def varying(keys: Iterable[str]) -> str:
        return " and ".join(key for key in keys if len({attrgetter(key)(job.scenario) for job in jobs}) > 1)

    remedy = "To keep the scenario's transmit powers, use --snr-db off, or snr_db=None."
    if sizes := varying(_SIZE):
        warnings.warn(
            f"{sizes} will vary at a fixed SNR, which changes every user's transmit power. {remedy}",
            stacklevel=4,
        )
    if levels := varying(_POWER_LEVEL):
        warnings.warn(f"A fixed SNR undoes the differences in {levels}. {remedy}", stacklevel=4)
