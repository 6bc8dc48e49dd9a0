"""The uplink's optimised data powers, which follow from the selected links."""

import tensorflow as tf

from ..channel.power import snr_scale
from ..layers.precoder import CellFreePrecoder
from ..processing.power_control import uplink_powers
from ..schemes.registry import Scheme
from ..schemes.view import View
from ..signals.coupling import Coupling
from ..signals.observation import Observation

#: A user whom the optimum switches off keeps this part of the largest power, so that its errors still count.
_LEAST_POWER = 1e-9


def controlled_powers(view: View, receiver: Scheme) -> tf.Tensor | None:
    """[batch, num_users], the powers of the scenario's `power.control`, or None for the fractional rule.

    The view's frame, at the fractional powers, has given the estimates and the links. The powers are
    optimised for the long-term statistics of that frame's combiners: the scenario's with LSFD for a
    distributed `receiver`, and otherwise centralized MMSE.
    """
    scenario, seen = view.layers.scenario, view.observation
    if scenario is None or scenario.power.control == "fractional":
        return None
    assert isinstance(seen, Observation)
    if receiver.distributed:
        coupling = Coupling.of(view.moments, view.lsfd_weights)
    else:
        filters = CellFreePrecoder(
            "mmse", scenario.receiver.moment_draws, view.compiled, precision=view.precision
        )
        moments = filters.moments(seen, view.serving, view.seed).gains
        coupling = Coupling.of(moments, tf.ones_like(moments.mean[:, 0]))
    most = scenario.power.max_mw * snr_scale(seen.power, seen.deployment.power)[:, None]
    headroom = tf.math.divide_no_nan(most, seen.power)
    power = seen.power * uplink_powers(scenario.power.control, coupling, headroom)
    return tf.where(view.active, tf.maximum(power, _LEAST_POWER * most), tf.zeros_like(power))
