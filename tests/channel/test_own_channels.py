"""Files of channels, and Sionna's channel models, in links and studies."""

import h5py
import numpy as np
import pytest
import tensorflow as tf
from scipy.io import savemat
from sionna.phy import config
from sionna.phy.channel import RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL, PanelArray, UMi

from cellfree_sionna import CellFreeChannel, CellFreeLink, Scenario, run_study
from cellfree_sionna.channel.datasets import FileChannels
from cellfree_sionna.channel.sionna_models import ModelChannels, with_channel_model
from cellfree_sionna.channel.topology import cell_free_topology
from cellfree_sionna.errors import InputError
from cellfree_sionna.numerics.seeds import as_seed
from cellfree_sionna.readers import ChannelFile
from tests.support import normal, tiny

pytestmark = pytest.mark.filterwarnings("ignore:.*the result rests on")
AXES = "draw,ap,antenna,user"
H = normal(np.random.default_rng(0), 7, 5, 2, 3)


def from_file(path, axes=AXES, **changes):
    given = {"network.channels": str(path), "network.channel_axes": axes, "network.over_noise": True}
    cheap = {"frame.num_pilots": 3, "frame.num_data_symbols": 32} if "subc" not in (axes or "") else {}
    return Scenario.load("paper", given | cheap | {key.replace("__", "."): v for key, v in changes.items()})


def test_every_format_gives_the_same_draws(tmp_path):
    np.save(tmp_path / "h.npy", H)
    np.save(tmp_path / "columns.npy", np.asfortranarray(H.astype(">c16")))
    np.savez(tmp_path / "h.npz", positions=np.ones(3), H=H)
    np.savez_compressed(tmp_path / "packed.npz", a=0 * H, b=H)
    savemat(tmp_path / "old.mat", {"H": H})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["H"] = np.rec.fromarrays([H.T.real, H.T.imag], names="real,imag")
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["site/a"], file["site/b"] = np.stack([H.real, H.imag]).transpose(4, 0, 1, 3, 2), H
    names = "h.npy", "columns.npy", "h.npz", "packed.npz:b", "old.mat", "new.mat", "h.h5:site/b"
    for name, axes in [*((name, AXES) for name in names), ("h.h5:/site/a", "User, part, draw, antenna, ap")]:
        file = ChannelFile(str(tmp_path / name), axes)
        np.testing.assert_array_equal(file.read(0, 4)[..., 0, 0, 0], H[4])
    assert ChannelFile(str(tmp_path / "old.mat"), AXES + ",subcarrier").read(0, 1).shape == (5, 2, 3, 1, 1, 1)


def test_the_statistics_come_from_draws_that_are_never_decoded(tmp_path):
    np.save(tmp_path / "h.npy", h := np.stack([H, 3 * H]))
    deployment, drawn = FileChannels(from_file(tmp_path / "h.npy", "drop," + AXES), tf.complex128).draw(
        100, as_seed(0)
    )
    drop, draw = np.argwhere(drawn.numpy()[:, 0, 0, 0, 0] == h[:, :, 0, 0, 0])[:, 1:].T
    assert set(draw) == {1, 3, 5, 6} and set(drop) == {0, 1}
    np.testing.assert_allclose(deployment.gain, np.mean(abs(h[:, [0, 2, 4]]) ** 2, (1, 3))[drop])


def test_a_study_knows_the_file_by_its_hash(tmp_path):
    np.save(tmp_path / "h.npy", H)
    options = {"selectors": "all", "receivers": "lsfd", "snr_db": 25.0}
    study = run_study(from_file(tmp_path / "h.npy"), tmp_path / "study", trials=2, **options)
    assert study.final.bits.item() == 2 * 3 * 32 and study.final.bit_errors.item() == 0
    (tmp_path / "h.npy").rename(moved := tmp_path / "moved.npy")
    assert run_study(from_file(moved), tmp_path / "study", trials=3, **options).final.trials.item() == 3
    np.save(moved, 2 * H)
    with pytest.raises(InputError, match=r"network\.channels is 'sha256"):
        run_study(from_file(moved), tmp_path / "study", **options)


def test_a_file_per_subcarrier_makes_a_grid(tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * H[..., None] * np.exp(-0.05j * np.arange(12)))
    scenario = from_file(
        tmp_path / "h.npy", AXES + ",subcarrier", network__over_noise=False, frame__num_pilots=3
    )
    bits, bits_hat = CellFreeLink(scenario, "all", "centralized-ic", "fast")(2, 15.0)
    assert bits.shape == (2, 3, 144) and np.array_equal(bits, bits_hat)


def test_bad_files_name_their_cause(tmp_path):
    damaged = H.copy()
    damaged[5, 3, 0, 2] = np.nan
    for name, array in {"h": H, "nan": damaged, "real": H.real, "one": H[:1], "zero": 0 * H}.items():
        np.save(tmp_path / f"{name}.npy", array)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "h.npy").read_bytes()[:500])
    counts = {"network__num_aps": 5, "network__num_users": 3, "network__num_ap_antennas": 2}
    assert from_file(tmp_path / "h.npy", None, **counts).network.channel_axes == AXES
    for name, axes, changes, cause in [
        ("h", None, {"network__num_aps": 5}, "ambiguous"),
        ("h", "draw,ap,user", {}, r"names 3 axes, but the array has shape \[7, 5, 2, 3\]"),
        ("h", "draw,aps,antenna,user", {}, "Did you mean 'ap'"),
        ("h", AXES, {"network__num_users": 5}, "'user' has length 3, but network.num_users is 5"),
        ("h", AXES, {"channel__shadowing_db": 1}, "no effect beside network.channels"),
        ("nan", AXES, {}, "NaN or infinity at draw 6, ap 4, antenna 1, user 3"),
        ("real", AXES, {}, "values are real"),
        ("one", AXES, {}, "two draws"),
        ("zero", AXES, {}, "all 0"),
        ("cut", AXES, {}, "truncated"),
        ("absent", AXES, {}, "no such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            run_study(from_file(tmp_path / f"{name}.npy", axes, **changes), tmp_path / name)


def test_a_model_of_one_link_gets_the_scenarios_gains_and_depends_on_the_seed_alone():
    scenario = Scenario.load("umi", {"network.num_aps": 4, "frame.num_subcarriers": 12})
    scenario = with_channel_model(scenario, TDL("A", 100e-9, 3.5e9, num_rx_ant=2))
    source, state = ModelChannels(scenario, tf.complex64), config.tf_rng.state.numpy()
    deployment, h = source.draw(4, as_seed(1))
    assert np.mean(np.mean(abs(h) ** 2, (2, 4, 5, 6)) / deployment.gain) == pytest.approx(1, abs=0.25)
    np.testing.assert_array_equal(config.tf_rng.state, state)
    config.seed = 9
    np.testing.assert_array_equal(source.draw(4, as_seed(1))[1], h)


def test_a_model_with_a_topology_offers_its_drops():
    model = UMi(3.5e9, "low", *(PanelArray(1, n, "single", "V", "omni", 3.5e9) for n in (1, 2)), "uplink")
    with pytest.raises(InputError, match="set_topology"):
        CellFreeLink(tiny(), channel_model=model)
    model.set_topology(*cell_free_topology(2, 5, 4, 200.0))
    with pytest.warns(UserWarning, match="UMi takes the horizontal distance"):
        channels = ModelChannels(with_channel_model(tiny(), model), tf.complex64)
    deployment, h = channels.draw(6, as_seed(0))
    assert len(np.unique(deployment.gain, axis=0)) == 2 and len(np.unique(h, axis=0)) == 6
    assert np.mean(np.mean(abs(h) ** 2, (2, 4, 5, 6)) / deployment.gain) == pytest.approx(1, abs=0.3)


def test_a_study_runs_on_a_model_and_refuses_another(tmp_path):
    scenario, options = tiny(frame__num_pilots=4), {"selectors": "all", "receivers": "lsfd", "trials": 3}
    study = run_study(scenario, tmp_path, channel_model=RayleighBlockFading(5, 2, 4, 1), **options)
    assert study.final.ber.item() < 0.01 and study.scenario.channel.own_model.startswith("RayleighBlock")
    for settings, model, cause in [
        (scenario, TDL("A", 100e-9, 3.5e9, num_rx_ant=2), "another study"),
        (scenario, RayleighBlockFading(5, 2, 3, 1), r"\[5, 2, 3, 1\], but the scenario has \[5, 2, 4, 1\]"),
        (scenario, "umi", "must be a Sionna ChannelModel"),
    ]:
        with pytest.raises(InputError, match=cause):
            run_study(settings, tmp_path, channel_model=model, **options)
    with pytest.raises(InputError, match="needs its channel_model again"):
        CellFreeLink(study.scenario)


def test_real_powers_on_a_model_without_path_loss_are_warned_of():
    channel = CellFreeChannel(tiny(), channel_model=RayleighBlockFading(5, 2, 4, 1))
    with pytest.warns(UserWarning, match="channel_model has no path loss"):
        channel(np.ones((1, 4, 32)))
