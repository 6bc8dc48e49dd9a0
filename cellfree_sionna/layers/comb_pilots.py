"""The pilots of a scenario's resource grid: sending them, and estimating the channel from them."""

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper

from ..channel.fading import received
from ..channel.pilot_patterns import reused_pilot_pattern
from ..numerics.linalg import dimensions, merge_axes, safe_sqrt, scaled
from ..processing.grid.slots import DataElements
from ..scenario.frame import Frame
from ..signals.deployment import Deployment
from .estimator import CellFreeChannelEstimator


class CombPilots:
    """Each pilot is a comb of subcarriers per stream, which several users may share.

    Channels are [batch, num_aps, num_ap_antennas, num_users, streams_per_user, symbols, subcarriers].
    """

    def __init__(self, frame: Frame, doppler_hz: float | None, precision: str) -> None:
        self._num_streams = frame.streams_per_user
        # The grid's transmitters are the pilots, since each drop assigns them anew.
        sizes = frame.num_ofdm_symbols, frame.num_subcarriers, frame.subcarrier_spacing_hz
        grid = ResourceGrid(*sizes, frame.num_pilots, frame.streams_per_user, precision=precision)
        grid.pilot_pattern = reused_pilot_pattern(grid, frame.pilot_symbols, frame.num_pilots)
        self._elements = DataElements(grid)
        self._estimator = CellFreeChannelEstimator(grid, doppler_hz=doppler_hz, precision=precision)
        no_data = tf.zeros([1, frame.num_pilots, self._num_streams, frame.num_data_symbols], grid.cdtype)
        #: [num_pilots, streams_per_user, num_ofdm_symbols, num_subcarriers]
        self._symbols = ResourceGridMapper(grid, precision=precision)(no_data)[0]

    def on_data_elements(self, h: tf.Tensor) -> tf.Tensor:
        """[batch, num_aps, num_ap_antennas, streams, num_symbols]"""
        return self._elements.of_channel(h)

    def of_streams(self, pilot: tf.Tensor) -> tf.Tensor:
        """[batch, streams], each stream's comb, from each user's `pilot`."""
        return merge_axes(pilot[..., None] * self._num_streams + tf.range(self._num_streams), 1)

    def estimate(
        self, h: tf.Tensor, deployment: Deployment, power: tf.Tensor, seed: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """ĥ and its error variance on the data elements. `power`, [batch, num_users], is that of a stream."""
        (batch, num_aps, size, *_), stream_power = dimensions(h), tf.repeat(power, self._num_streams, 1)
        # [batch, streams, elements]
        sent = merge_axes(merge_axes(tf.gather(self._symbols, deployment.pilot), 3), 1)
        y_pilot = received(merge_axes(merge_axes(h, 5), 3), sent, stream_power, seed)
        h_hat, error = self._estimator.estimate(
            tf.reshape(y_pilot, [batch, num_aps, size, *self._symbols.shape[2:]]),
            tf.ones([batch, num_aps, 1], tf.float64),
            tf.cast(deployment.gain * power[:, None], tf.float64),
            deployment.pilot,
        )
        # The estimator has seen the channels with the powers inside.
        inverse = tf.math.reciprocal_no_nan(stream_power)[:, None, None, :, None]
        return scaled(self.on_data_elements(h_hat), safe_sqrt(inverse)), self.on_data_elements(
            error
        ) * inverse
