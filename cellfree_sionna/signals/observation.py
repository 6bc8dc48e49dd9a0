"""What a receiver may know of a frame: a flat one, or a slot of a resource grid."""

from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID, uuid4

import optree
import tensorflow as tf

from ..numerics.linalg import abs_squared, dimensions
from ..numerics.symbolic import record
from .deployment import Deployment
from .frame import UnitNoiseFrame

#: The power of a channel layer's own estimates is a mean over this many realizations.
_DRAWS_FOR_GAIN = 32


@record
class Observation(NamedTuple):
    """All that a receiver may know of a frame. The noise power is 1."""

    y: tf.Tensor
    """Received data, `[batch, num_aps, num_ap_antennas, num_symbols]`."""
    h_hat: tf.Tensor
    """Channel estimates, without the transmit power, `[batch, num_aps, num_ap_antennas, num_users]`."""
    error_covariance: tf.Tensor
    """C, `[batch, num_aps, num_users, num_ap_antennas, num_ap_antennas]`."""
    power: tf.Tensor
    """The powers in use, in mW, `[batch, num_users]`. Users who are not active have 0."""
    y_pilot: tf.Tensor
    """Received pilots after despreading, `[batch, num_aps, num_ap_antennas, num_pilots]`."""
    estimator: tf.Tensor
    """The matrices that turn a user's received pilot into its estimate, shaped as C. A line of sight whose
    phase is known is a further column."""
    perfect: tf.Tensor
    """Whether the estimates are the true channels, a scalar."""
    deployment: Deployment
    """The long-term state."""

    @property
    def gain(self) -> tf.Tensor:
        return self.deployment.gain

    @property
    def pilot(self) -> tf.Tensor:
        return self.deployment.pilot

    @property
    def pilot_power(self) -> tf.Tensor:
        """The pilots' powers, which are the data's unless `power.pilot_mw` or power control parts them."""
        return self.power

    def with_data(self, y: tf.Tensor, power: tf.Tensor) -> "Observation":
        """The same pilots and estimates, beside data that were sent at another `power`."""
        fields = self._asdict() | {"y": y, "power": power, "pilot_power": self.pilot_power}
        return SplitPowerObservation(**fields)

    def frame(self) -> UnitNoiseFrame:
        return UnitNoiseFrame.of(self.y, self.h_hat, self.error_covariance, self.power)

    def estimated_gain(self) -> tf.Tensor:
        """tr(R − C), `[batch, num_aps, num_users]`, up to a factor per user."""
        # That is √(ητp)·tr(estimator·R). The difference would lose weak links to rounding.
        if (size := self.estimator.shape[3]) == self.estimator.shape[4]:
            trace = tf.reduce_sum(self.estimator * tf.math.conj(self.deployment.covariance), (3, 4))
            return tf.where(self.perfect, self.gain, tf.nn.relu(tf.math.real(trace)))
        # A line of sight whose phase is known is part of the estimate in full.
        root = self.deployment.root[..., :size]
        trace = tf.math.real(tf.reduce_sum((self.estimator[..., :size] @ root) * tf.math.conj(root), (3, 4)))
        scattered = tf.nn.relu(trace) * tf.sqrt(self.pilot_power * self.y_pilot.shape[3])[:, None]
        return scattered + tf.reduce_sum(abs_squared(self.estimator[..., size]), 3)


def _with_fields(*further: str) -> type:
    """A base for an `Observation` with further fields, since programs rely on the length of that one."""
    return namedtuple("Fields", [*Observation._fields, *further])


@record
class SplitPowerObservation(_with_fields("pilot_power"), Observation):  # type: ignore[misc]
    """An `Observation` whose pilots had other powers than its data."""

    __slots__ = ()


@dataclass(frozen=True)
class Redraw:
    """A channel layer's function that draws `h` and `h_hat` anew. See `RedrawnObservation.redrawn`.

    The two methods make it a constant to `tf.nest`, so that it passes into and out of a `tf.function`.
    """

    function: Callable[[Deployment, tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
    #: A study tells the constants of its graphs apart by their text, in which an address might recur.
    identity: UUID = field(default_factory=uuid4)

    def __tf_flatten__(self) -> tuple[tuple["Redraw"], tuple[()]]:
        return (self,), ()

    @classmethod
    def __tf_unflatten__(cls, constants: tuple["Redraw"], tensors: tuple[()]) -> "Redraw":
        return constants[0]


# The same for Keras, whose functional models take every leaf of a result for a tensor
optree.register_pytree_node(Redraw, lambda leaf: ((), leaf), lambda leaf, _: leaf, namespace="keras")  # type: ignore


@record
class RedrawnObservation(_with_fields("pilot_power", "drop", "redraw"), Observation):  # type: ignore[misc]
    """An `Observation` whose further realizations only its channel layer can draw.

    That is so with a user's own fading or estimator. `drop` is the deployment that the fading is drawn from.
    """

    __slots__ = ()

    def with_data(self, y: tf.Tensor, power: tf.Tensor) -> Observation:
        return self._replace(y=y, power=power)

    def redrawn(self, number: int, seed: tf.Tensor) -> list[tf.Tensor]:
        """`h` and `h_hat`, each `[number, batch, num_aps, num_ap_antennas, num_users]`."""

        def repeated(values: tf.Tensor) -> tf.Tensor:
            return tf.tile(values, [number] + [1] * (values.shape.rank - 1))

        lasting = self.drop, self.power, self.pilot_power, self.estimator
        both = self.redraw.function(*tf.nest.map_structure(repeated, lasting), seed)
        return [tf.reshape(part, [number, *dimensions(self.h_hat)]) for part in both]

    def estimated_gain(self) -> tf.Tensor:
        """E‖ĥ‖², `[batch, num_aps, num_users]`. The seed is fixed, so that all frames of a drop agree."""
        _, h_hat = self.redrawn(_DRAWS_FOR_GAIN, tf.zeros([2], tf.int64))
        return tf.reduce_sum(abs_squared(h_hat), (0, 3)) / _DRAWS_FOR_GAIN


class Slot(NamedTuple):
    """The data elements of a resource grid, each with its own channel. The noise power is 1.

    Each stream counts as a user, and the streams of one transmitter are neighbours.
    """

    y: tf.Tensor
    """Received data, `[batch, num_aps, num_ap_antennas, num_symbols]`."""
    h_hat: tf.Tensor
    """Estimates, without the transmit power, `[batch, num_aps, num_ap_antennas, num_users, num_symbols]`."""
    error_variance: tf.Tensor
    """Their error variances, of the same shape, or with one value for all symbols."""
    power: tf.Tensor
    """The powers in use, `[batch, num_users]`. Users who are not active have 0."""
    gain: tf.Tensor
    """β, `[batch, num_aps, num_users]`."""
    pilot: tf.Tensor
    """A number that users with the same pilots share, from 0, `[batch, num_users]`."""

    def frame(self) -> UnitNoiseFrame:
        return UnitNoiseFrame.of(self.y, self.h_hat, self.error_variance, self.power)

    def estimated_gain(self) -> tf.Tensor:
        """The slot's mean |ĥ|², `[batch, num_aps, num_users]`."""
        return tf.reduce_mean(abs_squared(self.h_hat), (2, 4))


def estimation_error(seen: Observation | Slot) -> tf.Tensor:
    """What the layers take as `error_covariance`."""
    return seen.error_variance if isinstance(seen, Slot) else seen.error_covariance
