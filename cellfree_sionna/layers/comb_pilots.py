"""Sending a slot of a scenario's resource grid, and estimating its channel from combs of pilots."""

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper

from ..channel.fading import received
from ..channel.pilot_patterns import reused_pilot_pattern
from ..numerics.linalg import dimensions, merge_axes, safe_sqrt, scaled
from ..numerics.seeds import Purpose, seed_for
from ..processing.grid.slots import DataElements
from ..processing.hardware import UnitNoise
from ..signals.deployment import Deployment
from ..signals.observation import Slot
from .channel_steps import ChannelSteps
from .estimator import CellFreeChannelEstimator


class CombPilots:
    """Chains the `steps` of a channel layer on a grid. Each pilot is a comb of subcarriers per stream.

    Channels are [batch, num_aps, num_ap_antennas, num_users, streams_per_user, symbols, subcarriers].
    """

    def __init__(self, steps: ChannelSteps, doppler_hz: float | None) -> None:
        frame, precision = steps.scenario.frame, steps.precision
        self._steps, self._scenario, self._num_streams = steps, steps.scenario, frame.streams_per_user
        # The grid's transmitters are the pilots, since each drop assigns them anew.
        sizes = frame.num_ofdm_symbols, frame.num_subcarriers, frame.subcarrier_spacing_hz
        grid = ResourceGrid(*sizes, frame.num_pilots, frame.streams_per_user, precision=precision)
        grid.pilot_pattern = reused_pilot_pattern(grid, frame.pilot_symbols, frame.num_pilots)
        self._elements = DataElements(grid)
        self._estimator = CellFreeChannelEstimator(grid, doppler_hz=doppler_hz, precision=precision)
        no_data = tf.zeros([1, frame.num_pilots, self._num_streams, frame.num_data_symbols], grid.cdtype)
        #: [num_pilots, streams_per_user, num_ofdm_symbols, num_subcarriers]
        self._symbols = ResourceGridMapper(grid, precision=precision)(no_data)[0]
        self._has_pilots = np.isin(np.arange(frame.num_ofdm_symbols), frame.pilot_symbols)

    def send(
        self, x: tf.Tensor, drop: Deployment, power: tf.Tensor, h: tf.Tensor, seed: tf.Tensor
    ) -> tuple[Slot, tf.Tensor]:
        """The slot, and the true channel of its data elements. `power` is each user's."""
        steps, num_streams = self._steps, self._num_streams
        units = UnitNoise.behind_adcs(self._scenario.hardware.adc_bits, drop, power)
        power /= num_streams
        stream_power, h_on_data = tf.repeat(power, num_streams, 1), self._elements.of_channel(h)

        y_pilot = self._received_pilots(h, drop.pilot, stream_power, seed_for(seed, Purpose.PILOT_NOISE))
        y = steps.checked_data(h_on_data, x, stream_power, seed_for(seed, Purpose.DATA_NOISE))
        if steps.has_front_end:
            y_pilot, y = self._through_front_end(y_pilot, y, seed_for(seed, Purpose.FRONT_END))

        if self._scenario.receiver.csi == "genie":
            h_hat, error = h_on_data, tf.zeros(dimensions(h_on_data[..., :1]), power.dtype)
        else:
            h_hat, error = self._estimate(y_pilot, units, drop, power)
        if self._scenario.frame.direction == "uplink":
            y, h_hat, h_on_data = map(units.signal, (y, h_hat, h_on_data))
            error, drop = units.variance(error), units.deployment(drop)
        streams = drop.per_stream(num_streams)
        return Slot(y, h_hat, error, stream_power, streams.gain, streams.pilot), h_on_data

    def _received_pilots(
        self, h: tf.Tensor, pilot: tf.Tensor, power: tf.Tensor, seed: tf.Tensor
    ) -> tf.Tensor:
        """The grid without its data, [batch, num_aps, num_ap_antennas, symbols, subcarriers]."""
        # [batch, streams, elements]
        sent = merge_axes(merge_axes(tf.gather(self._symbols, pilot), 3), 1)
        y_pilot = received(merge_axes(merge_axes(h, 5), 3), sent, power, seed)
        return tf.reshape(y_pilot, [*dimensions(h)[:3], *self._symbols.shape[2:]])

    def _through_front_end(
        self, y_pilot: tf.Tensor, y: tf.Tensor, seed: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        pilot_rows, data_rows = np.flatnonzero(self._has_pilots), np.flatnonzero(~self._has_pilots)
        data = tf.reshape(y, [*dimensions(y)[:3], len(data_rows), y_pilot.shape[4]])
        rows = tf.concat([tf.gather(y_pilot, pilot_rows, axis=3), data], 3)
        in_time = tf.gather(rows, np.argsort(np.r_[pilot_rows, data_rows]), axis=3)
        grid = self._steps.checked_front_end(in_time, seed)
        return grid, merge_axes(tf.gather(grid, data_rows, axis=3), 3)

    def _estimate(
        self, y_pilot: tf.Tensor, units: UnitNoise, drop: Deployment, power: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """ĥ and its error variance on the data elements. `power`, [batch, num_users], is that of a stream."""
        noise = units.inverse().variance(tf.ones([*dimensions(y_pilot)[:2], 1], tf.float64))
        gain = tf.cast(drop.gain * power[:, None], tf.float64)
        h_hat, error = map(
            self._elements.of_channel, self._estimator.estimate(y_pilot, noise, gain, drop.pilot)
        )
        # The estimator has seen the channels with the powers inside.
        inverse = tf.math.reciprocal_no_nan(tf.repeat(power, self._num_streams, 1))[:, None, None, :, None]
        return scaled(h_hat, safe_sqrt(inverse)), error * inverse
