"""From a link's paths to its channel on each resource element."""

import numpy as np
import tensorflow as tf

from ..numerics.linalg import dimensions
from ..scenario.frame import Frame
from .fading import phasor


def num_time_steps(frame: Frame) -> int:
    """The OFDM symbols that need a channel. The downlink is sent in the slot after the uplink's pilots."""
    return frame.num_ofdm_symbols * (2 if frame.direction == "downlink" else 1)


def frequency_response(a: tf.Tensor, tau: tf.Tensor, frame: Frame) -> tf.Tensor:
    """Sionna's `cir_to_ofdm_channel` as a matrix product, in far less memory.

    Args:
        a: [batch, num_aps, num_ap_antennas, num_users, num_user_antennas, num_paths, num_ofdm_symbols]
        tau: [batch, num_aps, num_users, num_paths] in seconds, or shaped as `a` without its last axis.
        frame: A flat one has one subcarrier, at the carrier.

    Returns:
        [batch, num_aps, num_ap_antennas, num_users, num_user_antennas, num_ofdm_symbols, num_subcarriers]
    """
    num_subcarriers = frame.num_subcarriers or 1
    frequencies = (np.arange(num_subcarriers) - num_subcarriers // 2) * frame.subcarrier_spacing_hz
    turning = phasor(-tau[..., None] * frequencies)
    if tau.shape.rank == 4:
        batch, num_aps, num_users, num_paths = dimensions(tau)
        turning = tf.reshape(turning, [batch, num_aps, 1, num_users, 1, num_paths, num_subcarriers])
    return tf.matmul(a, turning, transpose_a=True)
