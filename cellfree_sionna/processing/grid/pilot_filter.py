"""The LMMSE estimate of a family's channels from its pilots, given the links' statistics.

    ĥ_k = β_k R_k P_kᴴ Φ⁻¹ y,    Φ = Σ_i β_i P_i R_i P_iᴴ + σ²I

The first axis of every tensor, `receivers`, runs over the examples and their APs.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...numerics.linalg import as_complex, cholesky, dimensions, merge_axes, scaled
from .link_statistics import Statistics
from .pilot_layout import Family, Windows


class Interpolation(NamedTuple):
    """Each sequence's channel at unit gain, which is `in_time @ coefficients`, and its error variance."""

    in_time: tf.Tensor  #: [receivers, sequences, num_ofdm_symbols, depth]
    coefficients: tf.Tensor  #: [receivers, antennas, sequences, depth, num_effective_subcarriers]
    error: tf.Tensor  #: [receivers, sequences, num_ofdm_symbols, num_effective_subcarriers]


def received_in(windows: Windows, y: tf.Tensor) -> tf.Tensor:
    """[receivers, antennas, slot] → [receivers, num_groups, num_kinds, antennas · num_members, size]"""
    received = tf.cast(tf.gather(y, windows.elements, axis=2), tf.complex128) * windows.derotation
    return merge_axes(tf.transpose(received, [0, 2, 3, 1, 4, 5]), 3)


def pilots_in(windows: Windows, slots: tf.Tensor) -> tf.Tensor:
    """The flattened slots of all sequences → [num_groups, num_kinds, num_sequences, size]"""
    return tf.gather(slots, windows.pilot_elements) * windows.derotation[:, :, :1]


class WindowFilter:
    """Φ for each kind of window, and what follows from it.

    Args:
        family: The pilots' layout.
        windows: Its `windows` or its `samples`.
        pilots: As `pilots_in` gives them.
        statistics: Of the family's links.
        noise: [receivers, num_groups]
    """

    def __init__(
        self, family: Family, windows: Windows, pilots: tf.Tensor, statistics: Statistics, noise: tf.Tensor
    ) -> None:
        self._family, self._windows, self._pilots, self._statistics = family, windows, pilots, statistics
        self._noise = noise
        depth, (num_kinds, width) = len(family.symbols), windows.places.shape
        symbols = np.tile(family.symbols, (num_kinds, 1))
        in_time = scaled(statistics.in_time, statistics.gain[..., None])
        in_time = _between(in_time, symbols, np.repeat(symbols, width, 1))
        in_frequency = _between(statistics.in_frequency, windows.places, np.tile(windows.places, depth))
        # β R, [receivers, num_groups, num_kinds, num_sequences, size, size]
        self._covariance = merge_axes(in_time[..., None, :] * in_frequency[..., None, :, :], 4)
        outer = pilots[..., None] * tf.math.conj(pilots)[..., None, :]
        total = tf.add_n(tf.unstack(self._covariance * outer, axis=3))
        diagonal = tf.linalg.diag_part(total) + as_complex(noise[..., None, None])
        #: [receivers, num_groups, num_kinds, size, size], the Cholesky factor of Φ
        self._root = cholesky(tf.linalg.set_diag(total, diagonal))

    def at_pilots(self, received: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each sequence's channel on the windows' own elements, and what these leave unexplained of y.

        They are [receivers, num_groups, num_kinds, num_sequences or 1, snapshots, size].
        """
        # Φ⁻¹y
        solved = tf.linalg.cholesky_solve(self._root, tf.linalg.matrix_transpose(received))
        solved = tf.linalg.matrix_transpose(solved)[:, :, :, None]
        channel = tf.matmul(
            solved * tf.math.conj(self._pilots)[..., None, :], self._covariance, transpose_b=True
        )
        return channel, scaled(solved, self._noise[..., None, None, None, None])

    def interpolate(self, received: tf.Tensor, num_symbols: int, dtype: tf.DType) -> Interpolation:
        """√β R Pᴴ Φ⁻¹ y and the diagonal of R − β R Pᴴ Φ⁻¹ P R, on the whole grid."""
        family, statistics = self._family, self._statistics
        # [receivers, num_groups, 1, num_sequences, num_ofdm_symbols, depth]
        in_time = _between(statistics.in_time, np.arange(num_symbols)[None], family.symbols[None])
        # [receivers, num_groups, num_kinds, num_sequences, targets, width], 0 for the target out of reach
        in_frequency = scaled(statistics.in_frequency, tf.sqrt(statistics.gain)[..., None])
        in_frequency = _between(in_frequency, family.targets[None], self._windows.places)
        in_frequency = tf.concat([in_frequency, tf.zeros_like(in_frequency[..., :1, :])], 4)
        # In this basis the sum over the pilot symbols cancels no large terms, so single precision will do.
        among_pilots = tf.gather(in_time, family.symbols, axis=4)
        basis = tf.linalg.cholesky(among_pilots + 1e-9 * np.eye(len(family.symbols), dtype=complex))
        synthesis = tf.linalg.adjoint(tf.linalg.triangular_solve(basis, tf.linalg.adjoint(in_time)))
        cross = self._whitened_cross_covariance(basis, in_frequency)
        return Interpolation(
            in_time=tf.cast(merge_axes(synthesis[:, :, 0], 1), dtype),
            coefficients=self._coefficients(received, cross, dtype),
            error=self._error(synthesis, cross, dtype.real_dtype),
        )

    def _whitened_cross_covariance(self, basis: tf.Tensor, in_frequency: tf.Tensor) -> tf.Tensor:
        """G = √β L⁻¹ P R with Φ = LLᴴ, so that ĥ = Gᴴ L⁻¹y and the error covariance is R − GᴴG.

        It is [receivers, num_groups, num_kinds, num_sequences, targets, depth, size].
        """
        *leading, num_targets, width = dimensions(in_frequency)
        depth, size = basis.shape[-1], self._root.shape[-1]
        identity = tf.eye(size, batch_shape=leading[:3], dtype=tf.complex128)
        whitener = tf.linalg.triangular_solve(self._root, identity)[:, :, :, None]
        whitener = tf.reshape(whitener * self._pilots[..., None, :], [-1, size, depth, width])
        whitener = tf.reshape(tf.transpose(whitener, [0, 2, 1, 3]), [*leading, depth, size * width])
        whitener = tf.reshape(tf.matmul(basis, whitener, transpose_a=True), [*leading, depth * size, width])
        cross = tf.matmul(tf.math.conj(in_frequency), whitener, transpose_b=True)
        return tf.reshape(cross, [*leading, num_targets, depth, size])

    def _coefficients(self, received: tf.Tensor, cross: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        receivers, num_groups, num_kinds, num_sequences, num_targets, depth, size = dimensions(cross)
        num_members, rows = self._windows.members.shape[1], num_sequences * depth
        num_antennas = dimensions(received)[3] // num_members
        # [receivers, num_groups, num_kinds, 1, size, snapshots]
        whitened = tf.linalg.triangular_solve(self._root, tf.linalg.matrix_transpose(received))[:, :, :, None]
        # [receivers, num_groups, num_kinds, rows, size, targets]
        cross = tf.linalg.matrix_transpose(merge_axes(tf.cast(cross, dtype), 5))
        cross = tf.reshape(cross, [receivers, num_groups, num_kinds, rows, size, num_targets])
        estimate = _scalar_products(tf.cast(whitened, dtype), cross)
        # → [receivers, antennas, rows, num_groups · num_kinds · num_members · targets]
        sizes = num_groups * num_kinds, rows, num_antennas, num_members * num_targets
        estimate = tf.transpose(tf.reshape(estimate, [receivers, *sizes]), [0, 3, 2, 1, 4])
        estimate = tf.gather(merge_axes(estimate, 3), self._family.estimate_index, axis=3)
        estimate = tf.transpose(estimate, [0, 1, 3, 2, 4])
        return tf.reshape(
            estimate, [receivers, num_antennas, num_groups * num_sequences, depth, estimate.shape[-1]]
        )

    def _error(self, in_time: tf.Tensor, cross: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        receivers, num_groups, num_kinds, num_sequences, num_targets, _, _ = dimensions(cross)
        num_symbols = in_time.shape[-2]
        # [..., targets, depth²] and [..., num_ofdm_symbols, depth²]
        between = merge_axes(tf.matmul(cross, cross, adjoint_b=True), 5)
        pairs = merge_axes(tf.math.conj(in_time)[..., None] * in_time[..., None, :], 5)
        error = tf.cast(tf.nn.relu(1 - tf.math.real(tf.matmul(pairs, between, transpose_b=True))), dtype)
        # → [receivers, num_sequences · num_ofdm_symbols, num_groups · num_kinds · targets]
        error = tf.reshape(
            error, [receivers, num_groups * num_kinds, num_sequences * num_symbols, num_targets]
        )
        error = tf.gather(merge_axes(tf.transpose(error, [0, 2, 1, 3]), 2), self._family.error_index, axis=2)
        error = tf.transpose(error, [0, 2, 1, 3])
        return tf.reshape(error, [receivers, num_groups * num_sequences, num_symbols, error.shape[-1]])


def _scalar_products(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """leftᵀ·conj(right), from real products, which TensorFlow does several times faster on a CPU."""
    left = tf.concat([tf.math.real(left), tf.math.imag(left)], -2)
    real, imaginary = tf.math.real(right), tf.math.imag(right)
    return tf.complex(
        tf.matmul(left, tf.concat([real, imaginary], -2), transpose_a=True),
        tf.matmul(left, tf.concat([-imaginary, real], -2), transpose_a=True),
    )


def _between(correlation: tf.Tensor, rows: np.ndarray, columns: np.ndarray) -> tf.Tensor:
    """The correlation between the places `rows` and `columns`, each [num_kinds or 1, places].

    [receivers, num_groups, num_sequences, lags]
    → [receivers, num_groups, num_kinds, num_sequences, rows, columns]
    """
    num_sequences, num_lags = correlation.shape[2:]
    lag = rows[:, None, :, None] - columns[:, None, None, :] + num_lags // 2
    return tf.gather(
        merge_axes(correlation, 2), lag + num_lags * np.arange(num_sequences)[:, None, None], axis=2
    )
