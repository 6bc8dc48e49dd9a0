"""Data sets in the layouts that people publish, and files that would give a wrong number."""

import json
import os
import warnings

import h5py
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file, savemat

from cellfree_sionna import Scenario
from cellfree_sionna.channel.datasets import FileChannels
from cellfree_sionna.channel.survey import DataSet, check_data_set
from cellfree_sionna.errors import InputError
from cellfree_sionna.numerics.seeds import as_seed
from cellfree_sionna.scenario.dataset import channels_digest, open_channels
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("ignore:.*(the result rests on|have a correlation of only)")
RNG = np.random.default_rng(0)
#: [position, ap, antenna, subcarrier]
POOL = normal(RNG, 12, 3, 2, 12)
#: [draw, ap, antenna, user]
DRAWS = normal(RNG, 20, 3, 2, 4)
OF_DRAWS = "draw,ap,antenna,user"


def scenario(channels, axes, **network):
    settings = {"channels": channels, "channel_axes": axes, "over_noise": True} | network
    return Scenario.load("small", {f"network.{key}": value for key, value in settings.items()})


def pool(channels, axes="user,ap,antenna", **network):
    return scenario(channels, axes, **{"draw_users": True, "num_users": 4} | network)


def drawn(scenario, batch=6, fading_seed=None):
    """The drops, and their channels as [batch, ap, antenna, user, subcarrier]."""
    deployment, h = FileChannels(scenario, tf.complex128).draw(batch, as_seed(1), fading_seed)
    return deployment, h.numpy()[:, :, :, :, 0, 0]


def assert_same_drops(first, second):
    (first_drops, first_h), (second_drops, second_h) = drawn(first), drawn(second)
    np.testing.assert_array_equal(first_h, second_h)
    np.testing.assert_array_equal(first_drops.covariance, second_drops.covariance)


def positions_of(h, snapshots):
    """[batch, user], the rows of `snapshots` that were drawn."""
    return np.argmax(h[:, 0, 0, :, :1] == snapshots[:, 0, 0], -1)


def write_matlab_73(path, name, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")


def test_the_textbooks_layout(tmp_path):
    stacked = DRAWS.transpose(1, 2, 0, 3).reshape(6, 20, 4)
    savemat(tmp_path / "plain.mat", {"H": stacked, "Hhat": 2 * stacked})
    savemat(tmp_path / "struct.mat", {"setup": {"H": stacked, "L": 3}}, do_compression=True)
    write_matlab_73(tmp_path / "new.mat", "setup/H", stacked)
    for name in ("plain.mat", "struct.mat:setup.H", "new.mat:setup.H"):
        for count in ({"num_aps": 3}, {"num_ap_antennas": 2}):
            textbook = scenario(tmp_path / name, "ap*antenna,draw,user", **count)
            assert_same_drops(textbook, scenario(DRAWS, OF_DRAWS))
    # `small` has two antennas too, but that says nothing about this file.
    with pytest.raises(InputError, match="does not say how to split"):
        scenario(tmp_path / "plain.mat", "ap*antenna,draw,user")
    with pytest.raises(InputError, match="does not fit the scenario's ap = 4"):
        scenario(tmp_path / "plain.mat", "ap*antenna,draw,user", num_aps=4)


@pytest.mark.parametrize("name", ["channel_measurement_{:06}.npy", "run{}.npy"])
def test_a_file_per_position_in_natural_order(tmp_path, name):
    for position, snapshot in enumerate(POOL):
        by_columns = (position % 3 == 0) == (name[0] == "r")
        np.save(tmp_path / name.format(position), np.array(snapshot.reshape(6, 12), order="CF"[by_columns]))
    # macOS leaves these beside the files of an archive.
    (tmp_path / f"._{name.format(0)}").write_bytes(b"\0\5\26\7")
    axes = "user,ap*antenna,subcarrier"
    assert_same_drops(pool(tmp_path / "*.npy", axes, num_aps=3), pool(POOL, "user,ap,antenna,subcarrier"))
    one_subcarrier = pool(tmp_path / "*.npy", axes, num_aps=3, channel_select="subcarrier=5")
    assert not one_subcarrier.frame.on_grid
    assert_same_drops(one_subcarrier, pool(POOL[..., 5]))
    np.save(tmp_path / name.format(10), POOL[0, 0])
    with pytest.raises(InputError, match=r"10\.npy: it holds a complex array of shape \[2, 12\]"):
        DataSet(one_subcarrier)


def test_a_file_per_ap(tmp_path):
    for ap in range(3):
        np.save(tmp_path / f"bs{ap + 9}.npy", POOL[:, ap, None])
    per_ap = pool(tmp_path / "bs*.npy", "ap,user,user_antenna,antenna,subcarrier")
    assert_same_drops(per_ap, pool(POOL, "user,ap,antenna,subcarrier"))


def test_antennas_and_subcarriers_out_of_order(tmp_path):
    wiring = [4, 0, 5, 2, 1, 3]
    stored = np.fft.ifftshift(POOL.reshape(12, 6, 12), -1)[:, np.argsort(wiring)]
    np.save(tmp_path / "csi.npy", np.stack([stored.real, stored.imag], -1))
    select = f"ap*antenna={json.dumps(wiring)[1:-1]} subcarrier=6-11,0-5"
    rewired = pool(tmp_path / "csi.npy", "user,ap*antenna,subcarrier,part", num_aps=3, channel_select=select)
    assert_same_drops(rewired, pool(POOL, "user,ap,antenna,subcarrier"))


@pytest.mark.parametrize("version", [3, 4])
def test_two_variables_with_missing_links(tmp_path, version):
    h, available = POOL[:, :, 0, 0].reshape(2, 6, 3), np.ones((2, 6, 3))
    available[0, 2], available[1, 1, 0] = 0, 0
    variables = {"csi_real": h.real, "csi_imag": h.imag, "csi_available": available, "rover_x": h.real}
    path = tmp_path / "csi.nc"
    with h5py.File(path, "w") if version == 4 else netcdf_file(path, "w") as file:
        if version == 4:
            file.update(variables)
        else:
            for axis, size in zip("ech", h.shape, strict=True):
                file.createDimension(axis, size)
            for name, values in variables.items():
                file.createVariable(name, "d", tuple("ech"))[:] = values
    with pytest.raises(InputError, match="at ap 1, user 3, counting from 1, or marks that link as missing"):
        DataSet(pool(path, "user,user,ap"))
    with pytest.warns(UserWarning, match="2 of its 12 positions are left out, because links"):
        complete = np.delete(h.reshape(12, 3), [2, 7], 0)
        assert_same_drops(pool(path, "user,user,ap", missing_links="skip"), pool(complete, "user,ap"))
    with pytest.warns(UserWarning, match="1 missing values count as blocked|1 of its 12 positions"):
        zeroed = np.delete((h * available).reshape(12, 3), 2, 0)
        blocked = pool(f"{path}:csi_real+csi_imag", "user,user,ap", missing_links="blocked")
        assert_same_drops(blocked, pool(zeroed, "user,ap"))


@given(st.permutations(["user", "ap", "antenna", "subcarrier"]), st.integers(0, 2))
def test_any_order_of_axes_with_any_two_merged(order, first):
    array = POOL.transpose([["user", "ap", "antenna", "subcarrier"].index(axis) for axis in order])
    merged = array.reshape(*array.shape[:first], -1, *array.shape[first + 2 :])
    axes = ",".join([*order[:first], "*".join(order[first : first + 2]), *order[first + 2 :]])
    settings = {"channels": merged, "channel_axes": axes, "num_aps": 3, "num_ap_antennas": 2}
    changes = {f"network.{key}": value for key, value in (settings | {"draw_users": True}).items()}
    file = open_channels(Scenario.load("small", changes | {"frame.num_subcarriers": 12}))
    users = np.array([11, 0, 4])
    np.testing.assert_array_equal(file.read(0, 0, users)[:, :, :, 0, 0], POOL[users].transpose(1, 2, 0, 3))


def test_a_drop_takes_different_positions_that_some_ap_hears():
    snapshots, places = POOL[..., 0].copy(), np.arange(24.0).reshape(12, 2)
    snapshots[[3, 8]], snapshots[5, 1:] = 0, 0
    with pytest.warns(UserWarning, match="2 of its 12 positions are left out, because no AP hears"):
        drops, h = drawn(pool(snapshots, user_positions=places, ap_positions=places[:3]), batch=60)
    picked = positions_of(h, snapshots)
    assert set(picked.ravel()) == set(range(12)) - {3, 8} and all(len(set(row)) == 4 for row in picked)
    np.testing.assert_array_equal(drops.user_positions[..., :2], places[picked])
    with pytest.raises(InputError, match="only 10 of its 12 positions"):
        DataSet(pool(snapshots, num_users=11))
    with pytest.raises(InputError, match=r"set network\.draw_users = true"):
        scenario(snapshots, "user,ap,antenna")


def test_a_snapshot_tells_the_estimator_its_gain_and_not_its_direction():
    drops, h = drawn(pool(POOL, "user,ap,antenna,subcarrier"))
    gain = np.mean(abs(h) ** 2, (2, 4))
    np.testing.assert_allclose(drops.covariance, gain[..., None, None] * np.eye(2), atol=1e-12)


def test_a_fading_seed_changes_the_realization_and_not_the_drop():
    for settings, changes in (pool(DRAWS, OF_DRAWS, num_users=2), True), (pool(POOL[..., 0]), False):
        (drops, h), (same_drops, other) = drawn(settings), drawn(settings, fading_seed=as_seed(2))
        np.testing.assert_array_equal(drops.covariance, same_drops.covariance)
        assert np.array_equal(h, other) != changes
        np.testing.assert_array_equal(drawn(settings, fading_seed=as_seed(1))[1], h)


@pytest.mark.parametrize("kind", ["exact", "noisy", "new phases", "one user", "each twice"])
def test_copies_of_a_snapshot_are_refused_unless_a_setting_says_what_they_are(kind):
    rng, copies = np.random.default_rng(1), np.broadcast_to(DRAWS[0], DRAWS.shape)
    h = {
        "exact": copies,
        "noisy": copies + 0.05**0.5 * DRAWS[::-1],
        "new phases": copies * np.exp(2j * np.pi * rng.random((20, 3, 1, 4))),
        "one user": np.concatenate([copies[..., :1], DRAWS[..., 1:]], -1),
        "each twice": np.repeat(DRAWS, 2, 0),
    }[kind]
    with pytest.raises(InputError, match="draws hardly differ"):
        DataSet(scenario(h, OF_DRAWS))
    white, learnt = (
        drawn(scenario(h, OF_DRAWS, static_channels=meaning))[0].covariance[..., 0, 1]
        for meaning in ("snapshot", "line-of-sight")
    )
    assert not np.any(white) and np.all(learnt)


@given(st.integers(0, 1000), st.integers(2, 12), st.sampled_from([0.0, 0.9, 0.999]))
def test_fading_is_not_taken_for_copies_however_correlated_the_antennas(seed, num_draws, correlation):
    white = normal(np.random.default_rng(seed), num_draws, 6, 2, 4)
    root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    assert DataSet(scenario(root @ white, OF_DRAWS)).num_channels == num_draws - num_draws // 2


def test_the_user_is_told_how_many_channels_a_result_rests_on():
    with pytest.warns(UserWarning, match="rests on 1 channel of the network.*hold for those alone"):
        check_data_set(scenario(DRAWS[:2], OF_DRAWS), drops=200)
    many = scenario(normal(np.random.default_rng(2), 264, 3, 2, 4), OF_DRAWS)
    with pytest.warns(UserWarning, match="rests on 200 different channels"):
        check_data_set(many, drops=101, frames=2)
    with warnings.catch_warnings(action="error"):
        check_data_set(many, drops=200)


def test_the_user_is_told_if_the_pilots_cannot_follow_the_subcarriers():
    rng, axes = np.random.default_rng(3), "user,ap,antenna,subcarrier"
    unrelated = pool(normal(rng, 120, 3, 2, 12), axes)

    def delayed(turns_per_subcarrier):
        return pool(
            normal(rng, 120, 3, 2, 1) * np.exp(-2j * np.pi * turns_per_subcarrier * np.arange(12)), axes
        )

    # `small` has four combs, so the delay turns the phase by half a turn between two pilots.
    for changing, remedy in ((unrelated, 'subcarrier=0".$'), (delayed(1 / 8), "common delay")):
        with pytest.warns(
            UserWarning, match=f"lie 2 apart have a correlation of only -?0.0.*one in 4.*{remedy}"
        ):
            check_data_set(changing)
    with warnings.catch_warnings(action="error"):
        check_data_set(delayed(1 / 50))
        check_data_set(unrelated.replace({"receiver.csi": "genie"}))
        check_data_set(unrelated.replace({"frame.num_pilots": 1}))


def test_real_powers_need_a_path_loss():
    with pytest.raises(InputError, match="mean gain is 0 dB, so its channels have no path loss"):
        check_data_set(scenario(DRAWS, OF_DRAWS, over_noise=False), real_powers=True)
    offset = scenario(DRAWS, OF_DRAWS, over_noise=False, channel_offset_db=-100)
    check_data_set(offset, real_powers=True)
    np.testing.assert_allclose(drawn(offset)[1], drawn(scenario(1e-5 * DRAWS, OF_DRAWS, over_noise=False))[1])


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [((1, 3, 2, 4), "only 50% of it was ever written"), (None, "every channel is 0 at draw 11")],
)
def test_a_half_written_file_is_refused(tmp_path, chunks, cause):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", DRAWS.shape, complex, chunks=chunks)[:10] = DRAWS[:10]
    with pytest.raises(InputError, match=cause):
        DataSet(scenario(tmp_path / "h.h5", OF_DRAWS))


def test_blocked_links_are_not_taken_for_missing_ones(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", data=DRAWS * (1 - np.eye(3, 4))[:, None], compression="gzip")
    gain = drawn(scenario(tmp_path / "h.h5", OF_DRAWS))[0].gain[0]
    np.testing.assert_array_equal(gain == 0, np.eye(3, 4))


@pytest.mark.parametrize("chunks", [None, (1, 3, 2, 4)])
def test_a_tiny_file_that_declares_terabytes_is_refused(tmp_path, chunks):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (16 * 10**9, 3, 2, 4), np.complex64, chunks=chunks)
    with pytest.raises(InputError, match="only 0% of it was ever written"):
        scenario(tmp_path / "h.h5", OF_DRAWS)


@pytest.mark.parametrize("key", ["network.channels", "network.gains_db", "network.covariances"])
@pytest.mark.parametrize("suffix", [".h5", ".mat"])
@pytest.mark.parametrize("cause", ["external storage", "external link", "virtual data set"])
def test_a_file_never_reads_another(tmp_path, key, suffix, cause):
    with h5py.File(other := str(tmp_path / "other.h5"), "w") as file:
        file["x"] = np.ones(8)
    with h5py.File(path := tmp_path / f"given{suffix}", "w", userblock_size=512) as file:
        if cause == "external storage":
            file.create_dataset("h", (8,), float, external=[(other, 0, 64)])
        elif cause == "external link":
            file["group/h"] = h5py.ExternalLink(other, "x")
            file["h"] = h5py.SoftLink("/group/h")
        else:
            layout = h5py.VirtualLayout((8,), float)
            layout[:] = h5py.VirtualSource(other, "x", (8,))
            file.create_virtual_dataset("h", layout)
    with pytest.raises(InputError, match=cause):
        Scenario.load("small", {key: f"{path}:h"})


def test_a_large_data_set_is_read_through_again_only_once_it_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    monkeypatch.setattr("cellfree_sionna.readers.remembered._LEAST_BYTES", 0)
    np.save(path := tmp_path / "h.npy", POOL[..., 0])
    survey, digest = DataSet(pool(path)).survey, channels_digest(pool(path))
    with monkeypatch.context() as patch:
        patch.delattr(DataSet, "_read_through")
        assert DataSet(pool(path)).survey == survey
    np.save(path, 2 * POOL[..., 0])
    os.utime(path, (0, 0))
    assert DataSet(pool(path)).survey.mean_gain == pytest.approx(4 * survey.mean_gain)
    assert channels_digest(pool(path)) != digest
