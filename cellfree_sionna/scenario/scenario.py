"""The whole of a simulation's settings."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import PrivateAttr, model_validator

from ..errors import InputError, check_name
from . import files
from .dataset import fit_to_channels
from .draft import Draft, Values, dotted
from .effects import check_effects
from .section import Conflict, is_same
from .sections import Sections

#: Changing one of these outdates the covariances that were traced in a scene.
_TRACED_FROM = {"channel.carrier_hz", "channel.diffraction", "channel.scattering_coefficient"} | {
    f"network.{key}"
    for key in ("scene", "ap_positions", "user_positions", "position_unit", "ap_height_m", "num_ap_antennas")
}
_IN_PLACE_OF_SCENE = {"network.channels", "network.gains_db", "channel.model", "channel.own_model"}
#: These follow from given arrays. Written out, they would contradict the arrays that a user adds.
FROM_ARRAYS = {
    f"network.{key}" for key in ("num_aps", "num_users", "num_ap_antennas", "side_m", "wrap_around")
}


class _Recipe(NamedTuple):
    """What a scenario was made of, before any unit was converted and any setting gave way."""

    source: Draft  #: the file, or the built-in scenario
    changes: Values


class Scenario(Sections):
    """All settings, in `network`, `channel`, `power`, `frame`, `receiver` and `hardware`. Immutable.

    The defaults are the scenario `paper`. `cellfree scenario paper` prints each key with its meaning.
    """

    _channel_model: object = PrivateAttr(None)
    #: None in a scenario that was restored from storage
    _recipe: _Recipe | None = PrivateAttr(None)
    #: The name of the built-in scenario that this one started from
    _origin: str | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check_effects(self) -> Self:
        check_effects(self)
        return self

    @property
    def channel_model(self) -> object:
        """The Sionna `ChannelModel` that `channel.own_model` names. Files hold only that name."""
        return self._channel_model

    def carrying(self, channel_model: object) -> Self:
        """A copy that holds this `channel_model`."""
        copy = self.model_copy()
        copy._channel_model = channel_model
        return copy

    def model_copy(self, *, update: Mapping[str, object] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        if update:
            copy._recipe = None
        return copy

    @classmethod
    def load(cls, source: str | PathLike[str] = "paper", changes: Mapping[str, object] | None = None) -> Self:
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
        values, origin = dotted(files.read_toml(path)), files.origin(path)
        if files.is_builtin(path):
            built_in = set(values)
        else:
            built_in = cls.load(origin)._unchanged(values) if origin else set()
        draft = Draft(files.anchored(values, path.parent), built_in)
        scenario = cls._assemble(_Recipe(draft, cls._as_changes(changes or {})))
        # Printed with changes, the user's own settings could pass for built-in ones.
        scenario._origin = None if changes else origin
        return scenario

    def replace(self, changes: Mapping[str, object]) -> Self:
        """A copy with other settings: the scenario that `load` gives if these are added to its `changes`.

        Units therefore hold for new positions and gains too. A new array also replaces the counts of
        earlier changes that it contradicts. Files that were read before are not read again.

        >>> Scenario.load("umi").replace({"frame.mcs": 20}).frame.bits_per_symbol
        6
        """
        changes = self._as_changes(changes)
        source, earlier = self._recipe or self._recipe_of_stored()
        earlier = self._without_outdated_trace(earlier, changes)
        try:
            scenario = self._assemble(_Recipe(source, earlier | changes))
        except InputError:
            so_far = Draft(source.values | earlier, source.built_in - earlier.keys())
            outdated = so_far.outdated_by(changes)
            kept = {key: value for key, value in earlier.items() if key not in outdated}
            if self.network.channel_axes and "network.channels" in changes:
                # The axes may have been recognised by the counts that are now outdated.
                kept["network.channel_axes"] = self.network.channel_axes
            scenario = self._assemble(_Recipe(source, kept | changes))
        scenario._channel_model = self._channel_model
        if self._recipe is None:
            scenario._recipe = None
        return scenario

    def chosen(self) -> set[str]:
        """The keys that the user has changed from the default or from the built-in scenario.

        A scenario that was restored from storage no longer knows them.
        """
        if self._recipe is None:
            return set()
        source, changes = self._recipe
        own = (source.values.keys() - source.built_in) | changes.keys()
        return own & self.changed().keys()

    def _recipe_of_stored(self) -> _Recipe:
        values = dotted(self.model_dump(exclude_unset=True))
        # A stored scenario spells out its defaults.
        defaults = ({"frame.bits_per_symbol", "frame.coderate"} & values.keys()) - self.changed().keys()
        return _Recipe(Draft({key: values.pop(key) for key in defaults}, defaults), values)

    def _without_outdated_trace(self, earlier: Values, changes: Values) -> Values:
        """The `earlier` changes, less what was traced in a scene that the new `changes` alter or replace."""
        kept = dict(earlier)
        is_built_in = self._recipe is not None and "network.scene" in self._recipe.source.built_in
        is_replaced = is_built_in and changes.keys() & _IN_PLACE_OF_SCENE
        if self.network.scene and (is_replaced or changes.keys() & _TRACED_FROM):
            if kept.pop("network.covariances", None) is not None and not is_replaced:
                kept["network.num_ap_antennas"] = self.network.num_ap_antennas
            kept.pop("network.paths", None)
        if "frame.num_subcarriers" in changes:
            kept.pop("network.paths", None)
        return kept

    @classmethod
    def _as_changes(cls, changes: Mapping[str, object]) -> Values:
        valid = cls.setting_names()
        named = {check_name("setting", key.strip().lower(), valid): value for key, value in changes.items()}
        return files.anchored(named, Path())

    @classmethod
    def _assemble(cls, recipe: _Recipe) -> Self:
        draft = Draft(dict(recipe.source.values), set(recipe.source.built_in))
        draft.override(recipe.changes)
        files.read_arrays(draft)
        draft.fit_square()
        while True:
            try:
                scenario = cls.checked(Draft(fit_to_channels(draft)).tables())
            except Conflict as conflict:
                if not draft.give_way(conflict.void):
                    raise
            else:
                scenario._recipe = recipe
                return scenario

    def _given(self) -> set[str]:
        return {f"{name}.{key}" for name, section in self for key in section.model_fields_set}

    def _unchanged(self, values: Values) -> set[str]:
        """The keys of `values` that hold what `cellfree scenario` prints for this scenario."""
        printed = {f"{name}.{key}": value for name, section in self for key, value in section}
        commented_out = FROM_ARRAYS - self._given()
        same = {key for key, value in printed.items() if key in values and is_same(values[key], value)}
        return same - commented_out
