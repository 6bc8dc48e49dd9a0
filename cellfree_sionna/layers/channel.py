"""The uplink channel, with pilots and channel estimation."""

from typing import Any

import tensorflow as tf
from sionna.phy.channel import ChannelModel

from ..channel import fading, pilots, sources
from ..channel.datasets import FileChannels
from ..channel.deployment import Site, from_covariance
from ..channel.power import power_at_snr, snr_scale
from ..channel.raytracing import traced
from ..channel.sionna_models import ModelChannels, with_channel_model
from ..errors import InputError
from ..numerics.checks import Arguments, require, warn_unused
from ..numerics.linalg import dimensions, scaled
from ..numerics.overrides import checked_output, overrides, step, step_name
from ..numerics.seeds import Purpose, as_seed, complex_normal, seed_for
from ..numerics.symbolic import as_record, entry_point
from ..numerics.types import Seed, Size, TensorLike
from ..scenario import Scenario
from ..signals.deployment import Deployment
from ..signals.observation import Observation, Slot
from .base import Layer, ScenarioLike, as_scenario, serializable
from .comb_pilots import CombPilots

_ANTENNAS = "batch", "num_aps", "num_ap_antennas"


def _source(scenario: Scenario, cdtype: tf.DType) -> sources.Source | None:
    """What makes the channels, unless they are the layer's own block fading."""
    if scenario.network.channels:
        return FileChannels(scenario, cdtype)
    if scenario.channel.own_model:
        return ModelChannels(scenario, cdtype)
    if not scenario.frame.on_grid:
        return None
    if scenario.channel.urban:
        return sources.Urban(scenario, cdtype)
    return (sources.TracedPaths if scenario.network.scene else sources.BlockFading)(scenario, cdtype)


@serializable
class CellFreeChannel(Layer):
    """The uplink from all users to all APs, with MMSE channel estimation under pilot contamination.

        y_l = Σ_k √η_k h_kl x_k + noise,    h_kl ~ CN(0, R_kl),    ĥ_kl = √(η_k τp) R_kl Φ⁻¹ y_pilot

    That is the block fading of the default scenario. Others have a line of sight, channels from TR 38.901, a
    ray tracer or a file, or an OFDM resource grid, on which `CellFreeChannelEstimator` gives the estimates.

    For your own pilot assignment or power control, override `assign_pilots` or `assign_powers`. For an
    impairment between the channel and the receiver, override `received_data`.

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
        super().__init__({"scenario": scenario}, precision, **kwargs)
        self.scenario = scenario
        self.make_read_only("scenario")
        with tf.init_scope():
            self._site, self._source = Site(scenario, self.cdtype), _source(scenario, self.cdtype)
            self._combs = None
            if self._source and scenario.frame.on_grid:
                self._combs = CombPilots(scenario.frame, self._source.doppler_hz, self.precision)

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
        estimator: tuple[tf.Tensor, tf.Tensor] | None = None,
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
            estimator: The `estimator` and `error_covariance` of an earlier frame of the same drop at the
                same powers, which spares computing them again.

        Returns:
            The `Observation`, or on a grid the `Slot`, and the true channel `h`, shaped as its estimate.
        """
        arguments, seed, frame = self.arguments(), as_seed(seed), self.scenario.frame
        if deployment is not None:
            deployment = as_record(Deployment, deployment, "deployment", "CellFreeChannel.deploy")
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
        if self._combs:
            return self._send_slot(self._combs, arguments, x, deployment, power, h, seed)
        return self._send_block(arguments, x, deployment, power, h, estimator, seed)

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
        if self._source:
            raise InputError(
                "On a grid or with your own channels, a drop comes with its channel. Call the layer without "
                "a deployment, or give deploy the channels' covariance, and the call their h."
            )
        seed = as_seed(seed)
        return self._assigned(self._site.draw(batch, seed), seed)

    @step
    def assign_pilots(self, deployment: Deployment, seed: tf.Tensor) -> tf.Tensor:
        """Each user's pilot, from 0 to below `frame.num_pilots`: `[batch, num_users]`, integers.

        `deployment` holds the default assignment, in which each user in turn takes the pilot that is least
        contaminated at its strongest AP. `seed` is for TensorFlow's stateless random numbers.
        """
        return deployment.pilot

    @step
    def assign_powers(self, deployment: Deployment) -> tf.Tensor:
        """Each user's power in mW, `[batch, num_users]`. An SNR then scales all of them by one factor.

        `deployment` holds the default, which is the scenario's fractional power control.
        """
        return deployment.power

    @step
    def received_data(self, h: tf.Tensor, x: tf.Tensor, power: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """y = Σ_k √η_k h_k x_k + noise of power 1, `[batch, num_aps, num_ap_antennas, num_symbols]`.

        Args:
            h: The true channel, `[batch, num_aps, num_ap_antennas, num_users]`. On a grid it has a further
                axis, with a channel for each symbol.
            x: `[batch, num_users, num_symbols]`.
            power: η, `[batch, num_users]`.
            seed: That of the noise. Draw your own numbers from `tf.random.fold_in(seed, 1)` and so on.
        """
        return fading.received(h, x, power, seed)

    # The methods below are how the models reach the steps above.

    @property
    def changes_the_signal(self) -> bool:
        """Whether the receiver may get other signals than the model's, from which the SE is computed."""
        return overrides(self, "call", "received_data")

    def draw_drops(
        self, batch: Size, seed: tf.Tensor, deployment: Deployment | None = None
    ) -> tuple[Deployment, tf.Tensor | None]:
        """The `deployment` and `h` for `call`. Block fading has no `h` yet, and can keep a `deployment`."""
        if self._source is None:
            deployment = self.deploy(batch, seed) if deployment is None else deployment
            return as_record(Deployment, deployment, step_name(self, "deploy's result"), "super()"), None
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
        deployment, h = self._source.draw(batch, seed)
        return self._assigned(deployment, seed), h if self._combs else tf.squeeze(h, [4, 5, 6])

    def draw_fading(self, batch: Size, drop_seed: tf.Tensor, seed: tf.Tensor) -> tf.Tensor | None:
        """Another `h` of the drops that `draw_drops` gives for `drop_seed`."""
        if self._source is None:
            return None
        _, h = self._source.draw(batch, drop_seed, seed)
        return h if self._combs else tf.squeeze(h, [4, 5, 6])

    def estimator_for(
        self,
        batch: Size,
        deployment: Deployment,
        snr_db: TensorLike | None,
        active: TensorLike | None,
        compiled: bool,
    ) -> tuple[tf.Tensor, tf.Tensor] | None:
        """The `estimator` for `call`, or None if that has no use for one, or may change the drop."""
        if self._combs or self.scenario.receiver.csi == "genie" or overrides(self, "call"):
            return None
        deployment = self._repeated(deployment, batch)
        pilot_power = self._pilot_power(deployment, self._power(deployment, snr_db, active))
        return self._estimator(deployment, pilot_power, compiled)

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

    def _pilot_power(self, deployment: Deployment, power: tf.Tensor) -> tf.Tensor:
        if (pilot_mw := self.scenario.power.pilot_mw) is None:
            return power
        return pilot_mw * snr_scale(power, deployment.power)[:, None] * tf.cast(power > 0, self.rdtype)

    def _knows_phase(self, deployment: Deployment) -> bool:
        return self.scenario.receiver.known_phase and deployment.root.shape[4] > deployment.root.shape[3]

    def _estimator(
        self, deployment: Deployment, pilot_power: tf.Tensor, compiled: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        matrices = fading.phase_aware_estimator if self._knows_phase(deployment) else pilots.mmse_estimator
        return matrices(deployment, pilot_power, self.scenario.frame.num_pilots, compiled)

    def checked_data(self, h: tf.Tensor, x: tf.Tensor, power: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        y = self.received_data(h, x, power, seed)
        if not overrides(self, "received_data"):
            return y
        axes = dict(zip(_ANTENNAS, dimensions(h), strict=False)) | {"num_symbols": x.shape[2]}
        return checked_output(step_name(self, "received_data"), "y", y, axes, self.cdtype)

    def checked_frame(
        self, sent: object, x: tf.Tensor, deployment: Deployment
    ) -> tuple[Observation | Slot, tf.Tensor]:
        """Refuse what an overridden `call` has returned, unless it fits."""
        source, kind = step_name(self, "call"), Slot if self._combs else Observation
        if not (isinstance(sent, tuple | list) and len(sent) == 2 and isinstance(sent[0], kind)):
            raise InputError(
                f"{source} must return the pair ({kind.__name__}, h) of super().call, not "
                f"{type(sent).__name__}. Change the first one's fields with _replace."
            )
        seen, h = sent
        if not overrides(self, "call"):
            return seen, h
        (batch, num_users, num_symbols), (_, num_aps, _, size, _) = dimensions(x), deployment.root.shape
        antennas = dict(zip(_ANTENNAS, (batch, num_aps, size), strict=True))
        users, symbols = {"num_users": num_users}, {"num_symbols": num_symbols}
        channels = antennas | users | (symbols if self._combs else {})
        seen = seen._replace(
            y=checked_output(source, "y", seen.y, antennas | symbols, self.cdtype),
            h_hat=checked_output(source, "h_hat", seen.h_hat, channels, self.cdtype),
            power=checked_output(source, "power", seen.power, {"batch": batch} | users, self.rdtype),
        )
        error = seen.error_variance if isinstance(seen, Slot) else seen.error_covariance
        require(tf.math.is_finite(tf.abs(error)), f"{source} returned NaN or infinity as estimation error.")
        return seen, checked_output(source, "h", h, channels, self.cdtype)

    def _assigned(self, deployment: Deployment, seed: Seed) -> Deployment:
        """The drop with the pilots and powers of a subclass."""
        axes = dict(zip(("batch", "num_users"), dimensions(deployment.power), strict=True))
        if overrides(self, "assign_pilots"):
            source, limit = step_name(self, "assign_pilots"), self.scenario.frame.num_pilots
            pilot = self.assign_pilots(deployment, seed_for(as_seed(seed), Purpose.PILOT_ASSIGNMENT))
            if getattr(pilot, "dtype", None) == tf.int64:
                pilot = tf.cast(pilot, tf.int32)
            pilot = checked_output(source, "pilots", pilot, axes, tf.int32)
            require((pilot >= 0) & (pilot < limit), f"{source} must return pilots from 0 to {limit - 1}.")
            deployment = deployment._replace(pilot=pilot)
        if overrides(self, "assign_powers"):
            source = step_name(self, "assign_powers")
            power = checked_output(source, "powers", self.assign_powers(deployment), axes, self.rdtype)
            require(power >= 0, f"{source} returned a negative power.")
            deployment = deployment._replace(power=power)
        return deployment

    def _send_block(
        self,
        arguments: Arguments,
        x: tf.Tensor,
        deployment: Deployment,
        power: tf.Tensor,
        h: TensorLike | None,
        known: tuple[tf.Tensor, tf.Tensor] | None,
        seed: tf.Tensor,
    ) -> tuple[Observation, tf.Tensor]:
        num_pilots, pilot_mw = self.scenario.frame.num_pilots, self.scenario.power.pilot_mw
        batch, num_aps, num_users, size, columns = dimensions(deployment.root)
        pilot_power = self._pilot_power(deployment, power)

        def normal(purpose: Purpose, *shape: int) -> tf.Tensor:
            return complex_normal([batch, num_aps, *shape], seed_for(seed, purpose), self.cdtype)

        # h is [batch, num_aps, num_users, num_ap_antennas, 1] until the estimates are made.
        if h is None:
            h, direct = fading.fade(deployment.root, normal(Purpose.FADING, num_users, columns, 1))
        elif self._knows_phase(deployment):
            raise InputError("A given h does not tell its line of sight. Set receiver.known_phase = false.")
        else:
            arguments.expect("the deployment", num_aps=num_aps, num_ap_antennas=size)
            h, direct = tf.linalg.matrix_transpose(arguments.tensor("h", h))[..., None], None
        noise = normal(Purpose.PILOT_NOISE, num_pilots, size, 1)
        y_pilot = pilots.receive_pilots(h, noise, pilot_power, deployment.pilot)
        if perfect := self.scenario.receiver.csi == "genie":
            h_hat, estimator = h, tf.zeros_like(deployment.covariance)
            error = estimator
        else:
            estimator, error = known or self._estimator(deployment, pilot_power)
            h_hat = fading.estimate(estimator, y_pilot, direct, pilot_power, deployment.pilot)
        h, h_hat, y_pilot = (tf.linalg.matrix_transpose(tf.squeeze(t, -1)) for t in (h, h_hat, y_pilot))
        seen = Observation(
            y=self.checked_data(h, x, power, seed_for(seed, Purpose.DATA_NOISE)),
            h_hat=h_hat,
            error_covariance=error,
            power=pilot_power,
            y_pilot=y_pilot,
            estimator=estimator,
            perfect=tf.constant(perfect),
            deployment=deployment,
        )
        return seen if pilot_mw is None else seen.with_data(seen.y, power), h

    def _send_slot(
        self,
        combs: CombPilots,
        arguments: Arguments,
        x: tf.Tensor,
        deployment: Deployment,
        power: tf.Tensor,
        h: TensorLike | None,
        seed: tf.Tensor,
    ) -> tuple[Slot, tf.Tensor]:
        frame, (batch, num_aps, num_users, size, _) = self.scenario.frame, dimensions(deployment.root)
        if h is None:
            raise InputError("On a grid, a deployment needs its h. Leave both out to draw them together.")
        if x.shape[2] != frame.num_data_symbols:
            raise InputError(
                f"x has {x.shape[2]} symbols, but the grid has room for {frame.num_data_symbols}."
            )
        streams, grid = frame.streams_per_user, [frame.num_ofdm_symbols, frame.num_subcarriers]
        h = arguments.spread("h", h, [batch, num_aps, size, num_users, streams, *grid], complex, signed=True)
        power /= streams
        h_on_data, stream_power = combs.on_data_elements(h), tf.repeat(power, streams, 1)
        if self.scenario.receiver.csi == "genie":
            h_hat, error = h_on_data, tf.zeros(dimensions(h_on_data[..., :1]), self.rdtype)
        else:
            h_hat, error = combs.estimate(h, deployment, power, seed_for(seed, Purpose.PILOT_NOISE))
        slot = Slot(
            y=self.checked_data(h_on_data, x, stream_power, seed_for(seed, Purpose.DATA_NOISE)),
            h_hat=h_hat,
            error_variance=error,
            power=stream_power,
            gain=tf.repeat(deployment.gain, streams, 2),
            pilot=combs.of_streams(deployment.pilot),
        )
        return slot, h_on_data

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
