"""The way from the APs to the users. A precoder sends through it, and sees only what the users receive."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from ..numerics.linalg import dimensions, merge_axes
from ..numerics.seeds import Purpose, complex_normal, seed_for

#: From the uplink's channel and a seed to the downlink's
Reversal = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


def downlink_gains(h: tf.Tensor, precoders: tf.Tensor) -> tf.Tensor:
    """f_ki = Σ_l h_klᴴ w_il, [..., num_users, num_users], from two of [..., num_aps, antennas, num_users]."""
    h, precoders = (merge_axes(part, part.shape.rank - 3) for part in (h, precoders))
    return tf.matmul(h, precoders, adjoint_a=True)


@dataclass(frozen=True, eq=False)
class DownlinkChannel:
    """The true channel and the users' symbols. The noise power is 1, and each stream counts as a user."""

    _h: tf.Tensor  #: [batch, num_aps, num_ap_antennas, num_users], and on a grid an axis of all its elements
    _x: tf.Tensor
    _seed: tf.Tensor
    scale: tf.Tensor  #: [batch], the factor by which the SNR has scaled all powers
    through: Reversal | None = None  #: for other realizations than this; None if it would change nothing

    def block(self, precoders: tf.Tensor) -> "Precoded":
        """Send with one precoder, [batch, num_aps, num_ap_antennas, num_users]."""
        return Precoded(downlink_gains(self._h, precoders), self._x, self._seed)

    def slot(self, precoders: tf.Tensor, pilot_symbols: Sequence[int]) -> "PrecodedSlot":
        """Send with a precoder for each subcarrier, along a first axis."""
        num_subcarriers, batch, *_, num_users = dimensions(precoders)
        num_symbols = self._h.shape[4] // num_subcarriers
        h = tf.reshape(self._h, [batch, -1, num_users * num_symbols, num_subcarriers])
        gains = tf.matmul(tf.transpose(h, [3, 0, 1, 2]), merge_axes(precoders, 2), adjoint_a=True)
        gains = tf.reshape(gains, [num_subcarriers, batch, num_users, num_symbols, num_users])
        is_pilot = np.isin(np.arange(num_symbols), pilot_symbols)
        return PrecodedSlot(tf.transpose(gains, [1, 2, 4, 3, 0]), self._x, self._seed, is_pilot)


@dataclass(frozen=True, eq=False)
class Precoded:
    """A coherence block as the users receive it."""

    genie_gains: tf.Tensor  #: [batch, receiving user, sending user]
    _x: tf.Tensor
    _seed: tf.Tensor

    def data(self) -> tf.Tensor:
        """[batch, num_users, num_symbols]"""
        return _with_noise(self.genie_gains @ self._x, self._seed, Purpose.DOWNLINK_NOISE)

    def pilots(self, symbols: tf.Tensor) -> tf.Tensor:
        """[batch, num_users, num_pilots], for `symbols` of that shape."""
        return _with_noise(self.genie_gains @ symbols, self._seed, Purpose.DOWNLINK_PILOT_NOISE)


@dataclass(frozen=True, eq=False)
class PrecodedSlot:
    """A slot as the users receive it."""

    _gains: tf.Tensor  #: [batch, receiving user, sending user, num_ofdm_symbols, num_subcarriers]
    _x: tf.Tensor
    _seed: tf.Tensor
    _is_pilot: np.ndarray  #: [num_ofdm_symbols]

    @cached_property
    def genie_gains(self) -> tf.Tensor:
        return self.on_data_elements(self._gains)

    def on_data_elements(self, grid: tf.Tensor) -> tf.Tensor:
        """[..., num_ofdm_symbols, num_subcarriers] → [..., num_symbols]"""
        axis = grid.shape.rank - 2
        return merge_axes(tf.gather(grid, np.flatnonzero(~self._is_pilot), axis=axis), axis)

    def data(self) -> tf.Tensor:
        """[batch, num_users, num_symbols]"""
        heard = tf.reduce_sum(self.genie_gains * self._x[:, None], 2)
        return _with_noise(heard, self._seed, Purpose.DOWNLINK_NOISE)

    def pilots(self, symbols: tf.Tensor) -> tf.Tensor:
        """[batch, num_users, pilot symbols, num_subcarriers], for `symbols` of that shape."""
        gains = tf.gather(self._gains, np.flatnonzero(self._is_pilot), axis=3)
        return _with_noise(
            tf.reduce_sum(gains * symbols[:, None], 2), self._seed, Purpose.DOWNLINK_PILOT_NOISE
        )


def _with_noise(signal: tf.Tensor, seed: tf.Tensor, purpose: Purpose) -> tf.Tensor:
    return signal + complex_normal(dimensions(signal), seed_for(seed, purpose), signal.dtype)
