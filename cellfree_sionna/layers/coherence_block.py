"""Sending pilots and data through one coherence block, and estimating its channel."""

import tensorflow as tf

from ..channel import fading, pilots
from ..channel.fading import as_columns, from_columns
from ..channel.power import snr_scale
from ..errors import InputError
from ..numerics.linalg import dimensions
from ..numerics.overrides import overrides
from ..numerics.seeds import Purpose, complex_normal, seed_for
from ..processing.hardware import UnitNoise
from ..signals.deployment import Deployment
from ..signals.observation import Observation, Redraw, RedrawnObservation
from .channel_steps import ChannelSteps

#: The MMSE estimator's matrices and the error covariances, which last as long as the drop and the powers
Estimator = tuple[tf.Tensor, tf.Tensor]


class CoherenceBlock:
    """Chains the `steps` of a channel layer. Each stream counts as a user, and has a pilot of its own."""

    def __init__(self, steps: ChannelSteps) -> None:
        self._steps, self._scenario = steps, steps.scenario
        frame, receiver = self._scenario.frame, self._scenario.receiver
        self._num_pilots = frame.num_pilots * frame.streams_per_user
        self._perfect, self._downlink = receiver.csi == "genie", frame.direction == "downlink"
        self._redraw = Redraw(self._draw_again)

    def send(
        self,
        x: tf.Tensor,
        drop: Deployment,
        power: tf.Tensor,
        h: tf.Tensor | None,
        seed: tf.Tensor,
        estimator: Estimator | None,
    ) -> tuple[Observation, tf.Tensor]:
        """`power` is each user's. `h` and the `estimator` are made here unless they are given."""
        steps = self._steps
        drop, power, pilot_power = self._per_stream(drop, power)
        if h is not None and self._knows_phase(drop):
            raise InputError("A given h does not tell its line of sight. Set receiver.known_phase = false.")
        h, direct = self._fade(drop, seed) if h is None else (h, None)

        y_pilot = self._received_pilots(h, drop, pilot_power, seed)
        y = steps.checked_data(h, x, power, seed_for(seed, Purpose.DATA_NOISE))
        if steps.has_front_end:
            y_pilot, y = self._through_front_end(y_pilot, y, seed_for(seed, Purpose.FRONT_END))

        units = self._units(drop, power, pilot_power)
        known = units.deployment(drop)
        y_pilot, y, h, direct = map(units.signal, (y_pilot, y, h, direct))
        matrices, error = estimator or self._estimator(known, pilot_power, compiled=False)
        h_hat, own_error = self._estimate(y_pilot, known, pilot_power, matrices, h, direct)
        error = error if own_error is None else own_error
        seen = Observation(y, h_hat, error, pilot_power, y_pilot, matrices, tf.constant(self._perfect), known)

        in_other_units = self._downlink and units.factor is not None
        if in_other_units:
            # The APs send through the channel itself, which the ADCs do not touch.
            back = units.inverse()
            seen = seen._replace(h_hat=back.signal(h_hat), error_covariance=back.covariance(error))
            seen, h = seen._replace(deployment=drop), back.signal(h)
        if in_other_units or overrides(steps, "fading", "estimate"):
            further = {"power": power, "pilot_power": pilot_power, "drop": drop, "redraw": self._redraw}
            return RedrawnObservation(**seen._asdict() | further), h
        return seen if self._scenario.power.pilot_mw is None else seen.with_data(y, power), h

    def estimator_for(self, drop: Deployment, power: tf.Tensor, compiled: bool) -> Estimator:
        drop, power, pilot_power = self._per_stream(drop, power)
        return self._estimator(self._units(drop, power, pilot_power).deployment(drop), pilot_power, compiled)

    def _draw_again(
        self, drop: Deployment, power: tf.Tensor, pilot_power: tf.Tensor, matrices: tf.Tensor, seed: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """`h` and `h_hat` of `send` for another seed. Of the front end, only the ADCs' noise is left."""
        units = self._units(drop, power, pilot_power)
        h, direct = map(units.signal, self._fade(drop, seed))
        y_pilot = self._received_pilots(h, drop, pilot_power, seed)
        h_hat, _ = self._estimate(y_pilot, units.deployment(drop), pilot_power, matrices, h, direct)
        return (units.inverse().signal(h), units.inverse().signal(h_hat)) if self._downlink else (h, h_hat)

    def _per_stream(self, drop: Deployment, power: tf.Tensor) -> tuple[Deployment, tf.Tensor, tf.Tensor]:
        """The drop, and the powers of the data and of the pilots."""
        pilot_power, num_streams = power, self._scenario.frame.streams_per_user
        if (pilot_mw := self._scenario.power.pilot_mw) is not None:
            pilot_power = pilot_mw * snr_scale(power, drop.power)[:, None] * tf.cast(power > 0, power.dtype)
        power, pilot_power = (tf.repeat(part / num_streams, num_streams, 1) for part in (power, pilot_power))
        return drop.per_stream(num_streams), power, pilot_power

    def _knows_phase(self, drop: Deployment) -> bool:
        return self._scenario.receiver.known_phase and drop.root.shape[4] > drop.root.shape[3]

    def _fade(self, drop: Deployment, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
        """h, and its line of sight if the estimator knows that."""
        seed = seed_for(seed, Purpose.FADING)
        if self._knows_phase(drop):
            return fading.draw(drop.root, seed)
        return self._steps.checked_fading(drop, seed), None

    def _received_pilots(
        self, h: tf.Tensor, drop: Deployment, power: tf.Tensor, seed: tf.Tensor
    ) -> tf.Tensor:
        """After despreading, [batch, num_aps, num_ap_antennas, num_pilots]."""
        batch, num_aps, size, _ = dimensions(h)
        shape = [batch, num_aps, self._num_pilots, size, 1]
        noise = complex_normal(shape, seed_for(seed, Purpose.PILOT_NOISE), h.dtype)
        return from_columns(pilots.receive_pilots(as_columns(h), noise, power, drop.pilot))

    def _through_front_end(
        self, y_pilot: tf.Tensor, y: tf.Tensor, seed: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        spreading = pilots.spreading(self._num_pilots, y.dtype)
        samples = self._steps.checked_front_end(tf.concat([y_pilot @ spreading, y], 3), seed)
        pilot_samples, y = tf.split(samples, [self._num_pilots, y.shape[3]], 3)
        return tf.matmul(pilot_samples, spreading, adjoint_b=True), y

    def _units(self, drop: Deployment, power: tf.Tensor, pilot_power: tf.Tensor) -> UnitNoise:
        share = self._num_pilots / (self._num_pilots + self._scenario.frame.num_data_symbols)
        mean_power = share * pilot_power + (1 - share) * power
        return UnitNoise.behind_adcs(self._scenario.hardware.adc_bits, drop, mean_power)

    def _estimator(self, drop: Deployment, power: tf.Tensor, compiled: bool) -> Estimator:
        if self._perfect or overrides(self._steps, "estimate"):
            return tf.zeros_like(drop.covariance), tf.zeros_like(drop.covariance)
        matrices = fading.phase_aware_estimator if self._knows_phase(drop) else pilots.mmse_estimator
        return matrices(drop, power, self._num_pilots, compiled)

    def _estimate(
        self,
        y_pilot: tf.Tensor,
        drop: Deployment,
        power: tf.Tensor,
        matrices: tf.Tensor,
        h: tf.Tensor,
        direct: tf.Tensor | None,
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """ĥ, and the error covariances that a user's step states with it."""
        if self._perfect:
            return h, None
        if overrides(self._steps, "estimate"):
            return self._steps.checked_estimate(y_pilot, drop, power)
        direct = None if direct is None else as_columns(direct)
        return from_columns(fading.estimate(matrices, as_columns(y_pilot), direct, power, drop.pilot)), None
