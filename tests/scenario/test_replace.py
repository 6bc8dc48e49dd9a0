"""A point of a sweep, which `Scenario.replace` makes, is the scenario of its single study."""

import pickle
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_sionna import InputError, Scenario
from cellfree_sionna.scenario.template import as_toml

APS = np.array([[0, 0], [1500, 0], [0, 1500], [1500, 1500.0]])
USERS = np.array([[300, 300], [1200, 400], [700, 1100.0]])
GAINS = np.arange(1, 13).reshape(4, 3) * 1e-10


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    for name, table in {"aps": APS, "users": USERS}.items():
        np.savetxt(folder / f"{name}.csv", table, delimiter=",", header="x,y", comments="")
    np.save(folder / "gains.npy", GAINS)
    np.save(folder / "h.npy", np.random.default_rng(0).normal(size=(6, 4, 2, 3, 2)) @ [1, 1j])
    files = {
        "feet": 'ap_positions="aps.csv"\nuser_positions="users.csv"\nposition_unit="ft"',
        "linear": 'gains_db="gains.npy"\ngains_unit="linear"',
        "recorded": 'channels="h.npy"\nnum_aps=4\nnum_ap_antennas=2\nnum_users=3',
    }
    for name, text in files.items():
        (folder / f"{name}.toml").write_text(f"[network]\n{text}")
    (folder / "printed.toml").write_text(as_toml(Scenario.load("umi")))
    return folder


def sources(site):
    return ["small", "umi", "paper-literal", *sorted(site.glob("*.toml"))]


def values_of(key, site):
    special = {
        "network.ap_positions": [site / "aps.csv", APS[:3]],
        "network.user_positions": [site / "users.csv", USERS[:2]],
        "network.gains_db": [site / "gains.npy", 2 * GAINS, np.full((2, 2), -90.0)],
        "network.covariances": [np.full((4, 3, 1, 1), 1e-9)],
        "network.channels": [site / "h.npy"],
        "network.channel_axes": ["draw,ap,antenna,user"],
        "network.channel_select": ["draw=0-3"],
        "frame.num_subcarriers": [24],
    }
    section, name = key.split(".")
    field = type(getattr(Scenario(), section)).model_fields[name]
    choices = re.findall(r"'([\w-]+)'[],]", str(field.annotation))
    usual = [not field.default] if isinstance(field.default, bool) else [4, 0.25]
    return special.get(key, choices[:4] or usual) + [None] * (field.default is None)


def outcome(make, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return make(*arguments)
        except InputError:
            return None


@settings(max_examples=5)
@given(st.data())
def test_replace_is_load_for_every_key(site, data):
    keys = Scenario.setting_names()

    def change_of(key):
        return {key: data.draw(st.sampled_from(values_of(key, site)))}

    bases = [(source, {}) for source in sources(site)]
    bases += [(source, change_of(data.draw(st.sampled_from(keys)))) for source in sources(site)]
    loaded = [(*base, scenario) for base in bases if (scenario := outcome(Scenario.load, *base))]
    for key in keys:
        (source, earlier, base), change = data.draw(st.sampled_from(loaded)), change_of(key)
        single, swept = outcome(Scenario.load, source, earlier | change), outcome(base.replace, change)
        # Where load refuses, an earlier count or the axes that it implied may still give way in replace.
        assert single == swept or (single is None and (earlier or key == "network.channels")), change


def test_units_hold_for_swept_files_and_are_applied_once(site):
    feet = Scenario.load(site / "feet.toml")
    swept = feet.replace({"network.ap_positions": site / "users.csv"}).replace({"frame.num_pilots": 2})
    np.testing.assert_allclose(swept.network.ap_positions, USERS * 0.3048)
    np.testing.assert_allclose(swept.network.user_positions, USERS * 0.3048)
    np.testing.assert_allclose(feet.replace({"network.position_unit": "cm"}).network.ap_positions, APS / 100)
    gains = Scenario.load(site / "linear.toml").replace({"network.gains_db": 10 * GAINS}).network.gains_db
    np.testing.assert_allclose(gains, 10 * np.log10(GAINS) + 10)
    stored = Scenario.checked(feet.model_dump(mode="json", exclude_unset=True))
    assert stored.replace({"frame.num_pilots": 2}) == feet.replace({"frame.num_pilots": 2})
    with pytest.raises(InputError, match="position_unit has no effect"):
        stored.replace({"network.position_unit": "km"})


def test_a_scenario_outlives_its_files_and_the_callers_arrays(tmp_path):
    np.save(tmp_path / "aps.npy", APS)
    users = USERS.copy()
    scenario = Scenario.load(
        "small", {"network.ap_positions": tmp_path / "aps.npy", "network.user_positions": users}
    )
    (tmp_path / "aps.npy").unlink()
    users[:] = 0
    network = pickle.loads(pickle.dumps(scenario)).replace({"frame.num_pilots": 2}).network
    assert np.array_equal(network.ap_positions, APS) and np.array_equal(network.user_positions, USERS)


def test_a_new_array_replaces_an_earlier_count():
    scenario = Scenario.load("small", {"network.num_aps": 9})
    assert scenario.replace({"network.ap_positions": APS}).network.num_aps == 4


@pytest.mark.parametrize("name", ["small", "umi", "paper"])
@pytest.mark.parametrize("key", ["network.ap_positions", "network.user_positions"])
def test_what_is_drawn_stands_among_the_given_positions(name, key):
    assert Scenario.load(name, {key: APS}).network.side_m == 1500
    assert Scenario.load(name, {key: APS, "network.side_m": 2000}).network.side_m == 2000


def test_a_built_in_square_stays_for_one_site_and_for_a_wrap_around():
    assert Scenario.load("small", {"network.ap_positions": [[200, 200]]}).network.side_m == 400
    wrapped = {"network.ap_positions": APS / 10, "network.wrap_around": True}
    assert Scenario.load("small", wrapped).network.side_m == 400
