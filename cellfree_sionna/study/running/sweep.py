"""From swept keys and their values to a scenario for each combination."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from numbers import Real
from operator import attrgetter
from os import PathLike, fspath

import numpy as np

from ...errors import InputError, check_name, shortened
from ...scenario import Scenario
from ..storage.identity import array_digest
from .job import at_most

MOST_COMBINATIONS = 1000
#: A swept value as the tables show it
Label = bool | int | float | str
#: What tells one part of a study from the others: its swept values by key, or the name of its link
Labels = dict[str, Label]
_SIZE = "network.num_aps", "network.num_users", "network.side_m"
#: Setting an SNR undoes a change of these.
_POWER_LEVEL = "power.max_mw", "channel.noise_figure_db", "channel.bandwidth_hz", "channel.gain_at_1m_db"


def checked_sweep(sweep: object) -> dict[str, list[object]]:
    """The values of each key, as lists."""
    if not isinstance(sweep, Mapping):
        raise InputError(f'sweep must be like {{"network.num_aps": [16, 64]}}, not {shortened(sweep)}.')
    checked: dict[str, list[object]] = {}
    for given, values in sweep.items():
        key = check_name("setting", str(given).strip().lower(), Scenario.setting_names())
        if key in checked:
            raise InputError(f"{key} is swept twice. Give all its values in one list.")
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"The values of the swept key {key} must be a list, not {shortened(values)}.")
        checked[key] = at_most(MOST_COMBINATIONS, f"values of {key}", values)
        if not checked[key]:
            raise InputError(f"The swept key {key} has no values.")
    if (number := math.prod(map(len, checked.values()))) > MOST_COMBINATIONS:
        raise InputError(f"This sweep has {number:,} combinations, and the limit is {MOST_COMBINATIONS:,}.")
    return checked


def combinations(base: Scenario, sweep: dict[str, list[object]]) -> list[tuple[Labels, Scenario]]:
    """Each once, however often a value is repeated. Without swept keys, there is just `base`."""
    if not sweep:
        return [({}, base)]
    found: dict[str, tuple[Labels, Scenario]] = {}
    for values in product(*sweep.values()):
        changes = {
            key: v.item() if isinstance(v, np.generic) else v for key, v in zip(sweep, values, strict=True)
        }
        with naming(changes):
            scenario = base.replace(changes)
        labels = {key: _label(value, attrgetter(key)(scenario)) for key, value in changes.items()}
        found.setdefault(json.dumps(labels), (labels, scenario))
    return list(found.values())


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
    if isinstance(setting, np.ndarray):
        return array_digest(setting)
    if isinstance(setting, bool | int | float | str):
        return setting
    return "unset" if setting is None else json.dumps(setting)


def described(labels: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {shortened(value)}" for key, value in labels.items())


@contextmanager
def naming(labels: Mapping[str, object]) -> Iterator[None]:
    """Say in an error which part of the study it concerns."""
    try:
        yield
    except InputError as error:
        if not labels:
            raise
        raise InputError(f"With {described(labels)}: {error}") from error


def warn_of_fixed_snr(keys: Iterable[str], scenarios: list[Scenario]) -> None:
    """An SNR scales all transmit powers, and so defeats the purpose of some sweeps."""
    remedy = "To keep the scenario's transmit powers, use --snr-db off, or snr_db=None."
    if sizes := [key for key in _SIZE if len(set(map(attrgetter(key), scenarios))) > 1]:
        warnings.warn(
            f"{' and '.join(sizes)} will vary at a fixed SNR, which changes every user's transmit "
            f"power. {remedy}",
            stacklevel=4,
        )
    if levels := [key for key in keys if key in _POWER_LEVEL]:
        warnings.warn(f"A fixed SNR undoes the sweep of {' and '.join(levels)}. {remedy}", stacklevel=4)
