"""What tells one simulation from another, in forms that stay the same when settings are added."""

import hashlib
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...readers import read_text
from ...scenario import Scenario
from ...scenario.dataset import channels_digest
from .corrections import corrections_for

#: What every record file says of its simulation, as plain values by name
Identity = dict[str, object]
#: The settings of release 0.1. A folder's name is made of all of these, and of later ones only if changed.
_FIRST_SETTINGS = {
    "network": "num_aps num_users num_ap_antennas side_m ap_height_m wrap_around ap_positions user_positions "
    "gains_db covariances over_noise scene draw_users",
    "channel": "gain_at_1m_db path_loss_exponent shadowing_db shadowing_distance_m azimuth_spread_deg "
    "elevation_spread_deg bandwidth_hz noise_figure_db carrier_hz",
    "power": "max_mw exponent",
    "frame": "num_pilots num_data_symbols bits_per_symbol coderate",
    "receiver": "combiner weights variance feedback csi outer_iterations inner_iterations early_stop "
    "moment_draws",
}
_NAMED_FILE = re.compile(r"""<[^<>]*\bfilename\b[^<>]*>""")
_FILE_NAME = re.compile(r"""\b(?:value|filename)\s*=\s*(["'])(.*?)\1""")


def folder_digest(
    scenario: Scenario, seed: int, decoder: str, frames: int = 1, swept: Iterable[str] = ()
) -> str:
    """The end of the name of the default folder.

    A correction changes it, so that a command whose trials have changed starts a new folder. A sweep's values
    do not, so that more can be added.
    """
    included = {section: set(keys.split()) for section, keys in _FIRST_SETTINGS.items()}
    for name in scenario.changed():
        section, *keys = name.split(".")
        included.setdefault(section, set()).update(keys[:1])
    words = [scenario.model_dump_json(include=included), str(seed), decoder]
    words += [*corrections_for(scenario), *sorted(swept)]
    if frames > 1:
        words.append(f"frames={frames}")
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:8]


def identity(
    scenario: Scenario, decoder: str, files: dict[str, str], frames: int = 1, corrections: Sequence[str] = ()
) -> Identity:
    """The decoder, and all else that differs from its default. Arrays and `files` are their hashes."""
    settings = {key: files.get(key, value) for key, value in scenario.changed().items()}
    if frames > 1:
        settings["frames"] = frames
    if corrections:
        settings["corrections"] = sorted(corrections)
    return json.loads(json.dumps(settings | {"decoder": decoder}, default=array_digest))


def array_digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    return f"an array of shape {array.shape} with the hash {digest[:16]}"


def file_digests(scenario: Scenario) -> dict[str, str]:
    """The hashes of the files that a study does not store. One under a setting's name stands for its path."""
    if scenario.network.channels:
        return {"network.channels": channels_digest(scenario)}
    scene = Path(scenario.network.scene or "")
    if not (scene.suffix and scene.is_file()):
        return {}
    meshes = "".join(map(_file_digest, _files_of_scene(scene)[1:]))
    return {
        "network.scene": _file_digest(scene),
        "the hash of the scene's meshes": hashlib.sha256(meshes.encode()).hexdigest(),
    }


def _files_of_scene(scene: Path) -> list[Path]:
    """The scene, and the meshes, textures and included scenes that it names."""
    files = [scene]
    for file in files:
        if file == scene or file.suffix.lower() == ".xml":
            for tag in _NAMED_FILE.findall(read_text(file)):
                names = [name for _, name in _FILE_NAME.findall(tag)]
                paths = (
                    (folder / name).resolve() for name in names for folder in (scene.parent, file.parent)
                )
                files += [path for path in dict.fromkeys(paths) if path.is_file() and path not in files]
    return files


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
