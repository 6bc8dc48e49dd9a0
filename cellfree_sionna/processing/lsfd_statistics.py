"""The LSFD statistics, from channel realizations that are not the frame's own."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..numerics.checks import Arguments
from ..numerics.compiled import in_place_of, read_only, run_kernel
from ..numerics.control_flow import Sums, largest_divisor, summed_over
from ..numerics.kernels import moments as kernels
from ..numerics.kernels.runtime import CORES, aligned
from ..numerics.kernels.simd import LANES
from ..numerics.linalg import ROUNDING, abs_squared, as_complex, dimensions, merge_axes, safe_sqrt, scaled
from ..numerics.links import Links, count
from ..numerics.mixing import filter_outputs
from ..numerics.seeds import Purpose, as_seed, complex_normal, seed_for
from ..numerics.small_matrices import channels_first
from ..numerics.symbolic import as_record
from ..numerics.types import Seed, TensorLike
from ..signals.estimates import LocalEstimates
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import Moments
from ..signals.observation import Observation, RedrawnObservation
from .combining import local_vectors, suppressed
from .realizations import (
    as_float_pairs,
    differentiable_parts,
    kernel_arrays,
    realizations,
    with_differentiable_parts,
)

#: TensorFlow takes realizations together up to about this many gains per batch example.
_GAINS_AT_ONCE = 2**21
#: The kernels and a user's step get about this many complex values at a time.
_VALUES_AT_ONCE = 2**22
_KERNEL_COMBINERS = {"mr": kernels.MR, "lp-mmse": kernels.LP_MMSE, "l-mmse": kernels.L_MMSE}
#: Gives the combining vectors of each AP's list of users
Vectors = Callable[[UnitNoiseFrame, Links], tf.Tensor]
#: The same from `h_hat`, `error_covariance` and `serving`, in the shapes of the layers' steps
OwnVectors = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tf.Tensor]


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
    """Sums over fresh realizations of an observation's drop. The kernels work in single precision."""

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
        return Moments.of(self.links, self._link_sums(sums_of), self.num_draws)

    def summed(self, add_up: Callable[..., Sums], zeros: Sums, most: int) -> Sums:
        """The total of `add_up(h, h_hat)` over all draws, of which it gets at `most` so many at a time."""
        is_redrawn = isinstance(self.observation, RedrawnObservation)
        group = largest_divisor(self.num_draws, min(most, LANES if is_redrawn else 20))
        return self._total(lambda *both: add_up(*map(_draws_last, both)), zeros, group, compiled=False)

    def in_numba(self, combiner: str) -> Moments:
        """The statistics of a stock `combiner`, from kernels."""
        if isinstance(self.observation, RedrawnObservation):
            return self._in_groups(partial(self._sum_given, combiner), self._kernel_group())
        seen, num_draws, num_pilots = self.observation, self.num_draws, self.observation.y_pilot.shape[3]

        def step(error: tf.Tensor, *parts: tf.Tensor) -> tf.Tensor:
            watched = with_differentiable_parts(seen, *parts)._replace(error_covariance=error)
            sampler = self._replace(observation=watched, frame=watched.frame())
            return _packed(sampler._link_sums(partial(sum_draws, partial(local_vectors, combiner))))

        def on_arrays(error: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
            *parts, noise, first_link, column, pilot, perfect, key = arrays
            root, estimator, *amplitudes = kernel_arrays(num_pilots, *parts)
            network = root, estimator, as_float_pairs(noise), *amplitudes, pilot, first_link, column
            sums = _sum_over_draws(network, int(key), bool(perfect), num_pilots, num_draws, combiner)
            return _packed_arrays(sums, error.dtype)

        inputs = [seen.error_covariance, *differentiable_parts(seen)]
        constants = [*self._kernel_constants(combiner), seen.pilot, seen.perfect, self.key]
        packed = in_place_of(step, on_arrays, inputs, self._packed_shape, constants)
        return Moments.of(self.links, _unpacked(packed), num_draws)

    def of_own_vectors(self, vectors: OwnVectors) -> Moments:
        """The statistics of a user's `vectors`. Kernels draw the realizations for them, and add up."""
        seen, group = self.observation, self._kernel_group()
        error = scaled(seen.error_covariance, seen.power[:, None, :, None, None])
        error, serving = tf.tile(error, [group, 1, 1, 1, 1]), tf.tile(self.links.serving, [group, 1, 1])

        def add_up(h: tf.Tensor, h_hat: tf.Tensor) -> tf.Tensor:
            own = vectors(tf.reshape(h_hat, [-1, *seen.h_hat.shape[1:]]), error, serving)
            # Maximum ratio takes the estimates that it is given for its vectors.
            return self._sum_given("mr", h, tf.reshape(own, dimensions(h)))

        return self._in_groups(add_up, group)

    def _link_sums(self, sums_of: Callable[..., Sums]) -> Sums:
        _, num_aps, num_users = self.links.serving.shape
        real = tf.zeros([dimensions(self.links.ap)[0], num_users], self.frame.snr.dtype)
        most = _GAINS_AT_ONCE // (num_aps * num_users * max(num_users, 8))
        zeros = tf.complex(real, real), real, real[:, 0]
        return self.summed(partial(sums_of, self.frame, self.links), zeros, most)

    def _kernel_group(self) -> int:
        values_per_draw = self.observation.error_covariance.shape[1:].num_elements()
        return largest_divisor(self.num_draws, min(_VALUES_AT_ONCE // values_per_draw, LANES))

    def _total(self, add_up: Callable[..., Sums], zeros: Sums, group: int, compiled: bool) -> Sums:
        """`add_up` gets h and ĥ as `realizations` gives them."""

        def terms(first: tf.Tensor) -> Sums:
            return add_up(*tf.unstack(realizations(self.observation, self.key, first, group, compiled)))

        return summed_over(range(0, self.num_draws, group), terms, zeros)

    def _in_groups(self, packed_sums: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], group: int) -> Moments:
        zeros = tf.zeros([dimensions(self.links.ap)[0], self._packed_shape[1]], self.frame.h.dtype)
        (packed,) = self._total(lambda *both: (packed_sums(*both),), (zeros,), group, compiled=True)
        return Moments.of(self.links, _unpacked(packed), self.num_draws)

    def _sum_given(self, combiner: str, h: tf.Tensor, h_hat: tf.Tensor) -> tf.Tensor:
        """The `_packed` sums of a stock `combiner` over some `realizations`."""

        def step(h: tf.Tensor, h_hat: tf.Tensor, error: tf.Tensor, snr: tf.Tensor) -> tf.Tensor:
            frame, vectors = self.frame._replace(error=error, snr=snr), partial(local_vectors, combiner)
            return _packed(sum_draws(vectors, frame, self.links, _draws_last(h), _draws_last(h_hat)))

        def on_arrays(h: np.ndarray, h_hat: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
            *_, noise, first_link, column = arrays
            _, num_aps, size, num_users = h.shape
            given = (part.astype(np.complex64, copy=False) for part in (h, h_hat))
            arguments = *given, as_float_pairs(noise), first_link, column, *_kernel_settings(combiner, size)
            sums = _room_for_sums(len(column), num_users)
            run_kernel(kernels.sum_over_given, num_aps, sums, (0,) * size, *arguments)
            return _packed_arrays(sums, h.dtype)

        inputs = [h, h_hat, self.frame.error, self.frame.snr]
        return in_place_of(step, on_arrays, inputs, self._packed_shape, self._kernel_constants(combiner))

    def _kernel_constants(self, combiner: str) -> list[tf.Tensor]:
        """The kernels' `noise`, `first_link` and `column`."""
        serving = self.links.serving
        noise = tf.squeeze(self.frame.noise_covariance(suppressed(combiner, serving)), -1)
        first_link = tf.pad(tf.cumsum(merge_axes(count(serving, 2))), [[1, 0]])
        return [tf.stop_gradient(noise), first_link, self.links.column]

    @property
    def _packed_shape(self) -> list[int | None]:
        return [None, 2 * self.links.serving.shape[2] + 1]


def _draws_last(values: tf.Tensor) -> tf.Tensor:
    return tf.transpose(values, [1, 2, 3, 0])


def _packed(sums: Sums) -> tf.Tensor:
    """The three sums side by side, since a kernel stands in for a step with one result."""
    gain, power, norm = sums
    return tf.concat([gain, as_complex(power), as_complex(norm)[:, None]], 1)


def _packed_arrays(sums: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
    gain, power, norm = sums
    return np.concatenate([gain.view(np.complex64), power, norm[:, None]], 1, dtype=dtype)


def _unpacked(packed: tf.Tensor) -> Sums:
    num_users = packed.shape[1] // 2
    return packed[:, :num_users], tf.math.real(packed[:, num_users:-1]), tf.math.real(packed[:, -1])


def _room_for_sums(num_links: int, num_users: int) -> tuple[np.ndarray, ...]:
    shapes = (num_links, 2 * num_users), (num_links, num_users), (num_links,)
    return tuple(np.empty(shape, np.float32) for shape in shapes)


def _kernel_settings(combiner: str, num_antennas: int) -> tuple[int, float]:
    return _KERNEL_COMBINERS[combiner], ROUNDING[tf.complex64] * num_antennas


def _normals(key: int, aps: range, num_draws: int, count: int, size: int) -> np.ndarray:
    rows, length = -(-num_draws // LANES), 2 * count * size * LANES
    out = aligned(len(aps) * rows * length, np.dtype(np.float32)).reshape(len(aps), rows, length)
    return read_only(run_kernel(kernels.draw_normals, len(aps), out, aps.start, key, count, size))


#: All selectors and SNRs of a trial use the same numbers, and each core works on one trial.
_kept_normals = lru_cache(maxsize=CORES)(_normals)


def _sum_over_draws(
    network: Sequence[np.ndarray], key: int, perfect: bool, num_pilots: int, num_draws: int, combiner: str
) -> tuple[np.ndarray, ...]:
    """`network` holds the kernel's arrays from `root` to `column`."""
    num_aps, num_users, size, width = network[0].shape
    count, columns = num_users + num_pilots, width // 2
    sums = _room_for_sums(len(network[-1]), num_users)
    arguments = (0,) * size, *network, perfect, num_pilots, num_draws, *_kernel_settings(combiner, size)
    at_once = max(1, _VALUES_AT_ONCE // (count * columns * num_draws))
    draw = _kept_normals if at_once >= num_aps else _normals
    for first in range(0, num_aps, at_once):
        aps = range(first, min(first + at_once, num_aps))
        normals = draw(key, aps, num_draws, count, columns)
        run_kernel(kernels.sum_over_draws, len(aps), sums, normals, first, *arguments)
    return sums
