"""What the downlink decides before it sends: the vectors' statistics, the powers, and what users know."""

from dataclasses import dataclass
from typing import NamedTuple

import tensorflow as tf

from ...layers.precoder import CellFreePrecoder
from ...numerics.control_flow import Sums, largest_divisor, summed_over
from ...numerics.linalg import abs_squared, merge_axes, safe_sqrt, scaled
from ...numerics.overrides import overrides
from ...numerics.seeds import Purpose, seed_for
from ...processing.combiner_statistics import draws_at_once
from ...processing.lsfd_statistics import Sampler
from ...processing.power_control import LEAST_DRAWS
from ...processing.realizations import realizations
from ...signals.coupling import Coupling, FilterMoments
from ...signals.downlink import Reversal, downlink_gains
from ...signals.observation import Observation
from ..view import View


class Precoding(NamedTuple):
    """What lasts for a drop of coherence blocks."""

    moments: FilterMoments
    power: tf.Tensor  #: as `CellFreePrecoder.allocate` gives it
    known: Coupling  #: the long-term statistics of the users' gains


@dataclass(frozen=True)
class PowerRule:
    """A scheme's options for `CellFreePrecoder.allocate`."""

    rule: str
    exponent: float | None
    share_exponent: float | None

    def allocate(self, view: View, layer: CellFreePrecoder, moments: FilterMoments) -> tf.Tensor:
        return layer.checked_powers(
            moments, view.gain, ap_budget(view), num_pilots=view.num_pilots, **vars(self)
        )


def ap_budget(view: View) -> tf.Tensor:
    """[batch], at this SNR."""
    assert view.air
    budget = view.scenario.power.ap_mw * view.air.scale
    # Where nobody is active, any budget will do.
    return tf.where(budget > 0, budget, tf.ones_like(budget))


def plan_precoding(view: View, layer: CellFreePrecoder, power_rule: PowerRule) -> Precoding:
    """Powers that may be optimised are fitted to other realizations than those that score them."""
    seen, is_max_min = view.observation, power_rule.rule == "max-min"
    assert isinstance(seen, Observation) and view.air
    num_draws = max(layer.num_draws, LEAST_DRAWS) if is_max_min else layer.num_draws
    sampler = layer.sampler(seen, view.serving, view.seed, num_draws, view.compiled)
    fitted = moments = layer.moments_from(sampler)
    if is_max_min or overrides(layer, "allocate"):
        seed = seed_for(view.seed, Purpose.POWER_MOMENTS)
        other = layer.sampler(seen, view.serving, seed, num_draws, view.compiled)
        fitted = layer.moments_from(other).with_norms_of(moments)
    power, budget = power_rule.allocate(view, layer, fitted), ap_budget(view)
    plan = Precoding(moments, power, layer.coupling(moments, power, budget))
    seed, through = seed_for(view.seed, Purpose.CALIBRATION), view.air.through
    # The moments hold if the downlink's channel is the uplink's, and if a local precoder is truly local.
    conditions = [] if through is None else [tf.reduce_all(through(seen.h_hat, seed) == seen.h_hat)]
    if overrides(layer, "precoding_vectors") and not layer.centralized:
        conditions.append(_is_local(layer, sampler))
    if not conditions:
        return plan
    known = tf.cond(
        tf.reduce_all(conditions),
        lambda: plan.known,
        lambda: _simulated(layer, sampler, plan, budget, through, seed),
    )
    return plan._replace(known=known)


def _is_local(layer: CellFreePrecoder, sampler: Sampler) -> tf.Tensor:
    """Whether the vectors of every second AP stay the same when the estimates of the others change."""
    serving = sampler.links.serving
    h_hat, error = sampler.frame.channels_as_batch(serving.shape[1])
    stays = (tf.range(serving.shape[1]) % 2 == 0)[:, None, None]
    changed = tf.where(stays, h_hat, 2j * h_hat[..., ::-1])
    before, after = (layer.checked_vectors(h, error, serving)[:, ::2] for h in (h_hat, changed))
    return tf.reduce_all(abs_squared(after - before) <= 1e-8 * tf.reduce_max(abs_squared(before), 2, True))


def _simulated(
    layer: CellFreePrecoder,
    sampler: Sampler,
    plan: Precoding,
    budget: tf.Tensor,
    through: Reversal | None,
    seed: tf.Tensor,
) -> Coupling:
    """The statistics of the users' gains, from sending over each of the sampler's realizations."""
    seen, shape = sampler.observation, sampler.observation.h_hat.shape[1:]
    group = largest_divisor(sampler.num_draws, min(draws_at_once(sampler.links, shape[1]), 16))
    without_power = safe_sqrt(tf.math.reciprocal_no_nan(seen.power))[:, None, None]

    def terms(first: tf.Tensor) -> Sums:
        both = realizations(seen, sampler.key, first, group, sampler.links.compiled)
        h, h_hat = tf.unstack(scaled(tf.reshape(both, [2, group, -1, *shape]), without_power))
        precoders = layer.for_draws(h_hat, seen.error_covariance, plan.moments, plan.power, budget)
        if through:
            h = tf.reshape(through(merge_axes(h), tf.random.fold_in(seed, first, alg="philox")), tf.shape(h))
        gains = downlink_gains(h, precoders)
        return tf.reduce_sum(gains, 0), tf.reduce_sum(abs_squared(gains), 0)

    zeros = tf.zeros_like(plan.known.mean), tf.zeros_like(plan.known.variance)
    total, energy = summed_over(range(0, sampler.num_draws, group), terms, zeros)
    mean = total / sampler.num_draws
    return Coupling(mean, tf.nn.relu(energy / sampler.num_draws - abs_squared(mean)), plan.known.noise)
