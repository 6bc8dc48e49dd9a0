"""The precoders as schemes: each bears its combiner's name."""

from typing import Annotated, Literal

import tensorflow as tf

from ...channel.pilots import pilot_symbols
from ...channel.power import snr_scale
from ...layers.precoder import CellFreePrecoder
from ...numerics.linalg import scaled
from ...numerics.links import count
from ...numerics.seeds import Purpose, seed_for
from ...processing.options import CENTRALIZED, COMBINERS, within
from ...processing.power_control import LEAST_DRAWS
from ...signals.coupling import Coupling
from ...signals.downlink import DownlinkChannel, downlink_gains
from ...signals.estimates import Estimate
from ...signals.feedback import Detection, Detector
from ...signals.observation import Observation
from ..receivers.steps import sent_raw
from ..setup import Setup
from ..traits import built_in
from ..view import View


def obstacle(
    setup: Setup, name: str, *, power: str, exponent: float | None, share_exponent: float | None, gain: str
) -> str | None:
    if power == "max-min" and name not in CENTRALIZED:
        return f"power=max-min needs a centralized precoder: {', '.join(CENTRALIZED)}"
    if power != "fractional" and (exponent, share_exponent) != (None, None):
        return "an exponent needs power=fractional"
    if share_exponent is not None and name not in CENTRALIZED:
        return "share_exponent needs a centralized precoder"
    return None


def _layer(view: View, name: str, power: str) -> CellFreePrecoder:
    num_draws = max(view.scenario.receiver.moment_draws, LEAST_DRAWS if power == "max-min" else 0)
    return CellFreePrecoder(name, num_draws, view.compiled, precision=view.precision)


def _per_drop(
    view: View, name: str, *, power: str, exponent: float | None, share_exponent: float | None, gain: str
) -> tuple[object, ...]:
    seen, layer = view.observation, _layer(view, name, power)
    assert isinstance(seen, Observation)
    fitted = moments = layer.moments(seen, view.serving, view.seed)
    if power == "max-min":
        seed = seed_for(view.seed, Purpose.POWER_MOMENTS)
        fitted = layer.moments(seen, view.serving, seed).with_norms_of(moments)
    budget = view.scenario.power.ap_mw * snr_scale(seen.power, seen.deployment.power)
    # Where nobody is active, any budget will do.
    budget = tf.where(budget > 0, budget, tf.ones_like(budget))
    rule = {"exponent": exponent, "share_exponent": share_exponent, "num_pilots": view.num_pilots}
    return moments, layer.allocate(fitted, view.gain, budget, power, **rule), budget


@built_in(
    per_drop=_per_drop, iterative=False, uses=("demapper",), names=COMBINERS + CENTRALIZED, downlink=True
)
def precoded(
    view: View,
    name: str,
    *,
    power: Literal["fractional", "equal", "max-min"] = "fractional",
    exponent: Annotated[float, within(-1, 1)] | None = None,
    share_exponent: Annotated[float, within(0, 1)] | None = None,
    gain: Literal["mean", "pilots", "genie"] = "mean",
) -> Detector:
    """Precode with the uplink's combiners, and demap at each user alone.

    `power` and the exponents are those of `CellFreePrecoder.allocate`. Users demap with their mean
    `gain`, with one estimated from precoded pilots, or with this frame's true gains.
    """
    seen, layer = view.observation, _layer(view, name, power)
    assert isinstance(seen, Observation) and view.air and view.statistics.precoding
    moments, allocated, budget = view.statistics.precoding
    precoders = layer(seen.h_hat, seen.error_covariance, moments, allocated, budget)
    known = layer.coupling(moments, allocated, budget)
    if gain == "genie":
        assert view.genie
        h, _ = view.genie
        known = Coupling.fixed(downlink_gains(h, precoders), known.noise)
    elif gain == "pilots":
        known = _after_pilots(view.air, seen.pilot, view.num_pilots, known, precoders)
    estimate = Estimate(view.air.data(precoders), known.gain[..., None], known.disturbance()[..., None])
    # Samples cross the fronthaul of a centralized precoder, and the users' symbols that of a local one.
    sent = (
        sent_raw(view) if layer.centralized else count(view.serving, (1, 2), tf.float64) * estimate.z.shape[2]
    )
    return lambda _: Detection(view.demap_as_stated(estimate), sent, known.sinr())


def _after_pilots(
    channel: DownlinkChannel, pilot: tf.Tensor, num_pilots: int, known: Coupling, precoders: tf.Tensor
) -> Coupling:
    """Each user's LMMSE estimate of its own gain, from the uplink's pilots sent through the precoders.

    It takes the gains of users who share a pilot as uncorrelated, which overstates its error a little.
    """
    heard = channel.pilots(precoders, pilot_symbols(pilot, num_pilots, precoders.dtype))
    sharing = tf.cast(pilot[:, None] == pilot[..., None], known.noise.dtype)
    expected = tf.reduce_sum(scaled(known.mean, sharing), 2)
    surprise = tf.gather(heard, pilot, batch_dims=2) / num_pilots**0.5 - expected
    own = tf.linalg.diag_part(known.variance)
    trust = own / (tf.reduce_sum(known.variance * sharing, 2) + known.noise / num_pilots)
    return known._replace(
        mean=tf.linalg.set_diag(known.mean, known.gain + scaled(surprise, trust)),
        variance=tf.linalg.set_diag(known.variance, own * (1 - trust)),
    )
