"""Further channel realizations of an observation's drop, with their estimates."""

import numpy as np
import tensorflow as tf

from ..channel import fading, pilots
from ..numerics.compiled import in_place_of, read_only, run_kernel
from ..numerics.kernels import moments as kernels
from ..numerics.linalg import dimensions, merge_axes, safe_sqrt, scaled
from ..signals.observation import Observation, RedrawnObservation, SplitPowerObservation


def realizations(
    seen: Observation, key: tf.Tensor, first: tf.Tensor, number: int, compiled: bool
) -> tf.Tensor:
    """√η h and √η ĥ of `number` realizations from the `first` on, [2, number, all APs, antennas, num_users].

    They depend only on the `key`. If `compiled`, a kernel draws the stock fading, 16 realizations at most.
    """
    _, _, num_users, size, _ = seen.deployment.root.shape
    if isinstance(seen, RedrawnObservation):
        both = tf.stack(seen.redrawn(number, tf.stack([key, first])))
        both = scaled(both, safe_sqrt(seen.power)[:, None, None])
        return merge_axes(both, 2)
    if not compiled:
        return _in_tensorflow(seen, key, first, number)

    def step(*parts: tf.Tensor) -> tf.Tensor:
        return _in_tensorflow(with_differentiable_parts(seen, *parts), key, first, number)

    def on_arrays(root: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        *rest, pilot, perfect, key, first = arrays
        network = kernel_arrays(seen.y_pilot.shape[3], root, *rest)
        out = np.empty((2, number, len(network[0]), size, num_users), np.complex64)
        settings = bool(perfect), seen.y_pilot.shape[3], int(key), int(first)
        run_kernel(kernels.draw_realizations, len(network[0]), out, *network, pilot, *settings)
        return out.astype(root.dtype, copy=False)

    constants = seen.pilot, seen.perfect, key, first
    return in_place_of(
        step, on_arrays, differentiable_parts(seen), [2, number, None, size, num_users], constants
    )


def differentiable_parts(seen: Observation) -> list[tf.Tensor]:
    """All that the stock realizations depend on smoothly."""
    return [seen.deployment.root, seen.estimator, seen.power, seen.pilot_power]


def with_differentiable_parts(
    seen: Observation, root: tf.Tensor, estimator: tf.Tensor, power: tf.Tensor, pilot_power: tf.Tensor
) -> Observation:
    changed = {"deployment": seen.deployment._replace(root=root), "estimator": estimator, "power": power}
    return SplitPowerObservation(**seen._asdict() | changed | {"pilot_power": pilot_power})


def kernel_arrays(
    num_pilots: int, root: np.ndarray, estimator: np.ndarray, power: np.ndarray, pilot_power: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The kernels' `root`, `estimator`, `amplitude` and `pilot_gain`, from the `differentiable_parts`."""
    matrices = (as_float_pairs(part.reshape(-1, *part.shape[2:])) for part in (root, estimator))
    pilot_energy = num_pilots * np.divide(pilot_power, power, out=np.zeros_like(power), where=power > 0)
    return *matrices, *(np.sqrt(part).astype(np.float32) for part in (power, pilot_energy))


def as_float_pairs(matrices: np.ndarray) -> np.ndarray:
    return read_only(matrices.astype(np.complex64, copy=False)).view(np.float32)


def _in_tensorflow(seen: Observation, key: tf.Tensor, first: tf.Tensor, number: int) -> tf.Tensor:
    deployment, power = seen.deployment, seen.pilot_power
    batch, num_aps, num_users, size, columns = dimensions(deployment.root)
    # The layout is the kernel's: a stream per realization, and vectors of even length.
    shape = [batch, num_aps, num_users + seen.y_pilot.shape[3], columns + columns % 2, 2]
    key = tf.cast(key, tf.uint64)[None]
    counters = (tf.cast(tf.stack([0 * first, first + index]), tf.uint64) for index in range(number))
    streams = [tf.raw_ops.StatelessRandomNormalV2(shape=shape, key=key, counter=c, alg=1) for c in counters]
    parts = tf.cast(tf.stack(streams, -1)[:, :, :, :columns], power.dtype) * 0.5**0.5
    normal = tf.complex(parts[..., 0, :], parts[..., 1, :])
    # [batch, num_aps, num_users, num_ap_antennas, number]
    h, direct = fading.fade(deployment.root, normal[:, :, :num_users])
    y_pilot = pilots.receive_pilots(h, normal[:, :, num_users:, :size], power, deployment.pilot)
    h_hat = fading.estimate(seen.estimator, y_pilot, direct, power, deployment.pilot)
    h_hat = tf.where(seen.perfect, h, h_hat)
    amplitude = safe_sqrt(seen.power)[:, None, :, None, None]
    return tf.stack([tf.transpose(merge_axes(scaled(part, amplitude)), [3, 0, 2, 1]) for part in (h, h_hat)])
