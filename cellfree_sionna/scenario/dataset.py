"""The data set `network.channels` as part of a scenario, whose counts it fixes."""

from collections.abc import Sized
from operator import attrgetter

from ..errors import InputError
from ..readers import ChannelFile, remembered
from ..readers.arrays import ChannelArray
from ..readers.files import reading
from ..readers.limits import check_array
from .draft import Draft, Values
from .network import Network, small_pool
from .section import Conflict
from .sections import Sections

#: The setting that each axis of a data set fixes
COUNT_OF_AXIS = {
    "ap": "network.num_aps",
    "antenna": "network.num_ap_antennas",
    "user": "network.num_users",
    "user_antenna": "frame.streams_per_user",
    "symbol": "frame.num_ofdm_symbols",
    "subcarrier": "frame.num_subcarriers",
}
#: One symbol or subcarrier stands for all of a grid.
_GRID_AXES = ("symbol", "subcarrier")


def fit_to_channels(draft: Draft) -> Values:
    """The settings, by dotted name, with the counts and the axes of `network.channels` added."""
    values, built_in = draft.values, draft.built_in
    source, axes, select = (
        values.get(f"network.{key}") for key in ("channels", "channel_axes", "channel_select")
    )
    if not (
        source
        and isinstance(source, str | ChannelArray)
        and isinstance(axes, str | None)
        and isinstance(select, str | None)
    ):
        return values
    given = {
        axis: int(str(values[key])) for axis, key in COUNT_OF_AXIS.items() if str(values.get(key)).isdecimal()
    }
    is_pool = str(values.get("network.draw_users")).lower() in ("true", "1", "yes", "on")
    picked = given.pop("user", Network.model_fields["num_users"].default) if is_pool else None
    # A built-in scenario's counts say nothing about how the user's file is to be split.
    known = {
        axis: size for axis, size in given.items() if size and not (axes and COUNT_OF_AXIS[axis] in built_in)
    }
    file = ChannelFile(source, axes, known, select)
    _check_kind(file, picked, values.get("network.user_positions"))
    fitted = {**values, "network.channel_axes": file.axes}
    for axis, size in _counts(file, is_pool).items():
        if given.get(axis, size) != size:
            hint = ""
            if size > given[axis] and axis == "user":
                hint = " To pick that many of them in each drop, set network.draw_users = true."
            elif size > given[axis]:
                hint = " To use a part of it, set network.channel_select."
            raise Conflict(
                f"{file.path}: its axis '{axis}' has length {size}, but {COUNT_OF_AXIS[axis]} is "
                f'{given[axis]}. Is network.channel_axes = "{file.axes}" right?{hint}',
                COUNT_OF_AXIS[axis],
            )
        fitted[COUNT_OF_AXIS[axis]] = size
    return fitted


def _counts(file: ChannelFile, is_pool: bool) -> dict[str, int]:
    """The sizes of those axes that fix a setting."""
    free = [axis for axis in _GRID_AXES if file.sizes[axis] == 1] + ["user"] * is_pool
    return {axis: file.sizes[axis] for axis in COUNT_OF_AXIS if axis not in free}


def _check_kind(file: ChannelFile, picked: int | None, user_positions: object) -> None:
    """`picked` is the number of users that a drop takes from a pool."""
    num_users = file.sizes["user"]
    if picked is None and file.sizes["draw"] == 1 and not (file.has("drop") and not file.has("draw")):
        raise InputError(
            f"{file.path}: it has one snapshot per user, and statistics need two draws or more. To pick the "
            "users of each drop from these positions, set network.draw_users = true and network.num_users."
        )
    if picked is not None and picked > num_users:
        raise small_pool(num_users, picked)
    if isinstance(user_positions, Sized) and picked is not None and len(user_positions) != num_users:
        raise InputError(
            f"{file.path}: it has {num_users:,} positions, but network.user_positions has "
            f"{len(user_positions):,}."
        )
    with reading(file.path):
        check_array([file.entries_per_user, picked or num_users], 16)


def open_channels(scenario: Sections) -> ChannelFile:
    """The scenario's data set, which must still have the sizes that it had when the scenario was made."""
    network = scenario.network
    assert network.channels
    counts = {axis: attrgetter(key)(scenario) for axis, key in COUNT_OF_AXIS.items()}
    known = {
        axis: size for axis, size in counts.items() if size and not (axis == "user" and network.draw_users)
    }
    file = ChannelFile(network.channels, network.channel_axes, known, network.channel_select)
    _check_kind(file, network.num_users if network.draw_users else None, network.user_positions)
    for axis, size in _counts(file, network.draw_users).items():
        if size != counts[axis]:
            raise InputError(f"{file.path}: its axis '{axis}' no longer has the length {counts[axis]}.")
    return file


def passes_implied_gaps(scenario: Sections) -> bool:
    """Whether a run skips or blocks entries that only NetCDF's default fill or a valid range marks."""
    if scenario.network.missing_links == "refuse":
        return False
    try:
        return open_channels(scenario).has_implied_gaps
    except InputError:
        return False


def channels_digest(scenario: Sections) -> str:
    assert scenario.network.channels
    return remembered.digest_of(scenario.network.channels)
