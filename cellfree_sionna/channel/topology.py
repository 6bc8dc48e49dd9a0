"""APs and users laid out for Sionna's TR 38.901 models."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ..errors import InputError, check_name
from ..numerics.checks import Arguments
from ..numerics.linalg import dimensions
from ..numerics.seeds import as_seed
from .geometry import unit_grid
from .raytracing import USER_HEIGHT_M


class Topology(NamedTuple):
    """The arguments of Sionna's `set_topology`, in their order."""

    ut_loc: tf.Tensor
    bs_loc: tf.Tensor
    ut_orientations: tf.Tensor
    bs_orientations: tf.Tensor
    ut_velocities: tf.Tensor
    in_state: tf.Tensor


def cell_free_topology(
    batch_size: int | tf.Tensor,
    num_aps: int,
    num_users: int,
    side_m: float = 400.0,
    *,
    ap_height_m: float = 10.0,
    speed_m_s: float = 3.0,
    indoor_probability: float = 0.0,
    seed: int | Sequence[int] | tf.Tensor | None = None,
    precision: str | None = None,
) -> Topology:
    """APs on a regular grid in a square, and users anywhere in it: `model.set_topology(*topology)`.

    Users stand 1.5 m high, and each faces and moves in a direction of its own. Use `_replace` for other
    positions.

    Args:
        batch_size: How many drops of users to draw.
        num_aps: They fill the rows of the smallest square grid that holds them.
        num_users: Users per drop.
        side_m: Side of the square.
        ap_height_m: Height of the APs.
        speed_m_s: Speed of every user.
        indoor_probability: The chance that a user is indoors.
        seed: One or two integers. By default one is taken from Sionna's generator.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> cell_free_topology(2, num_aps=4, num_users=3, seed=1).ut_loc.shape
        TensorShape([2, 3, 3])
    """
    single = check_name("precision", precision or config.precision, ("single", "double")) == "single"
    for name, count in {"num_aps": num_aps, "num_users": num_users}.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")
    for name, value, low, high in [
        ("side_m", side_m, 1, 1e5),
        ("ap_height_m", ap_height_m, USER_HEIGHT_M, 1e3),
        ("speed_m_s", speed_m_s, 0, 1e3),
        ("indoor_probability", indoor_probability, 0, 1),
    ]:
        if not low <= value <= high:
            raise InputError(f"{name} must lie between {low:g} and {high:,.0f}, not {value!r}.")
    batch = Arguments(tf.complex64).batch_size(batch_size)
    seeds = tf.random.split(as_seed(seed), alg="philox")
    aps = np.column_stack([side_m * unit_grid(num_aps), np.full(num_aps, ap_height_m)])
    users = side_m * tf.random.stateless_uniform([batch, num_users, 2], seeds[0], dtype=tf.float64)
    users = tf.pad(users, [[0, 0], [0, 0], [0, 1]], constant_values=USER_HEIGHT_M)
    aps, dtype = tf.broadcast_to(aps, [batch, num_aps, 3]), tf.float32 if single else tf.float64
    return moving(tf.cast(aps, dtype), tf.cast(users, dtype), speed_m_s, indoor_probability, seeds[1])


def moving(
    aps: tf.Tensor, users: tf.Tensor, speed_m_s: float, indoor_probability: float, seed: tf.Tensor
) -> Topology:
    """Give headings and speeds to users at these positions, [batch, number, 3]."""
    facing, heading, luck = tf.unstack(
        tf.random.stateless_uniform([3, *dimensions(users)[:2]], seed, dtype=users.dtype)
    )
    zero, heading = tf.zeros_like(luck), 2 * math.pi * heading
    return Topology(
        users,
        aps,
        tf.stack([2 * math.pi * facing, zero, zero], -1),
        tf.zeros_like(aps),
        speed_m_s * tf.stack([tf.cos(heading), tf.sin(heading), zero], -1),
        luck < indoor_probability,
    )
