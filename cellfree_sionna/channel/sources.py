"""Where a slot's channels come from: TR 38.901 or traced paths."""

import math
from typing import Protocol

import numpy as np
import tensorflow as tf
from scipy.constants import speed_of_light

from ..numerics.linalg import as_complex
from ..numerics.seeds import Purpose, seed_for
from ..scenario import Scenario
from ..signals.deployment import Deployment
from . import fading
from .deployment import Site, from_covariance
from .raytracing import USER_HEIGHT_M
from .response import frequency_response, num_time_steps
from .topology import moving
from .tr38901 import UrbanModel


class Source(Protocol):
    #: The largest Doppler shift, where a receiver can know it from the users' speed
    doppler_hz: float | None

    def draw(
        self, batch: int | tf.Tensor, seed: tf.Tensor, fading_seed: tf.Tensor | None = None
    ) -> tuple[Deployment, tf.Tensor]:
        """The long-term state, and the channels over the root of the noise power.

        Those are [batch, num_aps, num_ap_antennas, num_users, streams_per_user, symbols, subcarriers], where
        the last two may be 1. The symbols are those of `num_time_steps`, or of one slot in a data set.

        `seed` fixes the drop: positions, large-scale gains, pilots and powers. The channel realization
        within the drop follows from `fading_seed`, which is `seed` unless given.
        """


def _realization_seed(seed: tf.Tensor, fading_seed: tf.Tensor | None, purpose: Purpose) -> tf.Tensor:
    return seed_for(seed if fading_seed is None else fading_seed, purpose)


def _doppler_hz(scenario: Scenario) -> float:
    return scenario.channel.speed_m_s * scenario.channel.carrier_hz / speed_of_light


class Urban:
    """UMi or UMa. A drop has its own users, lines of sight and shadowing, and a frame its own clusters."""

    def __init__(self, scenario: Scenario, cdtype: tf.DType) -> None:
        self._scenario, self._cdtype, self._site = scenario, cdtype, Site(scenario, cdtype)
        self.doppler_hz: float | None = _doppler_hz(scenario)
        antennas = scenario.frame.streams_per_user, scenario.network.num_ap_antennas
        precision = "single" if cdtype == tf.complex64 else "double"
        self._model = UrbanModel(scenario.channel.model, scenario.channel.carrier_hz, *antennas, precision)

    def draw(
        self, batch: int | tf.Tensor, seed: tf.Tensor, fading_seed: tf.Tensor | None = None
    ) -> tuple[Deployment, tf.Tensor]:
        network, channel, frame = self._scenario.network, self._scenario.channel, self._scenario.frame
        aps, users, _ = self._site.place(batch, seed, USER_HEIGHT_M)
        # Map coordinates are too large for single precision.
        near = (
            tf.cast(part - np.append(network.corner_m, 0), self._cdtype.real_dtype) for part in (aps, users)
        )
        motion = channel.speed_m_s, channel.indoor_probability, seed_for(seed, Purpose.MOTION)
        a, tau, gain = self._model.draw(
            moving(next(near), next(near), *motion),
            num_time_steps(frame),
            frame.subcarrier_spacing_hz,
            channel.always_line_of_sight,
            seed_for(seed, Purpose.FADING),
            _realization_seed(seed, fading_seed, Purpose.FADING),
        )
        over_noise = 10 ** (-channel.noise_dbm / 10)
        covariance = as_complex(over_noise * gain[..., None, None] * np.eye(network.num_ap_antennas))
        deployment = from_covariance(self._scenario, covariance)._replace(
            ap_positions=aps, user_positions=users
        )
        return deployment, frequency_response(a, tau, frame) * over_noise**0.5


class TracedPaths:
    """Each path keeps its traced amplitude, phase and delay. A realization draws only the users' headings.

    As with timing advance, a user's delays count from its first arrival at any AP.
    """

    def __init__(self, scenario: Scenario, cdtype: tf.DType) -> None:
        self._scenario, self._cdtype, self._site = scenario, cdtype, Site(scenario, cdtype)
        self.doppler_hz: float | None = _doppler_hz(scenario)
        assert scenario.network.paths is not None
        real, imaginary, delay, *directions = np.moveaxis(scenario.network.paths, -1, 0)
        amplitude = (real + 1j * imaginary) * np.exp(-2j * np.pi * scenario.channel.carrier_hz * delay)
        amplitude *= 10 ** (-scenario.channel.noise_dbm / 20)
        first = np.min(delay, (0, 2), keepdims=True, where=amplitude != 0, initial=delay.max())
        # [given users, num_aps, num_paths] each
        self._amplitude = tf.constant(amplitude.swapaxes(0, 1), cdtype)
        self._geometry = [
            tf.constant(part.swapaxes(0, 1), cdtype.real_dtype) for part in (delay - first, *directions)
        ]

    def draw(
        self, batch: int | tf.Tensor, seed: tf.Tensor, fading_seed: tf.Tensor | None = None
    ) -> tuple[Deployment, tf.Tensor]:
        network, frame = self._scenario.network, self._scenario.frame
        *_, chosen = self._site.place(batch, seed)
        # [batch, num_aps, num_users, num_paths]
        amplitude, delay, at_ap, x, y = (
            tf.transpose(tf.gather(part, chosen), [0, 2, 1, 3]) for part in (self._amplitude, *self._geometry)
        )
        motion_seed = _realization_seed(seed, fading_seed, Purpose.MOTION)
        heading = tf.random.stateless_uniform(
            [batch, 1, network.num_users, 1], motion_seed, 0, 2 * math.pi, x.dtype
        )
        shift_hz = _doppler_hz(self._scenario) * (x * tf.cos(heading) + y * tf.sin(heading))
        times = np.arange(num_time_steps(frame)) / frame.subcarrier_spacing_hz
        in_time = amplitude[..., None] * fading.phasor(shift_hz[..., None] * times)
        arrays = tf.einsum(
            "blkpn,blkpm->blnkmp",
            fading.line_response(at_ap, network.num_ap_antennas),
            fading.line_response(y, frame.streams_per_user),
        )
        a = arrays[..., None] * in_time[:, :, None, :, None]
        return self._site.draw(batch, seed), frequency_response(a, delay, frame)
