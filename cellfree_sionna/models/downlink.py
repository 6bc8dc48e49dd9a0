"""From the channel that the APs have estimated to the one through which they send."""

import warnings

import tensorflow as tf

from ..channel.power import snr_scale
from ..layers.channel import CellFreeChannel
from ..numerics.linalg import dimensions, merge_axes
from ..numerics.seeds import Purpose, seed_for
from ..signals.downlink import DownlinkChannel
from ..signals.observation import Observation
from .records import Drop, Realization, ReceivedFrame


def with_downlink(
    frame: ReceivedFrame, channel: CellFreeChannel, drop: Drop, realization: Realization
) -> ReceivedFrame:
    """A block carries both directions. On a grid the APs send in the next slot, whose channel has aged."""
    seen = frame.observation
    if isinstance(seen, Observation):
        h, scale = frame.h, snr_scale(seen.power, seen.deployment.power)
    else:
        h, num_streams = _next_slot(channel, realization.h), channel.scenario.frame.streams_per_user
        scale = num_streams * snr_scale(seen.power[:, ::num_streams], drop.deployment.power)
    h = channel.checked_downlink(h, seed_for(frame.seed, Purpose.CALIBRATION))
    return frame._replace(downlink_h=h, snr_scale=scale)


def air_of(frame: ReceivedFrame, channel: CellFreeChannel) -> DownlinkChannel:
    through = None if channel.is_reciprocal else channel.checked_downlink
    return DownlinkChannel(frame.downlink_h, frame.x, frame.seed, frame.snr_scale, through)


def _next_slot(channel: CellFreeChannel, h: tf.Tensor) -> tf.Tensor:
    """[batch, num_aps, num_ap_antennas, streams, elements], from the last slot of what a source has drawn."""
    frame = channel.scenario.frame
    if h.shape[5] == frame.num_ofdm_symbols:
        warnings.warn(
            "network.channels holds one slot at a time, so the downlink is sent over the slot that gave the "
            "estimates. The channel does not age between the two.",
            stacklevel=2,
        )
    h = merge_axes(h[..., -frame.num_ofdm_symbols :, :], 3)
    return merge_axes(
        tf.broadcast_to(h, [*dimensions(h)[:4], frame.num_ofdm_symbols, frame.num_subcarriers]), 4
    )
