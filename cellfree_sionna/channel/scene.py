"""Loading a scene into Sionna RT, and preparing its meshes for the tracer."""

import importlib
import re
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import InputError, check_name
from ..readers import read_text

#: `sionna.rt.Scene`. The package is optional, and mypy cannot read the stubs of its dependencies.
Scene: TypeAlias = Any

#: Faces that lie wholly above this height are drawn as buildings.
_ROOF_M = 2.0
#: Vertices in one cell of this size are one vertex.
_WELD_M = 2.0**-10


def ray_tracer() -> ModuleType:
    """The module `sionna.rt`."""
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


def load_scene(name: str, carrier_hz: float) -> Scene:
    """One of Sionna RT's scenes by its name, or an XML file."""
    rt, path = ray_tracer(), Path(name)
    if not path.suffix:
        shipped = {file.stem: file for file in Path(rt.scene.munich).parents[1].glob("*/*.xml")}
        path = shipped[check_name("scene", name.lower(), sorted(shipped))]
    read_text(path)  # Names a missing or empty file better than Mitsuba does.
    try:
        scene = rt.load_scene(str(path))
    except (RuntimeError, SyntaxError, ValueError, TypeError, AssertionError) as error:
        raise InputError(f"{path} is not a scene that Sionna RT can load: {_cause(error)}") from None
    try:
        scene.frequency = carrier_hz
    except ValueError as error:
        raise InputError(f"channel.carrier_hz = {carrier_hz:g} does not suit the scene: {error}") from None
    # One antenna is enough, because the array's response follows from each path's direction.
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    return scene


def _cause(error: Exception) -> str:
    """One line. Mitsuba quotes the whole traceback of a material that fails."""
    cause = " ".join(re.split(r"\n\w*(?:Error|Exception): ", str(error))[-1].split())
    if "ITU material" in cause:
        known = importlib.import_module("sionna.rt.radio_materials.itu").ITU_MATERIALS_PROPERTIES
        return f"{cause.rstrip('.')}. The ITU materials are {', '.join(known)}."
    if "triangle meshes" in cause:
        return f"{cause}. Replace each sphere, cylinder, disk or instance by a ply or obj file."
    return cause


def triangles(scene: Scene) -> dict[str, np.ndarray]:
    """The faces of each material, [number, 3 corners, 3] in metres."""
    found: dict[str, list[np.ndarray]] = {}
    for thing in scene.objects.values():
        vertices = np.array(thing.mi_mesh.vertex_positions_buffer(), float).reshape(-1, 3)
        faces = np.array(thing.mi_mesh.faces_buffer()).reshape(-1, 3)
        found.setdefault(thing.radio_material.name, []).append(vertices[faces])
    return {material: np.concatenate(found[material]) for material in sorted(found)}


def all_triangles(scene: Scene) -> np.ndarray:
    return np.concatenate([np.empty((0, 3, 3)), *triangles(scene).values()])


@lru_cache(maxsize=1)
def roofs(name: str, carrier_hz: float) -> np.ndarray:
    """The scene's buildings from above, as triangles [number, 3, 2] in metres."""
    faces = all_triangles(load_scene(name, carrier_hz))
    return faces[faces[..., 2].min(1) > _ROOF_M, :, :2]


def rebuild_around(scene: Scene, origin: np.ndarray) -> None:
    """Move the point `origin` to zero, and weld the faces of each material into one mesh.

    The tracer's tolerances grow with the coordinates, and it sees a wedge only where faces share vertices.
    """
    mitsuba, rebuilt = importlib.import_module("mitsuba"), []
    for number, (material, corners) in enumerate(triangles(scene).items()):
        vertices, faces = _welded(corners - origin)
        if not faces.size:
            continue
        name = f"cellfree-mesh-{number}"
        mesh = mitsuba.Mesh(name, len(vertices), len(faces))
        parameters = mitsuba.traverse(mesh)
        parameters["vertex_positions"] = vertices.astype(np.float32).ravel()
        parameters["faces"] = _wound_alike(faces).astype(np.uint32).ravel()
        parameters.update()
        rebuilt.append(ray_tracer().SceneObject(mesh, name, radio_material=scene.radio_materials[material]))
    scene.edit(add=rebuilt, remove=list(scene.objects))


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct vertices, and the distinct faces that have three of them."""
    points = corners.reshape(-1, 3)
    _, first, vertex = np.unique(np.rint(points / _WELD_M), return_index=True, return_inverse=True, axis=0)
    faces = vertex.reshape(-1, 3)
    distinct, where = np.unique(np.sort(faces), return_index=True, axis=0)
    return points[first], faces[where[np.diff(distinct).all(1)]]


def _wound_alike(faces: np.ndarray) -> np.ndarray:
    """Reverse some faces, so that two neighbours run along their common edge in opposite directions."""
    count, start, end = len(faces), faces.ravel(), np.roll(faces, -1, 1).ravel()
    edge = np.minimum(start, end) * (faces.max() + 1) + np.maximum(start, end)
    order = np.argsort(edge, stable=True)
    _, first, num_faces = np.unique(edge[order], return_index=True, return_counts=True)
    one, other = order[first[num_faces == 2]], order[first[num_faces == 2] + 1]
    # Node f is face f as it stands, and node count + f is its reverse. Nodes that fit together are joined.
    face, fitting = one // 3, other // 3 + count * (start[one] == start[other])
    joins = np.r_[face, face + count], np.r_[fitting, (fitting + count) % (2 * count)]
    _, side = connected_components(coo_array((np.ones(2 * len(face)), joins), (2 * count,) * 2), False)
    return np.where((side[:count] > side[count:])[:, None], faces[:, ::-1], faces)
