"""Tables from Python, the conventions of NetCDF and HDF5, and the advice for what is not read."""

import textwrap
from pathlib import PureWindowsPath

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.io import netcdf_file, savemat

import cellfree_sionna
from cellfree_sionna import InputError, Scenario
from cellfree_sionna.readers import ChannelFile
from cellfree_sionna.readers.formats import split_variable

XY = np.array([[120.5, 33], [40, 210.25], [300, 7]])
GAINS = -np.arange(80.0, 86).reshape(3, 2)


def network(**settings):
    return Scenario.load("small", {f"network.{key}": value for key, value in settings.items()}).network


def advice(**settings):
    """The lines of Python with which these settings are refused."""
    with pytest.raises(InputError) as refusal:
        network(**settings)
    return textwrap.dedent(str(refusal.value).partition("\n")[2])


def test_the_labels_of_a_table_of_positions_count():
    table = pd.DataFrame({"id": [7, 2, 3], "y": XY[:, 1], "x": XY[:, 0]})
    points = XY @ [1, 1j]
    for given in (
        table,
        table.set_index("id"),
        table.assign(name=["Roof", "Gate, north", "Mast"]),
        table.to_records(index=False),
        pa.Table.from_pandas(table),
        pd.DataFrame(XY / 1000, columns=["x (km)", "y (km)"]),
        pd.DataFrame(XY.T, index=["x", "y"]),
        pd.DataFrame(XY),
        pd.DataFrame({"position": points}),
        pd.Series(points),
    ):
        np.testing.assert_allclose(network(ap_positions=given).ap_positions, XY)
    with pytest.raises(InputError, match="latitude"):
        network(ap_positions=pd.DataFrame({"lat": [48.1, 48.2], "lon": [11.5, 11.6]}))


def test_the_labels_of_a_table_of_gains_count():
    links = pd.DataFrame(
        [(ap, user, GAINS[ap, user]) for ap, user in np.ndindex(3, 2)], columns=["ap", "user", "db"]
    )
    for given in (
        pd.DataFrame(GAINS),
        pd.DataFrame(GAINS, columns=["UE1", "UE2"]).assign(ap=[1, 2, 3]),
        pd.DataFrame(GAINS.T, columns=["AP 1", "AP 2", "AP 3"]),
        pd.DataFrame(GAINS[:, ::-1], columns=["UE2", "UE1"]).assign(id=[1, 2, 3])[["id", "UE2", "UE1"]],
        links.pivot(index="ap", columns="user", values="db"),
        links.pivot(index="user", columns="ap"),
    ):
        np.testing.assert_array_equal(network(gains_db=given).gains_db, GAINS)
    with pytest.raises(InputError, match="list of links"):
        network(gains_db=links)
    with pytest.raises(InputError, match="NaN"):
        network(gains_db=np.ma.masked_less(GAINS, -84))


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("count", [1, 3])
def test_complex_positions_as_pandas_writes_them(tmp_path, index, count):
    points = (XY @ [1, 1j])[:count]
    named = pd.DataFrame({"name": ["A", "B", "C"][:count], "id": [4, 9, 5][:count], "position": points})
    for table in (pd.DataFrame(points), pd.DataFrame(points[None]), pd.Series(points, name="at"), named):
        table.to_csv(tmp_path / "aps.csv", index=index)
        np.testing.assert_array_equal(network(ap_positions=tmp_path / "aps.csv").ap_positions, XY[:count])


def test_gains_that_were_never_filled():
    with pytest.raises(InputError, match="never filled"):
        network(gains_db=np.zeros((3, 2)), over_noise=True)
    assert not network(gains_db=np.zeros((3, 2)), over_noise=True, gains_unit="db").gains_db.any()
    for gains in ([[-90, 0], [-80, -70]], [[-9, -3], [0, 0]]):
        with pytest.warns(UserWarning, match="never filled"):
            network(gains_db=gains)


def write_netcdf(path, values, attributes):
    if path.suffix == ".nc":
        with netcdf_file(path, "w") as file:
            file.createDimension("user", len(values))
            file.createDimension("part", 2)
            variable = file.createVariable("h", values.dtype, ("user", "part"))
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("h", data=values).attrs.update(attributes)


@pytest.mark.parametrize("suffix", [".nc", ".nc4"])
@pytest.mark.parametrize(
    ("dtype", "last", "attributes", "expected"),
    [
        ("i2", -32767, {}, np.nan),
        ("i4", -2147483647, {"scale_factor": 0.5}, np.nan),
        ("i2", -32767, {"_FillValue": np.int16(9)}, -32767),
        ("i1", -127, {}, -127),
        ("i2", 101, {"valid_range": np.array([-100, 100], "i2"), "scale_factor": 0.5}, np.nan),
        ("i2", 100, {"valid_range": np.array([-100, 100], "i2"), "scale_factor": 2.0}, 200),
        ("i2", 100, {"valid_max": 150.0, "scale_factor": 2.0}, np.nan),
        ("f4", -999, {"valid_min": np.float32(-10)}, np.nan),
        ("i1", -56, {"_Unsigned": "true"}, 200),
    ],
)
def test_netcdfs_conventions(tmp_path, suffix, dtype, last, attributes, expected):
    write_netcdf(path := tmp_path / f"h{suffix}", np.array([[2, 4], [last, 4]], dtype), attributes)
    h = ChannelFile(str(path), "user,part").read(0, 0).ravel()
    np.testing.assert_array_equal(h.real, [2 * attributes.get("scale_factor", 1), expected])


def test_a_plain_hdf5_file_has_no_default_fill(tmp_path):
    write_netcdf(path := tmp_path / "h.h5", np.array([[-32767, 4]], "i2"), {})
    assert ChannelFile(str(path), "user,part").read(0, 0).item() == -32767 + 4j


@pytest.mark.parametrize("fields", [("Re", "Im"), ("Im", "Re"), ("Real", "Imag"), ("I", "Q"), ("r", "i")])
def test_complex_numbers_as_records(tmp_path, fields):
    real, imaginary = fields[::-1] if fields[0] == "Im" else fields
    records = np.zeros(2, [(field, "f4") for field in fields])
    records[real], records[imaginary] = [1, 2], [3, 4]
    with h5py.File(tmp_path / "site.h5", "w") as file:
        file["group/h"] = records
    h = ChannelFile(f"{tmp_path}/site.h5:group/h", "user").read(0, 0)
    np.testing.assert_array_equal(h.ravel(), [1 + 3j, 2 + 4j])


def test_a_variable_keeps_its_slash_on_windows():
    assert split_variable(str(PureWindowsPath("C:/data/site.h5:group/h")))[1] == "group/h"


@pytest.mark.parametrize("form", ["cell", "field", "v7.3"])
def test_the_advice_for_a_cell_array_works(tmp_path, form):
    h, cells = np.arange(24).reshape(2, 3, 4) * (1 + 2j), np.empty(2, object)
    cells[:] = list(h)
    path = tmp_path / "it's.mat"
    if form == "v7.3":
        with h5py.File(path, "w") as file:
            parts = [np.rec.fromarrays([cell.T.real, cell.T.imag], names="real,imag") for cell in h]
            stored = [file.create_dataset(f"#refs#/{n}", data=part).ref for n, part in enumerate(parts)]
            file.create_dataset("H", data=[stored], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = b"cell"
    else:
        savemat(path, {"H": cells} if form == "cell" else {"setup": {"H": cells}})
    exec(advice(channels=f"{path}:{'setup.H' if form == 'field' else 'H'}"), {})
    np.testing.assert_array_equal(np.load(tmp_path / "it's.npy"), h)


@pytest.mark.parametrize("name", ["gains.npy", "gains.npz", "gains.mat", "gains.h5"])
def test_the_advice_for_many_drops_works(tmp_path, monkeypatch, name):
    gains, path, swept = GAINS - np.arange(4)[:, None, None], tmp_path / name, []
    np.save(tmp_path / "gains.npy", gains)
    np.savez(tmp_path / "gains.npz", gains=gains)
    savemat(tmp_path / "gains.mat", {"gains": gains})
    with h5py.File(tmp_path / "gains.h5", "w") as file:
        file["gains"] = gains

    def run_study(scenario, out, snr_db, sweep):
        swept.extend(scenario.replace({key: drop}).network.gains_db for key in sweep for drop in sweep[key])

    monkeypatch.setitem(vars(cellfree_sionna), "run_study", run_study)
    exec(advice(gains_db=path), {})
    np.testing.assert_array_equal(swept, gains)


def test_an_array_of_covariances_may_have_the_textbooks_layout():
    covariances = 10 ** (GAINS / 10)[..., None, None] * np.array([[1, 0.5j], [-0.5j, 1]])
    for given in (covariances, covariances.transpose(2, 3, 0, 1)):
        np.testing.assert_array_equal(network(covariances=given).covariances, covariances)
