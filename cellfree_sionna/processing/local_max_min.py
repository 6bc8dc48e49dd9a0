"""Max-min powers for local precoders, which have a power for each link.

With user i's amplitudes a_i ≥ 0 over its APs, and Σ_i a_il² ≤ 1 at each AP l, user k has

    SINR_k = (b_kᵀ a_k)² / (Σ_{i≠k} |m_ikᵀ a_i|² + Σ_i v_ikᵀ a_i² + 1).

Each common SINR is a second-order cone constraint, so the problem has no duality gap. We solve its dual, a
virtual uplink whose APs' noise powers are the prices of their budgets (Yu and Lan,
2007). That uplink's best SINR bounds the optimum from above, so the search knows how near it is.
"""

import warnings

import numpy as np
import tensorflow as tf
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ..errors import InputError
from ..numerics.control_flow import under_xla
from ..numerics.linalg import safe_sqrt, scaled
from ..signals.coupling import FilterMoments

#: The search ends once the least SINR is within this share of the upper bound, or after so many steps.
_GAP, _MOST_STEPS = 0.003, 2000
#: The price of an AP with power to spare falls no further than this share of the highest.
_LEAST_PRICE = 1e-12


def max_min_per_link(moments: FilterMoments, budget: tf.Tensor) -> tf.Tensor:
    """`local_max_min` for each example. `budget` is over the users' noise power, [batch, 1, 1]."""
    if under_xla():
        raise InputError(
            "Max-min powers of a local precoder do not run under XLA. Leave out jit_compile=True."
        )
    links = moments.gains.links
    # The moments are the uplink's, with its powers inside.
    factor = tf.math.divide_no_nan(budget, moments.norm)[..., None]
    factor *= tf.math.reciprocal_no_nan(moments.power)[:, None, None]
    mean = scaled(links.dense(moments.gains.mean), safe_sqrt(factor))
    variance = links.dense(moments.gains.variance) * factor

    def on_arrays(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.array([*map(local_max_min, mean, variance)], variance.dtype)

    inputs = [tf.stop_gradient(mean), tf.stop_gradient(variance)]
    return tf.ensure_shape(
        tf.numpy_function(on_arrays, inputs, variance.dtype, stateful=False), moments.norm.shape
    )


def local_max_min(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[num_aps, num_users]: each link's share of its AP's budget. A user who cannot be reached gets 0.

    `mean` and `variance` are [num_aps, sending user, receiving user], of each link's gains at the whole
    budget and unit noise. They are 0 where there is no link.
    """
    own = np.einsum("lkk->lk", mean)
    # The links of one user add up along their common phase.
    signal = np.maximum((own * np.exp(-1j * np.angle(own.sum(0)))).real, 0).astype(float)
    aps, users = np.flatnonzero(signal.any(1)), np.flatnonzero(signal.any(0))
    shares = np.zeros(signal.shape)
    if len(users):
        links, gains = np.ix_(aps, users), np.ix_(aps, users, users)
        leakage = mean[gains].astype(complex) * ~np.eye(len(users), dtype=bool)
        shares[links] = _search(signal[links], leakage, variance[gains].astype(float))
    return shares


def _search(signal: np.ndarray, leakage: np.ndarray, variance: np.ndarray) -> np.ndarray:
    num_aps, num_users = signal.shape
    price, uplink_power = np.full(num_aps, 1 / num_aps), np.full(num_users, 1 / num_users)
    best, reached, bound = np.zeros_like(signal), 0.0, np.inf
    for _ in range(_MOST_STEPS):
        amplitude = _uplink_weights(signal, leakage, variance @ uplink_power + price[:, None], uplink_power)
        coupling, cost = _coupling(amplitude, leakage, variance), price @ amplitude**2
        bound = min(bound, np.max(uplink_power / (uplink_power @ coupling + cost)))
        # The powers that even out the SINRs in either direction, for one budget at these prices
        uplink_power = _balanced(coupling.T, cost, np.ones(num_users))
        shares = amplitude**2 * _balanced(coupling, np.ones(num_users), cost)
        load = shares.sum(1)
        shares /= np.maximum(load, 1)[:, None]
        if (least := _least_sinr(np.sqrt(shares), signal, leakage, variance)) > reached:
            best, reached = shares, least
        if reached >= (1 - _GAP) * bound:
            return best
        # Where noise dominates, an AP's load falls with the square of its price.
        price = np.maximum(price * np.sqrt(load), _LEAST_PRICE * price.max())
        price /= price.sum()
    warnings.warn(f"The max-min SINR may be up to {1 - reached / bound:.1%} below the optimum.", stacklevel=2)
    return best


def _uplink_weights(
    signal: np.ndarray, leakage: np.ndarray, noise: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """[num_aps, num_users]: each user's best weights ≥ 0 in the virtual uplink, scaled to a signal of 1."""
    weights = np.zeros_like(signal)
    for user, own in enumerate(signal.T):
        aps = np.flatnonzero(own)
        whitening = noise[aps, user] ** -0.5
        others = leakage[aps, user] * whitening[:, None] * np.sqrt(power)
        root = cholesky((others @ others.conj().T).real + np.eye(len(aps)))
        target = solve_triangular(root, own[aps] * whitening, trans="T")
        weights[aps, user] = whitening * nnls(root, target / np.linalg.norm(target))[0]
    return weights / np.sum(weights * signal, 0)


def _coupling(amplitude: np.ndarray, leakage: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[receiving user, sending user], the powers that disturb."""
    coherent = np.abs(np.einsum("li,lik->ki", amplitude, leakage)) ** 2
    return coherent + np.einsum("li,lik->ki", amplitude**2, variance)


def _least_sinr(
    amplitude: np.ndarray, signal: np.ndarray, leakage: np.ndarray, variance: np.ndarray
) -> float:
    return np.min(np.sum(amplitude * signal, 0) ** 2 / (_coupling(amplitude, leakage, variance).sum(1) + 1))


def _balanced(coupling: np.ndarray, noise: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The powers p with cost·p = 1 for which p / (coupling·p + noise) is the same for all users."""
    matrix = coupling + np.outer(noise, cost)
    values, vectors = np.linalg.eig(matrix)
    # One more product restores the small entries, which rounding leaves inexact.
    power = matrix @ np.abs(vectors[:, np.argmax(values.real)])
    return power / (cost @ power)
