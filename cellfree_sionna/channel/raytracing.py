"""Paths, channel covariances and buildings from Sionna RT's ray tracer."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import InputError, check_name
from ..readers import read_text
from ..scenario import Scenario

USER_HEIGHT_M = 1.5
# Memory grows with the users of one call, and so do the hash collisions that lose paths.
USERS_PER_CALL = 256
# The time per AP grows with rays times users, so a few users can afford more rays.
MIN_RAYS, MAX_RAYS, RAYS_TIMES_USERS = 10_000, 100_000, 2_000_000
#: A grid keeps this many paths of a link, the strongest.
MAX_PATHS = 64
#: Faces that lie wholly above this height are drawn as buildings.
_ROOF_M = 2.0
SOLVER_OPTIONS = {
    "max_depth": 4,
    # Sionna's buildings are hollow shells, through which a ray would cross a whole block.
    "refraction": False,
    "seed": 1,
}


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
    aps = _with_height(network.ap_positions, network.ap_height_m)
    users = _with_height(network.user_positions, USER_HEIGHT_M)
    for ap, position in enumerate(aps):
        if (same := np.flatnonzero(np.all(users == position, axis=1))).size:
            raise InputError(f"AP {ap + 1} and user {same[0] + 1} stand at the same point.")

    rt = _import_ray_tracer()
    scene = _load_scene(rt, network.scene, scenario.channel.carrier_hz)
    if channel.scattering_coefficient:
        for material in scene.radio_materials.values():
            material.scattering_coefficient = channel.scattering_coefficient
    options = {"diffraction": channel.diffraction, "diffuse_reflection": channel.scattering_coefficient > 0}
    groups = np.split(users, range(USERS_PER_CALL, len(users), USERS_PER_CALL))
    with _one_thread():
        found = [_trace(rt, scene, aps, group, network.num_ap_antennas, options) for group in groups]
    covariances, paths = (np.hstack(parts) for parts in zip(*found, strict=True))
    if not covariances.any():
        raise InputError(
            f"No path joins any AP to any user in the scene {network.scene}. "
            "Are the positions in the scene's coordinates, above the ground and outside the buildings?"
        )
    kept = {"network.paths": paths[:, :, : paths.any((0, 1, 3)).sum()]} if on_grid else {}
    return scenario.replace({"network.covariances": covariances} | kept)


@lru_cache(maxsize=1)
def roofs(name: str, carrier_hz: float) -> np.ndarray:
    """The scene's buildings from above, as triangles [number, 3, 2] in metres."""
    scene = _load_scene(_import_ray_tracer(), name, carrier_hz)
    meshes = [thing.mi_mesh for thing in scene.objects.values()]
    faces = [
        np.array(mesh.vertex_positions_buffer()).reshape(-1, 3)[np.array(mesh.faces_buffer()).reshape(-1, 3)]
        for mesh in meshes
    ]
    triangles = np.concatenate([np.empty((0, 3, 3)), *faces])
    return triangles[triangles[..., 2].min(1) > _ROOF_M, :, :2]


def _with_height(positions: np.ndarray, height_m: float) -> np.ndarray:
    return np.column_stack([positions, np.full(len(positions), height_m)])[:, :3]


def _import_ray_tracer() -> ModuleType:
    try:
        return importlib.import_module("sionna.rt")
    except ModuleNotFoundError:
        raise InputError(
            'network.scene needs Sionna RT, the extra rt: pip install "sionna-rt>=1.2,<2.1"'
        ) from None
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            "Sionna RT cannot load. Without a CUDA GPU it needs the LLVM library: install LLVM, and set "
            f"DRJIT_LIBLLVM_PATH to the library if it is still not found. ({error})"
        ) from None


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


def _load_scene(rt: ModuleType, name: str, carrier_hz: float) -> Any:
    path = Path(name)
    if not path.suffix:
        shipped = {file.stem: file for file in Path(rt.scene.munich).parents[1].glob("*/*.xml")}
        path = shipped[check_name("scene", name.lower(), sorted(shipped))]
    read_text(path)  # Names a missing or empty file better than Mitsuba does.
    try:
        scene = rt.load_scene(str(path))
    except (RuntimeError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not a scene that Sionna RT can load: {error}") from None
    try:
        scene.frequency = carrier_hz
    except ValueError as error:
        raise InputError(f"channel.carrier_hz = {carrier_hz:g} does not suit the scene: {error}") from None
    # One antenna is enough, because the array's response follows from each path's direction.
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    return scene


def _trace(
    rt: ModuleType,
    scene: Any,
    aps: np.ndarray,
    users: np.ndarray,
    num_antennas: int,
    options: dict[str, bool],
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's covariance and strongest paths, one AP at a time."""
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    for user, position in enumerate(users):
        scene.add(rt.Receiver(f"cellfree-user-{user}", position=position.tolist()))
    # By reciprocity the AP may transmit, which lets all users share its rays.
    transmitter = rt.Transmitter("cellfree-ap", position=aps[0].tolist())
    scene.add(transmitter)
    solver = rt.PathSolver()
    num_rays = min(max(RAYS_TIMES_USERS // len(users), MIN_RAYS), MAX_RAYS)
    covariances, strongest = [], []
    for position in aps:
        transmitter.position = position.tolist()
        paths = _as_table(solver(scene, samples_per_src=num_rays, **SOLVER_OPTIONS, **options), len(users))
        covariances.append(_sum_over_paths(paths, num_antennas))
        strongest.append(_strongest(paths))
    return np.stack(covariances), np.stack(strongest)


def _as_table(paths: Any, num_users: int) -> np.ndarray:
    """[num_users, num_paths, 6], padded with zeros.

    The columns: the real and imaginary amplitude, with the carrier's phase left out; the delay in seconds;
    the y part of the direction at the AP; the x and y parts of the direction at the user.
    """
    real, imaginary, delay, zenith, azimuth, user_zenith, user_azimuth = (
        np.array(tensor.array, dtype=float).reshape(num_users, -1)
        for tensor in (*paths.a, paths.tau, paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r)
    )
    at_user = np.sin(user_zenith) * np.cos(user_azimuth), np.sin(user_zenith) * np.sin(user_azimuth)
    table = np.stack([real, imaginary, delay, np.sin(zenith) * np.sin(azimuth), *at_user], -1)
    return table * table[..., :2].any(-1, keepdims=True)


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
