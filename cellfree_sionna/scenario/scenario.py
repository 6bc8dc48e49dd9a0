"""The whole of a simulation's settings."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from . import files
from .dataset import fit_to_channels
from .effects import check_effects
from .frame import Frame
from .network import Network
from .overrides import Draft, dotted
from .section import Conflict, Section
from .settings import Channel, Hardware, Power, Receiver

#: Changing one of these outdates the covariances that were traced in a scene.
_TRACED_FROM = {"channel.carrier_hz", "channel.diffraction", "channel.scattering_coefficient"} | {
    f"network.{key}" for key in ("scene", "ap_positions", "user_positions", "ap_height_m", "num_ap_antennas")
}
_AXES = {"network.channel_axes"}
_IN_PLACE_OF_SCENE = {"network.channels", "network.gains_db", "channel.model", "channel.own_model"}
#: These follow from given arrays. Written out, they would contradict the arrays that a user adds.
FROM_ARRAYS = {
    f"network.{key}" for key in ("num_aps", "num_users", "num_ap_antennas", "side_m", "wrap_around")
}


class Scenario(Section):
    """All settings, in `network`, `channel`, `power`, `frame`, `receiver` and `hardware`. Immutable.

    The defaults are the scenario `paper`. `cellfree scenario paper` prints each key with its meaning.
    """

    network: Network = Field(default_factory=Network)
    channel: Channel = Field(default_factory=Channel)
    power: Power = Field(default_factory=Power)
    frame: Frame = Field(default_factory=Frame)
    receiver: Receiver = Field(default_factory=Receiver)
    hardware: Hardware = Field(default_factory=Hardware)
    _channel_model: Any = PrivateAttr(None)
    #: The settings that came from a built-in scenario, unless this one was restored from storage
    _built_in: frozenset[str] | None = PrivateAttr(None)
    #: The name of that built-in scenario
    _origin: str | None = PrivateAttr(None)
    #: The counts that `network.channels` gave
    _from_channels: frozenset[str] = PrivateAttr(frozenset())

    @model_validator(mode="after")
    def _check_effects(self) -> Self:
        check_effects(self)
        return self

    @property
    def channel_model(self) -> Any:
        """The Sionna `ChannelModel` that `channel.own_model` names. Files hold only that name."""
        return self._channel_model

    def carrying(self, channel_model: Any) -> Self:
        """A copy that holds this `channel_model`."""
        copy = self.model_copy()
        copy._channel_model = channel_model
        return copy

    @classmethod
    def load(cls, source: "str | PathLike[str]" = "paper", changes: Mapping[str, Any] | None = None) -> Self:
        """Read a built-in scenario (`paper`, `paper-literal`, `small`, `munich`, `umi`) or a TOML file.

        A setting of yours replaces the built-in ones that it makes void. Two of your own that do not go
        together are refused.

        Args:
            source: The name or the path. Paths inside a file are relative to that file.
            changes: Settings to override, such as `{"network.num_users": 20}`.

        >>> network = Scenario.load("umi", {"network.ap_positions": [[0, 0], [80, 60]]}).network
        >>> network.num_aps, network.ap_layout
        (2, 'uniform')
        """
        path = files.locate(source)
        values = files.anchored(dotted(files.read_toml(path)), path.parent)
        origin = files.origin(path)
        if files.is_builtin(path):
            built_in = set(values)
        else:
            built_in = cls.load(origin)._unchanged(values) if origin else set()
        scenario = cls._assemble(Draft(values, built_in), changes or {}, unread=set(values))
        # Printed with changes, the user's own settings could pass for built-in ones.
        scenario._origin = None if changes else origin
        return scenario

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other settings, which replace built-in ones as in `load`.

        >>> Scenario.load("umi").replace({"frame.mcs": 20}).frame.bits_per_symbol
        6
        """
        draft = Draft(dotted(self.model_dump(exclude_unset=True)), set(self._built_in or ()))
        keys = {key.strip().lower() for key in changes}
        if self._built_in is None:
            # A stored scenario spells out its defaults.
            draft.built_in = {"frame.bits_per_symbol", "frame.coderate"} - self.changed().keys()
        draft.remove(self._from_channels)
        if self.network.scene and keys & _TRACED_FROM:
            draft.values["network.num_ap_antennas"] = self.network.num_ap_antennas
            draft.remove(["network.covariances"])
        if keys & {*_TRACED_FROM, "frame.num_subcarriers"}:
            draft.remove(["network.paths"])
        if "network.scene" in draft.built_in and keys & _IN_PLACE_OF_SCENE:
            # What was traced in a built-in scene goes with it.
            draft.remove(["network.covariances", "network.paths"])
        return self._assemble(draft, changes, unread=set()).carrying(self._channel_model)

    @classmethod
    def _assemble(cls, draft: Draft, changes: Mapping[str, Any], unread: set[str]) -> Self:
        changes = files.anchored(files.checked_names(changes, cls.setting_names()), Path())
        draft.override(changes)
        files.read_arrays(draft, unread | changes.keys())
        while True:
            try:
                fitted = Draft(fit_to_channels(draft.values, draft.built_in))
                scenario = cls.checked(fitted.tables())
            except Conflict as conflict:
                if not draft.give_way(conflict.void):
                    raise
            else:
                scenario._built_in = frozenset(draft.built_in)
                scenario._from_channels = frozenset(fitted.values.keys() - draft.values.keys() - _AXES)
                return scenario

    def _given(self) -> set[str]:
        return {f"{name}.{key}" for name, section in self for key in section.model_fields_set}

    def _unchanged(self, values: Mapping[str, Any]) -> set[str]:
        """The keys of `values` that hold what `cellfree scenario` prints for this scenario."""
        printed = {f"{name}.{key}": value for name, section in self for key, value in section}
        commented_out = FROM_ARRAYS - self._given()
        same = {key for key in values.keys() & printed.keys() if np.array_equal(values[key], printed[key])}
        return same - commented_out
