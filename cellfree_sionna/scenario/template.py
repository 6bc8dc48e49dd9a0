"""A scenario as a commented TOML file."""

import json

import numpy as np

from ..errors import InputError
from ..readers.arrays import ChannelArray
from .files import ORIGIN
from .scenario import FROM_ARRAYS, Scenario

_EXAMPLES = {
    "ap_positions": "aps.csv",
    "user_positions": "users.csv",
    "gains_db": "gains.csv",
    "covariances": "covariances.npz",
    "scene": "munich",
    "channels": "channels.h5",
    "channel_axes": "draw,ap,antenna,user",
    "channel_select": "subcarrier=0-47 antenna=0,2",
    "position_unit": "mm",
    "gains_unit": "linear",
    "mcs": 16,
    "target_bler": 0.1,
    "pilot_mw": 100.0,
    "rice_factor_db": 10.0,
    "num_subcarriers": 48,
}
_EXAMPLE_COUNT = 4
#: The program sets these.
_INTERNAL = {"paths", "own_model"}


def as_toml(scenario: Scenario) -> str:
    """Every setting with its meaning. Loading the text gives the same scenario."""
    lines = []
    if scenario._origin:
        lines += [f"{ORIGIN} {scenario._origin}. Keep this line: a value that you leave as it is"]
        lines += ["# then gives way to a setting of yours that makes it void.", ""]
    for name, section in scenario:
        lines += [f"[{name}]"]
        for key, field in type(section).model_fields.items():
            if key in _INTERNAL:
                continue
            value = getattr(section, key)
            if key == "gains_unit" and section.gains_db is not None and section.gains_db.max() >= 0:
                value = "db"
            unset = value is None or (f"{name}.{key}" in FROM_ARRAYS and key not in section.model_fields_set)
            unset |= key == "num_data_symbols" and scenario.frame.on_grid
            unset |= key in ("bits_per_symbol", "coderate") and scenario.frame.mcs is not None
            text = _literal(_EXAMPLES.get(key, _EXAMPLE_COUNT) if value is None else value)
            lines += [f"# {field.description}", f"{'# ' * unset}{key} = {text}"]
        lines += [""]
    return "\n".join(lines)


def _literal(value: object) -> str:
    if isinstance(value, ChannelArray):
        raise InputError("An array of channels cannot be printed as TOML. Save it to a file.")
    if not isinstance(value, np.ndarray):
        return json.dumps(value, ensure_ascii=False)
    if value.ndim != 2:
        raise InputError("Covariances cannot be printed as TOML. They stay in their own file.")
    return "[\n" + "".join(f"    {row},\n" for row in value.tolist()) + "]"
