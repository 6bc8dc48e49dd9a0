"""The steps of channel estimation on a grid: separate the pilots, infer the statistics, and interpolate."""

from functools import lru_cache

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ...numerics.linalg import abs_squared, as_complex, dimensions, merge_axes, scaled
from .link_statistics import Axis, Belief, Inference, Statistics
from .pilot_filter import Interpolation, WindowFilter, pilots_in, received_in
from .pilot_layout import Family, PilotLayout
from .spectra import delay_spectra, doppler_spectra

#: The error variance is a small difference of large terms. Beyond this SNR at an AP, rounding would swamp it.
_MAX_SNR = 1e6
#: The pilots may show more noise than is stated, up to this share of an AP's received power. A frequency
#: offset of 6% leaks 1.2% of the power into other subcarriers.
_MAX_LEAKAGE = 0.03
#: How often the statistics are inferred: for pilots that do not overlap, and for those that do.
_ROUNDS, _ROUNDS_WITH_OVERLAP = 2, 3


class GridEstimation:
    """The estimator for one set of pilots. `doppler` is in cycles per OFDM symbol."""

    def __init__(
        self, grid: ResourceGrid, pilots: np.ndarray, doppler: float | None, merge: bool = True
    ) -> None:
        self._grid, self._layout = grid, PilotLayout(grid, pilots, merge)
        self._families = [FamilyEstimation(grid, family, doppler) for family in self._layout.families]

    def __call__(
        self, y: tf.Tensor, no: tf.Tensor, gain: tf.Tensor | None, pilot: tf.Tensor, pilots: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """As `CellFreeChannelEstimator.estimate`, with the `pilots` that this was built for as a tensor."""
        grid, layout = self._grid, self._layout
        batch, num_aps, num_antennas = dimensions(y)[:3]
        slots, y = self._slots(pilots), merge_axes(y, 3)
        # [batch, num_streams]
        sequence, factor = (
            merge_axes(tf.gather(part.reshape(grid.num_tx, -1), pilot), 1)
            for part in (layout.position[layout.sequence], layout.factor)
        )
        # From here on, powers are in units of each AP's mean noise.
        heard = tf.reduce_mean(tf.stack([family.heard(y) for family in self._families]), 0)
        no = tf.maximum(no, heard / _MAX_SNR + 1e-100)
        unit = tf.reduce_mean(no, 2, keepdims=True)
        # [batch, num_streams, num_sequences], the power with which each stream sends each sequence
        sharing = (
            tf.one_hot(sequence, len(layout.position), dtype=tf.float64) * abs_squared(factor)[..., None]
        )
        if gain is None:
            totals = [None] * len(self._families)
        else:
            gain = tf.repeat(gain, grid.num_streams_per_tx, 2) / unit
            totals = tf.split(gain @ sharing, [family.sequences.size for family in layout.families], 2)
        results = [
            family(y, slots, no, 1 + _MAX_LEAKAGE * heard / unit, total)
            for family, total in zip(self._families, totals, strict=True)
        ]

        def of_streams(parts: list[tf.Tensor], axis: int) -> tf.Tensor:
            """From each family's sequences along `axis`, with the receivers on the first axis."""
            joined = tf.concat(parts, axis)
            sizes = dimensions(joined)[1:]
            joined = tf.reshape(joined, [batch, dimensions(joined)[0] // tf.maximum(batch, 1), *sizes])
            return tf.gather(joined, sequence, axis=axis + 1, batch_dims=1)

        interpolations, totals, arrivals = zip(*results, strict=True)
        # [batch, num_aps, num_streams]
        total = of_streams(list(totals), 1)
        contaminated = gain
        if gain is None:
            # The streams of a sequence get equal parts of its gain, and of the power that arrived.
            senders = tf.gather(tf.reduce_sum(sharing, 1), sequence, batch_dims=1)[:, None]
            gain, contaminated = total / senders, of_streams(list(arrivals), 1) / senders
        share = tf.math.divide_no_nan(gain * abs_squared(factor)[:, None], total)
        amplitude = (
            as_complex(gain * tf.sqrt(tf.math.divide_no_nan(unit, total))) * tf.math.conj(factor)[:, None]
        )

        def on_grid(values: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
            """Once for each set of antennas that has a noise power of its own."""
            return tf.cast(tf.repeat(values, no.shape[2], 1), dtype)[..., None, None]

        depth = max(len(family.symbols) for family in layout.families)
        in_time = of_streams([_padded(part.in_time, 3, depth) for part in interpolations], 1)
        coefficients = of_streams([_padded(part.coefficients, 3, depth) for part in interpolations], 2)
        h_hat = (in_time * on_grid(amplitude, y.dtype))[:, :, None] @ coefficients
        err_var = of_streams([part.error for part in interpolations], 1)
        err_var *= on_grid(unit * gain * share, err_var.dtype)
        err_var += on_grid(unit * contaminated * tf.nn.relu(1 - share), err_var.dtype)
        err_var = tf.broadcast_to(err_var[:, :, None], dimensions(h_hat))
        shape = [batch, num_aps, num_antennas, pilot.shape[1], grid.num_streams_per_tx, *h_hat.shape[4:]]
        return tf.reshape(h_hat, shape), tf.reshape(err_var, shape)

    def _slots(self, pilots: tf.Tensor) -> tf.Tensor:
        """The slots of all sequences with nothing but their pilots, flattened."""
        layout = self._layout
        sequences = tf.gather(merge_axes(tf.cast(pilots, tf.complex128)), layout.first_stream)
        sequences = merge_axes(scaled(sequences, layout.scale[:, None]))
        size = len(layout.scale) * layout.families[0].slot_size
        return tf.scatter_nd(layout.pilot_elements[:, None], sequences, [size])


class FamilyEstimation:
    """Infers the statistics of one family's links, and interpolates their channels."""

    def __init__(self, grid: ResourceGrid, family: Family, doppler: float | None) -> None:
        self._family, self._num_symbols = family, grid.num_ofdm_symbols
        self._cover = family.cover or (1, 1)
        span = int(family.windows.places.max()) + 1
        max_lag = int(max(family.targets[-1], span - family.targets[0], span))
        places = tuple(family.samples.places[0])
        self._inference = Inference(
            _time_axis(tuple(family.symbols), self._cover[0], grid.num_ofdm_symbols - 1, doppler),
            _frequency_axis(places, self._cover[1], max_lag, span, grid.cyclic_prefix_length / grid.fft_size),
        )

    def heard(self, y: tf.Tensor) -> tf.Tensor:
        """The mean power on the pilots, [batch, num_aps, 1]."""
        received = tf.cast(tf.gather(y, self._family.samples.elements.ravel(), axis=3), tf.complex128)
        return tf.stop_gradient(tf.reduce_mean(abs_squared(received), [2, 3])[..., None])

    def __call__(
        self, y: tf.Tensor, slots: tf.Tensor, no: tf.Tensor, max_noise: tf.Tensor, gain: tf.Tensor | None
    ) -> tuple[Interpolation, tf.Tensor, tf.Tensor]:
        """The interpolation, the gains and the powers that arrived, both [batch · num_aps, sequences].

        Args:
            y: [batch, num_aps, num_ap_antennas, slot]
            slots: The flattened slots of all sequences.
            no: [batch, num_aps, num_ap_antennas or 1]. The powers below are in units of its mean at each AP.
            max_noise: [batch, num_aps, 1]
            gain: [batch, num_aps, sequences], if it is known.
        """
        family, (batch, num_aps, num_antennas, slot_size) = self._family, dimensions(y)
        unit = merge_axes(tf.reduce_mean(no, 2))
        samples = scaled(
            received_in(family.samples, merge_axes(y)), tf.math.rsqrt(unit)[:, None, None, None, None]
        )
        belief, arrived = self._infer(
            tf.stop_gradient(samples),
            tf.stop_gradient(pilots_in(family.samples, slots)),
            tf.stop_gradient(max_noise),
            None if gain is None else tf.stop_gradient(merge_axes(gain, 1)),
        )
        statistics, noise = self._statistics(belief if gain is None else belief._replace(gain=gain))
        gain = merge_axes(statistics.gain, 1)

        # Antennas with a noise power of their own need a filter of their own, so they count as receivers.
        pools = no.shape[2]
        statistics = Statistics(*(tf.repeat(part, pools, 0) for part in statistics))
        unit = tf.repeat(unit, pools)
        noise = tf.repeat(noise - 1, pools, 0) + (tf.reshape(no, [-1]) / unit)[:, None]
        y = tf.reshape(y, [batch * num_aps * pools, num_antennas // pools, slot_size])
        received = scaled(received_in(family.windows, y), tf.math.rsqrt(unit)[:, None, None, None, None])
        lmmse = WindowFilter(family, family.windows, pilots_in(family.windows, slots), statistics, noise)
        return (
            lmmse.interpolate(received, self._num_symbols, y.dtype),
            gain,
            tf.reshape(arrived, dimensions(gain)),
        )

    def _infer(
        self, received: tf.Tensor, pilots: tf.Tensor, max_noise: tf.Tensor, gain: tf.Tensor | None
    ) -> tuple[Belief, tf.Tensor]:
        """The belief about each link, and the power that arrived on it."""
        family, inference = self._family, self._inference
        max_noise = merge_axes(tf.repeat(max_noise, family.sequences.size, 2), 1) / np.prod(self._cover)
        stated = tf.ones_like(max_noise) / np.prod(self._cover)
        # Dividing by a pilot near 0 would give nothing but noise. The estimate so far stands in for it.
        inverse = scaled(tf.math.conj(pilots), 1 / tf.maximum(abs_squared(pilots), 0.5))[..., None, :]
        despread = self._despread(received[:, :, :, None] * inverse, dimensions(max_noise))
        belief = inference.ignorant(stated if gain is None else gain, stated)
        energies = inference.energies(belief, despread)
        if gain is None:
            belief = belief._replace(gain=energies.gain(stated))
        overlap = family.cover != (1, 1)
        for done in range(_ROUNDS_WITH_OVERLAP if overlap else _ROUNDS):
            if overlap and (done or family.cover is None):
                known = belief if done else self._vague(belief)
                channel, rest = WindowFilter(
                    family, family.samples, pilots, *self._statistics(known)
                ).at_pilots(received)
                despread = self._despread(channel + rest * inverse, dimensions(max_noise))
            belief = inference.with_spectra(belief, despread)
            energies = inference.energies(belief, despread)
            belief = belief._replace(noise=energies.noise(stated, max_noise))
            if gain is None:
                belief = belief._replace(gain=energies.gain(belief.noise))
        return belief, energies.arrived(belief.gain, belief.noise)

    def _vague(self, belief: Belief) -> Belief:
        """The correlations that are expected before any pilot is seen."""
        return belief._replace(
            doppler=tf.broadcast_to(self._inference.time.prior, dimensions(belief.doppler)),
            delay=tf.broadcast_to(self._inference.frequency.prior, dimensions(belief.delay)),
        )

    def _despread(self, channel: tf.Tensor, leading: list[int]) -> tf.Tensor:
        """Average over each cover, in which the other sequences cancel as far as their channels are constant.

        [receivers, num_groups, num_kinds, num_sequences, snapshots, size]
        → [*leading, snapshots, time, frequency]
        """
        time, frequency, (rows, columns) = self._inference.time, self._inference.frequency, self._cover
        snapshots = channel.shape[2] * dimensions(channel)[4]
        channel = tf.reshape(tf.transpose(channel, [0, 1, 3, 2, 4, 5]), [-1, rows, frequency.size, columns])
        channel = tf.add_n(tf.unstack(tf.add_n(tf.unstack(channel, axis=1)), axis=2)) / (rows * columns)
        return tf.reshape(channel, [*leading, snapshots, time.size, frequency.size])

    def _statistics(self, belief: Belief) -> tuple[Statistics, tf.Tensor]:
        """The posterior mean of each link's covariance, and each group's noise, [receivers, num_groups]."""
        shape = [-1, *self._family.sequences.shape]
        in_time = self._inference.time.correlation(belief.doppler)
        in_frequency = self._inference.frequency.correlation(belief.delay)
        statistics = Statistics(
            gain=tf.reshape(belief.gain, shape),
            in_time=tf.reshape(in_time, [*shape, in_time.shape[-1]]),
            in_frequency=tf.reshape(in_frequency, [*shape, in_frequency.shape[-1]]),
        )
        # What only one sequence of a group finds is a remnant of the others, and not noise.
        return statistics, tf.reduce_min(tf.reshape(belief.noise, shape), 2) * np.prod(self._cover)


def _gap(places: tuple[int, ...], cover: int) -> float | None:
    """The typical distance between despread pilots, or None if there is only one."""
    gaps = np.diff(places[::cover])
    return float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else None


@lru_cache(maxsize=16)
def _time_axis(symbols: tuple[int, ...], cover: int, max_lag: int, doppler: float | None) -> Axis:
    return Axis(doppler_spectra(max_lag, _gap(symbols, cover), doppler), np.array(symbols), cover)


@lru_cache(maxsize=16)
def _frequency_axis(
    places: tuple[int, ...], cover: int, max_lag: int, span: int, cyclic_prefix: float
) -> Axis:
    return Axis(
        delay_spectra(max_lag, _gap(places, cover) or max_lag, span, cyclic_prefix), np.array(places), cover
    )


def _padded(tensor: tf.Tensor, axis: int, size: int) -> tf.Tensor:
    missing = size - tensor.shape[axis]
    padding = [[0, missing * (index == axis)] for index in range(tensor.shape.rank)]
    return tf.pad(tensor, padding) if missing else tensor
