"""From a scenario file, overrides and the data files that they name, to plain values."""

import re
import tomllib
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError, check_name, unknown_name
from . import readers
from .network import COUNTS_OF_ARRAY

_BUILTIN = Path(__file__).parent / "builtin"
Values = dict[str, Any]
_SHAPE_OF_GRID = {"num_subcarriers", "num_ofdm_symbols", "pilot_symbols"}
#: The setting that each axis of a file of channels fixes
COUNT_OF_AXIS = {
    "ap": ("network", "num_aps"),
    "antenna": ("network", "num_ap_antennas"),
    "user": ("network", "num_users"),
    "user_antenna": ("frame", "streams_per_user"),
    "symbol": ("frame", "num_ofdm_symbols"),
    "subcarrier": ("frame", "num_subcarriers"),
}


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


def nested(changes: Mapping[str, Any], valid: list[str]) -> Values:
    """Turn dotted keys into a table per section."""
    tables: Values = {}
    for dotted, value in changes.items():
        section, key = check_name("setting", dotted.strip().lower(), valid).split(".")
        tables.setdefault(section, {})[key] = value
    return tables


def anchored(values: Values, folder: Path) -> Values:
    """Make the names of data files relative to `folder`."""
    if not isinstance(network := values.get("network"), dict):
        return values
    found: Values = {}
    for key, value in network.items():
        if isinstance(value, str | PathLike):
            path = folder / Path(str(value).replace("\\", "/")).expanduser()
            if key in COUNTS_OF_ARRAY:
                found[key] = path
            elif key == "channels" or (key == "scene" and path.suffix):
                found[key] = str(path.resolve())
    return values | {"network": network | found}


def overridden(base: Values, changes: Values) -> Values:
    """Lay `changes` over `base`. A new array also replaces the counts that `base` gave for it."""
    merged = {section: dict(table) if isinstance(table, dict) else table for section, table in base.items()}
    for section, table in changes.items():
        if not isinstance(old := merged.setdefault(section, {}), dict):
            raise InputError(f"{section} must be a table of settings, under a line [{section}].")
        for key in table:
            for count in COUNTS_OF_ARRAY.get("covariances" if key == "channels" else key, ()):
                if not (count == "num_users" and (old | table).get("draw_users")):
                    old.pop(count, None)
        if section == "frame" and table.keys() & _SHAPE_OF_GRID and old.get("num_subcarriers"):
            old.pop("num_data_symbols", None)
        old.update(table)
    return merged


def with_arrays(values: Values) -> Values:
    """Replace the names of data files by their contents."""
    if not isinstance(network := values.get("network"), dict):
        return values
    located = [kind for kind in ("ap", "user") if network.get(f"{kind}_positions") is not None]
    read: dict[str, Any] = {
        "ap_positions": readers.read_positions,
        "user_positions": readers.read_positions,
        "gains_db": partial(readers.read_gains, located=located),
        "covariances": readers.read_covariances,
    }
    arrays = {
        key: read[key](value) for key, value in network.items() if isinstance(value, Path) and key in read
    }
    return values | {"network": network | arrays}


def fitted_to_channels(values: Values) -> Values:
    """Add the counts and the axes of the file `network.channels`."""
    tables = {section: values.get(section, {}) for section in ("network", "frame")}
    if not all(isinstance(table, dict) for table in tables.values()):
        return values
    path, axes = (tables["network"].get(key) for key in ("channels", "channel_axes"))
    if not isinstance(path, str) or not isinstance(axes, str | None):
        return values
    given = {axis: tables[section].get(key) for axis, (section, key) in COUNT_OF_AXIS.items()}
    given = {axis: int(size) for axis, size in given.items() if str(size).isdecimal()}
    file = readers.ChannelFile(path, axes, given)
    tables["network"] = tables["network"] | {"channel_axes": ",".join(file.axes)}
    for axis, (section, key) in COUNT_OF_AXIS.items():
        # One symbol or subcarrier stands for all of a grid.
        if (size := file.sizes[axis]) > 1 or axis not in ("symbol", "subcarrier"):
            if given.get(axis, size) != size:
                raise InputError(
                    f"{path}: its axis '{axis}' has length {size}, but {section}.{key} is {given[axis]}. "
                    f'Is network.channel_axes = "{",".join(file.axes)}" right?'
                )
            tables[section] = tables[section] | {key: size}
    return values | tables
