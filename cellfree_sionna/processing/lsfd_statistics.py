"""The LSFD statistics, from channel realizations that are not the frame's own."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel import fading, pilots
from ..numerics.checks import Arguments
from ..numerics.compiled import read_only, refusing_gradient, run_kernel
from ..numerics.kernels import moments as compiled
from ..numerics.kernels.runtime import CORES, aligned
from ..numerics.kernels.simd import LANES
from ..numerics.linalg import ROUNDING, abs_squared, dimensions, merge_axes, safe_sqrt, scaled
from ..numerics.links import Links, count
from ..numerics.mixing import filter_outputs
from ..numerics.seeds import Purpose, as_seed, complex_normal, seed_for
from ..numerics.small_matrices import channels_first
from ..numerics.symbolic import as_record
from ..numerics.types import Seed, TensorLike
from ..signals.estimates import LocalEstimates
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import Moments
from ..signals.observation import Observation
from .combining import suppressed

#: Draws are taken together up to about this many gains per batch example.
_GAINS_AT_ONCE = 2**21
#: The kernel draws about this many complex values at a time.
_NORMALS_AT_ONCE = 2**22
Sums = tuple[tf.Tensor, ...]
#: Gives the combining vectors of each AP's list of users
Vectors = Callable[[UnitNoiseFrame, Links], tf.Tensor]


def sum_draws(vectors: Vectors, frame: UnitNoiseFrame, links: Links, h: tf.Tensor, h_hat: tf.Tensor) -> Sums:
    """Σ g, Σ |g|² and Σ ‖w‖² per link, over [all APs, antennas, num_users, draws] with the powers in."""
    weights = vectors(frame._replace(h=h_hat), links)
    # [all APs, draws, largest load, num_users]
    gain = tf.matmul(channels_first(weights), channels_first(h), adjoint_a=True)
    sums = (
        tf.reduce_sum(gain, 1),
        tf.reduce_sum(abs_squared(gain), 1),
        tf.reduce_sum(abs_squared(weights), (1, 3)),
    )
    return tuple(map(links.from_lists, sums))


def sum_stated_draws(
    vectors: Vectors,
    estimates: Callable[[UnitNoiseFrame, Links], LocalEstimates],
    frame: UnitNoiseFrame,
    links: Links,
    h: tf.Tensor,
    h_hat: tf.Tensor,
    num_symbols: int,
) -> Sums:
    """`sum_draws` for outputs that are more than the `vectors` applied to y, such as quantised ones.

    Each draw is sent as a frame of its own, and the sums follow the gains and noise terms that `estimates`
    states for it. Those count the estimation error as noise, so its part is moved to the gains.
    """
    num_draws, (_, size, num_users, _) = h.shape[3], h.shape
    h, h_hat = (merge_axes(tf.transpose(part, [3, 0, 1, 2]))[..., None] for part in (h, h_hat))
    # The symbols and the noise only give the outputs their usual power, so all draws share them.
    sent = complex_normal([num_users + size, num_symbols], tf.constant([0, 0]), h.dtype)
    frames = UnitNoiseFrame(
        y=h[..., 0] @ sent[:num_users] + sent[num_users:],
        h=h_hat,
        error=tf.tile(frame.error, [num_draws, 1, 1, 1]),
        snr=tf.tile(frame.snr, [num_draws, 1]),
    )
    repeated = Links.of(tf.tile(links.serving, [num_draws, 1, 1]), links.compiled)
    stated, weights = estimates(frames, repeated), vectors(frames, repeated)
    plain = frames.filtered(repeated, weights)
    scale = tf.math.divide_no_nan(repeated.own(stated.gain), repeated.own(plain.gain))
    gain = stated.gain + scale[:, None] * filter_outputs(repeated, weights, h - h_hat)[..., 0]
    error_power = plain.noise - repeated.from_lists(tf.reduce_sum(abs_squared(weights), (1, 3)))
    noise = stated.noise - abs_squared(scale) * error_power

    def summed(values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.reshape(values, [num_draws, dimensions(links.ap)[0], *values.shape[1:]]), 0)

    return summed(gain), summed(abs_squared(gain)), tf.nn.relu(summed(noise))


def checked_draws(
    arguments: Arguments,
    h: TensorLike,
    h_hat: TensorLike,
    error_covariance: TensorLike | None,
    serving: TensorLike,
    power: TensorLike,
    no: TensorLike,
    use_kernels: bool = False,
) -> tuple[UnitNoiseFrame, Links, tf.Tensor, tf.Tensor]:
    """The last arguments of `sum_draws`, from a user's own draws."""
    axes = ("num_draws", "batch", "num_aps", "num_ap_antennas", "num_users")
    h, h_hat = arguments.tensor("h", h, axes), arguments.tensor("h_hat", h_hat, axes)
    frame = UnitNoiseFrame.checked(arguments, None, h_hat[0], error_covariance, power, no)
    amplitude = safe_sqrt(frame.snr)[:, None, :, None]
    h, h_hat = (scaled(merge_axes(tf.transpose(part, [1, 2, 3, 4, 0])), amplitude) for part in (h, h_hat))
    return frame, Links.of(arguments.tensor("serving", serving), use_kernels), h, h_hat


class Sampler(NamedTuple):
    """Draws fresh fading and pilot noise for the deployment of an observation."""

    observation: Observation
    frame: UnitNoiseFrame
    links: Links
    num_draws: int
    key: tf.Tensor

    @classmethod
    def checked(
        cls,
        arguments: Arguments,
        observation: Observation,
        serving: TensorLike,
        num_draws: int,
        seed: Seed,
        use_kernels: bool = False,
    ) -> "Sampler":
        seen = as_record(Observation, observation, "observation", "CellFreeChannel")
        frame = UnitNoiseFrame.checked(arguments, None, seen.h_hat, seen.error_covariance, seen.power)
        key = tf.abs(seed_for(as_seed(seed), Purpose.MOMENTS)[0])
        return cls(seen, frame, Links.of(arguments.tensor("serving", serving), use_kernels), num_draws, key)

    def in_tensorflow(self, sums_of: Callable[..., Sums]) -> Moments:
        """`sums_of` takes the last four arguments of `sum_draws`."""
        _, num_aps, num_users = self.links.serving.shape
        real = tf.zeros([dimensions(self.links.ap)[0], num_users], self.frame.snr.dtype)
        most = max(1, _GAINS_AT_ONCE // (num_aps * num_users * max(num_users, 8)))
        add_up = partial(sums_of, self.frame, self.links)
        sums = self.summed(add_up, (tf.complex(real, real), real, real[:, 0]), most)
        return Moments.of(self.links, sums, self.num_draws)

    def summed(self, add_up: Callable[..., Sums], zeros: Sums, most: int) -> Sums:
        """The total of `add_up(h, h_hat)` over all draws, of which it gets at `most` so many at a time."""
        group = max(size for size in range(1, min(most, 20) + 1) if self.num_draws % size == 0)

        def step(first: tf.Tensor, sums: Sums) -> tuple[tf.Tensor, Sums]:
            new = add_up(*self._draws(first, group))
            return first + group, tuple(
                tf.ensure_shape(a + b, a.shape) for a, b in zip(sums, new, strict=True)
            )

        start, rounds = (tf.constant(0, tf.int64), zeros), self.num_draws // group
        _, sums = tf.while_loop(
            lambda *_: True, step, start, parallel_iterations=1, maximum_iterations=rounds
        )
        return sums

    def _draws(self, first: tf.Tensor, number: int) -> list[tf.Tensor]:
        seen, deployment = self.observation, self.observation.deployment
        batch, num_aps, num_users, size, columns = dimensions(deployment.root)
        # The layout is the kernel's: a stream per draw, and vectors of even length.
        shape = [batch, num_aps, num_users + seen.y_pilot.shape[3], columns + columns % 2, 2]
        key = tf.cast(self.key, tf.uint64)[None]
        counters = (tf.cast(tf.stack([0 * first, first + index]), tf.uint64) for index in range(number))
        streams = [
            tf.raw_ops.StatelessRandomNormalV2(shape=shape, key=key, counter=c, alg=1) for c in counters
        ]
        parts = tf.cast(tf.stack(streams, -1)[:, :, :, :columns], self.frame.snr.dtype) * 0.5**0.5
        normal = tf.complex(parts[..., 0, :], parts[..., 1, :])
        # [batch, num_aps, num_users, num_ap_antennas, number]
        h, direct = fading.fade(deployment.root, normal[:, :, :num_users])
        y_pilot = pilots.receive_pilots(
            h, normal[:, :, num_users:, :size], seen.pilot_power, deployment.pilot
        )
        h_hat = fading.estimate(seen.estimator, y_pilot, direct, seen.pilot_power, deployment.pilot)
        h_hat = tf.where(seen.perfect, h, h_hat)
        amplitude = safe_sqrt(self.frame.snr)[:, None, :, None]
        return [scaled(tf.transpose(merge_axes(draws), [0, 2, 1, 3]), amplitude) for draws in (h, h_hat)]

    def in_numba(self, combiner: str) -> Moments:
        """The same sums for a stock `combiner`, in single precision, without gradients."""
        seen, links = self.observation, self.links
        noise = tf.squeeze(self.frame.noise_covariance(suppressed(combiner, links.serving)), -1)
        matrices = merge_axes(seen.deployment.root), merge_axes(seen.estimator), noise
        first_link = tf.pad(tf.cumsum(merge_axes(count(links.serving, 2))), [[1, 0]])
        pilot_energy = seen.y_pilot.shape[3] * tf.math.divide_no_nan(seen.pilot_power, seen.power)
        inputs = [
            *(tf.stop_gradient(tf.cast(matrix, tf.complex64)) for matrix in matrices),
            *(tf.stop_gradient(tf.cast(tf.sqrt(part), tf.float32)) for part in (seen.power, pilot_energy)),
            *(seen.deployment.pilot, first_link, links.column, self.key, seen.perfect),
        ]
        settings = (
            seen.y_pilot.shape[3],
            self.num_draws,
            {"mr": compiled.MR, "lp-mmse": compiled.LP_MMSE, "l-mmse": compiled.L_MMSE}[combiner],
            ROUNDING[tf.complex64] * noise.shape[1],
        )
        dtypes = [tf.complex64, tf.float32, tf.float32]
        gain, power, norm = tf.numpy_function(
            lambda *a: _run_kernel(a, settings), inputs, dtypes, stateful=False
        )
        shape, real = [None, links.serving.shape[2]], self.frame.snr.dtype
        sums = (
            tf.cast(tf.ensure_shape(gain, shape), self.frame.h.dtype),
            tf.cast(tf.ensure_shape(power, shape), real),
            tf.cast(tf.ensure_shape(norm, [None]), real),
        )
        sources = *matrices, seen.power, seen.pilot_power
        sums = tuple(
            refusing_gradient("The compiled kernel of the statistics", part, *sources) for part in sums
        )
        return Moments.of(links, sums, self.num_draws)


def _normals(key: int, aps: range, num_draws: int, count: int, size: int) -> np.ndarray:
    rows, length = -(-num_draws // LANES), 2 * count * size * LANES
    out = aligned(len(aps) * rows * length, np.dtype(np.float32)).reshape(len(aps), rows, length)
    return read_only(run_kernel(compiled.draw_normals, len(aps), out, aps.start, key, count, size))


#: All selectors and SNRs of a trial use the same numbers, and each core works on one trial.
_kept_normals = lru_cache(maxsize=CORES)(_normals)


def _run_kernel(inputs: tuple[np.ndarray, ...], settings: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
    *arrays, key, perfect = inputs
    arrays = [read_only(a).view(np.float32 if np.iscomplexobj(a) else a.dtype) for a in arrays]
    (num_aps, num_users, size, _), (num_pilots, num_draws, *_) = arrays[0].shape, settings
    shape, count = (len(arrays[-1]), num_users), num_users + num_pilots
    gain, power, norm = (
        np.empty(shape, np.complex64),
        np.empty(shape, np.float32),
        np.empty(shape[0], np.float32),
    )
    columns = arrays[0].shape[3] // 2
    rest = (0,) * size, *arrays, bool(perfect), *settings
    at_once = max(1, _NORMALS_AT_ONCE // (count * columns * num_draws))
    for first in range(0, num_aps, at_once):
        aps = range(first, min(first + at_once, num_aps))
        normals = (_kept_normals if at_once >= num_aps else _normals)(
            int(key), aps, num_draws, count, columns
        )
        run_kernel(
            compiled.sum_over_draws, len(aps), (gain.view(np.float32), power, norm), normals, first, *rest
        )
    return gain, power, norm
