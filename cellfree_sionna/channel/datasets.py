"""Channels from the user's data set."""

import math
from functools import lru_cache

import numpy as np
import tensorflow as tf

from ..numerics.seeds import Purpose, seed_for
from ..scenario import Scenario
from ..signals.deployment import Deployment
from .deployment import from_covariance
from .geometry import with_height
from .survey import DataSet

#: Stronger channels have no absolute scale. They are brought down to about 1, for single precision.
_LARGEST_UNSCALED_GAIN = 100.0


class FileChannels:
    """Each example takes a drop of `network.channels`, its users, and one of its realizations, at random.

    The covariances come from up to half the realizations, which are never decoded. A snapshot has no others.
    Its covariance is β·I, where β is the link's mean |h|², so the estimator never learns its direction.
    """

    doppler_hz: float | None = None

    def __init__(self, scenario: Scenario, cdtype: tf.DType) -> None:
        self._scenario, self._cdtype, network = scenario, cdtype, scenario.network
        self._data = DataSet(scenario)
        self._sizes = self._data.file.sizes
        noise_dbm = 0.0 if network.over_noise else scenario.channel.noise_dbm
        #: From the stored power to the power over the noise
        self._scale = 10 ** ((network.channel_offset_db - noise_dbm) / 10)
        mean_gain = self._data.survey.mean_gain * 10 ** (network.channel_offset_db / 10)
        if mean_gain > _LARGEST_UNSCALED_GAIN and not network.over_noise:
            self._scale /= 4.0 ** round(math.log(mean_gain, 4))
        self._covariance_of_drop = lru_cache(maxsize=64)(lambda drop: self._learnt_covariance(drop, None))
        self._pool_of_drop = lru_cache(maxsize=4)(lambda drop: np.flatnonzero(self._data.survey.usable[drop]))
        self._num_drawn = 0
        self._data.warn()

    def check_absolute_scale(self) -> None:
        """Raise an `InputError` if the channels have no path loss, so that real powers make no sense."""
        self._data.check_absolute_scale()

    def draw(
        self, batch: int | tf.Tensor, seed: tf.Tensor, fading_seed: tf.Tensor | None = None
    ) -> tuple[Deployment, tf.Tensor]:
        """The long-term state and the channels, as a `Source` gives them.

        `seed` fixes the drops. With a `fading_seed` they get other realizations, but a snapshot stays itself.
        """
        network, sizes = self._scenario.network, self._sizes
        inputs = [
            batch,
            seed_for(seed, Purpose.FADING),
            seed_for(seed, Purpose.USER_POSITIONS),
            seed_for(seed if fading_seed is None else fading_seed, Purpose.FADING),
        ]
        dtypes = [self._cdtype, self._cdtype, tf.float64]
        covariance, h, users = tf.numpy_function(self._examples, inputs, dtypes, stateful=False)
        size = network.num_ap_antennas
        grid = [sizes[axis] for axis in ("user_antenna", "symbol", "subcarrier")]
        covariance = tf.reshape(covariance, [batch, network.num_aps, network.num_users, size, size])
        h = tf.reshape(h, [batch, network.num_aps, size, network.num_users, *grid])
        deployment = from_covariance(self._scenario, covariance)
        if network.ap_positions is None or network.user_positions is None:
            return deployment, h
        aps = with_height(network.ap_positions, network.ap_height_m)
        aps = tf.broadcast_to(aps, [batch, network.num_aps, 3])
        users = tf.reshape(users, [batch, network.num_users, 3])
        return deployment._replace(ap_positions=aps, user_positions=users), h

    def _examples(self, batch: np.ndarray, *seeds: np.ndarray) -> list[np.ndarray]:
        """The covariances, the channels and the users' positions."""
        of_drop, of_users, of_fading = (np.random.default_rng(seed.astype(np.uint64)) for seed in seeds)
        network, examples = self._scenario.network, []
        choices = [self._sizes["drop"], self._sizes["draw"] - self._data.num_held_out]
        for _ in range(batch):
            drop, snapshot = of_drop.integers(choices).tolist()
            _, realization = of_fading.integers(choices).tolist()
            users = None
            if network.draw_users:
                users = of_users.choice(self._pool_of_drop(drop), network.num_users, replace=False)
            if self._data.holds_snapshots:
                (h,) = self._data.read(drop, [snapshot], users)
                covariance = _white_covariance(h)
            else:
                (h,) = self._data.read(drop, [self._decoded_draw(realization)], users)
                covariance = (
                    self._covariance_of_drop(drop) if users is None else self._learnt_covariance(drop, users)
                )
            examples.append((covariance * self._scale, h * self._scale**0.5, self._positions(users)))
        # A study repeats a drop for each of its frames, and knows its own number of trials.
        if np.array_equal(seeds[0], seeds[2]):
            self._num_drawn += int(batch)
            self._data.warn(self._num_drawn)
        covariance, h, positions = map(np.stack, zip(*examples, strict=True))
        dtype = self._cdtype.as_numpy_dtype
        return [covariance.astype(dtype), h.astype(dtype), positions]

    @property
    def _spacing(self) -> int:
        """The held-out draws are evenly spread."""
        return self._sizes["draw"] // self._data.num_held_out

    def _decoded_draw(self, index: int) -> int:
        """Step over the held-out draws that come before this one."""
        return index + min(index // (self._spacing - 1) + 1, self._data.num_held_out)

    def _learnt_covariance(self, drop: int, users: np.ndarray | None) -> np.ndarray:
        number = self._data.num_held_out
        draws = (self._data.read(drop, [index * self._spacing], users)[0] for index in range(number))
        return shrunk(np.asarray(sum(map(second_moment, draws))) / number, number)

    def _positions(self, users: np.ndarray | None) -> np.ndarray:
        if (given := self._scenario.network.user_positions) is None:
            return np.empty(0)
        return with_height(given if users is None else given[users], 0.0)


def second_moment(h: np.ndarray) -> np.ndarray:
    """One draw, shaped as `ChannelFile.read` gives it → [num_aps, num_users, N, N]"""
    vectors = h.reshape(*h.shape[:3], -1).swapaxes(1, 2)
    return vectors @ vectors.conj().swapaxes(2, 3) / vectors.shape[3]


def shrunk(moment: np.ndarray, num_draws: int) -> np.ndarray:
    """(n·R + N·β·I)/(n + N), since a covariance R from few draws n is rank deficient. β = tr(R)/N."""
    size = moment.shape[-1]
    total = np.trace(moment, axis1=-2, axis2=-1).real[..., None, None]
    return (num_draws * moment + total * np.eye(size)) / (num_draws + size)


def _white_covariance(h: np.ndarray) -> np.ndarray:
    """One snapshot → [num_aps, num_users, N, N]"""
    gain = np.mean(np.abs(h) ** 2, (1, 3, 4, 5))
    return gain[..., None, None] * np.eye(h.shape[1])
