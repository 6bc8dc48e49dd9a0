"""The one object through which values cross between the APs and the CPU, and a capacity for it."""

import math

import tensorflow as tf

from ...errors import InputError, whole_number
from ...numerics.checks import require
from ...numerics.linalg import abs_squared, dimensions, merge_axes
from ...numerics.links import Links, count
from ...numerics.types import Size, TensorLike
from ...signals.traffic import Traffic
from . import codebooks, quantizers
from .quantizers import MAX_BITS, OCTAVE_BITS, Quantized


class Fronthaul:
    """Each `send_…` rounds its values, counts their bits, and returns what the other side gets.

    Values come in rows. `ap`, `[rows]`, names each row's AP, counted through the batch; `aps_of` gives it
    for links. A row whose `ap` is −1 is not sent, and arrives as zeros. Rows go up to the central
    processor, or with `down=True` to their AP. `bits` is per real value.
    """

    def __init__(self, batch: Size, num_aps: int) -> None:
        nothing = tf.zeros([batch, num_aps], tf.float64)
        self.traffic = Traffic(up=nothing, down=nothing, round_trips=tf.zeros([batch], tf.float64))
        #: Whether anything was sent through this object
        self.used = False

    @staticmethod
    def aps_of(links: Links) -> tf.Tensor:
        """The `ap` of rows that are links."""
        return tf.where(links.served, links.ap, -1)

    @staticmethod
    def aps_where(sending: tf.Tensor) -> tf.Tensor:
        """The `ap` of one row per AP, of which only those `sending`, `[batch, num_aps]`, are sent."""
        sending = tf.reshape(sending, [-1])
        return tf.where(sending, tf.range(tf.size(sending)), -1)

    def send_samples(self, x: tf.Tensor, ap: tf.Tensor, bits: TensorLike, *, down: bool = False) -> Quantized:
        """Roughly Gaussian values, `[rows, size]`, by Lloyd–Max. `bits` may differ by row, from 0 to 16.

        What arrives is x plus uncorrelated noise of the variance `distortion`.
        """
        if tf.is_tensor(bits):
            books, choice = [codebooks.lloyd_max(number) for number in range(MAX_BITS + 1)], bits
        else:
            books, choice = [codebooks.lloyd_max(whole_number("bits", bits, most=MAX_BITS))], 0
        return self._carry(quantizers.gaussian(x, books, choice, unbiased=True), ap, down)

    def send_further_bit(self, x: tf.Tensor, ap: tf.Tensor, bits: int) -> Quantized:
        """Refine rows that `send_samples` has sent up with `bits`, by one bit per real value."""
        book = codebooks.refined(whole_number("bits", bits, most=MAX_BITS - 1))
        finer = quantizers.gaussian(x, [book], unbiased=True)
        return self._carry(
            finer._replace(bits=tf.zeros_like(finer.bits) + quantizers.num_reals(x)), ap, False
        )

    def send_fixed_point(self, x: tf.Tensor, ap: tf.Tensor, bits: int, *, down: bool = False) -> Quantized:
        """Values of any distribution, `[rows, size]`, in even steps up to each row's peak. 0 stays 0."""
        return self._carry(
            quantizers.fixed_point(x, whole_number("bits", bits, least=2, most=MAX_BITS)), ap, down
        )

    def send_levels(self, x: tf.Tensor, ap: tf.Tensor, bits: int) -> tf.Tensor:
        """Powers or scores, `[rows, size]`. Each takes 7 bits for its octave, and `bits` within that."""
        width = OCTAVE_BITS + whole_number("bits", bits, least=0, most=MAX_BITS)
        return self._deliver(quantizers.level(x, width), ap, width * quantizers.num_reals(x))

    def send_ratios(self, x: tf.Tensor, ap: tf.Tensor, bits: int, most: float) -> tf.Tensor:
        """Numbers from 0 to `most`, `[rows]`, in steps of 1.5 dB below it. The lowest code stands for 0."""
        steps = tf.maximum(tf.round(-2 * tf.math.log(x / most) / math.log(2)), 0)
        return self._deliver(tf.where(steps < 2**bits - 1, most * 2 ** (-steps / 2), 0), ap, bits)

    def send_gains(self, gain: tf.Tensor, tolerance: tf.Tensor, ap: tf.Tensor, bits: int) -> tf.Tensor:
        """Those of `[rows, num_users, num_channels]` whose power exceeds `tolerance`, `[rows]`.

        The others arrive as 0. Neighbouring channels share a value where that errs by less than `tolerance`.
        """
        matters = tf.reduce_mean(abs_squared(gain), 2) > tolerance[:, None]
        shared, number = quantizers.shared_by_neighbours(
            tf.where(matters[..., None], gain, 0), tolerance[:, None]
        )
        rounded = quantizers.fixed_point(
            merge_axes(shared, 1), whole_number("bits", bits, least=2, most=MAX_BITS)
        )
        each = tf.where(matters, 2 * bits * number + quantizers.span_bits(gain), 0)
        scale = quantizers.SCALE_BITS * tf.cast(tf.reduce_any(matters, 1), tf.float64)
        spent = tf.reduce_sum(each, 1) + scale + _choice_bits(matters, tf.ones_like(matters))
        return self._deliver(tf.reshape(rounded.values, dimensions(gain)), ap, spent)

    def send_noise(self, noise: tf.Tensor, ap: tf.Tensor, bits: int) -> tf.Tensor:
        """A variance per channel, `[rows, num_channels]`, as levels that neighbouring channels may share."""
        width = OCTAVE_BITS + whole_number("bits", bits, least=0, most=MAX_BITS)
        shared, number = quantizers.shared_by_neighbours(noise, tf.square(tf.reduce_mean(noise, 1) / 2**bits))
        return self._deliver(
            quantizers.level(shared, width), ap, width * number + quantizers.span_bits(noise)
        )

    def send_choice(self, chosen: tf.Tensor, among: tf.Tensor, *, down: bool = False) -> tf.Tensor:
        """Each AP's users `chosen` from those `among`, which both sides know. Shaped as `serving`."""
        chosen &= among
        spent = tf.reshape(_choice_bits(chosen, among), [-1])
        self._count(tf.range(tf.size(spent)), spent, down)
        return chosen

    def send_integers(self, x: tf.Tensor, ap: tf.Tensor, bits: int, *, down: bool = False) -> tf.Tensor:
        """Whole numbers, `[rows]`, clipped to the range from 0 that `bits` can hold."""
        return self._deliver(tf.clip_by_value(x, 0, 2**bits - 1), ap, bits, down)

    def send_codewords(self, code_bits: tf.Tensor, ap: tf.Tensor, num_info_bits: float) -> tf.Tensor:
        """Decoded words, `[rows, n]`, bool. Their information bits cross, from which the rest follows."""
        return self._deliver(code_bits, ap, num_info_bits)

    def round_trip(self, needed: TensorLike = True) -> None:
        """Note that the central processor waits for an answer, in the frames `needed`, `[batch]`."""
        self.traffic = self.traffic._replace(
            round_trips=self.traffic.round_trips + tf.cast(needed, tf.float64)
        )

    def _carry(self, quantized: Quantized, ap: tf.Tensor, down: bool) -> Quantized:
        values = self._deliver(quantized.values, ap, quantized.bits, down)
        return Quantized(values, _if_sent(quantized.distortion, ap), _if_sent(quantized.bits, ap))

    def _deliver(self, values: tf.Tensor, ap: tf.Tensor, bits: TensorLike, down: bool = False) -> tf.Tensor:
        if ap.shape.rank != 1 or not ap.shape.is_compatible_with(values.shape[:1]):
            raise InputError(f"ap must name one AP per row of {values.shape}, but has shape {ap.shape}.")
        self._count(ap, tf.broadcast_to(tf.cast(bits, tf.float64), tf.shape(ap)), down)
        return _if_sent(values, ap)

    def _count(self, ap: tf.Tensor, bits: tf.Tensor, down: bool) -> None:
        direction, self.used = "down" if down else "up", True
        before = getattr(self.traffic, direction)
        added = tf.reshape(tf.math.unsorted_segment_sum(bits, ap, tf.size(before)), dimensions(before))
        self.traffic = self.traffic._replace(**{direction: before + added})


def _if_sent(values: tf.Tensor, ap: tf.Tensor) -> tf.Tensor:
    sent = tf.reshape(ap >= 0, [-1] + [1] * (values.shape.rank - 1))
    return tf.where(sent, values, tf.zeros([], values.dtype))


def subset_bits(size: tf.Tensor, total: tf.Tensor) -> tf.Tensor:
    """The bits that name `size` things of `total`: their number and their set's index, unless it is empty."""
    subsets = tf.math.lgamma(total + 1) - tf.math.lgamma(size + 1) - tf.math.lgamma(total - size + 1)
    # The margin keeps a power of two from being rounded up.
    bits = sum(tf.math.ceil(nats / math.log(2) - 1e-9) for nats in (tf.math.log(total + 1), subsets))
    return tf.where(size > 0, bits, 0)


def _choice_bits(chosen: tf.Tensor, among: tf.Tensor) -> tf.Tensor:
    """For a subset along the last axis."""
    return subset_bits(count(chosen, -1, tf.float64), count(among, -1, tf.float64))


class Budget:
    """Each AP's link may carry `capacity` bits per frame, both directions together.

    An AP and the CPU both see all that crosses their link, so both know what is left of its budget.

    Args:
        fronthaul: The receiver's, which counts what it sends.
        capacity: In bits.
        earlier: What the selector has sent in this frame, if anything.
    """

    def __init__(self, fronthaul: Fronthaul, capacity: float, earlier: Traffic | None = None) -> None:
        self._fronthaul, self._capacity = fronthaul, tf.constant(capacity, tf.float64)
        if earlier is not None:
            self._capacity -= earlier.up + earlier.down
            require(
                self._capacity >= 0,
                f"The selector alone sends more than capacity={capacity:g} bits over an AP's link. "
                "Raise the capacity, or take a selector that sends nothing, such as all or llsf.",
            )

    def left(self) -> tf.Tensor:
        """[batch, num_aps], in bits."""
        return self._capacity - self._fronthaul.traffic.up - self._fronthaul.traffic.down

    def affordable(
        self, wanted: tf.Tensor, among: tf.Tensor, cost: tf.Tensor | float, priority: tf.Tensor
    ) -> tf.Tensor:
        """Each AP's users `wanted`, by falling `priority`, as far as its budget reaches.

        The budget must pay for each user's `cost` in bits, and for naming the chosen ones from those `among`.
        All tensors are [batch, num_aps, num_users].
        """
        wanted &= among
        priority = tf.where(wanted, priority, priority.dtype.min)
        order = tf.argsort(priority, direction="DESCENDING", stable=True)
        cost = tf.where(wanted, tf.convert_to_tensor(cost, tf.float64), 0)
        # [batch, num_aps, num_users]: the number and the bits of the first one, two, … in that order
        number = tf.cumsum(tf.gather(tf.cast(wanted, tf.float64), order, batch_dims=2), 2)
        bits = tf.cumsum(tf.gather(cost, order, batch_dims=2), 2)
        bits += subset_bits(number, count(among, 2, tf.float64)[..., None])
        most = tf.reduce_max(tf.where(bits <= self.left()[..., None], number, 0), 2, keepdims=True)
        return wanted & tf.gather(number <= most, tf.argsort(order), batch_dims=2)
