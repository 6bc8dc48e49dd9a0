"""Large-scale fading decoding (LSFD) at the CPU, (6)–(12)."""

from typing import Any

import tensorflow as tf

from ..errors import InputError, check_name, whole_number
from ..numerics.checks import flag, require, warn_unused
from ..numerics.linalg import as_complex, dimensions
from ..numerics.links import Links
from ..numerics.overrides import Output, checked_output, checks, named_axes, overrides, step
from ..numerics.symbolic import as_record, entry_point, serializable
from ..numerics.types import Seed, TensorLike
from ..processing.combining import adaptive_weights, mmse_weights
from ..processing.lsfd_statistics import Sampler, checked_draws
from ..signals.coupling import Coupling
from ..signals.estimates import Combined, LocalEstimates
from ..signals.moments import Moments
from ..signals.observation import Observation, Slot
from .base import Layer, given_layer
from .local_combiner import LocalMMSECombiner

MAX_DRAWS = 10**6
#: The length of the frames that a combiner's own `call` is given where the real length is not known
_USUAL_NUM_SYMBOLS = 128


@serializable
class LSFDCombiner(Layer):
    """Weights each user's local estimates by their long-term quality, and adds them up.

        a_k ∝ (Σ_{i∈B_k} η_i E[g_ki g_kiᴴ] + σ² F_k)⁻¹ E[g_kk],    z_k = Σ_l conj(a_kl) z_kl

    Here g_ki holds the gains w_klᴴ h_il of user i in the outputs of user k's APs, and F_k is the diagonal
    matrix of E‖w_kl‖². These expectations are the LSFD statistics, which the code calls moments.

    For other weights, override `weights_for`, or `adaptive_weights` for the receivers that follow the frame.

    Args:
        weights: "partial" (B_k is the users that share an AP with k), "optimal" (all users) or "equal"
            (a = 1). "adaptive" takes the MMSE weights of this frame's gains, and needs no statistics.
        num_draws: Channel realizations from which `moments` estimates the statistics, a million at most.
        compiled: Have `moments` use compiled kernels, as it does in any link with `decoder="fast"`. They
            give the same values many times faster, but in single precision. Under XLA, or for a combiner
            with a `call` of its own, this setting has no effect.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> seen, _ = CellFreeChannel("small")(np.ones((1, 8, 128)), snr_db=10.0)
        >>> combiner, lsfd, serving = LocalMMSECombiner(), LSFDCombiner(), seen.gain > 0
        >>> local = combiner(seen.y, seen.h_hat, seen.error_covariance, serving, seen.power)
        >>> lsfd(local, lsfd.moments(combiner, seen, serving)).z.shape
        TensorShape([1, 8, 128])
    """

    def __init__(
        self,
        weights: str = "partial",
        num_draws: int = 60,
        compiled: bool = False,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        check_name("weights", weights, ("partial", "optimal", "equal", "adaptive"))
        num_draws = whole_number("num_draws", num_draws, least=2, most=MAX_DRAWS)
        compiled = flag("compiled", compiled)
        settings = {"weights": weights, "num_draws": num_draws, "compiled": compiled}
        super().__init__(settings, precision, **kwargs)
        self.weighting, self.num_draws, self._use_kernel = weights, num_draws, compiled
        self.make_read_only("weighting", "num_draws")

    @step
    def call(
        self,
        local: LocalEstimates,
        moments: Moments | None = None,
        symbol_variance: TensorLike | None = None,
        link_weights: TensorLike | None = None,
        *,
        weights: tf.Tensor | None = None,
    ) -> Combined:
        """Combine one frame per batch example.

        Args:
            local: The output of `LocalMMSECombiner`.
            moments: From `moments`, for the same serving sets. Not needed for "equal" and "adaptive".
            symbol_variance: What soft cancellation will leave of each user, `[batch, num_users]`. Given in
                place of `moments`, it makes "partial" and "optimal" adaptive too.
            link_weights: Soft selection, `[batch, num_aps, num_users]` in [0, 1], with gradients. A link
                counts as if it were present with that probability: 1 changes nothing, and 0 drops it.
            weights: The result of `weights_for` in place of `moments`, so that frames can share it.
        """
        local, arguments = as_record(LocalEstimates, local, "local", "LocalMMSECombiner"), self.arguments()
        if local.z.dtype != self.cdtype:
            raise InputError(
                f"local is {local.z.dtype.name}, but this layer's precision is {self.precision}."
            )
        batch, _, num_users = shape = dimensions(local.links.serving)
        if link_weights is not None:
            link_weights = arguments.link_weights(link_weights, shape)
            local = local.thinned(link_weights)
        if weights is not None:
            if moments is not None or symbol_variance is not None:
                raise InputError("weights take the place of moments and symbol_variance. Give only one.")
            return local.combine(weights)
        adapts = moments is None and symbol_variance is not None and self.weighting != "equal"
        if adapts or self.weighting == "adaptive":
            given = 1.0 if symbol_variance is None else symbol_variance
            variance = arguments.spread("symbol_variance", given, [batch, num_users])
            return local.combine(self._checked_adaptive_weights(local, variance))
        if symbol_variance is not None:
            warn_unused("symbol_variance", f"on the weights '{self.weighting}'")
        if self.weighting == "equal" and not overrides(self, "weights_for"):
            return local.combine()
        if moments is None:
            raise InputError(f"The weights '{self.weighting}' need moments, from LSFDCombiner.moments.")
        moments = as_record(Moments, moments, "moments", "LSFDCombiner.moments")
        check_same_links(moments, local.links.serving)
        return local.combine(
            self.checked_weights(moments if link_weights is None else moments.thinned(link_weights))
        )

    @step
    @entry_point
    def moments(
        self,
        combiner: LocalMMSECombiner,
        observation: Observation | Slot,
        serving: TensorLike,
        seed: Seed = None,
    ) -> Moments:
        """The LSFD statistics of `combiner`, with the serving sets held fixed.

        On a coherence block they come from fresh channel realizations of the same drop. On a resource grid
        they are means over the slot's own estimates.

        Args:
            combiner: The layer that combines the frame at the APs.
            observation: From `CellFreeChannel`.
            serving: `[batch, num_aps, num_users]`, bool.
            seed: One or two integers. By default one is taken from Sionna's generator.
        """
        links = Links.of(self.arguments().tensor("serving", serving))
        return self._stock_moments(combiner, observation, links, seed)

    def _stock_moments(
        self, combiner: LocalMMSECombiner, observation: Observation | Slot, links: Links, seed: Seed
    ) -> Moments:
        if isinstance(observation, Slot):
            return Moments.over_channels(combiner.estimates_on_frame(observation.frame(), links))
        compiled = self._use_kernel or links.compiled
        sampler = Sampler.checked(
            self.arguments(), observation, links.serving, self.num_draws, seed, compiled
        )
        return combiner.sampled_statistics(sampler)._replace(links=links)

    @entry_point
    def moments_from_draws(
        self,
        combiner: LocalMMSECombiner,
        h: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        serving: TensorLike,
        power: TensorLike = 1.0,
        no: TensorLike = 1.0,
    ) -> Moments:
        """The statistics from your own channel realizations, which must not include the frame to be decoded.

        `h` and `h_hat` are `[num_draws, batch, num_aps, num_ap_antennas, num_users]`. The other arguments
        are those of `LocalMMSECombiner`.
        """
        frame, links, h, h_hat = checked_draws(
            self.arguments(), h, h_hat, error_covariance, serving, power, no
        )
        sums = combiner.sums_over_realizations(frame, links, h, h_hat, _USUAL_NUM_SYMBOLS)
        return Moments.of(links, sums, h.shape[-1])

    @step
    @entry_point
    def weights_for(self, moments: Moments) -> tf.Tensor:
        """The weights a, `[num_links]`. `moments.links.pick` and `.dense` go between links and pairs."""
        links = moments.links
        if self.weighting == "equal":
            return tf.ones_like(moments.mean[:, 0])
        neighbours = links.neighbours()
        among = tf.cast(neighbours if self.weighting == "partial" else tf.ones_like(neighbours), self.rdtype)
        noise = tf.reduce_sum(moments.variance * links.of_user(among), 1) + moments.noise
        return tf.squeeze(mmse_weights(links, moments.mean[..., None], noise[:, None], among), 1)

    @step
    def adaptive_weights(self, local: LocalEstimates, symbol_variance: tf.Tensor) -> tf.Tensor:
        """The MMSE weights for this frame's gains, shaped as `local.noise`.

        `symbol_variance`, `[batch, num_users]`, is what soft cancellation will leave of each user.
        """
        weights = adaptive_weights(local, symbol_variance)
        return weights if local.noise.shape.rank == 2 else tf.squeeze(weights, 1)

    # The methods below are how the models reach the steps above.

    @checks("weights_for")
    def checked_weights(self, output: Output, moments: Moments) -> tf.Tensor:
        return self._as_weights(output, moments.noise)

    @checks("adaptive_weights")
    def _checked_adaptive_weights(
        self, output: Output, local: LocalEstimates, variance: tf.Tensor
    ) -> tf.Tensor:
        return self._as_weights(output, local.noise)

    def _as_weights(self, output: Output, like: tf.Tensor) -> tf.Tensor:
        source, weights = output
        if isinstance(weights, tf.Tensor) and weights.dtype == self.rdtype:
            weights = as_complex(weights)
        axes = named_axes(like, "num_links", "num_symbols")
        return checked_output(source, "weights", weights, axes, self.cdtype)

    def moments_on_links(
        self, combiner: LocalMMSECombiner, observation: Observation | Slot, links: Links, seed: Seed
    ) -> Moments:
        """The result of `moments`, by kernels if the `links` ask for them."""
        if not overrides(self, "moments"):
            return self._stock_moments(combiner, observation, links, seed)
        return self._checked_moments(combiner, observation, links.serving, seed)._replace(links=links)

    @checks("moments")
    def _checked_moments(
        self, output: Output, combiner: object, observation: object, serving: tf.Tensor, seed: Seed
    ) -> Moments:
        source, moments, links = output.source, output.record(Moments), Links.of(serving)
        rows = {"num_links": dimensions(links.ap)[0]}
        gains = rows | {"num_users": links.serving.shape[2]}
        return Moments(
            links=links,
            mean=checked_output(source, "mean", moments.mean, gains, self.cdtype),
            variance=checked_output(source, "variance", moments.variance, gains, self.rdtype),
            noise=checked_output(source, "noise", moments.noise, rows, self.rdtype),
        )

    @checks("call")
    def checked_sum(self, output: Output, local: LocalEstimates, *_: Moments, **__: tf.Tensor) -> Combined:
        source, combined = output.source, output.record(Combined)
        batch, num_users = dimensions(local.links.serving)[::2]
        rows, symbols = {"batch": batch, "num_users": num_users}, {"num_symbols": local.z.shape[1]}
        channels = symbols if local.noise.shape.rank == 2 else {}
        gains = rows | {"num_users again": num_users} | channels
        return Combined(
            z=checked_output(source, "z", combined.z, rows | symbols, self.cdtype),
            gain=checked_output(source, "gain", combined.gain, gains, self.cdtype),
            noise=checked_output(source, "noise", combined.noise, rows | channels, self.rdtype),
        )

    def use_and_then_forget_sinr(
        self, moments: Moments, weights: tf.Tensor | None = None, z: tf.Tensor | None = None
    ) -> tf.Tensor:
        """[batch, num_users], the bound (10). An overridden `call` is shown the mean gains, with `z`."""
        if overrides(self, "call"):
            local = moments.model(z)
            return self.checked_sum(local, moments).cancel().sinr()
        return Coupling.of(moments, self.checked_weights(moments) if weights is None else weights).sinr()


def as_lsfd(weights: LSFDCombiner | str, precision: str) -> LSFDCombiner:
    """A layer with long-term weights, from itself or from their name."""
    if isinstance(weights, str):
        return LSFDCombiner(
            check_name("weights", weights, ("partial", "optimal", "equal")), precision=precision
        )
    return given_layer("weights", weights, LSFDCombiner, precision)


def check_same_links(moments: Moments, serving: tf.Tensor) -> None:
    theirs, message = moments.links.serving, "moments and local were made for different serving sets."
    if not theirs.shape.is_compatible_with(serving.shape):
        raise InputError(message)
    if theirs is not serving:
        require(theirs == serving, message)
