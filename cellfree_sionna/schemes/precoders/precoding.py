"""The precoders as schemes: each bears its combiner's name."""

from typing import Annotated, Literal

import tensorflow as tf

from ...channel.pilots import pilot_symbols
from ...errors import InputError
from ...layers.precoder import CellFreePrecoder
from ...numerics.linalg import scaled
from ...numerics.links import Links, count
from ...numerics.overrides import overrides, step_name
from ...processing.bundles import Bundles
from ...processing.options import ALL_COMBINERS, CENTRALIZED, within
from ...signals.coupling import Coupling
from ...signals.estimates import Combined
from ...signals.feedback import Detection, Detector
from ...signals.observation import Observation, Slot
from ..receivers.steps import sent_raw
from ..traits import ESTIMATES, Setup, built_in
from ..view import View
from . import users
from .planning import PowerRule, Precoding, ap_budget, plan_precoding

#: Subcarriers with one precoder, unless the pilots' combs need more
_BUNDLE = 24


def obstacle(
    setup: Setup,
    name: str,
    *,
    power: str,
    exponent: float | None,
    share_exponent: float | None,
    gain: str | None,
    bundle: int | None,
) -> str | None:
    if power != "fractional" and (exponent, share_exponent) != (None, None):
        return "an exponent needs power=fractional"
    if share_exponent is not None and name not in CENTRALIZED:
        return f"share_exponent needs a centralized precoder: {', '.join(CENTRALIZED)}"
    if gain == "mean" and setup.on_grid:
        return "a grid has no long-term mean gain. Leave the option gain out, or set it to pilots or genie"
    if bundle is not None and not setup.on_grid:
        return "a coherence block has no subcarriers to bundle. Leave the option bundle out"
    return None


def per_drop(
    view: View, name: str, *, power: str, exponent: float | None, share_exponent: float | None, **_: object
) -> Precoding | None:
    """A slot is its own source of statistics, so nothing lasts on a grid."""
    if view.on_grid:
        return None
    return plan_precoding(view, _layer(view, name), PowerRule(power, exponent, share_exponent))


@built_in(
    names=ALL_COMBINERS,
    downlink=True,
    iterative=False,
    mixed_modulations=True,
    reads=(*ESTIMATES, "moment_draws"),
    obstacle=obstacle,
    per_drop=per_drop,
)
def precoded(
    view: View,
    name: str,
    *,
    power: Literal["fractional", "equal", "max-min"] = "fractional",
    exponent: Annotated[float, within(-1, 1)] | None = None,
    share_exponent: Annotated[float, within(0, 1)] | None = None,
    gain: Literal["mean", "pilots", "genie"] | None = None,
    bundle: Annotated[int, within(1, 8192)] | None = None,
) -> Detector:
    """Precode from the uplink's estimates, and demap at each user alone.

    `power` and the exponents are those of `CellFreePrecoder.allocate`. Users demap with their mean `gain`,
    which is the default on a block; with an estimate from precoded pilots, the default on a grid; or with the
    true gains. On a grid, `bundle` subcarriers share a precoder.
    """
    layer, power_rule = _layer(view, name), PowerRule(power, exponent, share_exponent)
    if view.on_grid:
        received = _send_slot(view, layer, power_rule, gain == "genie", bundle)
    else:
        received = _send_block(view, layer, gain)
    estimate = users.equalized(received, view.scenario.frame.streams_per_user)
    # Samples cross the fronthaul of a centralized precoder, and the users' symbols that of a local one.
    sent = (
        sent_raw(view) if layer.centralized else count(view.serving, (1, 2), tf.float64) * estimate.z.shape[2]
    )
    return lambda _: Detection(view.demap_as_stated(estimate), sent, estimate.sinr())


def _layer(view: View, name: str) -> CellFreePrecoder:
    if (layer := view.precoder) is None:
        return CellFreePrecoder(name, view.settings.moment_draws, view.compiled, precision=view.precision)
    if layer.precoder != name:
        raise InputError(
            f"The receiver names the precoder '{name}', but {type(layer).__name__} was made as "
            f"'{layer.precoder}'. Give both the same name, or leave the receiver out."
        )
    if overrides(layer, "call"):
        raise InputError(
            f"A link cannot hold {step_name(layer, 'call')} to the APs' budgets. "
            "Override precoding_vectors or allocate instead."
        )
    return layer


def _send_block(view: View, layer: CellFreePrecoder, gain: str | None) -> Combined:
    """What the users receive, with the gains that they know. All that they do not know counts as noise."""
    seen = view.observation
    assert isinstance(seen, Observation) and view.air and isinstance(view.statistics.precoding, Precoding)
    moments, power, known = view.statistics.precoding
    block = view.air.block(layer(seen.h_hat, seen.error_covariance, moments, power, ap_budget(view)))
    if gain == "genie":
        known = Coupling.fixed(block.genie_gains, known.noise)
    elif gain == "pilots":
        heard = block.pilots(pilot_symbols(seen.pilot, view.num_pilots, layer.cdtype))
        known = users.after_block_pilots(known, heard, seen.pilot, view.scenario.frame.streams_per_user)
    return Combined(block.data(), known.mean, tf.reduce_sum(known.variance, 2) + known.noise)


def _send_slot(
    view: View, layer: CellFreePrecoder, power_rule: PowerRule, genie: bool, bundle: int | None
) -> Combined:
    """The same on a grid. The APs precode from the uplink's slot, and send in the next."""
    seen, frame, num_combs = view.observation, view.scenario.frame, view.num_pilots
    assert isinstance(seen, Slot) and view.air and frame.num_subcarriers
    if bundle is not None and bundle < num_combs and not genie:
        raise InputError(
            f"The users cannot estimate {num_combs} pilot combs within {bundle} subcarriers. "
            f"Set bundle={num_combs} or more, or gain=genie."
        )
    bundles = Bundles(frame.num_subcarriers, bundle or max(_BUNDLE, num_combs), least=num_combs)
    h_hat, error = bundles.estimates(seen)
    vectors = layer.checked_vectors(h_hat, error, bundles.repeated(view.serving))
    links = Links.of(tf.ones_like(view.serving[:, :1]) if layer.centralized else view.serving)
    moments = bundles.moments(vectors, h_hat, error, seen.power, links)
    power, budget = power_rule.allocate(view, layer, moments), ap_budget(view)
    precoders = scaled(bundles.on_subcarriers(vectors), layer.amplitudes(moments, power, budget)[:, :, None])
    slot = view.air.slot(precoders, frame.pilot_symbols)
    if genie:
        return Combined(slot.data(), slot.genie_gains, tf.ones_like(slot.genie_gains[:, :, 0], layer.rdtype))
    heard = slot.pilots(tf.gather(users.grid_pilots(frame, bundles, view.precision), seen.pilot))
    expected = layer.coupling(moments, power, budget).energy
    gains, variance = users.after_grid_pilots(heard, seen.pilot, expected, frame, bundles, view.precision)
    return Combined(
        slot.data(), slot.on_data_elements(gains), slot.on_data_elements(tf.reduce_sum(variance, 2)) + 1
    )
