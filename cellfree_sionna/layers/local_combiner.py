"""Local combining at the APs, (4)–(5)."""

from functools import cache, partial
from typing import Any

import tensorflow as tf

from ..errors import InputError, check_name
from ..numerics.checks import CHANNEL_AXES
from ..numerics.control_flow import Sums
from ..numerics.linalg import dimensions
from ..numerics.links import Links
from ..numerics.overrides import Output, checked_output, checks, named_axes, overrides, pair_axes, step
from ..numerics.symbolic import serializable
from ..numerics.types import TensorLike
from ..processing.combining import dense_vectors, local_vectors, own_vectors, suppressed
from ..processing.lsfd_statistics import Sampler, sum_draws, sum_stated_draws
from ..processing.options import COMBINERS
from ..signals.estimates import LocalEstimates
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import Moments
from ..signals.observation import Observation, Slot, estimation_error
from .base import Config, Layer, given_layer


@serializable
class LocalMMSECombiner(Layer):
    """Each AP's estimates of the symbols of the users that it serves.

        w_kl ∝ (Σ_{i∈S} η_i v_i ĥ_il ĥ_ilᴴ + Σ_{i∈S} η_i C_il + σ²I)⁻¹ ĥ_kl,    z_kl = w_klᴴ y_l

    For another combining vector, override `combining_vectors`. The LSFD statistics, the soft interference
    cancellation, the spectral efficiency and the fronthaul count then follow from it.

    Args:
        combiner: "lp-mmse" (S is the AP's users), "l-mmse" (S is all users) or "mr" (w ∝ ĥ).
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        One AP of two antennas hears one user without noise or estimation error.

        >>> h = [[[[1.0], [1.0]]]]
        >>> local = LocalMMSECombiner("mr")(y=h, h_hat=h, error_covariance=None, serving=[[[True]]])
        >>> local.z.numpy().real
        array([[2.]], dtype=float32)
    """

    def __init__(self, combiner: str = "lp-mmse", *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__({"combiner": check_name("combiner", combiner, COMBINERS)}, precision, **kwargs)
        self.combiner = combiner
        self.make_read_only("combiner")

    @step
    def call(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        serving: TensorLike,
        power: TensorLike = 1.0,
        no: TensorLike = 1.0,
        symbol_variance: TensorLike | None = None,
    ) -> LocalEstimates:
        """Combine one frame per batch example.

        Override this to change the APs' outputs. State the change in the result's `gain` and `noise`, from
        which the demapper and the LSFD statistics learn of it.

        Args:
            y: `[batch, num_aps, num_ap_antennas, num_symbols]`.
            h_hat: `[batch, num_aps, num_ap_antennas, num_users]`. On a resource grid it has a further axis,
                with a channel for each symbol.
            error_covariance: `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`; or a variance
                that broadcasts to `h_hat`, which is the only form on a grid; or None for exact estimates.
            serving: `[batch, num_aps, num_users]`, bool.
            power: η, a scalar, `[num_users]` or `[batch, num_users]`.
            no: σ², a scalar or `[batch]`.
            symbol_variance: v, which broadcasts to `[batch, num_aps, num_users]`. By default 1.
        """
        arguments = self.arguments()
        frame = UnitNoiseFrame.checked(arguments, y, h_hat, error_covariance, power, no)
        serving = arguments.tensor("serving", serving)
        if symbol_variance is not None:
            symbol_variance = arguments.spread("symbol_variance", symbol_variance, dimensions(serving))
        links = Links.of(serving)
        return frame.filtered(links, self.vectors_on_frame(frame, links, symbol_variance))

    @step
    def combining_vectors(
        self, h_hat: tf.Tensor, error_covariance: tf.Tensor, serving: tf.Tensor, symbol_variance: tf.Tensor
    ) -> tf.Tensor:
        """The vectors w, shaped as `h_hat`. Only those of served pairs are used.

        Scaling a vector by a constant changes nothing. Scaling it by a function of the channel, such as
        1/‖ĥ‖, changes the result, because the LSFD weights depend only on the channel's statistics.

        The transmit powers are inside `h_hat` and `error_covariance`, and the noise power is 1. The batch
        runs over all channels that need vectors: those of frames, of resource elements, or of the
        realizations that give the LSFD statistics.

        Args:
            h_hat: √η ĥ, `[batch, num_aps, num_ap_antennas, num_users]`.
            error_covariance: η C, `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`.
            serving: `[batch, num_aps, num_users]`, bool.
            symbol_variance: What soft cancellation will leave of each user, from 1 for all of it down to 0,
                shaped as `serving`.
        """
        frame = UnitNoiseFrame.of(h_hat, h_hat, error_covariance, tf.ones_like(symbol_variance[:, 0]))
        links = Links.of(serving)
        vectors = dense_vectors(self._stock_vectors(frame, links, symbol_variance), links)
        return tf.linalg.matrix_transpose(vectors[..., 0])

    @step
    def suppressed_users(self, serving: tf.Tensor) -> tf.Tensor:
        """The set S that the MMSE vectors of each AP take into account: a mask shaped as `serving`."""
        return suppressed(self.combiner, serving)

    # The methods below are how the models and the other layers reach the steps above.

    def vectors_on_frame(
        self, frame: UnitNoiseFrame, links: Links, variance: tf.Tensor | None = None
    ) -> tf.Tensor:
        """[all APs, antennas, largest load, num_channels], the vectors of each AP's list of users."""
        if not overrides(self, "combining_vectors"):
            # The same equation for the served pairs alone, where kernels can take over
            return self._stock_vectors(frame, links, variance)
        variance = tf.ones_like(links.serving, self.rdtype) if variance is None else variance
        return own_vectors(self._checked_vectors, frame, links, variance)

    @checks("combining_vectors")
    def _checked_vectors(
        self, output: Output, h_hat: tf.Tensor, error: tf.Tensor, serving: tf.Tensor, variance: tf.Tensor
    ) -> tf.Tensor:
        return output.tensor("vectors", named_axes(h_hat, *CHANNEL_AXES), self.cdtype, serving[:, :, None])

    def _stock_vectors(self, frame: UnitNoiseFrame, links: Links, variance: tf.Tensor | None) -> tf.Tensor:
        return local_vectors(self.combiner, frame, links, variance, self._checked_suppressed(links.serving))

    @checks("suppressed_users")
    def _checked_suppressed(self, output: Output, serving: tf.Tensor) -> tf.Tensor:
        if self.combiner == "mr":
            raise InputError(f"{output.source} has no effect on 'mr', which suppresses nobody.")
        return output.tensor("a mask", pair_axes(serving), tf.bool)

    def estimates_on_frame(
        self,
        frame: UnitNoiseFrame,
        links: Links,
        variance: tf.Tensor | None = None,
        observation: Observation | Slot | None = None,
    ) -> LocalEstimates:
        """The result of `call`. `observation` is the frame's source, unless a scheme has derived it."""
        if not overrides(self, "call"):
            return frame.filtered(links, self.vectors_on_frame(frame, links, variance))
        if observation is None:
            y, h_hat, error, power = frame.as_arguments(links.serving.shape[1])
        else:
            y, h_hat, error = observation.y, observation.h_hat, estimation_error(observation)
            power = observation.power
        optional = {} if variance is None else {"symbol_variance": variance}
        return self._checked_call(y, h_hat, error, links.serving, power, **optional)._replace(links=links)

    def estimates_and_vectors(self, frame: UnitNoiseFrame, links: Links) -> tuple[LocalEstimates, tf.Tensor]:
        vectors = self.vectors_on_frame(frame, links)
        if overrides(self, "call"):
            return self.estimates_on_frame(frame, links), vectors
        return frame.filtered(links, vectors), vectors

    @checks("call")
    def _checked_call(
        self,
        output: Output,
        y: tf.Tensor,
        h_hat: tf.Tensor,
        error: tf.Tensor,
        serving: tf.Tensor,
        *_: tf.Tensor,
        **__: tf.Tensor,
    ) -> LocalEstimates:
        source, local = output.source, output.record(LocalEstimates)
        links = Links.of(serving)
        rows, symbols = {"num_links": dimensions(links.ap)[0]}, {"num_symbols": y.shape[3]}
        users = {"num_users": serving.shape[2]}
        channels = symbols if h_hat.shape[4:] not in ([], [1]) else {}
        return LocalEstimates(
            links=links,
            z=checked_output(source, "z", local.z, rows | symbols, self.cdtype),
            gain=checked_output(source, "gain", local.gain, rows | users | channels, self.cdtype),
            noise=checked_output(source, "noise", local.noise, rows | channels, self.rdtype),
        )

    def sampled_statistics(self, sampler: Sampler) -> Moments:
        """The LSFD statistics. Where the sampler's links ask for kernels, only a user's step leaves them."""
        if sampler.links.compiled and not self.own_steps:
            return sampler.in_numba(self.combiner)
        if sampler.links.compiled and overrides(self, "combining_vectors") and not overrides(self, "call"):
            return sampler.of_own_vectors(self._vectors_without_feedback)
        num_symbols = sampler.observation.y.shape[3]
        return sampler.in_tensorflow(partial(self.sums_over_realizations, num_symbols=num_symbols))

    def _vectors_without_feedback(self, h_hat: tf.Tensor, error: tf.Tensor, serving: tf.Tensor) -> tf.Tensor:
        return self._checked_vectors(h_hat, error, serving, tf.ones_like(serving, self.rdtype))

    def sums_over_realizations(
        self, frame: UnitNoiseFrame, links: Links, h: tf.Tensor, h_hat: tf.Tensor, num_symbols: int
    ) -> Sums:
        """The sums behind the LSFD statistics. The arguments are those of `sum_draws`."""
        if not overrides(self, "call"):
            return sum_draws(self.vectors_on_frame, frame, links, h, h_hat)
        return sum_stated_draws(
            self.vectors_on_frame, self.estimates_on_frame, frame, links, h, h_hat, num_symbols
        )


def as_combiner(combiner: LocalMMSECombiner | str | Config, precision: str) -> LocalMMSECombiner:
    if isinstance(combiner, str):
        return LocalMMSECombiner(combiner, precision=precision)
    return given_layer("combiner", combiner, LocalMMSECombiner, precision)


def for_scoring(name: str, precision: str, given: LocalMMSECombiner | None) -> LocalMMSECombiner:
    """The stock combiner that a selection rule asks for by `name`, unless the `given` one is a user's own."""
    return given if given and given.own_steps else _stock_combiner(name, precision)


@cache
def _stock_combiner(name: str, precision: str) -> LocalMMSECombiner:
    return LocalMMSECombiner(name, precision=precision)
