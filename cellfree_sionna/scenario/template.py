"""A scenario as a commented TOML file."""

import json
from typing import Any

import numpy as np

from ..errors import InputError
from .scenario import Scenario

_EXAMPLES = {
    "ap_positions": "aps.csv",
    "user_positions": "users.csv",
    "gains_db": "gains.csv",
    "covariances": "covariances.npz",
    "scene": "munich",
    "channels": "channels.h5",
    "channel_axes": "draw,ap,antenna,user",
    "pilot_mw": 100.0,
    "rice_factor_db": 10.0,
    "num_subcarriers": 48,
}
#: The program sets these.
_INTERNAL = {"paths", "own_model"}
#: These follow from given arrays. Written out, they would contradict the arrays that a user adds.
_DERIVED = {"num_aps", "num_users", "num_ap_antennas", "side_m", "wrap_around"}


def as_toml(scenario: Scenario) -> str:
    """Every setting with its meaning. Loading the text gives the same scenario."""
    lines = []
    for name, section in scenario:
        lines += [f"[{name}]"]
        for key, field in type(section).model_fields.items():
            if key in _INTERNAL:
                continue
            value = getattr(section, key)
            unset = value is None or (key in _DERIVED and key not in section.model_fields_set)
            unset |= key == "num_data_symbols" and scenario.frame.on_grid
            text = _literal(_EXAMPLES[key] if value is None else value)
            lines += [f"# {field.description}", f"{'# ' * unset}{key} = {text}"]
        lines += [""]
    return "\n".join(lines)


def _literal(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return json.dumps(value, ensure_ascii=False)
    if value.ndim != 2:
        raise InputError("Covariances cannot be printed as TOML. They stay in their own file.")
    return "[\n" + "".join(f"    {row},\n" for row in value.tolist()) + "]"
