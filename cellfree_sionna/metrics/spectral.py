"""Spectral efficiency, with distributed or centralized combining."""

import math

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ..errors import InputError, check_name
from ..layers.local_combiner import LocalMMSECombiner, as_combiner
from ..layers.lsfd_combiner import LSFDCombiner, as_lsfd
from ..numerics.checks import Arguments, warn_unused
from ..numerics.links import Links
from ..numerics.symbolic import without_autograph
from ..numerics.types import TensorLike
from ..processing.central import centralized_vectors
from ..processing.options import ALL_COMBINERS, COMBINERS
from ..signals.frame import UnitNoiseFrame

#: Draws are taken together up to about this many complex values.
_VALUES_AT_ONCE = 2**23


def rate(sinr: tf.Tensor, num_pilots: int, coherence_length: int) -> tf.Tensor:
    """Bits per second and hertz."""
    return (1 - num_pilots / coherence_length) / math.log(2) * tf.math.log1p(sinr)


def checked_overhead(num_pilots: int, coherence_length: int) -> tuple[int, int]:
    if np.ndim(num_pilots) or np.ndim(coherence_length) or not 0 <= num_pilots < coherence_length:
        raise InputError(f"num_pilots = {num_pilots} must be below coherence_length = {coherence_length}.")
    if num_pilots % 1 or coherence_length % 1:
        raise InputError("num_pilots and coherence_length must be whole numbers.")
    return int(num_pilots), int(coherence_length)


def checked_deployment(
    arguments: Arguments,
    h: TensorLike,
    h_hat: TensorLike,
    error_covariance: TensorLike | None,
    serving: TensorLike,
    power: TensorLike,
    power_name: str = "power",
) -> tuple[tf.Tensor, ...]:
    """The first arguments of `spectral_efficiency`. The error covariance and `serving` get a batch of one."""
    axes = ("num_draws", "num_aps", "num_ap_antennas", "num_users")
    h, h_hat = arguments.tensor("h", h, axes), arguments.tensor("h_hat", h_hat, axes)
    if error_covariance is not None and len(np.shape(error_covariance)) == 4:
        matrices = ("num_aps", "num_users", "num_ap_antennas", "num_ap_antennas")
        error = arguments.tensor("error_covariance", error_covariance, matrices)[None]
    else:
        error = arguments.error_covariance(error_covariance, h_hat[0])[None]
    serving = arguments.tensor("serving", serving, ("num_aps", "num_users"))[None]
    power = arguments.spread(power_name, power, [h.shape[3]])
    return h, h_hat, error, serving, power


@without_autograph
def spectral_efficiency(
    h: TensorLike,
    h_hat: TensorLike,
    error_covariance: TensorLike | None,
    serving: TensorLike,
    power: TensorLike,
    *,
    num_pilots: int,
    coherence_length: int,
    combiner: LocalMMSECombiner | str = "lp-mmse",
    weights: LSFDCombiner | str = "partial",
    no: TensorLike = 1.0,
) -> tf.Tensor:
    """The uplink spectral efficiency of each user of one deployment, in bit/s/Hz.

        SE = (1 − τp/τc) log2(1 + SINR)

    With local combining, the SINR is that of the use-and-then-forget bound with LSFD. With centralized
    combining, the SE is the mean over the realizations. It follows Sionna's `config.precision`. The LSFD
    weights are fitted and scored on the same realizations, which flatters large serving sets if
    those are few.

    Args:
        h: Channel realizations, `[num_draws, num_aps, num_ap_antennas, num_users]`.
        h_hat: Their estimates, of the same shape.
        error_covariance: `[num_aps, num_users, num_ap_antennas, num_ap_antennas]`; or a variance, one for
            all or `[num_aps, num_ap_antennas, num_users]`; or None.
        serving: `[num_aps, num_users]`, bool.
        power: A scalar or `[num_users]`.
        num_pilots: τp.
        coherence_length: τc.
        combiner: "lp-mmse", "l-mmse", "mr" or your own `LocalMMSECombiner` at the APs, followed by LSFD;
            or "mmse", "p-mmse", "p-rzf" or "centralized-mr" at the CPU.
        weights: The LSFD weights: "partial", "optimal", "equal" or your own `LSFDCombiner`.
        no: The noise power.

    Returns:
        `[num_users]`

    Example:
        One AP of one antenna serves one user, whose channel never fades.

        >>> h = np.ones((10, 1, 1, 1))
        >>> se = spectral_efficiency(h, h, None, [[True]], power=3.0, num_pilots=10, coherence_length=100)
        >>> round(float(se[0]), 3)  # 0.9 · log2(1 + 3)
        1.8
    """
    if isinstance(combiner, str):
        check_name("combiner", combiner, ALL_COMBINERS)
    lsfd = as_lsfd(weights, config.precision)
    pilots = checked_overhead(num_pilots, coherence_length)
    h, h_hat, error, serving, power = checked_deployment(
        lsfd.arguments(), h, h_hat, error_covariance, serving, power
    )
    if not isinstance(combiner, str) or combiner in COMBINERS:
        local = as_combiner(combiner, config.precision)
        moments = lsfd.moments_from_draws(local, h[:, None], h_hat[:, None], error, serving, power, no)
        return rate(lsfd.use_and_then_forget_sinr(moments)[0], *pilots)
    if weights != "partial":
        warn_unused("weights", f"on the centralized combiner '{combiner}'")
    group, rates = max(1, _VALUES_AT_ONCE // (math.prod(h.shape[1:]) * h.shape[3])), []
    for start in range(0, h.shape[0], group):
        draws = h_hat[start : start + group]
        errors, sets = (tf.repeat(part, draws.shape[0], 0) for part in (error, serving))
        frame = UnitNoiseFrame.checked(lsfd.arguments(), None, draws, errors, power, no)
        links = Links.of(sets)
        combined = frame.filtered(links, centralized_vectors(combiner, frame, links)).combine()
        rates.append(rate(combined.cancel().sinr(), *pilots))
    return tf.reduce_mean(tf.concat(rates, 0), 0)
