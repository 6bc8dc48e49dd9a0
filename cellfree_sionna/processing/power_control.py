"""The powers that maximise the least SINR, or the sum of the rates."""

import math
from collections.abc import Callable

import tensorflow as tf

from ..numerics.control_flow import Sums, summed_over
from ..numerics.linalg import abs_squared, dimensions
from ..signals.coupling import Coupling
from ..signals.moments import Moments

GOALS = ("max-min", "sum-se")
#: Optimised powers are fitted to at least so many channel realizations, and scored on as many others. An
#: optimiser exploits the sampling error: with 60, the worst user of max-min loses a fifth of its SE.
LEAST_DRAWS = 900
#: Each halves the logarithm of the range in which the best common SINR lies.
_BISECTIONS = {tf.float32: 26, tf.float64: 56}
#: The search for the sum-SE ends after so many steps, or once a step adds so few nats per user.
_MOST_STEPS, _LEAST_GAIN = 2000, 1e-6


def pooled_moments(moments_for: Callable[[tf.Tensor], Moments], num_draws: int, seed: tf.Tensor) -> Moments:
    """The statistics of at least `LEAST_DRAWS` realizations. `moments_for(seed)` takes `num_draws`."""
    first, rounds = moments_for(seed), math.ceil(LEAST_DRAWS / num_draws)

    def raw(moments: Moments) -> Sums:
        return moments.mean, moments.variance + abs_squared(moments.mean), moments.noise

    def further(number: tf.Tensor) -> Sums:
        return raw(moments_for(tf.random.fold_in(seed, number, alg="philox")))

    if rounds == 1:
        return first
    return Moments.of(first.links, summed_over(range(1, rounds), further, raw(first)), rounds)


def _normalised(coupling: Coupling) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Who is heard at all, and the interference and the noise over the signal's gain, in double precision."""
    signal, interference, noise = (
        tf.stop_gradient(tf.cast(part, tf.float64))
        for part in (abs_squared(coupling.gain), coupling.interference, coupling.noise)
    )
    inverse = tf.math.reciprocal_no_nan(signal)
    heard = tf.cast(signal > 0, tf.float64)
    return heard, interference * inverse[..., None] * heard[:, None], noise * inverse


def max_min(coupling: Coupling, load: tf.Tensor) -> tf.Tensor:
    """[batch, num_users]: the powers with the largest common SINR for which `load @ powers` is at most 1.

    `load` is [batch, constraints, num_users]. A user who cannot be reached gets 0, and does not count.
    A common SINR takes the powers that solve a linear system, so a bisection finds the largest that fits.
    """
    (heard, interference, noise), load = _normalised(coupling), tf.stop_gradient(tf.cast(load, tf.float64))
    identity = tf.eye(dimensions(noise)[1], dtype=tf.float64)

    def busiest(power: tf.Tensor) -> tf.Tensor:
        return tf.reduce_max(tf.linalg.matvec(load, power), 1, keepdims=True)

    # At any powers that use up the budget, the optimum lies between the least and the largest SINR.
    start = tf.math.divide_no_nan(heard, busiest(heard))
    inverse_sinr = tf.math.divide_no_nan(tf.linalg.matvec(interference, start) + noise, start)
    easy = tf.maximum(tf.reduce_max(inverse_sinr, 1, keepdims=True), 1e-300)
    hard = tf.reduce_min(tf.where(heard > 0, inverse_sinr, easy), 1, keepdims=True)

    def halve(easy: tf.Tensor, hard: tf.Tensor, best: tf.Tensor) -> tuple[tf.Tensor, ...]:
        middle = tf.sqrt(easy) * tf.sqrt(hard)
        power = tf.linalg.solve(middle[..., None] * identity - interference, noise[..., None])[..., 0] * heard
        fits = tf.reduce_all(power >= 0, 1, keepdims=True) & (busiest(power) <= 1)
        return tf.where(fits, middle, easy), tf.where(fits, hard, middle), tf.where(fits, power, best)

    steps = _BISECTIONS[coupling.noise.dtype]
    _, _, best = tf.while_loop(lambda *_: True, halve, (easy * 1.01, hard, start), maximum_iterations=steps)
    return tf.cast(tf.math.divide_no_nan(best, busiest(best)), coupling.noise.dtype)


def sum_se(coupling: Coupling, most: tf.Tensor) -> tf.Tensor:
    """[batch, num_users]: a local optimum of Σ log(1 + SINR) with powers up to `most`, starting from there.

    This is the textbook's Algorithm 7.2, in which no step lowers the sum. It may switch users off.
    """
    heard, interference, noise = _normalised(coupling)
    most = tf.stop_gradient(tf.cast(most, tf.float64)) * heard

    def step(power: tf.Tensor, before: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, ...]:
        disturbance = tf.linalg.matvec(interference, power) + noise
        sinr = tf.math.divide_no_nan(power, disturbance)
        # The textbook's d·u², and its d·u, for an MMSE equaliser u with the weight d = 1 + SINR
        price = tf.math.divide_no_nan(sinr, power + disturbance)
        reward = tf.math.divide_no_nan(tf.sqrt(power), disturbance)
        cost = price + tf.linalg.matvec(interference, price, transpose_a=True)
        total = tf.reduce_mean(tf.math.log1p(sinr), 1)
        rising = total - before > _LEAST_GAIN
        better = tf.minimum(most, tf.square(tf.math.divide_no_nan(reward, cost)))
        return tf.where(rising[:, None], better, power), total, tf.reduce_any(rising)

    first = most, -tf.ones_like(noise[:, 0]), tf.constant(True)
    power, _, _ = tf.while_loop(lambda _, __, rising: rising, step, first, maximum_iterations=_MOST_STEPS)
    return tf.cast(power, coupling.noise.dtype)


def uplink_powers(goal: str, coupling: Coupling, most: tf.Tensor) -> tf.Tensor:
    """The powers for one of the `GOALS`, each up to `most`, [batch, num_users]."""
    if goal == "sum-se":
        return sum_se(coupling, most)
    return tf.minimum(max_min(coupling, tf.linalg.diag(tf.math.reciprocal_no_nan(most))), most)
