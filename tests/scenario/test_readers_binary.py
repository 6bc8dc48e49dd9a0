"""NumPy and MATLAB files."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from cellfree_sionna.errors import InputError
from cellfree_sionna.readers import read_covariances, read_gains, read_positions

POSITIONS = np.random.default_rng(0).uniform(0, 500, (5, 2))
GAINS = np.random.default_rng(1).uniform(-120, -70, (3, 4))


def save_hdf5_matlab(path, variables):
    """MATLAB's v7.3 layout: a text header, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, array in variables.items():
            stored = np.atleast_2d(array).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "data.npz": lambda path, variables: np.savez(path, **variables),
    "v5.mat": savemat,
    "v73.MAT": save_hdf5_matlab,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(**variables):
        WRITERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return write


def random_covariances(num_aps, num_users, num_antennas):
    parts = np.random.default_rng(2).normal(size=(2, num_aps, num_users, num_antennas, num_antennas))
    root = 1e-6 * (parts[0] + 1j * parts[1])
    return root @ root.conj().swapaxes(2, 3)


@pytest.mark.parametrize("stored", [POSITIONS, POSITIONS.T, POSITIONS @ [1, 1j], POSITIONS @ [[1], [1j]]])
def test_positions(save, stored):
    np.testing.assert_array_equal(read_positions(save(APpositions=stored)), POSITIONS)


def test_npy(tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    np.testing.assert_array_equal(read_gains(tmp_path / "gains.npy"), GAINS)


def test_choosing_a_variable(save):
    path = save(gainOverNoisedB=GAINS, other=GAINS + 1)
    np.testing.assert_array_equal(read_gains(path), GAINS)
    np.testing.assert_array_equal(read_gains(Path(f"{path}:other")), GAINS + 1)
    with pytest.raises(InputError, match="gainOverNoisedB, other"):
        read_positions(path)
    with pytest.raises(InputError, match="Did you mean 'other'"):
        read_gains(Path(f"{path}:othr"))


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (2, 3, 0, 1)])
@pytest.mark.parametrize("counts", [(3, 5, 2), (3, 3, 2), (2, 2, 2), (3, 3, 1), (1, 1, 4), (1, 1, 1)])
def test_both_covariance_layouts(save, counts, axes):
    expected = random_covariances(*counts)
    np.testing.assert_array_equal(read_covariances(save(R=expected.transpose(axes), tau=4.0)), expected)


@pytest.mark.parametrize(
    ("counts", "axes", "kept"),
    [((3, 1, 2), (2, 3, 0, 1), 3), ((1, 1, 2), (2, 3, 0, 1), 2), ((3, 4, 1), None, 2)],
)
def test_matlab_drops_trailing_axes(tmp_path, counts, axes, kept):
    expected = random_covariances(*counts)
    stored = expected.transpose(axes) if axes else expected
    savemat(tmp_path / "R.mat", {"R": stored.reshape(stored.shape[:kept])})
    np.testing.assert_array_equal(read_covariances(tmp_path / "R.mat"), expected)


@pytest.mark.parametrize(
    ("read", "stored", "cause"),
    [
        (read_covariances, np.multiply.outer(np.ones((3, 3)), np.eye(2)), "both layouts"),
        (read_covariances, np.arange(16.0).reshape(2, 2, 2, 2), "either layout"),
        (read_covariances, np.ones((2, 2, 3, 4, 5)), "one axis too many"),
        (read_gains, GAINS * 1j, "real gains"),
        (read_positions, np.ones((4, 5)), "shape \\[4, 5\\]"),
        (read_positions, np.array([[48.137, 11.575], [48.139, 11.571]]), "latitude"),
    ],
)
def test_wrong_contents(save, read, stored, cause):
    with pytest.raises(InputError, match=cause):
        read(save(data=stored))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_truncated(save, share):
    path = save(gains=GAINS)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=f"{path.name}: .*truncated"):
        read_gains(path)


def test_objects_are_not_unpickled(tmp_path):
    np.save(tmp_path / "gains.npy", np.array([{"gains": 1}]))
    with pytest.raises(InputError, match="Python objects"):
        read_gains(tmp_path / "gains.npy")


def test_a_matlab_struct_is_refused(tmp_path):
    savemat(tmp_path / "gains.mat", {"setup": {"gains": GAINS}})
    with pytest.raises(InputError, match="not a plain numeric array"):
        read_gains(tmp_path / "gains.mat")
