"""A map of a deployment with its links."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from numpy.typing import ArrayLike

from ...channel.scene import roofs
from ...errors import InputError
from ...scenario import Scenario
from .style import COLOURS


def _draw_buildings(axes: Axes, scenario: Scenario) -> None:
    try:
        assert scenario.network.scene
        triangles = roofs(scenario.network.scene, scenario.channel.carrier_hz)
    except InputError as error:
        warnings.warn(f"The map has no buildings. {error}", stacklevel=3)
        return
    axes.add_collection(
        PolyCollection(list(triangles), color="0.88", linewidths=0.2, zorder=0), autolim=False
    )


def plot_deployment(
    axes: Axes, scenario: Scenario, ap_positions: ArrayLike, user_positions: ArrayLike, serving: ArrayLike
) -> None:
    """Draw one deployment into matplotlib `axes`. With wrap-around, a link may leave by one edge.

    Args:
        axes: Where to draw.
        scenario: Tells whether the square wraps around. The buildings of its scene are drawn too.
        ap_positions: `[num_aps, 2 or 3]`, in metres.
        user_positions: `[num_users, 2 or 3]`.
        serving: `[num_aps, num_users]`, bool. A user without any link is drawn as a cross.

    Example:
        >>> from matplotlib.figure import Figure
        >>> axes, scenario = Figure().subplots(), Scenario.load("small")
        >>> drop = CellFreeChannel(scenario).deploy(seed=1)
        >>> serving = drop.gain[0] >= np.max(drop.gain[0], axis=0)
        >>> plot_deployment(axes, scenario, drop.ap_positions[0], drop.user_positions[0], serving)
    """
    aps, users, serving = np.asarray(ap_positions), np.asarray(user_positions), np.asarray(serving, bool)
    if aps.ndim != 2 or users.ndim != 2 or serving.shape != (len(aps), len(users)):
        shapes = f"{aps.shape}, {users.shape} and {serving.shape}"
        raise InputError(f"A map takes the positions and serving of one batch example, not shapes {shapes}.")
    if not (np.isfinite(aps).all() and np.isfinite(users).all()):
        raise InputError("This deployment has no positions, so it has no map.")
    aps, users, network = aps[:, :2], users[:, :2], scenario.network
    ap, user = np.nonzero(serving)
    segments = np.stack([aps[ap], users[user]], 1)
    if network.wrap_around:
        shift = network.side_m * np.round((users[user] - aps[ap]) / network.side_m)
        outward = np.stack([aps[ap], users[user] - shift], 1)
        inward = np.stack([aps[ap] + shift, users[user]], 1)
        segments = np.concatenate([outward, inward[shift.any(1)]])
        (left, bottom), side = network.corner_m, network.side_m
        axes.set(xlim=(left, left + side), ylim=(bottom, bottom + side))
    strength = float(np.clip(150 / max(len(ap), 1), 0.03, 0.6))
    axes.add_collection(
        LineCollection(list(segments), colors="0.3", linewidths=0.6, alpha=strength, zorder=1)
    )
    served, size = serving.any(0), float(np.clip(2500 / max(len(aps), len(users)), 3, 30))
    axes.scatter(aps[:, 0], aps[:, 1], s=size, marker="^", color=COLOURS[1], label="AP", clip_on=False)
    axes.scatter(
        users[served, 0],
        users[served, 1],
        s=size * 0.7,
        facecolor="white",
        edgecolor=COLOURS[2],
        label="user",
        clip_on=False,
    )
    if not served.all():
        x, y = users[~served].T
        axes.scatter(x, y, s=size, marker="x", color=COLOURS[0], label="user without a link")
    if network.scene:
        _draw_buildings(axes, scenario)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.grid(False)
