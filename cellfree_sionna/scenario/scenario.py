"""The whole of a simulation's settings."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from . import files
from .effects import check_effects
from .network import Network
from .section import Section
from .settings import Channel, Frame, Power, Receiver

#: Changing one of these outdates the covariances that were traced in a scene.
_TRACED_FROM = {"channel.carrier_hz", "channel.diffraction", "channel.scattering_coefficient"} | {
    f"network.{key}" for key in ("scene", "ap_positions", "user_positions", "ap_height_m", "num_ap_antennas")
}


class Scenario(Section):
    """All settings, in the groups `network`, `channel`, `power`, `frame` and `receiver`. Immutable.

    The defaults are the scenario `paper`. `cellfree scenario paper` prints each key with its meaning.
    """

    network: Network = Field(default_factory=Network)
    channel: Channel = Field(default_factory=Channel)
    power: Power = Field(default_factory=Power)
    frame: Frame = Field(default_factory=Frame)
    receiver: Receiver = Field(default_factory=Receiver)
    _channel_model: Any = PrivateAttr(None)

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
        """Read a built-in scenario (`paper`, `small`, `munich`, `umi`) or a TOML file.

        Args:
            source: The name or the path. Paths inside a file are relative to that file.
            changes: Settings to override, such as `{"network.num_users": 20}`.
        """
        path = files.locate(source)
        return cls._assemble(files.anchored(files.read_toml(path), path.parent), changes or {})

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other settings, such as `{"receiver.combiner": "l-mmse"}`."""
        base, keys = self.model_dump(exclude_unset=True), {key.strip().lower() for key in changes}
        if self.network.scene and keys & _TRACED_FROM:
            base["network"] |= {"covariances": None, "num_ap_antennas": self.network.num_ap_antennas}
        if self.network.paths is not None and keys & {*_TRACED_FROM, "frame.num_subcarriers"}:
            base["network"] |= {"paths": None}
        return self._assemble(base, changes).carrying(self._channel_model)

    @classmethod
    def _assemble(cls, base: dict[str, Any], changes: Mapping[str, Any]) -> Self:
        nested = files.anchored(files.nested(changes, cls.setting_names()), Path())
        return cls.checked(files.fitted_to_channels(files.with_arrays(files.overridden(base, nested))))
