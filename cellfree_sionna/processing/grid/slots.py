"""From the tensors of Sionna's OFDM detectors to a `Slot`, and from its LLRs back to codewords."""

import warnings

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid
from sionna.phy.utils import expand_to_rank

from ...errors import InputError
from ...numerics.checks import Arguments, require
from ...numerics.linalg import abs_squared, dimensions, merge_axes, scaled
from ...numerics.types import TensorLike
from ...signals.observation import Slot

_Y = ("batch", "num_aps", "num_ap_antennas", "num_ofdm_symbols", "fft_size")
_H = (*_Y[:3], "num_tx", "num_streams_per_tx", "num_ofdm_symbols", "num_effective_subcarriers")


def _taken(values: tf.Tensor, indices: np.ndarray) -> tf.Tensor:
    """Gather along the last axis, in the longest blocks that fit: single values are slow to gather."""
    *outer, length = dimensions(values)
    breaks = np.flatnonzero(np.diff(indices, prepend=-2) != 1)
    block = int(np.gcd.reduce([length, len(indices), *breaks, *indices[breaks]]))
    blocks = tf.gather(tf.reshape(values, [-1, length // block, block]), indices[::block] // block, axis=1)
    return tf.reshape(blocks, [*outer, len(indices)])


def _pilot_numbers(pilots: tf.Tensor) -> tf.Tensor:
    """[streams], from 0. A stream gets the number of the first one whose pilots overlap much with its own."""
    overlap = tf.abs(tf.matmul(pilots, pilots, adjoint_b=True))
    norm, streams = tf.sqrt(tf.linalg.diag_part(overlap)), tf.range(overlap.shape[0])
    shared = (overlap > 0.5 * norm * norm[:, None]) | (streams == streams[:, None])
    first = tf.reduce_min(tf.where(shared, streams, overlap.shape[0]), 1)
    in_use = tf.reduce_any(first == streams[:, None], 1)
    return tf.gather(tf.cumsum(tf.cast(in_use, tf.int32), exclusive=True), first)


class DataElements:
    """The resource elements on which some stream sends data, in the order of Sionna's mapper.

    Where a stream's pilot on one of them is 0, the stream is silent, and so has no channel there. Any other
    pilot counts as an unknown symbol, as in Sionna.
    """

    def __init__(self, grid: ResourceGrid) -> None:
        self.num_tx, self.num_streams = int(grid.num_tx), int(grid.num_streams_per_tx)
        # [streams, elements]
        mask = np.asarray(grid.pilot_pattern.mask, bool).reshape(self.num_tx * self.num_streams, -1)
        self._effective = np.flatnonzero(~mask.all(0))
        if not len(self._effective):
            raise InputError("resource_grid has no data symbols.")
        carriers = np.asarray(grid.effective_subcarrier_ind)
        symbol, carrier = np.divmod(self._effective, len(carriers))
        self._in_fft = symbol * grid.fft_size + carriers[carrier]
        #: [streams, num_symbols], whether each stream has data there
        self.carries_data = ~mask[:, self._effective]
        self.num_elements = mask.shape[1]
        self._sizes = {
            "num_tx": self.num_tx,
            "num_streams_per_tx": self.num_streams,
            "num_ofdm_symbols": int(grid.num_ofdm_symbols),
            "fft_size": int(grid.fft_size),
            "num_effective_subcarriers": len(carriers),
        }
        self._grid, self._pattern, self._mask = grid, grid.pilot_pattern, mask
        with tf.init_scope():
            #: [streams], a number from 0 that streams with the same pilots share, as they were at the start
            self.pilot = _pilot_numbers(self._present_pilots()).numpy()

    def _present_pilots(self) -> tf.Tensor:
        """[streams, all elements], 0 where there is data. Users may have assigned or trained them."""
        pattern = self._grid.pilot_pattern
        if pattern is not self._pattern and not np.array_equal(np.ravel(pattern.mask), self._mask.ravel()):
            raise InputError(
                "resource_grid.pilot_pattern now has its pilots on other elements than when this layer was "
                "made. Make a new layer."
            )
        # Position 0 is the padding.
        position = np.cumsum(self._mask).reshape(self._mask.shape) * self._mask
        return tf.gather(tf.pad(tf.reshape(tf.stop_gradient(pattern.pilots), [-1]), [[1, 0]]), position)

    def _sending(self, pilots: tf.Tensor) -> tf.Tensor | None:
        """[streams, num_symbols], whether a stream has data or a pilot there. None if all have data."""
        if self.carries_data.all():
            return None
        return self.carries_data | (_taken(pilots, self._effective) != 0)

    def slot(
        self,
        arguments: Arguments,
        y: TensorLike,
        h_hat: TensorLike,
        err_var: TensorLike | None,
        no: TensorLike,
        gain: TensorLike | None = None,
    ) -> Slot:
        """Check a detector's arguments, keep the data elements, and divide by the noise."""
        arguments.expect("the resource grid", **self._sizes)
        y, h_hat = arguments.tensor("y", y, _Y), arguments.tensor("h_hat", h_hat, _H)
        batch, num_aps, num_antennas, *_ = shape = dimensions(h_hat)
        no = arguments.cast("no", no, float)
        no = arguments.spread("no", expand_to_rank(no, 3, -1), [batch, num_aps, num_antennas])
        require(no > 0, "no, the noise power, must be above 0.")
        err_var = arguments.fitting("err_var", 0.0 if err_var is None else err_var, shape)
        err_var = expand_to_rank(err_var, len(shape), 0)
        if err_var.shape[-2:] == [1, 1]:
            err_var = merge_axes(tf.broadcast_to(err_var[..., 0], [*shape[:5], 1]), 3)
        else:
            err_var = self.of_channel(tf.broadcast_to(err_var, shape))
        # [batch, num_aps, num_ap_antennas, streams, num_symbols or 1]
        err_var /= no[..., None, None]
        h_hat = scaled(self.of_channel(h_hat), tf.math.rsqrt(no)[..., None, None])
        y = scaled(_taken(merge_axes(y, 3), self._in_fft), tf.math.rsqrt(no)[..., None])
        pilots, busy_share = self._present_pilots(), 1.0
        if (sending := self._sending(pilots)) is not None:
            sending = tf.cast(sending, no.dtype)
            h_hat, err_var = scaled(h_hat, sending), err_var * sending
            busy_share = tf.reduce_mean(sending, 1)
        if gain is None:
            gain = (tf.reduce_mean(abs_squared(h_hat), (2, 4)) + tf.reduce_mean(err_var, (2, 4))) / busy_share
            gain = tf.reduce_mean(tf.reshape(gain, [batch, num_aps, self.num_tx, self.num_streams]), 3)
        else:
            gain = arguments.spread("gain", gain, [batch, num_aps, self.num_tx])
            gain *= tf.reduce_mean(1 / no, 2)[..., None]
        pilot = _pilot_numbers(pilots)
        if tf.executing_eagerly() and np.max(pilot) > self.pilot.max():
            warnings.warn(
                "resource_grid has more different pilots than when this layer was made. A selector that goes "
                "by the pilots, such as dcc, needs a new layer.",
                stacklevel=2,
            )
        power = tf.ones([batch, len(self.pilot)], no.dtype)
        pilot = tf.broadcast_to(pilot, dimensions(power))
        return Slot(y, h_hat, err_var, power, tf.repeat(gain, self.num_streams, 2), pilot)

    def of_channel(self, h: tf.Tensor) -> tf.Tensor:
        """A tensor shaped as Sionna's `h_hat` → [batch, num_aps, num_ap_antennas, streams, num_symbols]"""
        return _taken(merge_axes(merge_axes(h, 5), 3), self._effective)

    def to_codewords(self, llr: tf.Tensor) -> tf.Tensor:
        """LLRs [batch, streams, num_symbols · bits] → [batch, num_tx, num_streams_per_tx, n]"""
        batch, _, num_bits = dimensions(llr)
        if not self.carries_data.all():
            llr = tf.gather(merge_axes(llr, 1), self._data_bits(num_bits), axis=1)
            num_bits = llr.shape[1] // len(self.pilot)
        return tf.reshape(llr, [batch, self.num_tx, self.num_streams, num_bits])

    def from_codewords(self, llr: tf.Tensor, num_bits: int) -> tf.Tensor:
        """The inverse of `to_codewords`, with LLRs of 0 where a stream has no data."""
        batch = dimensions(llr)[0]
        if not self.carries_data.all():
            source, data = np.zeros(len(self.pilot) * num_bits, np.int32), self._data_bits(num_bits)
            source[data] = 1 + np.arange(len(data))
            llr = tf.gather(tf.pad(tf.reshape(llr, [batch, len(data)]), [[0, 0], [1, 0]]), source, axis=1)
        return tf.reshape(llr, [batch, len(self.pilot), num_bits])

    def _data_bits(self, num_bits: int) -> np.ndarray:
        return np.flatnonzero(np.repeat(self.carries_data, num_bits // self.carries_data.shape[1], 1))
