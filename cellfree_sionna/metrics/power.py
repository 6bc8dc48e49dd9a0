"""Optimised uplink powers, and the downlink's spectral efficiency, for one deployment."""

import warnings

import tensorflow as tf

from ..errors import InputError, check_name
from ..layers.lsfd_combiner import LSFDCombiner
from ..layers.precoder import CellFreePrecoder
from ..numerics.checks import flag, require, warn_unused
from ..numerics.symbolic import without_autograph
from ..numerics.types import TensorLike
from ..processing.options import ALL_COMBINERS
from ..processing.power_control import GOALS, LEAST_DRAWS, uplink_powers
from ..signals.coupling import Coupling
from ..signals.downlink import downlink_gains
from ..signals.moments import Moments
from .spectral import checked_deployment, checked_overhead, rate


@without_autograph
def control_power(
    h: TensorLike,
    h_hat: TensorLike,
    error_covariance: TensorLike | None,
    serving: TensorLike,
    max_power: TensorLike,
    *,
    goal: str = "max-min",
    combiner: str = "lp-mmse",
    weights: str = "partial",
    no: TensorLike = 1.0,
) -> tf.Tensor:
    """The uplink's data powers that maximise the least SINR, or the sum of the spectral efficiencies.

    As in the textbook, the combining vectors and the LSFD weights are those at full power, the pilots' power
    does not change, and the SINR is the use-and-then-forget bound. A user who cannot be heard gets 0.

    The powers are fitted to all the given realizations, so score them on others. Max-min needs about 1,000.
    It warns if there are so few that the worst user is likely to get a tenth less than these suggest.

    Args:
        h: Channel realizations, as for `spectral_efficiency`, like the next three.
        h_hat: Their estimates.
        error_covariance: Of the estimates.
        serving: `[num_aps, num_users]`, bool.
        max_power: A scalar or `[num_users]`.
        goal: "max-min", which is solved exactly, or "sum-se", for a local optimum near full power.
        combiner: A local or centralized one, as for `spectral_efficiency`.
        weights: The LSFD weights of a local combiner.
        no: The noise power.

    Returns:
        `[num_users]`

    Example:
        Two users have an AP each, and the second one's channel is twice as strong in amplitude.

        >>> h = np.broadcast_to(np.diag([1.0, 2.0])[:, None], (10, 2, 1, 2))
        >>> control_power(h, h, None, np.eye(2, dtype=bool), max_power=1.0).numpy().round(2)
        array([1.  , 0.25], dtype=float32)
    """
    check_name("goal", goal, GOALS)
    combining = CellFreePrecoder(check_name("combiner", combiner, ALL_COMBINERS))
    lsfd = LSFDCombiner(check_name("weights", weights, ("partial", "optimal", "equal")))
    h, h_hat, error, serving, most = checked_deployment(
        lsfd.arguments(), h, h_hat, error_covariance, serving, max_power, "max_power"
    )
    if combining.centralized and weights != "partial":
        warn_unused("weights", f"on the centralized combiner '{combiner}'")

    def moments_of(draws: slice) -> Moments:
        return combining.moments_from_draws(
            h[draws, None], h_hat[draws, None], error, serving, most, no
        ).gains

    moments = moments_of(slice(None))
    added = tf.ones_like(moments.mean[:, 0]) if combining.centralized else lsfd.weights_for(moments)
    coupling = Coupling.of(moments, added)
    shares = uplink_powers(goal, coupling, tf.ones_like(most)[None])
    if goal == "max-min" and tf.executing_eagerly() and 2 <= h.shape[0] < LEAST_DRAWS:
        # A half of the realizations departs from the whole about as far as the whole does from the truth.
        halves = [Coupling.of(moments_of(half), added).sinr(shares) for half in _halves(h.shape[0])]
        _warn_if_overfitted(coupling.sinr(shares), halves, h.shape[0])
    return most * shares[0]


def _halves(num_draws: int) -> tuple[slice, slice]:
    return slice(num_draws // 2), slice(num_draws // 2, None)


def _warn_if_overfitted(sinr: tf.Tensor, halves: list[tf.Tensor], num_draws: int) -> None:
    fitted, *others = (tf.math.log1p(tf.reduce_min(part[sinr > 0])) for part in (sinr, *halves))
    if (kept := float(tf.reduce_mean(others) / fitted)) < 0.9:
        warnings.warn(
            f"The max-min powers are fitted to only {num_draws} realizations. On others, the worst user may "
            f"get about {1 - kept:.0%} less SE than on these. Give {LEAST_DRAWS} or more.",
            stacklevel=4,
        )


@without_autograph
def downlink_spectral_efficiency(
    h: TensorLike,
    h_hat: TensorLike,
    error_covariance: TensorLike | None,
    serving: TensorLike,
    power: TensorLike,
    *,
    gain: TensorLike,
    ap_power: TensorLike,
    num_pilots: int,
    coherence_length: int,
    precoder: str = "lp-mmse",
    allocation: str | TensorLike = "fractional",
    genie: bool = False,
    no: TensorLike = 1.0,
) -> tf.Tensor:
    """The downlink spectral efficiency of each user of one deployment, in bit/s/Hz.

        SE = (1 − τp/τc) log2(1 + SINR)

    The SINR is that of the hardening bound, in which users know only their mean gain. All data symbols are
    the downlink's. The same realizations normalize the precoders and score them, which flatters a little if
    they are few. "max-min" is fitted to the first half of them and scored on the second.
    It needs about 2,000 in all.

    Args:
        h: Channel realizations, as for `spectral_efficiency`, like the next three.
        h_hat: Their estimates.
        error_covariance: Of the estimates.
        serving: `[num_aps, num_users]`, bool.
        power: The uplink's, for which the combining vectors are made: a scalar or `[num_users]`.
        gain: β, linear, `[num_aps, num_users]`.
        ap_power: Each AP's budget.
        num_pilots: τp.
        coherence_length: τc.
        precoder: A combiner's name, as for `CellFreePrecoder`.
        allocation: A rule of `CellFreePrecoder.allocate`, or your own powers, which get gradients:
            `[num_aps, num_users]` for a local precoder, and `[num_users]` for a centralized one.
        genie: Let users know each realization's gains instead.
        no: The noise power, at the APs and at the users.

    Returns:
        `[num_users]`

    Example:
        One AP of one antenna serves one user, whose channel never fades.

        >>> h = np.ones((10, 1, 1, 1))
        >>> sizes = {"num_pilots": 10, "coherence_length": 100}
        >>> se = downlink_spectral_efficiency(h, h, None, [[True]], 1.0, gain=[[1.0]], ap_power=3.0, **sizes)
        >>> round(float(se[0]), 3)  # 0.9 · log2(1 + 3)
        1.8
    """
    layer, overhead = CellFreePrecoder(precoder), checked_overhead(num_pilots, coherence_length)
    arguments = layer.arguments()
    h, h_hat, error, serving, power = checked_deployment(
        arguments, h, h_hat, error_covariance, serving, power
    )
    require(power > 0, "power must be above 0: a user without uplink power has no combining vector.")
    gain, no = arguments.tensor("gain", gain, ("num_aps", "num_users"))[None], arguments.fitting("no", no, [])
    fitting = scoring = slice(None)
    if isinstance(allocation, str) and allocation == "max-min":
        if h.shape[0] < 2:
            raise InputError("'max-min' needs two realizations or more: it is scored on half of them.")
        fitting, scoring = _halves(h.shape[0])
    moments = layer.moments_from_draws(h[fitting, None], h_hat[fitting, None], error, serving, power, no)
    if isinstance(allocation, str):
        allocation = layer.allocate(moments, gain, ap_power, allocation, num_pilots=overhead[0], no=no)
    # [num_draws, receiving user, sending user]. Unlike in `moments`, APs need not fade independently here.
    precoders = layer.for_draws(h_hat[scoring, None], error, moments, allocation, ap_power)[:, 0]
    gains, noise = downlink_gains(h[scoring], precoders), no * tf.ones_like(power)[None]
    if flag("genie", genie):
        return tf.reduce_mean(rate(Coupling.fixed(gains, noise).sinr(), *overhead), 0)
    return rate(Coupling.sampled(gains[:, None], noise).sinr()[0], *overhead)
