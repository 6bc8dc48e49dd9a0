"""The downlink's precoders, which by default are the uplink's combining vectors."""

from functools import partial
from numbers import Real
from typing import Any

import tensorflow as tf

from ..errors import InputError, check_name, whole_number
from ..numerics.checks import CHANNEL_AXES, flag, require, warn_unused
from ..numerics.linalg import abs_squared, as_complex, dimensions, safe_sqrt, scaled
from ..numerics.links import Links
from ..numerics.overrides import Output, checks, named_axes, overrides, pair_axes, step
from ..numerics.symbolic import as_record, entry_point, serializable
from ..numerics.types import Seed, TensorLike
from ..processing import downlink_power
from ..processing.combiner_statistics import (
    central_sums,
    draws_at_once,
    from_central_sums,
    from_local,
    sampled_centrally,
    stock_vectors,
)
from ..processing.combining import dense_vectors, own_vectors
from ..processing.local_max_min import max_min_per_link
from ..processing.lsfd_statistics import Sampler, checked_draws, sum_draws
from ..processing.options import ALL_COMBINERS, CENTRALIZED
from ..processing.power_control import max_min
from ..signals.coupling import Coupling, FilterMoments
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import Moments
from ..signals.observation import Observation
from .base import Layer
from .lsfd_combiner import MAX_DRAWS

RULES = ("fractional", "equal", "max-min")
#: A user's vector counts with at most this many times its mean energy. The mean of a vector with rare peaks,
#: such as 1/ĥ, cannot be sampled, and the peaks would break the budget.
_LARGEST_PEAK = 20.0
#: The energies of a user's vectors must fit into single precision.
_LARGEST_ENTRY, _NEGLIGIBLE_ENTRY = 1e12, 1e-15


@serializable
class CellFreePrecoder(Layer):
    """The downlink's precoders: vectors v, by default the uplink's combiners, scaled to each link's power ρ.

        w_kl = v_kl √(ρ_kl / E‖v_kl‖²),    y_k = Σ_i Σ_l h_klᴴ w_il x_i + noise

    Each AP keeps to its budget on average over the fading, and not in every frame. Take the `moments` once
    per drop, `allocate` the powers or learn them, and call the layer for each frame.

    For your own scheme, override `precoding_vectors` or `allocate`, and give the layer to a `CellFreeLink`.

    Args:
        precoder: At each AP "lp-mmse", "l-mmse" or "mr"; or centralized, "mmse", "p-mmse", "p-rzf" or
            "centralized-mr". With your own vectors it says only which kind they are: a local precoder has a
            power for each link, and a centralized one scales all parts of a user's vector alike.
        num_draws: Channel realizations from which `moments` estimates the expectations, a million at most.
        compiled: Have `moments` use CPU kernels, as in `LSFDCombiner`.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> seen, _ = CellFreeChannel("small")(np.ones((1, 8, 128)))
        >>> precoder = CellFreePrecoder("lp-mmse", num_draws=10)
        >>> moments = precoder.moments(seen, serving=seen.gain > 0)
        >>> power = precoder.allocate(moments, seen.gain, ap_power=200.0)
        >>> precoder(seen.h_hat, seen.error_covariance, moments, power, ap_power=200.0).shape
        TensorShape([1, 16, 2, 8])
    """

    def __init__(
        self,
        precoder: str = "lp-mmse",
        num_draws: int = 60,
        compiled: bool = False,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        num_draws = whole_number("num_draws", num_draws, least=2, most=MAX_DRAWS)
        compiled = flag("compiled", compiled)
        precoder = check_name("precoder", precoder, ALL_COMBINERS)
        settings = {"precoder": precoder, "num_draws": num_draws, "compiled": compiled}
        super().__init__(settings, precision, **kwargs)
        self.precoder, self.centralized = precoder, precoder in CENTRALIZED
        self.num_draws, self._use_kernels = num_draws, compiled
        self.make_read_only("precoder", "num_draws")

    @step
    def call(
        self,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        moments: FilterMoments,
        power: TensorLike,
        ap_power: TensorLike,
    ) -> tf.Tensor:
        """The precoders of one frame per batch example. An AP sends `w @ x`.

        Args:
            h_hat: `[batch, num_aps, num_ap_antennas, num_users]`.
            error_covariance: As for `LocalMMSECombiner`.
            moments: From `moments`. They hold the serving sets and the uplink's powers.
            power: ρ, with gradients: `[batch, num_aps, num_users]` for a local precoder, and
                `[batch, num_users]` for a centralized one.
            ap_power: Each AP's budget, a scalar or `[batch]`. Powers that exceed it are scaled down.

        Returns:
            w, shaped as `h_hat`.
        """
        one_draw = self.arguments().tensor("h_hat", h_hat)[None]
        return self.for_draws(one_draw, error_covariance, moments, power, ap_power)[0]

    def for_draws(
        self,
        h_hat: tf.Tensor,
        error_covariance: TensorLike | None,
        moments: FilterMoments,
        power: TensorLike,
        ap_power: TensorLike,
    ) -> tf.Tensor:
        """The same with a leading axis of draws."""
        moments, arguments = _checked(moments), self.arguments()
        arguments.tensor("gain", moments.norm)
        frame, links, _, h_hat = checked_draws(
            arguments, h_hat, h_hat, error_covariance, moments.norm > 0, moments.power, 1.0, self._use_kernels
        )
        size = draws_at_once(links, h_hat.shape[1])
        groups = (
            frame._replace(h=h_hat[..., first : first + size]) for first in range(0, h_hat.shape[-1], size)
        )
        # [batch, num_aps, num_users, num_ap_antennas, num_draws]
        vectors = tf.concat(
            [dense_vectors(self._listed_vectors(group, links), links) for group in groups], -1
        )
        amplitude = self.amplitudes(moments, power, ap_power)[..., None, None]
        if overrides(self, "precoding_vectors"):
            energy = tf.reduce_sum(abs_squared(vectors), 3, keepdims=True)
            most = _LARGEST_PEAK * moments.norm[..., None, None]
            amplitude *= safe_sqrt(tf.math.divide_no_nan(most, tf.maximum(energy, most)))
        return tf.transpose(scaled(vectors, amplitude), [4, 0, 1, 3, 2])

    @step
    def precoding_vectors(
        self, h_hat: tf.Tensor, error_covariance: tf.Tensor, serving: tf.Tensor
    ) -> tf.Tensor:
        """The directions v, shaped as `h_hat`. The layer scales them, and drops those of unserved pairs.

        They follow the uplink's convention, so `h_hat` itself is maximum ratio. The noise power is 1, and the
        uplink's powers η are inside the arguments. The batch may hold several realizations or bundles of
        subcarriers of each frame. A user with several antennas counts as that many users.

        Only a vector's mean energy is scaled, so how its length follows the fading is part of the scheme.

        Args:
            h_hat: √η ĥ, `[batch, num_aps, num_ap_antennas, num_users]`.
            error_covariance: η C, `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`.
            serving: `[batch, num_aps, num_users]`, bool.
        """
        frame = UnitNoiseFrame.of(h_hat, h_hat, error_covariance, tf.ones_like(serving[:, 0], self.rdtype))
        links = Links.of(serving)
        vectors = dense_vectors(stock_vectors(self.precoder, frame, links), links)
        return tf.linalg.matrix_transpose(vectors[..., 0])

    @entry_point
    def moments(self, observation: Observation, serving: TensorLike, seed: Seed = None) -> FilterMoments:
        """The vectors' statistics, from fresh channel realizations. See `LSFDCombiner.moments`."""
        return self.moments_from(self.sampler(observation, serving, seed, self.num_draws))

    @entry_point
    def moments_from_draws(
        self,
        h: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        serving: TensorLike,
        power: TensorLike = 1.0,
        no: TensorLike = 1.0,
    ) -> FilterMoments:
        """The same from your own realizations, as in `LSFDCombiner`. `power` is the uplink's."""
        frame, links, h, h_hat = checked_draws(
            self.arguments(), h, h_hat, error_covariance, serving, power, no
        )
        snr, num_draws = frame.snr[:: links.serving.shape[1]], h.shape[-1]
        if not self.centralized:
            sums = sum_draws(self._listed_vectors, frame, links, h, h_hat)
            return from_local(Moments.of(links, sums, num_draws), snr)
        size = draws_at_once(links, h.shape[1])
        groups = [slice(first, first + size) for first in range(0, num_draws, size)]
        parts = [central_sums(self._listed_vectors, frame, links, h[..., g], h_hat[..., g]) for g in groups]
        return from_central_sums(tuple(map(tf.add_n, zip(*parts, strict=True))), num_draws, snr)

    @step
    @entry_point
    def allocate(
        self,
        moments: FilterMoments,
        gain: TensorLike,
        ap_power: TensorLike,
        rule: str = "fractional",
        *,
        exponent: float | None = None,
        share_exponent: float | None = None,
        num_pilots: int | None = None,
        no: TensorLike = 1.0,
    ) -> tf.Tensor:
        """The `power` of one of the textbook's rules, shaped as for `call`.

        A link passes the options by keyword, so an override takes `**options`. Its powers may be of any size
        from 0 up, since those that exceed a budget are scaled down.

        Args:
            moments: From `moments`.
            gain: β, `[batch, num_aps, num_users]`.
            ap_power: Each AP's budget, a scalar or `[batch]`.
            rule: "fractional" follows β to the `exponent`. "equal" gives each link, or each user of a
                centralized precoder, the budget over `num_pilots`. "max-min" gives all users who can be
                reached the largest common SINR. Fit it to about 1,000 realizations, and score it on others.
            exponent: υ, from −1 to 1. By default 0.5 for a local precoder, and −0.5 for a centralized one.
            share_exponent: κ of a centralized precoder, from 0 to 1, by default 0.5.
            num_pilots: τp, for "equal".
            no: The users' noise power, for "max-min".
        """
        moments, arguments = _checked(moments), self.arguments()
        arguments.tensor("gain", moments.norm)
        linked, share = tf.cast(moments.norm > 0, self.rdtype), self._share(moments)
        gain, budget = arguments.tensor("gain", gain) * linked, self._budget(moments, ap_power)
        require(gain >= 0, "gain must be linear, and so not negative.")
        if check_name("rule", rule, RULES) != "fractional" and exponent is not None:
            warn_unused("exponent", f"on the rule '{rule}'")
        if share_exponent is not None and (rule != "fractional" or share is None):
            warn_unused("share_exponent", "but on a centralized precoder's rule 'fractional'")
        if rule == "equal":
            num_pilots = whole_number("num_pilots", num_pilots, most=10**6)
            if share is None:
                parts = downlink_power.local_equal(linked, num_pilots)
            else:
                parts = downlink_power.central_equal(share, num_pilots)
        elif rule == "max-min" and share is None:
            parts = max_min_per_link(moments, budget / self._noise(moments, no))
        elif rule == "max-min":
            # At the whole budget for each user
            parts = max_min(self._coupling(moments, self._scaled_to(moments, share * budget), no), share)
        elif share is None:
            parts = downlink_power.local_fractional(gain, _between("exponent", exponent, 0.5, -1))
        else:
            exponent = _between("exponent", exponent, -0.5, -1)
            share_exponent = _between("share_exponent", share_exponent, 0.5, 0)
            parts = downlink_power.central_fractional(gain, share, exponent, share_exponent)
        return parts * (budget if share is None else budget[:, 0])

    @entry_point
    def coupling(
        self, moments: FilterMoments, power: TensorLike, ap_power: TensorLike, no: TensorLike = 1.0
    ) -> Coupling:
        """What users know in the long term: their mean `gain`, its `disturbance()`, and the `sinr()`."""
        moments = _checked(moments)
        return self._coupling(moments, self.amplitudes(moments, power, ap_power), no)

    # The methods below are how the link reaches the steps above.

    @checks("precoding_vectors")
    def checked_vectors(
        self, output: Output, h_hat: tf.Tensor, error_covariance: tf.Tensor, serving: tf.Tensor
    ) -> tf.Tensor:
        vectors = output.tensor("vectors", named_axes(h_hat, *CHANNEL_AXES), self.cdtype, serving[:, :, None])
        size = tf.reduce_max(tf.abs(tf.stop_gradient(vectors)), 2, keepdims=True)
        largest = tf.reduce_max(size)
        require(
            (largest == 0) | ((largest > 1 / _LARGEST_ENTRY) & (largest < _LARGEST_ENTRY)),
            f"{output.source} must return vectors whose largest entry is between 1e-12 and 1e12 in size.",
        )
        return scaled(vectors, size > _NEGLIGIBLE_ENTRY)

    @checks("allocate")
    def checked_powers(
        self, output: Output, moments: FilterMoments, gain: tf.Tensor, ap_power: tf.Tensor, **options: object
    ) -> tf.Tensor:
        axes, used = pair_axes(gain), moments.norm > 0
        if self.centralized:
            del axes["num_aps"]
            used = tf.reduce_any(used, 1)
        power = output.tensor("powers", axes, self.rdtype, used)
        require(power >= 0, f"{output.source} returned a negative power.")
        return power

    def sampler(
        self,
        observation: Observation,
        serving: TensorLike,
        seed: Seed,
        num_draws: int,
        compiled: bool = False,
    ) -> Sampler:
        return Sampler.checked(
            self.arguments(), observation, serving, num_draws, seed, compiled or self._use_kernels
        )

    def moments_from(self, sampler: Sampler) -> FilterMoments:
        snr = sampler.observation.power
        if self.centralized:
            return sampled_centrally(self._listed_vectors, sampler, snr)
        if not sampler.links.compiled:
            moments = sampler.in_tensorflow(partial(sum_draws, self._listed_vectors))
        elif overrides(self, "precoding_vectors"):
            moments = sampler.of_own_vectors(self.checked_vectors)
        else:
            moments = sampler.in_numba(self.precoder)
        return from_local(moments, snr)

    def _listed_vectors(self, frame: UnitNoiseFrame, links: Links) -> tf.Tensor:
        """[all APs, antennas, largest load, num_channels], the vectors of each AP's list of users."""
        if not overrides(self, "precoding_vectors"):
            # The same equation for the served pairs alone, where kernels can take over
            return stock_vectors(self.precoder, frame, links)
        return own_vectors(self.checked_vectors, frame, links)

    def amplitudes(self, moments: FilterMoments, power: TensorLike, ap_power: TensorLike) -> tf.Tensor:
        """[batch, num_aps, num_users], the factors that turn the filters into precoders."""
        (batch, num_aps, num_users), share = dimensions(moments.norm), self._share(moments)
        budget = self._budget(moments, ap_power)
        if share is None:
            power = self.arguments().spread("power", power, [batch, num_aps, num_users])
            parts = power * tf.cast(moments.norm > 0, self.rdtype) / budget
        else:
            parts = self.arguments().spread("power", power, [batch, num_users]) / budget[:, 0]
        return self._scaled_to(moments, downlink_power.within_budget(parts, share) * budget)

    def _scaled_to(self, moments: FilterMoments, link_power: tf.Tensor) -> tf.Tensor:
        return safe_sqrt(tf.math.divide_no_nan(link_power, moments.norm))

    def _coupling(self, moments: FilterMoments, amplitude: tf.Tensor, no: TensorLike) -> Coupling:
        # All of a centralized filter has one factor.
        amplitude = tf.reduce_max(amplitude, 1, keepdims=True) if self.centralized else amplitude
        gains = moments.gains
        dual = Coupling.of(gains, as_complex(gains.links.pick(amplitude))).dual(moments.power)
        return dual._replace(noise=dual.noise * self._noise(moments, no)[:, 0])

    def _noise(self, moments: FilterMoments, no: TensorLike) -> tf.Tensor:
        _, noise = self.arguments().power_over_noise(1.0, no, dimensions(moments.power))
        return noise[:, None, None]

    def _share(self, moments: FilterMoments) -> tf.Tensor | None:
        if self.centralized != (moments.gains.links.serving.shape[1] == 1) and moments.norm.shape[1] > 1:
            raise InputError(f"moments were made for another kind of precoder than '{self.precoder}'.")
        if not self.centralized:
            return None
        return tf.math.divide_no_nan(moments.norm, tf.reduce_sum(moments.norm, 1, keepdims=True))

    def _budget(self, moments: FilterMoments, ap_power: TensorLike) -> tf.Tensor:
        budget = self.arguments().spread("ap_power", ap_power, dimensions(moments.norm)[:1])
        require(budget > 0, "ap_power must be above 0.")
        return budget[:, None, None]


def _checked(moments: FilterMoments) -> FilterMoments:
    return as_record(FilterMoments, moments, "moments", "CellFreePrecoder.moments")


def _between(name: str, value: float | None, default: float, least: float) -> float:
    if value is not None and not (isinstance(value, Real) and least <= float(value) <= 1):
        raise InputError(f"{name} must be a number from {least} to 1, not {value!r}.")
    return default if value is None else float(value)
