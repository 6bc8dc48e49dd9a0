"""Spatial covariance matrices, in this package's layout or the textbook's."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from .binary import binary_format, load_array
from .files import reading

USUAL_NAMES = ("covariances", "covariance", "cov", "R")
LAYOUTS = "[num_aps, num_users, N, N] or [N, N, num_aps, num_users]"


def read_covariances(path: Path | str) -> np.ndarray:
    """Complex covariances, as [num_aps, num_users, num_ap_antennas, num_ap_antennas]."""
    with reading(path):
        array = load_array(path, "network.covariances", USUAL_NAMES, 4).astype(complex)
        shape = list(array.shape)
        if binary_format(path) == "mat":
            # MATLAB drops trailing axes of length one.
            array = array.reshape(shape + [1] * (4 - array.ndim))
        layouts = [array, array.transpose(2, 3, 0, 1)] if array.ndim == 4 else []
        square = [layout for layout in layouts if layout.shape[2] == layout.shape[3]]
        if not square:
            raise InputError(f"expected the shape {LAYOUTS} for N antennas, not {shape}.")
        return np.ascontiguousarray(square[0] if len(square) == 1 else _hermitian_layout(square))


def _hermitian_layout(layouts: list[np.ndarray]) -> np.ndarray:
    hermitian = [layout for layout in layouts if _is_hermitian(layout)]
    if not hermitian:
        raise InputError(f"the matrices are not finite and Hermitian in either layout, {LAYOUTS}.")
    if not np.array_equal(hermitian[0], hermitian[-1]):
        raise InputError(
            f"the array is Hermitian in both layouts, {LAYOUTS}, so its axes cannot be told apart. "
            "Add or remove a user, so that the shape decides."
        )
    return hermitian[0]


def _is_hermitian(matrices: np.ndarray) -> bool:
    # Gains span many decades, so each matrix is judged on its own scale.
    scale = np.abs(matrices).max(axis=(2, 3), keepdims=True)
    return bool(np.all(np.abs(matrices - matrices.conj().swapaxes(2, 3)) <= 1e-4 * scale))
