"""Each link's gain and its correlations in time and in frequency, inferred from one slot's pilots.

The pilots give the likelihood of each offset and spread (`spectra.py`) and of each gain. These are inferred
in turn, each given the most probable value of the others. How common each spread and gain is, and how common
offsets are, is learnt from all links of the slot (empirical Bayes). So the strong links tell what to expect
of those below the noise, and a network without offsets pays next to nothing for the search.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...numerics.linalg import abs_squared, dimensions, merge_axes
from .spectra import Spectra

#: The gains that are considered, over the noise.
_GAINS = 10 ** (np.arange(-48, 70, 2) / 10)
_PRIOR_ROUNDS = 8
#: The prior that we start from counts for this many links.
_PRIOR_WEIGHT = 1.0
#: How many of one axis's strongest components are used to infer the other axis.
_TIME_COMPONENTS, _FREQUENCY_COMPONENTS = 2, 6


class Statistics(NamedTuple):
    """Per link, with the leading axes [batch · num_aps, num_groups, num_sequences]."""

    gain: tf.Tensor  #: over the noise
    in_time: tf.Tensor  #: [..., 2·max_lag + 1], the correlation at each lag, from the most negative
    in_frequency: tf.Tensor  #: the same along the subcarriers


class Belief(NamedTuple):
    """What is known of each link so far. The leading axes are [batch, links]."""

    gain: tf.Tensor
    noise: tf.Tensor  #: in one despread pilot, with whatever else no correlation explains
    doppler: tf.Tensor  #: [..., num_candidates], the probability of each of the time axis's spectra
    delay: tf.Tensor  #: the same for the frequency axis


class Axis:
    """The candidates for one axis, as seen on pilots at `places` that are averaged `cover` at a time."""

    def __init__(self, spectra: Spectra, places: np.ndarray, cover: int) -> None:
        correlation = spectra.correlation
        covariance = correlation[:, places[:, None] - places + correlation.shape[1] // 2]
        self.size = len(places) // cover
        covariance = covariance.reshape(-1, self.size, cover, self.size, cover).mean((2, 4))
        values, vectors = np.linalg.eigh(covariance)
        # [num_candidates, components, places], the strongest component first
        vectors = vectors[..., ::-1].swapaxes(1, 2)
        projectors = vectors[..., None] * vectors[..., None, :].conj()
        self.prior = spectra.given_shape @ spectra.prior
        self._shape_prior = spectra.prior
        with tf.init_scope():
            self._correlation = tf.constant(np.ascontiguousarray(correlation).view(float))
            self._values = tf.constant(np.maximum(values[:, ::-1], 0))
            self._analysis = tf.constant(vectors.conj())
            self._projectors = tf.constant((projectors.real + projectors.imag).reshape(-1, self.size**2).T)
            self._given_shape = tf.constant(spectra.given_shape)

    def correlation(self, probability: tf.Tensor) -> tf.Tensor:
        """The mean correlation at each lag."""
        parts = probability @ self._correlation
        return tf.complex(parts[..., ::2], parts[..., 1::2])

    def components(self, probability: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The most probable candidate's eigenvalues, and the matrix that takes pilots to its eigenvectors."""
        best = tf.argmax(probability, -1)
        return tf.gather(self._values, best), tf.gather(self._analysis, best)

    def posterior(self, pilots: tf.Tensor, snr: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The probability of each candidate, [batch, links, num_candidates].

        Args:
            pilots: [batch, links, components of the other axis, snapshots, size]
            snr: [batch, links, components of the other axis]
            noise: [batch, links]
        """
        batch, links, others, snapshots, _ = dimensions(pilots)
        scatter = tf.matmul(pilots, tf.math.conj(pilots), transpose_a=True)
        # For Hermitian matrices, tr(AB) is the scalar product of Re A + Im A and Re B + Im B.
        scatter = (tf.math.real(scatter) + tf.math.imag(scatter)) / noise[..., None, None, None]
        energy = tf.reshape(scatter, [-1, self.size**2]) @ self._projectors
        # [batch, links, others, num_candidates · size]. Only the step above needs double precision.
        energy = tf.cast(tf.reshape(energy, [batch, links, others, self._projectors.shape[1]]), tf.float32)
        variance = 1 + tf.cast(snr, tf.float32)[..., None] * tf.cast(merge_axes(self._values), tf.float32)
        misfit = tf.reduce_sum(energy / variance + tf.cast(snapshots, tf.float32) * tf.math.log(variance), 2)
        likelihood = _likelihood(tf.reduce_sum(tf.reshape(misfit, [batch, links, *self._values.shape]), 3))
        prior = _learnt_prior(likelihood @ self._given_shape, self._shape_prior)
        return _normalized(likelihood * tf.matmul(prior, self._given_shape, transpose_b=True))


class Inference:
    """Infers a `Belief` from despread pilots, [batch, links, snapshots, time.size, frequency.size]."""

    def __init__(self, time: Axis, frequency: Axis) -> None:
        self.time, self.frequency = time, frequency

    def ignorant(self, gain: tf.Tensor, noise: tf.Tensor) -> Belief:
        """The belief to start from, in which nothing is correlated."""
        doppler, delay = (
            tf.one_hot(tf.fill(dimensions(noise), len(axis.prior) - 1), len(axis.prior), dtype=tf.float64)
            for axis in (self.time, self.frequency)
        )
        return Belief(gain=gain, noise=noise, doppler=doppler, delay=delay)

    def with_spectra(self, belief: Belief, pilots: tf.Tensor) -> Belief:
        """Infer the delay profile given the Doppler spectrum, and then the reverse."""
        snr = (belief.gain / belief.noise)[..., None]
        # [batch, links, time, snapshots, frequency] and [batch, links, frequency, snapshots, time]
        by_symbol = tf.transpose(pilots, [0, 1, 3, 2, 4])
        by_subcarrier = tf.transpose(pilots, [0, 1, 4, 2, 3])
        strength, parts = _strongest(self.time, belief.doppler, by_symbol, _TIME_COMPONENTS)
        delay = self.frequency.posterior(parts, snr * strength, belief.noise)
        strength, parts = _strongest(self.frequency, delay, by_subcarrier, _FREQUENCY_COMPONENTS)
        return belief._replace(delay=delay, doppler=self.time.posterior(parts, snr * strength, belief.noise))

    def energies(self, belief: Belief, pilots: tf.Tensor) -> "Energies":
        batch, links, snapshots, depth, width = dimensions(pilots)
        time_values, in_time = self.time.components(belief.doppler)
        frequency_values, in_frequency = self.frequency.components(belief.delay)
        parts = in_time @ merge_axes(tf.transpose(pilots, [0, 1, 3, 2, 4]), 3)
        parts = tf.matmul(
            tf.reshape(parts, [batch, links, depth * snapshots, width]), in_frequency, transpose_b=True
        )
        energy = tf.reduce_mean(tf.reshape(abs_squared(parts), [batch, links, depth, snapshots, width]), 3)
        return Energies(
            measured=merge_axes(energy, 2),
            expected=merge_axes(time_values[..., None] * frequency_values[..., None, :], 2),
            snapshots=tf.cast(snapshots, tf.float64),
        )


class Energies(NamedTuple):
    """The pilots' mean energy along each eigenvector of the likeliest correlation, [batch, links, size]."""

    measured: tf.Tensor
    expected: tf.Tensor  #: of the channel alone, at unit gain
    snapshots: tf.Tensor  #: how many values each mean has

    def gain(self, noise: tf.Tensor) -> tf.Tensor:
        """The posterior mean of the gain."""
        measured, expected = (
            tf.cast(part / noise[..., None], tf.float32)[..., None, :]
            for part in (self.measured, self.expected)
        )
        variance = 1 + _GAINS[:, None].astype(np.float32) * expected
        misfit = tf.reduce_sum(measured / variance + tf.math.log(variance), -1)
        likelihood = _likelihood(tf.cast(self.snapshots, tf.float32) * misfit)
        prior = _learnt_prior(likelihood, np.full(len(_GAINS), 1 / len(_GAINS)))
        return tf.reduce_sum(_normalized(likelihood * prior) * _GAINS, -1)

    def noise(self, stated: tf.Tensor, at_most: tf.Tensor) -> tf.Tensor:
        """The energy where the least of the channel is expected, if it clearly exceeds the `stated` noise."""
        count = self.expected.shape[-1] // 4
        if not count:
            return stated
        weakest = tf.math.top_k(-self.expected, count).indices
        found = tf.reduce_mean(tf.gather(self.measured, weakest, batch_dims=2), -1)
        is_clear = found > stated * (1 + 4 * tf.math.rsqrt(count * self.snapshots))
        return tf.where(is_clear, tf.minimum(found, at_most), stated)

    def arrived(self, gain: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The posterior mean of |h|² in this slot, of which the gain is the long-term mean."""
        signal = gain[..., None] * self.expected
        kept = signal / (signal + noise[..., None])
        energy = tf.reduce_sum(kept * (kept * self.measured + noise[..., None]), -1)
        return energy / tf.reduce_sum(self.expected, -1)


def _strongest(
    axis: Axis, probability: tf.Tensor, pilots: tf.Tensor, count: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """The eigenvalues and the values of the strongest components along the third axis of `pilots`."""
    values, analysis = axis.components(probability)
    parts = analysis[..., :count, :] @ merge_axes(pilots, 3)
    return values[..., :count], tf.reshape(parts, [*dimensions(parts)[:3], *dimensions(pilots)[3:]])


def _likelihood(misfit: tf.Tensor) -> tf.Tensor:
    """From the negative log-likelihood. The floor avoids subnormal numbers, which are slow."""
    return tf.cast(tf.exp(tf.maximum(tf.reduce_min(misfit, -1, keepdims=True) - misfit, -60)), tf.float64)


def _normalized(weights: tf.Tensor) -> tf.Tensor:
    return weights / tf.reduce_sum(weights, -1, keepdims=True)


def _learnt_prior(likelihood: tf.Tensor, start: np.ndarray) -> tf.Tensor:
    """Each link's prior, fitted by EM to the other links of its example. Both are [batch, links, choices]."""
    prior = tf.constant(start)
    for _ in range(_PRIOR_ROUNDS):
        posterior = _normalized(likelihood * prior)
        prior = tf.reduce_sum(posterior, 1, keepdims=True) + _PRIOR_WEIGHT * start - posterior
    return prior
