"""Sionna's TR 38.901 models as functions of a seed, with each link's large-scale gain."""

import tensorflow as tf
from sionna.phy.channel.tr38901 import PanelArray, SystemLevelChannel

from ..numerics.linalg import scaled
from . import sionna_internals
from .topology import Topology

_PROPAGATION = {"umi": sionna_internals.CorrectedUMi, "uma": sionna_internals.CorrectedUMa}


class UrbanModel:
    """UMi or UMa between half-wavelength lines of omnidirectional, vertically polarised antennas."""

    def __init__(
        self, name: str, carrier_hz: float, num_user_antennas: int, num_ap_antennas: int, precision: str
    ) -> None:
        arrays = (
            PanelArray(1, number, "single", "V", "omni", carrier_hz, precision=precision)
            for number in (num_user_antennas, num_ap_antennas)
        )
        # Sionna draws the fading alone, since it does not show the gains that it applies.
        options = {"enable_pathloss": False, "enable_shadow_fading": False, "precision": precision}
        self._propagation = _PROPAGATION[name](carrier_hz, "low", *arrays, "uplink", **options)
        self._model = SystemLevelChannel(self._propagation)
        self._propagation.fix_carrier()

    def draw(
        self,
        topology: Topology,
        num_symbols: int,
        symbol_rate_hz: float,
        always_los: bool,
        seed: tf.Tensor,
        fading_seed: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Sionna's path coefficients and delays, and β, [batch, num_aps, num_users].

        β is the path loss with the shadowing. It follows from `seed`, as the lines of sight and the spreads
        do. The clusters and their rays follow from `fading_seed`, which may be the same.
        """
        with sionna_internals.stateless_generator(seed) as generator:
            self._model.set_topology(*topology, los=always_los or None)
            generator.seed = fading_seed
            a, tau = self._model(num_symbols, symbol_rate_hz)
            generator.seed = seed
            loss_db = self._propagation.basic_pathloss + sionna_internals.draw_penetration_loss_db(
                self._model
            )
        gain = 10 ** (-loss_db / 10) * sionna_internals.drawn_shadowing(self._model)
        gain = tf.ensure_shape(gain, self._propagation.distance_2d.shape)
        return scaled(a, tf.sqrt(gain)[:, :, None, :, None, None, None]), tau, gain
