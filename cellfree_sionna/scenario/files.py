"""From a scenario file, overrides and the data files that they name, to plain values."""

import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .. import readers
from ..errors import InputError, check_name, unknown_name
from ..readers.arrays import as_channels
from ..readers.positions import METRES_PER_UNIT
from .network import COUNTS_OF_ARRAY
from .overrides import Draft, Values

_BUILTIN = Path(__file__).parent / "builtin"
#: The first line of a file that `cellfree scenario` printed
ORIGIN = "# Started from the built-in scenario"
#: No link has this gain over the noise, in dB.
_IMPLAUSIBLE_GAIN_DB = 120


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def locate(source: "str | PathLike[str]") -> Path:
    """The file of a built-in name, or the given file."""
    if isinstance(source, str) and source.lower() in builtin_names():
        return _BUILTIN / f"{source.lower()}.toml"
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no scenario file {path}.")
    raise unknown_name("scenario", str(source), builtin_names())


def origin(path: Path) -> str | None:
    """The built-in scenario that a file is, or says in its first line that it started from."""
    if is_builtin(path):
        return path.stem
    match = re.match(rf"\s*{ORIGIN} ([\w-]+)", readers.read_text(path).replace("\xa0", " "))
    return match[1] if match and match[1] in builtin_names() else None


def is_builtin(path: Path) -> bool:
    return path.parent == _BUILTIN


def read_toml(path: Path) -> Values:
    # Text copied from a web page or a PDF has non-breaking spaces. Those in a quoted path must stay.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""", lambda m: m[1] or " ", readers.read_text(path))
    try:
        return _lower_keys(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, decimals need a point, "
            "and a Windows path needs single quotes."
        ) from None
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError(
            f"{path} holds a number that is too long, or lists that are nested too deeply."
        ) from None


def _lower_keys(table: Values, path: Path) -> Values:
    lowered = {k.lower(): _lower_keys(v, path) if isinstance(v, dict) else v for k, v in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{path} gives a key twice, in different letter cases: {', '.join(table)}.")
    return lowered


def checked_names(changes: Mapping[str, Any], valid: list[str]) -> Values:
    return {check_name("setting", key.strip().lower(), valid): value for key, value in changes.items()}


def anchored(values: Values, folder: Path) -> Values:
    """Make the names of data files relative to `folder`."""
    found: Values = {}
    for name, value in values.items():
        key = name.removeprefix("network.")
        if isinstance(value, str | PathLike):
            path = folder / Path(str(value).replace("\\", "/")).expanduser()
            if key in COUNTS_OF_ARRAY:
                found[name] = path
            elif key == "channels" or (key == "scene" and path.suffix):
                found[name] = str(path.resolve())
        elif key == "channels" and value is not None:
            found[name] = as_channels(value)
    return values | found


def read_arrays(draft: Draft, new: set[str]) -> None:
    """Replace the names of data files by their contents, and bring the `new` arrays to metres and dB.

    A unit is used up by that, so that nothing is converted twice.
    """
    values = draft.values
    given = {name for name in new if values.get(name) is not None}
    positions = {kind: f"network.{kind}_positions" for kind in ("ap", "user")}
    own_positions = given.intersection(positions.values()) - draft.built_in
    unit = _take_unit(values, "network.position_unit", METRES_PER_UNIT) if own_positions else None
    for name in given.intersection(positions.values()):
        metres = METRES_PER_UNIT[unit] if unit and name in own_positions else None
        if isinstance(values[name], Path):
            values[name] = readers.read_positions(values[name], metres)
        elif metres and (table := _real_numbers(values[name])) is not None:
            values[name] = table * metres
    if "network.gains_db" in given:
        gains, unit = values["network.gains_db"], _take_unit(values, "network.gains_unit", ("db", "linear"))
        if isinstance(gains, Path):
            located = [kind for kind, name in positions.items() if values.get(name) is not None]
            gains = readers.read_gains(gains, located, linear=unit == "linear")
        table = _real_numbers(gains)
        values["network.gains_db"] = gains if table is None else _in_db(table, unit)
    if isinstance(path := values.get("network.covariances"), Path):
        values["network.covariances"] = readers.read_covariances(path)


def _take_unit(values: Values, name: str, valid: Iterable[str]) -> str | None:
    unit = values.pop(name, None)
    return None if unit is None else check_name(name, str(unit).lower(), valid)


def _real_numbers(value: Any) -> np.ndarray | None:
    """None for anything else, which the settings then refuse in their own words."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "iuf" and array.size else None


def _in_db(gains: np.ndarray, unit: str | None) -> np.ndarray:
    if unit == "linear":
        if np.any(gains < 0):
            raise InputError('network.gains_db has negative values, but network.gains_unit is "linear".')
        with np.errstate(divide="ignore"):
            return 10 * np.log10(gains)
    if unit is None and np.all(gains >= 0) and gains.any():
        advice = 'Say which unit is meant: network.gains_unit = "linear" or "db".'
        if np.any((gains > 0) & (gains < 1)) or gains.max() <= 1:
            raise InputError(
                "network.gains_db has no negative value and some between 0 and 1, like linear gains. "
                + advice
            )
        if gains.max() > _IMPLAUSIBLE_GAIN_DB:
            raise InputError(
                f"network.gains_db has values from {gains.min():g} to {gains.max():g}, like path losses or "
                f"linear gains. A path loss needs a minus sign. {advice}"
            )
        warnings.warn(f"network.gains_db has no negative value, and is read as dB. {advice}", stacklevel=5)
    return gains
