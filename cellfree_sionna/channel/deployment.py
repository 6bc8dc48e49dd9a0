"""Drawing the deployments of a scenario."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..errors import InputError
from ..numerics.linalg import dimensions, loaded, real_trace, safe_sqrt, scaled
from ..numerics.seeds import Purpose, seed_for
from ..numerics.types import Size
from ..scenario import Scenario
from ..signals.deployment import Deployment
from . import geometry
from .fading import with_line_of_sight
from .pilots import assign_pilots
from .power import fractional_power
from .scattering import local_scattering

#: From distances and a seed to a user's own gains in dB, or to None if the scenario's law holds
OwnGain = Callable[[tf.Tensor, tf.Tensor], tf.Tensor | None]


def from_covariance(scenario: Scenario, covariance: tf.Tensor) -> Deployment:
    """Give pilots and powers to users whose channels have these covariances. Positions are unknown."""
    batch, num_aps, num_users, size, _ = dimensions(covariance)
    gain = real_trace(covariance) / size
    gain = tf.where(gain > 1e-30, gain, tf.zeros_like(gain))
    unit = scaled(covariance, tf.math.reciprocal_no_nan(gain)[..., None, None])
    # An antenna that receives nothing would stop the factorisation.
    diagonal = tf.maximum(tf.math.real(tf.linalg.diag_part(unit)), 1e-20)
    unit = loaded(tf.linalg.set_diag(unit, tf.cast(diagonal, unit.dtype)))
    return Deployment(
        gain,
        scaled(unit, gain[..., None, None]),
        scaled(tf.linalg.cholesky(unit), safe_sqrt(gain)[..., None, None]),
        assign_pilots(gain, scenario.frame.num_pilots),
        fractional_power(gain, scenario.power),
        *(tf.fill([batch, number, 3], np.float64("nan")) for number in (num_aps, num_users)),
    )


def _phasor(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    length = tf.sqrt(x * x + y * y)
    return tf.complex(tf.where(length > 0, x / length, tf.ones_like(x)), tf.math.divide_no_nan(y, length))


class Site:
    """Draws the deployments of a scenario whose scene, if it has one, is already traced."""

    def __init__(self, scenario: Scenario, cdtype: tf.DType, own_gain: OwnGain = lambda *_: None) -> None:
        self._scenario, self._cdtype, network = scenario, cdtype, scenario.network
        self._own_gain = own_gain
        self._noise_db = 0.0 if network.over_noise else scenario.channel.noise_dbm
        self._wrap_m = network.side_m if network.wrap_around else None
        self._covariances = None
        if network.covariances is not None:
            # Stored matrices may be indefinite by their rounding.
            values, vectors = np.linalg.eigh(network.covariances * 10 ** (-self._noise_db / 10))
            matrices = vectors * np.maximum(values, 0)[..., None, :] @ vectors.conj().swapaxes(2, 3)
            self._covariances = matrices.astype(cdtype.as_numpy_dtype)
        self._measured = network.covariances is not None or network.gains_db is not None
        self._located = network.ap_positions is not None and network.user_positions is not None

    def place(self, batch: Size, seed: tf.Tensor, user_height_m: float = 0.0) -> tuple[tf.Tensor, ...]:
        """The positions of the APs and of the users, and which of the given users those are."""
        network, given = self._scenario.network, self._scenario.network.ap_positions
        if network.ap_layout == "grid":
            given = network.corner_m + network.side_m * geometry.unit_grid(network.num_aps)
        ap_seed, user_seed = seed_for(seed, Purpose.AP_POSITIONS), seed_for(seed, Purpose.USER_POSITIONS)
        aps = geometry.place(network, given, network.num_aps, network.ap_height_m, batch, ap_seed)
        users = geometry.place(
            network, network.user_positions, network.num_users, user_height_m, batch, user_seed
        )
        chosen = self._choose_users(batch, user_seed)
        if network.user_positions is not None:
            users = tf.gather(users, chosen, batch_dims=1)
        return aps, users, chosen

    def draw(self, batch: Size, seed: tf.Tensor) -> Deployment:
        aps, users, chosen = self.place(batch, seed)
        if self._covariances is not None:
            covariance = tf.transpose(tf.gather(self._covariances, chosen, axis=1), [1, 0, 2, 3, 4])
        else:
            covariance = self._modelled(aps, users, chosen, seed)
        deployment = from_covariance(self._scenario, covariance)
        if self._scenario.channel.model == "rician":
            offset = geometry.offsets(aps, users, self._wrap_m)
            luck = seed_for(seed, Purpose.LINE_OF_SIGHT)
            deployment = with_line_of_sight(deployment, self._scenario.channel, offset, luck)
        if self._measured and not self._located:
            return deployment
        return deployment._replace(ap_positions=aps, user_positions=users)

    def gain_at_distances_db(self, distance: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """The gains of `draw`, for one who knows only the 3-D distances."""
        channel, horizontal = self._scenario.channel, distance
        if channel.path_loss == "three-slope":
            horizontal = safe_sqrt(tf.square(distance) - self._height_difference_m() ** 2)
        shadowing = geometry.shadowing_db(channel, dimensions(distance), seed)
        return geometry.gain_db(channel, distance, horizontal, shadowing)

    def _height_difference_m(self) -> float:
        network = self._scenario.network
        aps, users = (
            np.unique(default if given is None else geometry.with_height(given, default)[:, 2])
            for given, default in ((network.ap_positions, network.ap_height_m), (network.user_positions, 0.0))
        )
        if len(aps) > 1 or len(users) > 1:
            raise InputError(
                "The three-slope path loss needs horizontal distances, which large_scale_gain cannot tell "
                "from distance_m when the heights differ. Give all APs one height, and all users one."
            )
        return float(aps[0] - users[0])

    def _gain_db(self, offset: tuple[tf.Tensor, ...], users: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        channel, distance = self._scenario.channel, geometry.distance_m(offset)
        if (own := self._own_gain(distance, seed)) is not None:
            return own
        apart = geometry.distance_m(geometry.offsets(users, users, self._wrap_m)[:2])
        shadowing = geometry.shadowing_db(channel, dimensions(distance), seed, apart)
        return geometry.gain_db(channel, distance, geometry.distance_m(offset[:2]), shadowing)

    def _choose_users(self, batch: Size, seed: tf.Tensor) -> tf.Tensor:
        """[batch, num_users], which of the given users take part."""
        network = self._scenario.network
        if not network.draw_users:
            return tf.broadcast_to(tf.range(network.num_users), [batch, network.num_users])
        luck = tf.random.stateless_uniform([batch, network.pool_size], seed, dtype=tf.float64)
        return tf.math.top_k(luck, network.num_users).indices

    def _modelled(self, aps: tf.Tensor, users: tf.Tensor, chosen: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        network, channel, wrap_m = self._scenario.network, self._scenario.channel, self._wrap_m
        x, y, z = offset = geometry.offsets(aps, users, wrap_m)
        if network.gains_db is not None:
            gain_db = tf.transpose(tf.gather(network.gains_db, chosen, axis=1), [1, 0, 2])
        else:
            gain_db = self._gain_db(offset, users, seed_for(seed, Purpose.SHADOWING))
        if (self._measured and not self._located) or not channel.correlated_antennas:
            correlation = tf.eye(network.num_ap_antennas, dtype=self._cdtype)
        else:
            angles = _phasor(x, y), _phasor(geometry.distance_m((x, y)), z)
            spreads = channel.azimuth_spread_deg, channel.elevation_spread_deg
            correlation = local_scattering(*angles, network.num_ap_antennas, spreads, self._cdtype)
        return scaled(correlation, tf.exp((gain_db - self._noise_db) * (math.log(10) / 10))[..., None, None])
