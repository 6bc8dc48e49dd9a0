"""The uplink's optimised data powers, which follow from the selected links."""

from dataclasses import replace

import tensorflow as tf

from ..channel.power import snr_scale
from ..layers.precoder import CellFreePrecoder
from ..numerics.seeds import Purpose, seed_for
from ..processing.power_control import LEAST_DRAWS, pooled_moments, uplink_powers
from ..schemes.registry import Scheme
from ..schemes.view import View
from ..signals.coupling import Coupling
from ..signals.moments import DropStatistics, Moments
from ..signals.observation import Observation

#: A user whom the optimum switches off keeps this part of the largest power, so that its errors still count.
_LEAST_POWER = 1e-9


def with_controlled_powers(view: View, receiver: Scheme, statistics: DropStatistics) -> DropStatistics:
    """Add the powers of the scenario's `power.control`, and the LSFD statistics at those powers.

    The view's frame, at the fractional powers, has given the estimates and the links. The powers are fitted
    to other channel realizations than those that give the SE, which they would otherwise flatter.
    """
    scenario, seen = view.scenario, view.observation
    assert isinstance(seen, Observation)
    coupling = _coupling(view, seen, receiver, seed_for(view.seed, Purpose.POWER_MOMENTS))
    most = scenario.power.max_mw * snr_scale(seen.power, seen.deployment.power)[:, None]
    headroom = tf.math.divide_no_nan(most, seen.power)
    power = seen.power * uplink_powers(scenario.power.control, coupling, headroom)
    power = tf.where(view.active, tf.maximum(power, _LEAST_POWER * most), tf.zeros_like(power))
    if not receiver.distributed:
        return statistics._replace(data_power=power)
    moments = _many_moments(replace(view, observation=seen.with_data(seen.y, power)), view.seed)
    weights = view.layers.lsfd.checked_weights(moments)
    return statistics._replace(data_power=power, lsfd=moments, lsfd_weights=weights)


def _coupling(view: View, seen: Observation, receiver: Scheme, seed: tf.Tensor) -> Coupling:
    """How the long-term SINRs depend on the powers: after LSFD, or after the centralized combiner."""
    if receiver.distributed:
        moments = _many_moments(view, seed)
        return Coupling.of(moments, view.layers.lsfd.checked_weights(moments))
    num_draws = max(view.scenario.receiver.moment_draws, LEAST_DRAWS)
    combiner = CellFreePrecoder(receiver.central_combiner, num_draws, view.compiled, precision=view.precision)
    moments = combiner.moments(seen, view.serving, seed).gains
    return Coupling.of(moments, tf.ones_like(moments.mean[:, 0]))


def _many_moments(view: View, seed: tf.Tensor) -> Moments:
    lsfd, combiner, links = view.layers.lsfd, view.layers.combiner, view.links

    def moments_for(seed: tf.Tensor) -> Moments:
        return lsfd.moments_on_links(combiner, view.observation, links, seed)

    moments = pooled_moments(moments_for, lsfd.num_draws, seed)
    return moments if view.link_weights is None else moments.thinned(view.link_weights)
