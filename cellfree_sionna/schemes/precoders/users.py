"""The users' side of the downlink: estimating the gains from precoded pilots, and separating the streams.

Each of a user's antennas has a stream. A gain's row is the receiving antenna, and its column the stream.
"""

from functools import lru_cache

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ...channel.pilot_patterns import reused_pilot_pattern
from ...layers.estimator import CellFreeChannelEstimator
from ...numerics.linalg import abs_squared, as_complex, dimensions, scaled
from ...numerics.links import Links
from ...processing.bundles import Bundles
from ...processing.combining import local_vectors
from ...scenario.frame import Frame
from ...signals.coupling import Coupling
from ...signals.estimates import Combined, Estimate
from ...signals.frame import UnitNoiseFrame


def equalized(received: Combined, num_streams: int) -> Estimate:
    """Each stream's estimate, by LMMSE equalization over its user's antennas. Nothing is cancelled."""
    if num_streams == 1:
        return received.cancel()
    batch, total, num_symbols = dimensions(received.z)
    whitening = tf.math.rsqrt(tf.reshape(received.noise, [batch, total, -1]))
    gain = scaled(tf.reshape(received.gain, [batch, total, total, -1]), whitening[:, :, None])
    # A user combines its antennas as an AP does that serves only these streams.
    num_channels = received.noise.shape[2] if received.noise.shape.rank == 3 else 1
    y = tf.reshape(scaled(received.z, whitening), [-1, num_streams, num_symbols])
    h = tf.reshape(gain, [-1, num_streams, total, num_channels])
    ones = tf.ones_like(h[:, 0, :, 0], whitening.dtype)
    frame = UnitNoiseFrame(y, h, tf.zeros_like(h[..., :1], whitening.dtype), ones)
    own = _of_one_user(total, num_streams)[::num_streams]
    links = Links.of(tf.broadcast_to(own, [batch, *own.shape]))
    return frame.filtered(links, local_vectors("l-mmse", frame, links)).combine().cancel()


def _of_one_user(total: int, num_streams: int) -> np.ndarray:
    user = np.arange(total) // num_streams
    return np.equal.outer(user, user)


def _sharing(pilot: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """[batch, streams, streams], 1 where two have the same pilot."""
    return tf.cast(pilot[:, None] == pilot[..., None], dtype)


def after_block_pilots(known: Coupling, heard: tf.Tensor, pilot: tf.Tensor, num_streams: int) -> Coupling:
    """Each user's LMMSE estimates of its own streams' gains, from what it has `heard` of each pilot.

    It takes the gains of streams that share a pilot as uncorrelated, which overstates its error a little.
    """
    sharing, (_, total, num_pilots) = _sharing(pilot, known.noise.dtype), heard.shape
    despread = tf.gather(heard, pilot, axis=2, batch_dims=1) / num_pilots**0.5
    surprise = despread - known.mean @ as_complex(sharing)
    trust = known.variance / (known.variance @ sharing + known.noise[..., None] / num_pilots)
    trust *= _of_one_user(total, num_streams)
    return Coupling(known.mean + scaled(surprise, trust), known.variance * (1 - trust), known.noise)


def grid_pilots(frame: Frame, bundles: Bundles, precision: str) -> np.ndarray:
    """[combs, pilot symbols, num_subcarriers]. Each bundle has combs of its own."""
    patterns = (_estimator(frame, width, precision).resource_grid.pilot_pattern for width in bundles.widths)
    with tf.init_scope():
        pilots = [np.array(pattern.pilots) for pattern in patterns]
    return np.concatenate([part.reshape(len(part), len(frame.pilot_symbols), -1) for part in pilots], 2)


def after_grid_pilots(
    heard: tf.Tensor, pilot: tf.Tensor, expected: tf.Tensor, frame: Frame, bundles: Bundles, precision: str
) -> tuple[tf.Tensor, tf.Tensor]:
    """All streams' gains and their error variances, [batch, antennas, streams, symbols, subcarriers].

    The precoders jump between bundles, so each bundle is estimated by itself. A comb shows the sum of its
    streams' gains, which a user divides among them by their `expected` powers.

    Args:
        heard: The pilot symbols, [batch, antennas, pilot symbols, num_subcarriers].
        pilot: Each stream's comb, [batch, streams].
        expected: [batch, antennas, streams].
        frame: The grid's settings.
        bundles: Those of the precoders.
        precision: "single" or "double".
    """
    on_grid = np.equal.outer(np.arange(frame.num_ofdm_symbols), sorted(frame.pilot_symbols))
    y = tf.einsum("sp,bapf->basf", tf.constant(on_grid.astype(float), heard.dtype), heard)
    estimates = [
        _estimator(frame, part.shape[3], precision)(part[:, :, None], 1.0) for part in bundles.split(y)
    ]
    of_combs = (
        bundles.joined([part[:, :, 0, :, 0] for part in parts]) for parts in zip(*estimates, strict=True)
    )
    total, error = (tf.gather(values, pilot, axis=2, batch_dims=1) for values in of_combs)
    share = tf.math.divide_no_nan(expected, expected @ _sharing(pilot, expected.dtype))[..., None, None]
    power = tf.reduce_mean(abs_squared(total) + error, (3, 4), keepdims=True)
    return scaled(total, share), share**2 * error + share * tf.nn.relu(1 - share) * power


@lru_cache(maxsize=16)
def _estimator(frame: Frame, width: int, precision: str) -> CellFreeChannelEstimator:
    """For one bundle. Its transmitters are the combs, and it infers their powers from the pilots."""
    num_combs = frame.num_pilots * frame.streams_per_user
    with tf.init_scope():
        sizes = frame.num_ofdm_symbols, int(width), frame.subcarrier_spacing_hz, num_combs
        grid = ResourceGrid(*sizes, precision=precision)
        grid.pilot_pattern = reused_pilot_pattern(grid, frame.pilot_symbols, num_combs)
        return CellFreeChannelEstimator(grid, precision=precision)
