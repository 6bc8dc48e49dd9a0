"""The uplink channel, with pilots and channel estimation."""

from typing import Any

import tensorflow as tf
from sionna.phy.channel import ChannelModel

from ..channel import sources
from ..channel.datasets import FileChannels
from ..channel.deployment import Site, from_covariance
from ..channel.power import power_at_snr
from ..channel.raytracing import traced
from ..channel.response import num_time_steps
from ..channel.sionna_models import ModelChannels, with_channel_model
from ..errors import InputError
from ..numerics.checks import Arguments, require, warn_unused
from ..numerics.linalg import dimensions, merge_axes, scaled
from ..numerics.overrides import checked_output, overrides, step, step_name
from ..numerics.seeds import Purpose, as_seed, seed_for
from ..numerics.symbolic import as_record, entry_point, serializable
from ..numerics.types import Seed, Size, TensorLike
from ..scenario import Scenario
from ..signals.deployment import Deployment
from ..signals.observation import Observation, Slot, estimation_error
from .base import ScenarioLike, as_scenario
from .channel_steps import ANTENNAS, ChannelSteps
from .coherence_block import CoherenceBlock, Estimator
from .comb_pilots import CombPilots


def _source(scenario: Scenario, cdtype: tf.DType, site: Site) -> tuple[sources.Source | None, str | None]:
    """What makes the channels, unless they are the layer's own block fading, and its name for messages."""
    if scenario.network.channels:
        return FileChannels(scenario, cdtype), "network.channels"
    if scenario.channel.own_model:
        return ModelChannels(scenario, cdtype, site), "a channel_model"
    if scenario.channel.urban:
        return sources.Urban(scenario, cdtype), f'channel.model = "{scenario.channel.model}"'
    if scenario.network.scene and scenario.frame.on_grid:
        return sources.TracedPaths(scenario, cdtype), "network.scene"
    return None, None


def _require_consistent(deployment: Deployment) -> None:
    require(
        deployment.is_consistent(),
        "The deployment's gain, covariance and root do not agree, so one of them would be ignored. "
        "For other gains or covariances, call deploy(covariance=...), or override large_scale_gain.",
    )


@serializable
class CellFreeChannel(ChannelSteps):
    """The uplink from all users to all APs, with MMSE channel estimation under pilot contamination.

        y_l = Σ_k √η_k h_kl x_k + noise,    h_kl ~ CN(0, R_kl),    ĥ_kl = √(η_k τp) R_kl Φ⁻¹ y_pilot

    That is the block fading of the default scenario. Others have a line of sight, channels from TR 38.901, a
    ray tracer or a file, or an OFDM resource grid, on which `CellFreeChannelEstimator` gives the estimates.

    To change one step, override `large_scale_gain`, `assign_pilots`, `assign_powers`, `fading`,
    `received_data`, `front_end`, `estimate` or `downlink_channel`.

    Args:
        scenario: A `Scenario`, or its name or path. With `receiver.csi = "genie"`, ĥ is h.
        channel_model: A Sionna `ChannelModel` in place of the scenario's fading, as for `CellFreeLink`.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> seen, h = CellFreeChannel("small")(np.ones((4, 8, 128)), snr_db=5.0)
        >>> seen.y.shape, seen.h_hat.shape == h.shape
        (TensorShape([4, 16, 2, 128]), True)
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        *,
        channel_model: ChannelModel | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        scenario = traced(with_channel_model(as_scenario(scenario), channel_model))
        super().__init__(scenario, precision, **kwargs)
        with tf.init_scope():
            self._source, self._source_name = _source(scenario, self.cdtype, self._site)
            doppler_hz = self._source.doppler_hz if self._source else 0.0
            self._frame = CombPilots(self, doppler_hz) if scenario.frame.on_grid else CoherenceBlock(self)
        self._refuse_void_steps()

    @step
    def call(
        self,
        x: TensorLike,
        deployment: Deployment | None = None,
        snr_db: TensorLike | None = None,
        active: TensorLike | None = None,
        seed: Seed = None,
        *,
        h: TensorLike | None = None,
        estimator: Estimator | None = None,
    ) -> tuple[Observation | Slot, tf.Tensor]:
        """Send one frame per batch example.

        Args:
            x: Symbols of unit mean power, `[batch, num_users, num_symbols]`. On a grid, a row per stream.
            deployment: From `deploy`, one per example or one for all. By default each example gets a new one.
            snr_db: Scale the powers to this network SNR, a scalar or `[batch]`. By default they stay.
            active: Who sends in this frame, `[batch, num_users]` or `[num_users]`. By default all do.
            seed: One or two integers. By default one is taken from Sionna's generator.
            h: Your own channels in place of drawn ones, divided by the root of the noise power. They need
                their `deployment`, from `deploy(covariance=...)`. On a coherence block they are shaped as the
                result. On a grid they are `[batch, num_aps, num_ap_antennas, num_users, streams_per_user,
                num_ofdm_symbols, num_subcarriers]`, where the last two may be 1.
            estimator: From `estimator_for`, so that the frames of a drop can share it.

        Returns:
            The `Observation`, or on a grid the `Slot`, and the true channel `h`, shaped as its estimate.
            With `hardware.adc_bits` in the uplink, both are divided by the noise with its distortion.
        """
        self._refuse_void_steps()
        arguments, seed, frame = self.arguments(), as_seed(seed), self.scenario.frame
        if deployment is not None:
            deployment = as_record(Deployment, deployment, "deployment", "CellFreeChannel.deploy")
            if estimator is None:
                _require_consistent(deployment)
        elif h is not None:
            raise InputError("h needs its deployment, from deploy(covariance=...) of other draws than these.")
        num_users = self.scenario.network.num_users if deployment is None else deployment.gain.shape[2]
        arguments.expect("the network", num_users=num_users * frame.streams_per_user)
        x = arguments.tensor("x", x)
        batch = dimensions(x)[0]
        if deployment is None:
            deployment, h = self.draw_drops(batch, seed)
        deployment = self._repeated(deployment, batch)
        power = self._power(deployment, snr_db, active)
        if isinstance(self._frame, CombPilots):
            return self._frame.send(x, deployment, power, self._on_grid(arguments, x, deployment, h), seed)
        if h is not None:
            _, num_aps, _, size, _ = deployment.root.shape
            arguments.expect("the deployment", num_aps=num_aps, num_ap_antennas=size)
            h = arguments.tensor("h", h)
        return self._frame.send(x, deployment, power, h, seed, estimator)

    @step
    @entry_point
    def deploy(
        self,
        batch_size: TensorLike = 1,
        seed: Seed = None,
        *,
        covariance: TensorLike | None = None,
        no: TensorLike = 1.0,
    ) -> Deployment:
        """Draw drops (positions, gains, pilots and powers), or make them from your own covariances.

        Args:
            batch_size: How many to draw.
            seed: One or two integers. By default one is taken from Sionna's generator.
            covariance: `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`, of any sizes.
            no: The noise power in mW, if `covariance` is not yet divided by it.
        """
        arguments = self.arguments()
        batch = arguments.batch_size(batch_size)
        if covariance is not None:
            covariance = arguments.tensor("covariance", covariance)
            if isinstance(batch, int) and covariance.shape[0] and batch not in (1, covariance.shape[0]):
                warn_unused("batch_size", "beside covariance, whose first axis is the batch")
            inverse, _ = arguments.power_over_noise(1.0, no, [dimensions(covariance)[0], 1])
            deployment = from_covariance(self.scenario, scaled(covariance, inverse[..., None, None, None]))
            if tf.executing_eagerly() and not tf.reduce_all(tf.math.is_finite(tf.math.real(deployment.root))):
                raise InputError("covariance must hold Hermitian, positive semi-definite matrices.")
            return self._assigned(deployment, seed)
        if not (isinstance(no, int | float) and no == 1):
            warn_unused("no", "without covariance: the scenario sets the noise")
        if self._comes_with_channel:
            raise InputError(
                "On a grid or with your own channels, a drop comes with its channel. Call the layer without "
                "a deployment, or give deploy the channels' covariance, and the call their h."
            )
        seed = as_seed(seed)
        return self._assigned(self._site.draw(batch, seed), seed)

    # The methods below are how the models reach the steps.

    @property
    def changes_the_signal(self) -> bool:
        """Whether the receiver may get other signals than the model's, from which the SE is computed."""
        drifts = self.scenario.hardware.phase_noise_deg > 0
        return drifts or overrides(self, "call", "received_data", "front_end")

    def draw_drops(
        self, batch: Size, seed: tf.Tensor, deployment: Deployment | None = None
    ) -> tuple[Deployment, tf.Tensor | None]:
        """The `deployment` and `h` for `call`. Block fading has no `h` yet, and can keep a `deployment`."""
        if not self._comes_with_channel:
            if deployment is None and not overrides(self, "deploy"):
                return self.deploy(batch, seed), None
            deployment = self.deploy(batch, seed) if deployment is None else deployment
            deployment = as_record(Deployment, deployment, step_name(self, "deploy's result"), "super()")
            _require_consistent(deployment)
            return deployment, None
        if deployment is not None:
            raise InputError(
                "A deployment cannot be given on a grid or with your own channels. To hold the network "
                "fixed, give the scenario its positions."
            )
        if overrides(self, "deploy"):
            raise InputError(
                f"{step_name(self, 'deploy')} has no effect on a grid or with your own channels, where a "
                "drop comes with its channel. Override assign_pilots or assign_powers."
            )
        return self._drop_and_channel(batch, seed, seed)

    def draw_fading(self, batch: Size, drop_seed: tf.Tensor, seed: tf.Tensor) -> tf.Tensor | None:
        """Another `h` of the drops that `draw_drops` gives for `drop_seed`."""
        return self._drop_and_channel(batch, drop_seed, seed)[1] if self._comes_with_channel else None

    def estimator_for(
        self,
        batch: Size,
        deployment: Deployment,
        snr_db: TensorLike | None,
        active: TensorLike | None,
        compiled: bool,
    ) -> Estimator | None:
        """The `estimator` for `call`, or None if that has no use for one, or may change the drop."""
        if isinstance(self._frame, CombPilots) or overrides(self, "call"):
            return None
        deployment = self._repeated(deployment, batch)
        return self._frame.estimator_for(deployment, self._power(deployment, snr_db, active), compiled)

    def checked_frame(
        self, sent: object, x: tf.Tensor, deployment: Deployment
    ) -> tuple[Observation | Slot, tf.Tensor]:
        """Refuse what an overridden `call` has returned, unless it fits."""
        source, kind = step_name(self, "call"), Slot if self.scenario.frame.on_grid else Observation
        if not (isinstance(sent, tuple | list) and len(sent) == 2 and isinstance(sent[0], kind)):
            raise InputError(
                f"{source} must return the pair ({kind.__name__}, h) of super().call, not "
                f"{type(sent).__name__}. Change the first one's fields with _replace."
            )
        seen, h = sent
        if not overrides(self, "call"):
            return seen, h
        (batch, num_users, num_symbols), (_, num_aps, _, size, _) = dimensions(x), deployment.root.shape
        antennas = dict(zip(ANTENNAS, (batch, num_aps, size), strict=True))
        users, symbols = {"num_users": num_users}, {"num_symbols": num_symbols}
        channels = antennas | users | (symbols if kind is Slot else {})
        seen = seen._replace(
            y=checked_output(source, "y", seen.y, antennas | symbols, self.cdtype),
            h_hat=checked_output(source, "h_hat", seen.h_hat, channels, self.cdtype),
            power=checked_output(source, "power", seen.power, {"batch": batch} | users, self.rdtype),
        )
        error = estimation_error(seen)
        require(tf.math.is_finite(tf.abs(error)), f"{source} returned NaN or infinity as estimation error.")
        return seen, checked_output(source, "h", h, channels, self.cdtype)

    @property
    def _comes_with_channel(self) -> bool:
        return self._source is not None or self.scenario.frame.on_grid

    def _refuse_void_steps(self) -> None:
        network = self.scenario.network
        given = [key for key in ("scene", "covariances", "gains_db") if getattr(network, key) is not None]
        takes_path_loss = isinstance(self._source, ModelChannels) and self._source.per_link
        gains_from = f"network.{given[0]}" if given else None if takes_path_loss else self._source_name
        self.refuse_void_steps(gains_from, fading_from=self._source_name)

    def _drop_and_channel(
        self, batch: Size, drop_seed: tf.Tensor, seed: tf.Tensor
    ) -> tuple[Deployment, tf.Tensor]:
        frame = self.scenario.frame
        if self._source:
            drop, h = self._source.draw(batch, drop_seed, seed)
            h = h if frame.on_grid else merge_axes(tf.squeeze(h, [5, 6]), 3)
            return self._assigned(drop, drop_seed), h
        # Block fading is the same on every resource element.
        drop = self._assigned(self._site.draw(batch, drop_seed), drop_seed)
        h = self.checked_fading(drop.per_stream(frame.streams_per_user), seed_for(seed, Purpose.FADING))
        return drop, tf.reshape(h, [*dimensions(h)[:3], drop.gain.shape[2], frame.streams_per_user, 1, 1])

    def _assigned(self, deployment: Deployment, seed: Seed) -> Deployment:
        """The drop with the pilots and powers of a subclass."""
        # Without a seed, one would be taken from Sionna's generator, also where nothing needs it.
        if overrides(self, "assign_pilots"):
            pilot = self.checked_pilots(deployment, seed_for(as_seed(seed), Purpose.PILOT_ASSIGNMENT))
            deployment = deployment._replace(pilot=pilot)
        return deployment._replace(power=self.checked_powers(deployment))

    def _power(
        self, deployment: Deployment, snr_db: TensorLike | None, active: TensorLike | None
    ) -> tf.Tensor:
        arguments, frame, power = self.arguments(), self.scenario.frame, deployment.power
        batch, num_users = dimensions(power)
        if snr_db is not None:
            power = power_at_snr(deployment.gain, power, frame.k / frame.n, arguments.snr_db(snr_db, batch))
        elif isinstance(self._source, FileChannels | ModelChannels):
            self._source.check_absolute_scale()
        if active is not None:
            power *= tf.cast(arguments.spread("active", active, [batch, num_users], bool), self.rdtype)
        return power

    def _on_grid(
        self, arguments: Arguments, x: tf.Tensor, deployment: Deployment, h: TensorLike | None
    ) -> tf.Tensor:
        """The given `h` on every resource element of the uplink's slot."""
        frame, (batch, num_aps, num_users, size, _) = self.scenario.frame, dimensions(deployment.root)
        if h is None:
            raise InputError("On a grid, a deployment needs its h. Leave both out to draw them together.")
        if x.shape[2] != frame.num_data_symbols:
            raise InputError(
                f"x has {x.shape[2]} symbols, but the grid has room for {frame.num_data_symbols}."
            )
        h, length = arguments.cast("h", h, complex), frame.num_ofdm_symbols
        if h.shape.rank == 7 and h.shape[5] == num_time_steps(frame) > length:
            h = h[..., :length, :]
        shape = [batch, num_aps, size, num_users, frame.streams_per_user, length, frame.num_subcarriers]
        return arguments.spread("h", h, shape, complex, signed=True)

    def _repeated(self, deployment: Deployment, batch: Size) -> Deployment:
        arguments, (given, _, num_users) = self.arguments(), dimensions(deployment.gain)
        if isinstance(batch, int) and isinstance(given, int) and given not in (1, batch):
            raise InputError(f"The deployment has batch size {given}, but x has {batch}.")
        if deployment.root.dtype != self.cdtype:
            raise InputError(
                f"The deployment is {deployment.root.dtype.name}, but this layer is {self.precision}."
            )
        pilot = arguments.spread("pilot", deployment.pilot, [batch, num_users], int)
        if tf.executing_eagerly() and tf.reduce_max(pilot) >= (limit := self.scenario.frame.num_pilots):
            raise InputError(f"The deployment's pilots must be below frame.num_pilots = {limit}.")
        power = arguments.spread("power", deployment.power, [batch, num_users])
        parts = deployment._replace(pilot=pilot, power=power)
        return Deployment(*(tf.broadcast_to(part, [batch, *dimensions(part)[1:]]) for part in parts))
