"""Units of a user's numbers, and built-in settings that give way to a user's."""

import numpy as np
import pytest

from cellfree_sionna import Scenario
from cellfree_sionna.errors import InputError

LINEAR = np.array([[0.02, 0.6], [3.0, 0.0]])
POINTS = np.array([[120.5, 33.1], [-4.0, -250.0], [300.0, 0.0]])


def network(name="small", **settings):
    return Scenario.load(name, {f"network.{key}": value for key, value in settings.items()}).network


def test_linear_gains_are_refused_until_their_unit_is_given(tmp_path):
    np.savetxt(tmp_path / "gains.csv", LINEAR, delimiter=",")
    np.save(tmp_path / "gains.npy", LINEAR)
    for gains in (LINEAR, tmp_path / "gains.csv", tmp_path / "gains.npy"):
        with pytest.raises(InputError, match=r"like linear gains.*gains_unit"):
            network(gains_db=gains, over_noise=True)
        converted = network(gains_db=gains, over_noise=True, gains_unit="linear").gains_db
        np.testing.assert_allclose(10 ** (converted / 10), LINEAR)
        np.testing.assert_allclose(network(gains_db=gains, over_noise=True, gains_unit="dB").gains_db, LINEAR)


def test_a_unit_is_applied_once(tmp_path):
    np.save(tmp_path / "aps.npy", 1000 * np.column_stack([POINTS, [2.0, 2.0, 3.0]]))
    with pytest.raises(InputError, match="position_unit"):
        network(ap_positions=tmp_path / "aps.npy")
    changes = {"network.ap_positions": tmp_path / "aps.npy", "network.position_unit": "mm"}
    scenario = Scenario.load("small", changes).replace({"network.num_users": 3})
    np.testing.assert_allclose(scenario.network.ap_positions[:, :2], POINTS)
    with pytest.raises(InputError, match="position_unit has no effect"):
        Scenario.load("small").replace({"network.position_unit": "km"})


@pytest.mark.parametrize(
    "text",
    [
        "120.5+33.1i\n-4-250i\n300+0i\n",
        "120.5+33.1i,-4-250i,300\r\n",
        "APpositions\n120.5 + 33.1i\n-4 - 250i\n3e2+0i",
        "name;position\nRoof;120.5 +33.1j\nGate;-4+-250j\nAP3;300+0j\n",
        " (1.205e+02+3.31e+01j)\n (-4.0e+00-2.5e+02j)\n (3.0e+02+0.0e+00j)\n",
    ],
)
def test_complex_positions_as_text(tmp_path, text):
    (tmp_path / "aps.csv").write_text(text)
    np.testing.assert_allclose(network(ap_positions=tmp_path / "aps.csv").ap_positions, POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,120.5 33.1i",
        "120,5+33,1i\n1+2i",
        "NaN+NaNi\n1+2i\n3+4i",
        "0.5,1+2i\n1,3+4i",
        "#REF!,1+2i\n1,3+4i\n2,5+6i",
        "height,at\n6,1+2i\n9,3+4i",
        "0,1+2i\n1,\n2,3+4i",
        "1+2i\nlost",
    ],
)
def test_complex_positions_are_never_split_or_skipped(tmp_path, text):
    (tmp_path / "aps.csv").write_text(text)
    with pytest.raises(InputError, match="complex"):
        network(ap_positions=tmp_path / "aps.csv")


def test_a_users_setting_replaces_the_built_in_one_that_it_makes_void():
    assert network("umi", ap_positions=POINTS).num_aps == 3
    assert network("munich", gains_db=np.full((3, 2), -90.0)).scene is None
    with pytest.raises(InputError, match="ap_layout has no effect"):
        network("umi", ap_positions=POINTS, ap_layout="grid")
