"""The steps of `CellFreeChannel` that users may override, and the checks of what those return."""

from typing import Any

import tensorflow as tf
from tensorflow import Tensor

from ..channel import fading as block_fading
from ..channel import pilots
from ..channel.deployment import Site
from ..errors import InputError
from ..numerics.checks import CHANNEL_AXES, PAIR_AXES, require
from ..numerics.linalg import dimensions
from ..numerics.overrides import Output, checks, named_axes, overrides, pair_axes, step, step_name
from ..numerics.seeds import as_seed
from ..numerics.types import Size
from ..processing import hardware
from ..scenario import Scenario
from ..signals.deployment import Deployment
from .base import Layer

ANTENNAS = "batch", "num_aps", "num_ap_antennas"
#: A gain beyond this is a mistake, such as a path loss with the wrong sign.
_LARGEST_GAIN_DB = 50.0


def _channel_axes(deployment: Deployment) -> dict[str, Size]:
    batch, num_aps, num_users, size, _ = dimensions(deployment.root)
    return dict(zip(CHANNEL_AXES, (batch, num_aps, size, num_users), strict=True))


class ChannelSteps(Layer):
    """The steps of `CellFreeChannel` in the order of the signal. Override them in a subclass of that layer.

        distances → large_scale_gain → assign_pilots, assign_powers → fading → received_data → front_end
        → estimate

    Each `seed` is for TensorFlow's stateless random numbers. If you also pass it to `super()`, draw your own
    numbers from `tf.random.split(seed)`.
    """

    def __init__(self, scenario: Scenario, precision: str | None, **kwargs: Any) -> None:
        super().__init__({"scenario": scenario}, precision, **kwargs)
        self.scenario = scenario
        self.make_read_only("scenario")
        with tf.init_scope():
            self._site = Site(scenario, self.cdtype, self._own_gain_db)

    @step
    def large_scale_gain(self, distance_m: Tensor, seed: Tensor) -> Tensor:
        """Each link's gain in dB with its shadowing, such as −100, before the noise is divided out.

        `distance_m` holds the 3-D distances, with wrap-around. Both are `[batch, num_aps, num_users]`.
        """
        distance_m = tf.cast(self.arguments().cast("distance_m", distance_m, float), tf.float64)
        return tf.cast(self._site.gain_at_distances_db(distance_m, as_seed(seed)), self.rdtype)

    @step
    def assign_pilots(self, deployment: Deployment, seed: Tensor) -> Tensor:
        """Each user's pilot, from 0 to below `frame.num_pilots`: `[batch, num_users]`, integers.

        `deployment` holds the default assignment, in which each user in turn takes the pilot that is least
        contaminated at its strongest AP.
        """
        return deployment.pilot

    @step
    def assign_powers(self, deployment: Deployment) -> Tensor:
        """Each user's power in mW, `[batch, num_users]`. An SNR then scales all of them by one factor.

        `deployment` holds the default, which is the scenario's fractional power control.
        """
        return deployment.power

    @step
    def fading(self, deployment: Deployment, seed: Tensor) -> Tensor:
        """One realization h of each drop, `[batch, num_aps, num_ap_antennas, num_users]`.

        It gives the frame's channel, and the realizations for the LSFD statistics, which come in a larger
        batch. Those statistics take the APs to fade independently. The stock estimator takes
        `deployment.covariance` for E[h·hᴴ]. Each antenna of a user counts as a user here.
        """
        return block_fading.draw(deployment.root, as_seed(seed))[0]

    @step
    def received_data(self, h: Tensor, x: Tensor, power: Tensor, seed: Tensor) -> Tensor:
        """y = Σ_k √η_k h_k x_k + noise of power 1, `[batch, num_aps, num_ap_antennas, num_symbols]`.

        The pilots do not pass through this step. For an impairment of the AP, override `front_end`.

        Args:
            h: The true channel, `[batch, num_aps, num_ap_antennas, num_users]`. On a grid it has a further
                axis, with a channel for each symbol.
            x: `[batch, num_users, num_symbols]`.
            power: η, `[batch, num_users]`.
            seed: That of the noise.
        """
        return block_fading.received(h, self.arguments().cast("x", x, complex), power, seed)

    @step
    def front_end(self, y: Tensor, seed: Tensor) -> Tensor:
        """What an AP has of all that reaches its antennas. By default, `hardware`'s oscillator and ADCs.

        `y` includes the noise of power 1. On a coherence block it is `[batch, num_aps, num_ap_antennas,
        num_pilots + num_symbols]`: the pilot samples, not yet despread, and then the data. On a grid it is
        `[batch, num_aps, num_ap_antennas, num_ofdm_symbols, num_subcarriers]`.
        """
        settings, y = self.scenario.hardware, self.arguments().cast("y", y, complex)
        if settings.phase_noise_deg:
            y = hardware.with_phase_noise(y, settings.phase_noise_deg, as_seed(seed))
        return hardware.digitized(y, settings.adc_bits) if settings.adc_bits else y

    @step
    def estimate(self, y_pilot: Tensor, deployment: Deployment, power: Tensor) -> tuple[Tensor, Tensor]:
        """The estimates of a coherence block and their error covariances. By default, MMSE estimation.

        The realizations for the LSFD statistics pass through this step too, in a larger batch.

        Args:
            y_pilot: The despread pilots, `[batch, num_aps, num_ap_antennas, num_pilots]`. Pilot t holds
                Σ √(η_k·num_pilots) h_k over the users k whose `deployment.pilot` is t, and noise of power 1.
            deployment: The drop.
            power: η of the pilots, `[batch, num_users]`. It is 0 for users who are not active.

        Returns:
            `h_hat`, `[batch, num_aps, num_ap_antennas, num_users]`, and `error_covariance`,
            `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`.
        """
        matrices, error_covariance = pilots.mmse_estimator(deployment, power, y_pilot.shape[3])
        h_hat = pilots.estimate_channel(matrices, block_fading.as_columns(y_pilot), deployment.pilot)
        return block_fading.from_columns(h_hat), error_covariance

    @step
    def downlink_channel(self, h: Tensor, seed: Tensor) -> Tensor:
        """The channel through which the APs send. By default, `h` turned by `hardware.calibration_deg`.

        `h` is the uplink's true channel, `[batch, num_aps, num_ap_antennas, num_users]`, on a grid with a
        further axis of resource elements. The result has the same shape.
        """
        deviation_deg, h = self.scenario.hardware.calibration_deg, self.arguments().cast("h", h, complex)
        return hardware.with_calibration_error(h, deviation_deg, as_seed(seed)) if deviation_deg else h

    # The methods below are how the layer and the models reach the steps above.

    @property
    def has_front_end(self) -> bool:
        settings = self.scenario.hardware
        return bool(settings.adc_bits or settings.phase_noise_deg) or overrides(self, "front_end")

    @property
    def is_reciprocal(self) -> bool:
        return not (self.scenario.hardware.calibration_deg or overrides(self, "downlink_channel"))

    def refuse_void_steps(self, gains_from: str | None, fading_from: str | None) -> None:
        """The arguments name what gives the gains and the fading, unless those are the layer's own."""
        scenario, control = self.scenario, self.scenario.power.control
        downlink, genie = scenario.frame.direction == "downlink", scenario.receiver.csi == "genie"
        without_effect = [
            (gains_from, f"beside {gains_from}", "large_scale_gain"),
            (fading_from, f"beside {fading_from}", "fading"),
            (scenario.frame.on_grid, "on a grid, where CellFreeChannelEstimator estimates", "estimate"),
            (genie, 'with receiver.csi = "genie"', "estimate"),
            (genie and downlink, 'in the downlink with receiver.csi = "genie"', "front_end"),
            (not downlink, "in the uplink", "downlink_channel"),
            (control != "fractional", f'on the data that power.control = "{control}" sends', "front_end"),
        ]
        for applies, where, name in without_effect:
            if applies and overrides(self, name):
                raise InputError(f"{step_name(self, name)} has no effect {where}.")
        unsupported = [
            (scenario.channel.shadowing_distance_m, "channel.shadowing_distance_m", "large_scale_gain"),
            (scenario.receiver.known_phase, "receiver.known_phase", "fading"),
            (scenario.receiver.known_phase, "receiver.known_phase", "estimate"),
        ]
        for is_set, key, name in unsupported:
            if is_set and overrides(self, name):
                raise InputError(f"{key} has no effect beside {step_name(self, name)}. Leave the key out.")

    def _own_gain_db(self, distance_m: Tensor, seed: Tensor) -> Tensor | None:
        if not overrides(self, "large_scale_gain"):
            return None
        return tf.cast(self._checked_gain_db(tf.cast(distance_m, self.rdtype), seed), tf.float64)

    @checks("large_scale_gain")
    def _checked_gain_db(self, output: Output, distance_m: Tensor, seed: Tensor) -> Tensor:
        dtype = tf.float64 if getattr(output.value, "dtype", None) == tf.float64 else self.rdtype
        gain_db = output.tensor("gains in dB", pair_axes(distance_m), dtype)
        message = (
            f"{output.source} returned more than {_LARGEST_GAIN_DB:.0f} dB. A path loss is a negative gain."
        )
        require(gain_db <= _LARGEST_GAIN_DB, message)
        return gain_db

    @checks("assign_pilots")
    def checked_pilots(self, output: Output, deployment: Deployment, seed: Tensor) -> Tensor:
        dtype = tf.int64 if getattr(output.value, "dtype", None) == tf.int64 else tf.int32
        pilot = output.tensor("pilots", named_axes(deployment.power, "batch", "num_users"), dtype)
        limit = self.scenario.frame.num_pilots
        require((pilot >= 0) & (pilot < limit), f"{output.source} must return pilots from 0 to {limit - 1}.")
        return tf.cast(pilot, tf.int32)

    @checks("assign_powers")
    def checked_powers(self, output: Output, deployment: Deployment) -> Tensor:
        power = output.tensor("powers", named_axes(deployment.power, "batch", "num_users"), self.rdtype)
        require(power >= 0, f"{output.source} returned a negative power.")
        return power

    @checks("fading")
    def checked_fading(self, output: Output, deployment: Deployment, seed: Tensor) -> Tensor:
        return output.tensor("h", _channel_axes(deployment), self.cdtype)

    @checks("received_data")
    def checked_data(self, output: Output, h: Tensor, x: Tensor, power: Tensor, seed: Tensor) -> Tensor:
        return output.tensor("y", named_axes(h, *ANTENNAS) | {"num_symbols": x.shape[2]}, self.cdtype)

    @checks("front_end")
    def checked_front_end(self, output: Output, y: Tensor, seed: Tensor) -> Tensor:
        time = ("num_ofdm_symbols", "num_subcarriers") if y.shape.rank == 5 else ("num_pilots + num_symbols",)
        return output.tensor("y", named_axes(y, *ANTENNAS, *time), self.cdtype)

    @checks("estimate")
    def checked_estimate(
        self, output: Output, y_pilot: Tensor, deployment: Deployment, power: Tensor
    ) -> tuple[Tensor, Tensor]:
        if not (isinstance(output.value, tuple | list) and len(output.value) == 2):
            kind = type(output.value).__name__
            raise InputError(f"{output.source} must return the pair (h_hat, error_covariance), not {kind}.")
        h_hat, error = (Output(output.source, part) for part in output.value)
        names = *PAIR_AXES, "num_ap_antennas", "num_ap_antennas again"
        h_hat = h_hat.tensor("h_hat", _channel_axes(deployment), self.cdtype)
        error = error.tensor("error_covariance", named_axes(deployment.covariance, *names), self.cdtype)
        # Rounding may leave R − E[ĥĥᴴ] a little below 0.
        least = -1e-4 * deployment.gain[..., None]
        variance = tf.math.real(tf.linalg.diag_part(error))
        require(variance >= least, f"{output.source} returned an error_covariance with a negative variance.")
        return h_hat, error

    @checks("downlink_channel")
    def checked_downlink(self, output: Output, h: Tensor, seed: Tensor) -> Tensor:
        return output.tensor("h", named_axes(h, *CHANNEL_AXES, "num_elements"), self.cdtype)
