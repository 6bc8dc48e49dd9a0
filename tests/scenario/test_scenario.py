from importlib import metadata

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sionna.phy.fec.ldpc import LDPC5GEncoder

from cellfree_sionna import InputError, Scenario
from cellfree_sionna.errors import require_sionna_1
from cellfree_sionna.study.storage.header import Header

TEXT = '# Grüße\n[network]\nnum_users = 3\nap_positions = "site/aps.csv"\n\n[receiver]\ncombiner = "l-mmse"\n'


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(" ", "\xa0").encode(),
        TEXT.replace("[network]", "[Network]").replace("l-mmse", "L-MMSE").encode(),
        TEXT.replace('"site/aps.csv"', r"'site\aps.csv'").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/aps.csv").write_text("x,y\n0,0\n50,70\n")
    (tmp_path / "mine.toml").write_bytes(content)
    expected = {
        "network.num_users": 3,
        "network.ap_positions": [[0, 0], [50, 70]],
        "receiver.combiner": "l-mmse",
    }
    scenario = Scenario.load(tmp_path / "mine.toml")
    assert scenario == Scenario.load("paper", expected)
    assert scenario.network.num_aps == 2 and not scenario.network.wrap_around


@pytest.mark.parametrize(
    "given_as", [{"gains_db": [[-20, 15]]}, {"covariances": np.full((1, 2, 1, 1), 30.0)}]
)
def test_gains_over_the_noise_must_be_declared(given_as):
    changes = {f"network.{key}": value for key, value in given_as.items()}
    with pytest.raises(InputError, match="over_noise = true"):
        Scenario.load("paper", changes)
    assert Scenario.load("paper", changes | {"network.over_noise": True}).network.num_users == 2


def test_traced_channels_do_not_outlive_their_geometry():
    traced = Scenario.load("munich", {"network.covariances": np.full((32, 200, 2, 2), 1e-9)})
    assert traced.replace({"frame.num_pilots": 4}).network.covariances is not None
    for change in ({"channel.carrier_hz": 3.5e9}, {"network.ap_positions": [[0, 0], [5, 5]]}):
        network = traced.replace(change).network
        assert network.covariances is None and network.num_ap_antennas == 2


@pytest.mark.parametrize("name", ["paper", "small", "munich"])
def test_a_stored_scenario_is_the_same_scenario(tmp_path, name):
    (tmp_path / "study.json").write_bytes(Header.new(Scenario.load(name), 0, "fast").to_json())
    assert Header.read(tmp_path).scenario == Scenario.load(name)


@given(st.integers(1, 3000), st.sampled_from([2, 4, 6]), st.floats(0.2, 0.95))
def test_an_accepted_frame_suits_sionnas_encoder(symbols, bits, rate):
    changes = {"frame.num_data_symbols": symbols, "frame.bits_per_symbol": bits, "frame.coderate": rate}
    try:
        frame = Scenario.load("small", changes).frame
    except InputError as error:
        assert "too short" in str(error) or "too long" in str(error)
    else:
        assume(not frame.is_transport_block)
        assert LDPC5GEncoder(frame.k, frame.n, bits).coderate == pytest.approx(rate, abs=1 / frame.n)


def test_sionna_2_is_named(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda _: "2.0.1")
    with pytest.raises(InputError, match=r"sionna 2\.0\.1 is installed"):
        require_sionna_1()
