"""Paths and channel covariances from Sionna RT's ray tracer."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from ..errors import InputError
from ..scenario import Scenario
from .geometry import with_height
from .scene import Scene, all_triangles, load_scene, ray_tracer, rebuild_around

#: `sionna.rt.Paths`
Paths: TypeAlias = Any

USER_HEIGHT_M = 1.5
# Memory grows with the users of one call, and so do the hash collisions that lose paths.
USERS_PER_CALL = 256
# The time per AP grows with rays times users, so a few users can afford more rays.
MIN_RAYS, MAX_RAYS, RAYS_TIMES_USERS = 10_000, 100_000, 2_000_000
MAX_DEPTH = 4
#: The solver holds this many candidates, and drops any further ones without a message.
MAX_CANDIDATES = 1_000_000
#: A grid keeps this many paths of a link, the strongest.
MAX_PATHS = 64
#: Up to here, single precision resolves a scene's vertices to 2 mm.
MAX_COORDINATE_M = 2.0**15
_FAR_OUTSIDE_M = 500.0
#: The origin moves in steps of this length, so that moving it rounds no vertex.
_ORIGIN_STEP_M = 64.0
#: The tracer takes two planes for one if their images are 1 cm apart, and a path meets several planes.
_SAME_IMAGE_M = 0.1
#: The ring that probes the surroundings of an edge
_RING_RADIUS_M, _RING_CHORDS = 0.02, 180


def traced(scenario: Scenario) -> Scenario:
    """The scenario with the covariances of its `network.scene`, unless it has no scene or has them already.

    A path of linear gain g that leaves the AP in the direction u adds g·a·aᴴ to its link's covariance,
    with a_n = exp(−jπ·n·u_y) as in the local scattering model. A link without a path is exactly zero.
    APs without a height stand at `network.ap_height_m`, and such users at 1.5 m.
    For a grid, the paths are kept as well, in `network.paths`.
    """
    network, channel, on_grid = scenario.network, scenario.channel, scenario.frame.on_grid
    if network.scene is None or (network.paths if on_grid else network.covariances) is not None:
        return scenario
    assert network.ap_positions is not None and network.user_positions is not None
    aps = with_height(network.ap_positions, network.ap_height_m)
    users = with_height(network.user_positions, USER_HEIGHT_M)
    for ap, position in enumerate(aps):
        if (same := np.flatnonzero(np.all(users == position, axis=1))).size:
            raise InputError(f"AP {ap + 1} and user {same[0] + 1} stand at the same point.")

    scene, nodes = load_scene(network.scene, channel.carrier_hz), np.vstack([aps, users])
    _check_coordinates(scene, nodes, len(aps))
    origin = _ORIGIN_STEP_M * np.rint((nodes.min(0) + nodes.max(0)) / 2 / _ORIGIN_STEP_M)
    rebuild_around(scene, origin)
    if channel.scattering_coefficient:
        for material in scene.radio_materials.values():
            material.scattering_coefficient = channel.scattering_coefficient

    covariances = np.zeros((len(aps), len(users), *[network.num_ap_antennas] * 2), complex)
    strongest = np.zeros((len(aps), len(users), MAX_PATHS if on_grid else 0, 6))
    with _one_thread():
        for links, paths in _trace(scene, aps - origin, users - origin, channel.diffraction):
            covariances[links] = _sum_over_paths(paths, network.num_ap_antennas)
            if on_grid:
                strongest[links] = _strongest(paths)
    if not covariances.any():
        raise InputError(
            f"No path joins any AP to any user in the scene {network.scene}. "
            "Are the positions in the scene's coordinates, above the ground and outside the buildings?"
        )
    kept = {"network.paths": strongest[:, :, : strongest.any((0, 1, 3)).sum()]} if on_grid else {}
    return scenario.replace({"network.covariances": covariances} | kept)


def _check_coordinates(scene: Scene, nodes: np.ndarray, num_aps: int) -> None:
    """Refuse positions that single precision cannot resolve, and warn of those far from the scene."""
    vertices = all_triangles(scene).reshape(-1, 3)
    low, high = (vertices.min(0), vertices.max(0)) if vertices.size else (nodes.min(0), nodes.max(0))

    def where(node: np.intp) -> str:
        name = f"AP {node + 1}" if node < num_aps else f"User {node - num_aps + 1}"
        at, start, end = (", ".join(f"{x:.0f}" for x in point) for point in (nodes[node], low, high))
        return f"{name} stands at ({at}) m, and the scene reaches from ({start}) to ({end}) m."

    if np.abs(nodes).max() > MAX_COORDINATE_M:
        raise InputError(
            f"{where(np.abs(nodes).max(1).argmax())} The ray tracer has single precision, which loses paths "
            f"beyond {MAX_COORDINATE_M:.0f} m. Export the scene with its origin near the network, and give "
            "the positions from that origin."
        )
    outside_m = np.linalg.norm(nodes - nodes.clip(low, high), axis=1)
    if outside_m.max() > _FAR_OUTSIDE_M:
        warnings.warn(
            f"{where(outside_m.argmax())} That is {outside_m.max():.0f} m outside the scene, in free space. "
            "Are the positions in the scene's coordinates?",
            stacklevel=3,
        )


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads race for the solver's table of known paths, so that each run would lose other paths."""
    drjit = importlib.import_module("drjit")  # A plain import would make mypy read its invalid stubs.
    threads = drjit.thread_count()
    drjit.set_thread_count(1)
    try:
        yield
    finally:
        drjit.set_thread_count(threads)


def _trace(
    scene: Scene, aps: np.ndarray, users: np.ndarray, diffraction: bool
) -> Iterator[tuple[tuple[int, slice], np.ndarray]]:
    """An AP and a group of users at a time, with the table of their paths."""
    rt = ray_tracer()
    scatters = any(material.scattering_coefficient[0] > 0 for material in scene.radio_materials.values())
    num_rays = min(max(RAYS_TIMES_USERS // len(users), MIN_RAYS), MAX_RAYS)
    # With scattering, every hit of every ray may become a candidate for every user.
    group_size = MAX_CANDIDATES // (num_rays * MAX_DEPTH + 1) if scatters else USERS_PER_CALL
    options = {
        "samples_per_src": num_rays,
        "max_depth": MAX_DEPTH,
        "max_num_paths_per_src": MAX_CANDIDATES,
        "diffuse_reflection": scatters,
        "diffraction": diffraction,
        "edge_diffraction": diffraction,
        # Sionna's buildings are hollow shells, through which a ray would cross a whole block.
        "refraction": False,
        "seed": 1,
    }
    # By reciprocity the AP may transmit, which lets all users share its rays.
    solver, transmitter = rt.PathSolver(), rt.Transmitter("cellfree-ap", position=aps[0].tolist())
    scene.add(transmitter)
    for first in range(0, len(users), group_size):
        group = slice(first, first + group_size)
        for name in scene.receivers:
            scene.remove(name)
        for user, position in enumerate(users[group]):
            scene.add(rt.Receiver(f"cellfree-user-{user}", position=position.tolist()))
        for ap, position in enumerate(aps):
            transmitter.position = position.tolist()
            yield (ap, group), _as_table(solver(scene, **options), scene, position, users[group])


def _as_table(paths: Paths, scene: Scene, ap: np.ndarray, users: np.ndarray) -> np.ndarray:
    """[num_users, num_paths, 6], with each real path once, and zeros in place of the others.

    The columns: the real and imaginary amplitude, with the carrier's phase left out; the delay in seconds;
    the y part of the direction at the AP; the x and y parts of the direction at the user.
    """
    real, imaginary, delay, zenith, azimuth, user_zenith, user_azimuth = (
        np.array(tensor.array, dtype=float).reshape(len(users), -1)
        for tensor in (*paths.a, paths.tau, paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r)
    )
    at_ap, at_user = _direction(zenith, azimuth), _direction(user_zenith, user_azimuth)
    table = np.dstack([real, imaginary, delay, at_ap[..., 1], at_user[..., :2]])
    kept = np.asarray(table[..., :2].any(-1))
    if not kept.any():
        return np.zeros_like(table)

    # [num_users, num_paths, MAX_DEPTH], what happens at each vertex, and 0 after the last
    kinds = np.moveaxis(np.array(paths.interactions.array).reshape(-1, *kept.shape), 0, -1)
    kind = ray_tracer().InteractionType
    user, path, depth = np.nonzero((kinds == kind.DIFFRACTION) & kept[..., None])
    if user.size:
        # [number, MAX_DEPTH + 2, 3], from the AP to the user
        vertices = np.array(paths.vertices.array, float).reshape(-1, *kept.shape, 3)[:, user, path]
        vertices = np.where(kinds[user, path].T[..., None], vertices, users[user])
        routes = np.stack([np.broadcast_to(ap, (user.size, 3)), *vertices, users[user]], 1)
        before, edge, after = (routes[np.arange(user.size), depth + step] for step in range(3))
        kept[user, path] = _goes_round_an_edge(scene, before, edge, after)

    # Scattered paths are samples of a surface, and each counts however near the next one lies.
    user, path = np.nonzero(kept & (kinds != kind.DIFFUSE).all(-1))
    # The tracer finds a path again on each face of a plane whose normal is rounded differently. Paths are
    # the same if they meet the same kinds of vertex, and each end sees the other's image in the same place.
    images = speed_of_light * delay[user, path, None] * np.c_[at_ap[user, path], at_user[user, path]]
    same = KDTree(np.c_[user, kinds[user, path], images]).query_pairs(_SAME_IMAGE_M, output_type="ndarray")
    copies = same[:, 1]
    kept[user[copies], path[copies]] = False
    return table * kept[..., None]


def _direction(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def _goes_round_an_edge(scene: Scene, before: np.ndarray, edge: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which diffracted paths are real, given the point on the edge and its two neighbours, each [number, 3].

    The tracer takes the rim of any mesh for a free edge, also where a wall stands on the ground or meets
    another wall, and so lets paths through closed seams. We draw a small ring around the point, in the plane
    of the path. At a real edge, more than half of the ring is one free arc, and the path stays on that arc.
    """
    mitsuba, step = importlib.import_module("mitsuba"), 2 * np.pi / _RING_CHORDS
    back, onward = _unit(before - edge), _unit(after - edge)
    cosine = np.sum(back * onward, -1)
    # The small term picks a plane for a path that goes straight on.
    across = _unit(np.cross(np.cross(back, onward + 1e-6 * np.array([1, 2**0.5, 3**0.5])), back))
    angle = step * np.arange(_RING_CHORDS + 1)[:, None, None]
    # [_RING_CHORDS + 1, number, 3], starting where the path comes from
    ring = edge + _RING_RADIUS_M * (np.cos(angle) * back + np.sin(angle) * across)
    starts, chords = (
        points.reshape(-1, 3).T.astype(np.float32) for points in (ring[:-1], np.diff(ring, axis=0))
    )
    rays = mitsuba.Ray3f(mitsuba.Point3f(starts), mitsuba.Vector3f(chords))
    # The chords overlap a little, so that no face slips between two.
    rays.maxt = mitsuba.Float(1.1)
    blocked = np.array(scene.mi_scene.ray_test(rays)).reshape(_RING_CHORDS, -1)
    forwards, backwards = (step * (each.cumsum(0) == 0).sum(0) for each in (blocked, blocked[::-1]))
    turn = np.arccos(cosine.clip(-1, 1))
    stays_on_arc = (turn < forwards + 2 * step) | (2 * np.pi - turn < backwards + 2 * step)
    return stays_on_arc & (forwards + backwards > np.pi + step / 2)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _strongest(paths: np.ndarray) -> np.ndarray:
    """[num_users, MAX_PATHS, 6], raised to the power of all the link's paths."""
    paths = np.pad(paths, [(0, 0), (0, MAX_PATHS), (0, 0)])
    gain = np.sum(paths[..., :2] ** 2, -1, keepdims=True)
    order = np.argsort(-gain, 1, stable=True)[:, :MAX_PATHS]
    paths, kept = np.take_along_axis(paths, order, 1), np.take_along_axis(gain, order, 1)
    paths[..., :2] *= np.sqrt(gain.sum(1) / kept.sum(1).clip(1e-300))[:, None]
    return paths


def _sum_over_paths(paths: np.ndarray, num_antennas: int) -> np.ndarray:
    gain, direction = paths[..., 0] ** 2 + paths[..., 1] ** 2, paths[..., 3]
    # [num_users, num_paths, num_antennas]
    steering = np.exp(-1j * np.pi * direction[..., None] * np.arange(num_antennas))
    # [num_users, num_antennas, num_antennas]
    return np.einsum("kp,kpm,kpn->kmn", gain, steering, steering.conj())
