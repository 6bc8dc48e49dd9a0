"""Channel estimation on a resource grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid
from tensorflow.types.experimental import TensorLike

from ..channel.sionna_internals import given_pilots
from ..errors import InputError
from ..numerics.control_flow import under_xla
from ..numerics.linalg import dimensions
from ..numerics.symbolic import serializable
from ..processing.grid.estimation import GridEstimation
from ..processing.grid.grid_config import as_grid, grid_to_config
from .base import Layer


@serializable
class CellFreeChannelEstimator(Layer):
    """LMMSE estimation and interpolation, in which every link has its own gain β and correlation R.

        ĥ_k = β_k R_k P_kᴴ Φ⁻¹ y,    Φ = Σ_i β_i P_i R_i P_iᴴ + σ²I,    P_i = diag(stream i's pilots)

    R follows from the link's timing offset, delay spread, frequency offset and Doppler spread, which are
    inferred from the slot's pilots. The error variance counts noise, the other users of a pilot,
    interpolation, and the uncertainty of those four. Pilots may be shared or overlap, as in NR's CDM groups.

    The layer follows the grid's pilots when they are trained or assigned, except under XLA. Gradients reach
    `y`, `no`, `gain` and the pilots, and treat the inferred statistics as constants.

    Args:
        resource_grid: Sionna's `ResourceGrid`, whose transmitters are the users.
        doppler_hz: The users' largest Doppler shift. By default it is inferred. If it is given, a link gets a
            wider spread or a frequency offset only where its pilots clearly show one. Pilots on one symbol
            cannot show any change in time, so the shift is then taken as 0 unless given.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    >>> from sionna.phy.ofdm import ResourceGrid
    >>> grid = ResourceGrid(14, 24, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    >>> h_hat, err_var = CellFreeChannelEstimator(grid)(np.zeros([1, 3, 4, 14, 24], complex), no=0.1)
    >>> h_hat.shape
    TensorShape([1, 3, 4, 2, 1, 14, 24])
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        doppler_hz: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = as_grid(resource_grid)
        if doppler_hz is not None and not (
            isinstance(doppler_hz, int | float) and 0 <= doppler_hz < math.inf
        ):
            raise InputError(f"doppler_hz must be a number, 0 or more, not {doppler_hz!r}.")
        super().__init__({"doppler_hz": doppler_hz}, precision, **kwargs)
        self.resource_grid = grid
        self._current = _CurrentEstimation(
            grid, None if doppler_hz is None else doppler_hz * grid.ofdm_symbol_duration
        )

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"resource_grid": grid_to_config(self.resource_grid)}

    def call(
        self, y: TensorLike, no: TensorLike, gain: TensorLike | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Estimate every link's channel on every resource element.

        Args:
            y: `[batch, num_aps, num_ap_antennas, num_ofdm_symbols, fft_size]`
            no: The noise power, `[batch, num_aps, num_ap_antennas]` or only the first of those axes, or none.
            gain: β, the mean of |h|² with the transmit power, `[batch, num_aps, num_tx]`. By default it is
                inferred. Users who share a pilot then get the same estimate, so give it with reused pilots.

        Returns:
            `h_hat` and `err_var`, each `[batch, num_aps, num_ap_antennas, num_tx, num_streams_per_tx,
            num_ofdm_symbols, num_effective_subcarriers]`.
        """
        y, no, gain = self._checked(y, no, gain)
        num_tx = self.resource_grid.num_tx
        return self.estimate(y, no, gain, tf.broadcast_to(tf.range(num_tx), [dimensions(y)[0], num_tx]))

    def estimate(
        self, y: tf.Tensor, no: tf.Tensor, gain: tf.Tensor | None, pilot: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """For any number of users, each with the pilots of the transmitter `pilot`, [batch, users]."""
        return self._current.estimate(y, no, gain, pilot)

    def _checked(
        self, y: TensorLike, no: TensorLike, gain: TensorLike | None
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor | None]:
        """`no` comes back as [batch, num_aps, num_ap_antennas or 1]; it and `gain` in double precision."""
        arguments, grid = self.arguments(), self.resource_grid
        arguments.expect("resource_grid", num_ofdm_symbols=grid.num_ofdm_symbols, fft_size=grid.fft_size)
        y = arguments.tensor("y", y, ("batch", "num_aps", "num_ap_antennas", "num_ofdm_symbols", "fft_size"))
        batch, num_aps, num_antennas = dimensions(y)[:3]
        no = arguments.cast("no", no, float)
        no = tf.reshape(no, [*dimensions(no), *[1] * (3 - no.shape.rank)])
        no = arguments.fitting("no", no, [batch, num_aps, num_antennas])
        no = tf.cast(tf.broadcast_to(no, [batch, num_aps, no.shape[2]]), tf.float64)
        if gain is not None:
            gain = tf.cast(arguments.spread("gain", gain, [batch, num_aps, grid.num_tx]), tf.float64)
        return y, no, gain


class _CurrentEstimation:
    """Keeps a `GridEstimation` in step with the grid's pilots.

    Its layout depends on their values: on which are 0, which are shared and which repeat along the band. So
    pilots that can change while a graph runs are served from Python.
    """

    def __init__(self, grid: ResourceGrid, doppler: float | None) -> None:
        self._grid, self._doppler = grid, doppler
        self._latest: tuple[bytes, GridEstimation] | None = None
        self._as_built = given_pilots(grid.pilot_pattern)
        if not tf.is_symbolic_tensor(self._as_built):
            with tf.init_scope():
                self._estimation(grid.pilot_pattern.pilots)

    def estimate(
        self, y: tf.Tensor, no: tf.Tensor, gain: tf.Tensor | None, pilot: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        source = given_pilots(self._grid.pilot_pattern)
        is_constant = isinstance(source, tf.Tensor) and not tf.is_symbolic_tensor(source)
        # A tensor that was assigned since may be one that a gradient tape watches.
        if is_constant and (source is self._as_built or not tf.executing_eagerly()):
            with tf.init_scope():
                pilots = self._grid.pilot_pattern.pilots
                estimation = self._estimation(pilots)
            return estimation(y, no, gain, pilot, pilots)
        if under_xla():
            raise InputError(
                "Under XLA, CellFreeChannelEstimator cannot follow pilots that are a variable or are "
                "computed in the graph. Leave out jit_compile=True, or give the pattern constant pilots."
            )
        return self._following(y, no, gain, pilot)

    def _estimation(self, pilots: tf.Tensor) -> GridEstimation:
        values, latest = np.asarray(pilots), self._latest
        key = values.tobytes() + np.asarray(self._grid.pilot_pattern.mask, bool).tobytes()
        if latest is None or latest[0] != key:
            latest = self._latest = key, GridEstimation(self._grid, values, self._doppler)
        return latest[1]

    def _following(
        self, y: tf.Tensor, no: tf.Tensor, gain: tf.Tensor | None, pilot: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The estimate for whatever values the pilots have when it runs, with a gradient for them."""
        grid = self._grid

        def forward(
            pilot: tf.Tensor, pilots: tf.Tensor, y: tf.Tensor, no: tf.Tensor, gain: tf.Tensor | None = None
        ) -> Sequence[tf.Tensor]:
            return self._estimation(pilots)(y, no, gain, pilot, pilots)

        def backward(
            of_h_hat: tf.Tensor, of_err_var: tf.Tensor, pilot: tf.Tensor, *inputs: tf.Tensor
        ) -> Sequence[tf.Tensor]:
            pilots, y, no, *gain = inputs
            estimation = GridEstimation(grid, np.asarray(pilots), self._doppler, merge=False)
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                outputs = estimation(y, no, gain[0] if gain else None, pilot, pilots)
            gradients = tape.gradient(outputs, inputs, (of_h_hat, of_err_var), unconnected_gradients="zero")
            return [tf.convert_to_tensor(gradient) for gradient in gradients]

        shape = [*y.shape[:3], pilot.shape[1], *grid.pilot_pattern.mask.shape[1:]]
        specs = [tf.TensorSpec(shape, dtype) for dtype in (y.dtype, y.dtype.real_dtype)]

        @tf.custom_gradient
        def estimate(*inputs: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., list[tf.Tensor]]]:
            def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
                return _eagerly(backward, [*upstream, pilot, *inputs], inputs)

            return _eagerly(forward, [pilot, *inputs], specs), gradient

        pilots = tf.convert_to_tensor(grid.pilot_pattern.pilots)
        h_hat, err_var = estimate(pilots, y, no, *([] if gain is None else [gain]))
        return h_hat, err_var


def _eagerly(
    function: Callable[..., Sequence[tf.Tensor]],
    inputs: Sequence[tf.Tensor],
    like: Sequence[tf.Tensor | tf.TensorSpec],
) -> list[tf.Tensor]:
    """Call a function on the inputs' values, also from a graph. `like` has its results' shapes and types."""
    inputs = [tf.convert_to_tensor(part) for part in inputs]
    if tf.executing_eagerly():
        return list(function(*inputs))
    # Without `stop_gradient`, `py_function` would keep every intermediate tensor for a gradient of its own.
    outputs = tf.py_function(
        lambda *values: function(*map(tf.stop_gradient, values)), inputs, [part.dtype for part in like]
    )
    return [tf.ensure_shape(output, part.shape) for output, part in zip(outputs, like, strict=True)]
