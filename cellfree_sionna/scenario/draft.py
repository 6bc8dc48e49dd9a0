"""Laying a user's settings over earlier ones. A built-in setting gives way to one that makes it void."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .network import COUNTS_OF_ARRAY, SITE

Values = dict[str, object]
_SHAPE_OF_GRID = {"frame.num_subcarriers", "frame.num_ofdm_symbols", "frame.pilot_symbols"}
#: The built-in settings that each of these takes the place of. Others give way once they cause a `Conflict`.
_REPLACES = {
    "network.channels": (*SITE, "channel.model"),
    "network.gains_db": (*SITE, "channel.model"),
    "network.covariances": ("channel.model",),
    "network.scene": ("channel.model",),
    "frame.mcs": ("frame.bits_per_symbol", "frame.coderate"),
}


def dotted(tables: Values) -> Values:
    """`{"frame": {"mcs": 5}}` → `{"frame.mcs": 5}`"""
    values: Values = {}
    for section, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"{section} must be a table of settings, or stand under a line such as [network]."
            )
        values |= {f"{section}.{key}": value for key, value in table.items()}
    return values


@dataclass
class Draft:
    """The settings of a scenario that is not yet checked, by dotted name."""

    values: Values
    #: The settings that the user did not choose
    built_in: set[str] = field(default_factory=set)

    def tables(self) -> dict[str, Values]:
        """The values, in a table per section."""
        tables: dict[str, Values] = {}
        for name, value in self.values.items():
            section, key = name.split(".", 1)
            tables.setdefault(section, {})[key] = value
        return tables

    def override(self, changes: Values) -> None:
        """Add the user's `changes`, and remove what they outdate."""
        self.remove(self.outdated_by(changes))
        self.values.update(changes)
        self.built_in -= changes.keys()
        for key, replaced in _REPLACES.items():
            if self.values.get(key) is not None and key not in self.built_in:
                gone = self.give_way(replaced)
                if key == "network.gains_db" and "channel.model" in gone:
                    warnings.warn(
                        "network.gains_db takes the place of the built-in scenario's channel.model, so the "
                        "fading is now Rayleigh, and the same on every resource element.",
                        stacklevel=1,
                    )
        if self.values.get("channel.model") in ("umi", "uma"):
            self.give_way(["network.wrap_around"])
            self.suggest("network.wrap_around", False)

    def fit_square(self) -> None:
        """Where APs or users are drawn among the user's own positions, a built-in square gives way."""
        given = [key for key in COUNTS_OF_ARRAY if self.values.get(f"network.{key}") is not None]
        if given not in (["ap_positions"], ["user_positions"]) or self.values.get("network.channels"):
            return
        positions = self.values[f"network.{given[0]}"]
        # Positions at one site have no extent, and a wrap-around needs a square that is stated.
        is_spread = (
            isinstance(positions, np.ndarray) and positions.ndim == 2 and np.ptp(positions[:, :2], 0).any()
        )
        if is_spread and not self.values.get("network.wrap_around"):
            self.give_way(["network.side_m"])

    def suggest(self, key: str, value: object) -> None:
        """Give a setting that the user left open a value, which will give way like a built-in one."""
        if key not in self.values:
            self.values[key] = value
            self.built_in.add(key)

    def give_way(self, keys: Iterable[str]) -> set[str]:
        """Remove those of `keys` that the user did not choose, and return them."""
        void = self.built_in.intersection(keys)
        self.remove(void)
        if "network.draw_users" in void:
            # That number said how many to pick.
            self.give_way(["network.num_users"])
        return void

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.values.pop(key, None)
            self.built_in.discard(key)

    def outdated_by(self, changes: Values) -> set[str]:
        """A new array brings its own counts, and a new grid its own number of data symbols."""
        merged, outdated = self.values | changes, set[str]()
        for key, counts in (COUNTS_OF_ARRAY | {"channels": COUNTS_OF_ARRAY["covariances"]}).items():
            if changes.get(f"network.{key}") is not None:
                outdated |= {f"network.{count}" for count in counts}
        if merged.get("network.draw_users"):
            outdated.discard("network.num_users")
        if changes.get("network.channels") is not None and "*" in str(merged.get("network.channel_axes")):
            # Only the user's own counts can tell how a merged axis is to be split.
            outdated &= self.built_in
        if changes.keys() & _SHAPE_OF_GRID and self.values.get("frame.num_subcarriers"):
            outdated.add("frame.num_data_symbols")
        if "frame.mcs" in changes and self.values.get("frame.mcs") is not None:
            outdated |= {"frame.bits_per_symbol", "frame.coderate"}
        return outdated
