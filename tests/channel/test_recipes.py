"""The manual's recipes, each on files of its source's layout, against the same channels as one array."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from scipy.io import netcdf_file, savemat

from cellfree_sionna import CellFreeLink, Scenario, run_study
from cellfree_sionna.errors import InputError
from tests.support import ROOT, normal

pytestmark = pytest.mark.filterwarnings("ignore:.*(the result rests on|are left out|at a fixed SNR)")
PAGE = (ROOT / "docs/data.md").read_text("utf-8")
CHEAP = {"frame.num_pilots": 4}
POOL = {"network.draw_users": True, "network.num_users": 8}


def block(heading, language):
    return re.search(rf"^#+ {heading}.*?^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)[1]


def plain(channels, axes):
    return {"network.channels": channels, "network.channel_axes": axes}


def two_paths(rng, *shape):
    """Channels that are smooth along their last axis, the subcarriers."""
    turning = np.exp(-0.03j * np.outer([0, 1], np.arange(shape[-1])))
    return (normal(rng, *shape[:-1], 2) @ turning).astype(np.complex64)


def textbook(rng):
    h = normal(rng, 6, 3, 4, 5)
    savemat("setup.mat", {"H": np.concatenate([h[:, ap].swapaxes(0, 1) for ap in range(3)]), "L": 3})
    return plain(h, "draw,ap,antenna,user") | {"network.over_noise": True}


def leuven(rng):
    h = normal(rng, 12, 8, 8, 100)
    Path("samples").mkdir()
    for position, arrays in enumerate(h):
        np.save(f"samples/channel_measurement_{position:06}.npy", np.concatenate(arrays))
    return plain(h[..., 50], "user,ap,antenna") | POOL


def dichasus(rng):
    h, wiring = two_paths(rng, 12, 2, 4, 48), rng.permutation(8).reshape(2, 2, 2)
    Path("spec.json").write_text(json.dumps({"antennas": [{"assignments": a} for a in wiring.tolist()]}))
    with tf.io.TFRecordWriter("csi.tfrecords") as writer:
        for snapshot in h:
            csi = normal(rng, 8, 1024).astype(np.complex64)
            csi[wiring.reshape(8, 1), np.arange(-24, 24)] = snapshot.reshape(8, 48)
            example = tf.train.Example()
            for name, tensor in {"csi": np.stack([csi.real, csi.imag], -1), "pos-tachy": np.ones(3)}.items():
                example.features.feature[name].bytes_list.value.append(tf.io.serialize_tensor(tensor).numpy())
            writer.write(example.SerializeToString())
    exec(block("DICHASUS", "python"), recipe := {"np": np, "Path": Path})
    recipe["convert_dichasus"]("csi.tfrecords", "spec.json", "converted")
    return plain(h, "user,ap,antenna,subcarrier") | POOL | {"frame.subcarrier_spacing_hz": 50e6 / 1024}


def techtile(rng):
    h, available = normal(rng, 2, 7, 10), np.ones((2, 7, 10))
    available[0, 5:], available[1, 3, 2] = 0, 0
    stored = np.where(available, h, complex(np.nan, np.nan))
    with netcdf_file("csi.nc", "w") as file:
        for axis, size in zip(axes := ("experiment_id", "cycle_id", "hostname"), h.shape, strict=True):
            file.createDimension(axis, size)
        file.createVariable("rover_x", "d", axes[:2])[:] = 0
        for name, values in {"real": stored.real, "imag": stored.imag, "available": available}.items():
            file.createVariable(f"csi_{name}", "d", axes)[:] = values
    return plain(h[available.all(2)], "user,ap") | POOL


def deepmimo(rng):
    h = 1e-5 * two_paths(rng, 3, 12, 1, 4, 12)
    h[:, 4], h[0, :3] = 0, 0
    for number, array in enumerate(h, 9):
        np.save(f"bs{number}.npy", array)
    heard = list(np.delete(h, 4, 1)[:, :, 0] * 10 ** (27.09 / 20))
    return plain(heard, "ap,user,antenna,subcarrier") | POOL


@pytest.mark.parametrize(
    ("heading", "write"),
    [
        ("The textbook", textbook),
        ("KU Leuven", leuven),
        ("DICHASUS", dichasus),
        ("Techtile", techtile),
        ("DeepMIMO", deepmimo),
    ],
)
def test_a_recipe_gives_the_errors_of_the_same_channels_as_an_array(tmp_path, monkeypatch, heading, write):
    monkeypatch.chdir(tmp_path)
    as_array = Scenario.load("paper", write(np.random.default_rng(0)) | CHEAP)
    Path("recipe.toml").write_text(block(heading, "toml"))
    links = (
        CellFreeLink(each, "all", "lsfd", "fast") for each in (Scenario.load("recipe.toml", CHEAP), as_array)
    )
    errors, expected = (np.not_equal(*link(2, -3.0, seed=1)).sum(2) for link in links)
    np.testing.assert_array_equal(errors, expected)
    assert 0 < expected.sum() < 0.4 * expected.size * as_array.frame.k


def test_the_textbooks_correlation_matrices(tmp_path):
    matrices = np.eye(2)[..., None, None] * np.arange(1.0, 13).reshape(3, 4)
    places = {"APpositions": [[1j], [5], [9 + 2j]], "UEpositions": [[3j], [4], [7], [8j]]}
    savemat(tmp_path / "setup.mat", {"R": matrices} | places)
    (tmp_path / "recipe.toml").write_text(block("NumPy and MATLAB", "toml"))
    network = Scenario.load(tmp_path / "recipe.toml").network
    np.testing.assert_array_equal(network.covariances, matrices.transpose(2, 3, 0, 1))
    np.testing.assert_array_equal(network.ap_positions, [[0, 1], [5, 0], [9, 2]])


def test_a_pool_of_files_is_swept_and_resumed_but_has_no_real_powers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    leuven(np.random.default_rng(0))
    Path("recipe.toml").write_text(block("KU Leuven", "toml"))
    scenario = Scenario.load("recipe.toml", CHEAP | {"receiver.moment_draws": 10})
    options = {"selectors": "all", "receivers": "lsfd", "sweep": {"network.num_aps": [4]}}
    run_study(scenario, "study", trials=1, **options)
    assert run_study(scenario, "study", trials=2, **options).final.blocks.item() == 2 * 8
    with pytest.raises(InputError, match="no path loss"):
        run_study(scenario, "unscaled", snr_db=None)
    with pytest.raises(InputError, match="no path loss"):
        CellFreeLink(scenario, "all", "lsfd", "fast")(1)
