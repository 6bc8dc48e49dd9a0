"""From a scenario file, overrides and the data files that they name, to plain values."""

import re
import tomllib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from ..errors import InputError, check_name, unknown_name
from ..readers import read_text
from ..readers.arrays import as_channels
from ..readers.formats import split_variable
from ..readers.given import GivenArray
from ..readers.positions import METRES_PER_UNIT
from .draft import Draft, Values
from .network import COUNTS_OF_ARRAY

_BUILTIN = Path(__file__).parent / "builtin"
#: The first line of a file that `cellfree scenario` printed
ORIGIN = "# Started from the built-in scenario"


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def locate(source: str | PathLike[str]) -> Path:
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
    match = re.match(rf"\s*{ORIGIN} ([\w-]+)", read_text(path).replace("\xa0", " "))
    return match[1] if match and match[1] in builtin_names() else None


def is_builtin(path: Path) -> bool:
    return path.parent == _BUILTIN


def read_toml(path: Path) -> Values:
    # Text copied from a web page or a PDF has non-breaking spaces. Those in a quoted path must stay.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""", lambda m: m[1] or " ", read_text(path))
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


def anchored(values: Values, folder: Path) -> Values:
    """Make the names of data files relative to `folder`, and take copies of the caller's arrays."""
    found: Values = {}
    for name, value in values.items():
        key = name.removeprefix("network.")
        if isinstance(value, str | PathLike):
            # The name of a variable is no part of the path, whose slashes Windows turns round.
            file, variable = split_variable(str(value).replace("\\", "/"))
            path, suffix = folder / file.expanduser(), f":{variable}" if variable else ""
            if key in COUNTS_OF_ARRAY:
                found[name] = GivenArray(name, f"{path.absolute()}{suffix}")
            elif key == "channels" or (key == "scene" and path.suffix):
                found[name] = f"{path.resolve()}{suffix}"
        elif key in COUNTS_OF_ARRAY and value is not None:
            found[name] = GivenArray(name, value)
        elif key == "channels" and value is not None:
            found[name] = as_channels(value)
    return values | found


def read_arrays(draft: Draft) -> None:
    """Replace each given file or table by its numbers, in metres and dB, and take the units out."""
    values = draft.values
    given = {name: value for name, value in values.items() if isinstance(value, GivenArray)}
    positions = {kind: f"network.{kind}_positions" for kind in ("ap", "user")}
    own_positions = (given.keys() & positions.values()) - draft.built_in
    unit = _take_unit(values, "network.position_unit", METRES_PER_UNIT) if own_positions else None
    for name, array in given.items():
        if name == "network.covariances":
            values[name] = array.covariances()
        elif name == "network.gains_db":
            located = tuple(kind for kind, key in positions.items() if values.get(key) is not None)
            values[name] = array.gains_db(_take_unit(values, "network.gains_unit", ("db", "linear")), located)
        else:
            values[name] = array.positions(METRES_PER_UNIT[unit] if unit and name in own_positions else None)


def _take_unit(values: Values, name: str, valid: Iterable[str]) -> str | None:
    unit = values.pop(name, None)
    return None if unit is None else check_name(name, str(unit).lower(), valid)
