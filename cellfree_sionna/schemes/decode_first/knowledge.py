"""What the CPU knows of the users' bits, and its detection and decoding of those who are missing."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import tensorflow as tf

from ...fec.code import hard_decisions
from ...numerics.control_flow import repeat_while
from ...numerics.linalg import abs_squared, scaled
from ...numerics.links import Links, count
from ...processing.local_decoding import certain
from ...signals.estimates import Estimate, SoftSymbols
from ...signals.traffic import Traffic
from ..view import View

#: When new samples arrive, the soft symbols shrink by this factor, so that a wrong guess can be given up.
_KEPT = 0.5
_Held = TypeVar("_Held")


class Knowledge(NamedTuple):
    """What the CPU knows of each user."""

    llr: tf.Tensor  #: [batch, num_users, n], for the decoder
    soft: SoftSymbols
    missing: tf.Tensor  #: [batch, num_users], who has not passed the parity checks anywhere
    unconfirmed: tf.Tensor  #: [batch, num_users], whose bits come from the only AP that decoded them
    decodings: tf.Tensor  #: [batch], at the APs and the CPU

    def drop_duplicate_codewords(self) -> "Knowledge":
        """Where two users have equal bits, whichever rests on a single AP's word counts as missing again.

        An AP may decode one user's codeword on the link of another with the same pilot. That passes the
        parity checks, unless the users scramble their bits.
        """
        signs = tf.sign(self.llr) * tf.cast(~self.missing, self.llr.dtype)[..., None]
        equal = tf.matmul(signs, signs, transpose_b=True) == signs.shape[2]
        doubted = self.unconfirmed & (count(equal, 2) > 1)
        kept = ~doubted[..., None]
        return self._replace(
            soft=SoftSymbols(scaled(self.soft.mean, kept), tf.where(kept, self.soft.variance, 1)),
            missing=self.missing | doubted,
            unconfirmed=self.unconfirmed & ~doubted,
        )


def share_of_users(view: View, users: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """[batch], the part of the active users that the mask `users` holds."""
    return tf.math.divide_no_nan(count(users, 1, dtype), count(view.active, 1, dtype))


class JointDetector(Protocol):
    """All that has arrived of a frame. It refines its gains, which are its state, from the soft symbols."""

    def start(self) -> tf.Tensor: ...

    def detect(
        self, state: tf.Tensor, soft: SoftSymbols, missing: Links, /
    ) -> tuple[tf.Tensor, Estimate]: ...


def decode_missing(view: View, known: Knowledge, detector: JointDetector) -> Knowledge:
    """The scenario's outer iterations on the missing users. Who passes the checks is no longer missing."""

    def iterate(state: tuple[Knowledge, tf.Tensor]) -> tuple[Knowledge, tf.Tensor]:
        known, gains = state
        missing = view.links_of(known.missing[:, None])
        gains, estimate = detector.detect(gains, known.soft, missing)
        return _after_decoding(view, known, missing, view.demap(estimate)), gains

    mean, variance = known.soft
    kept = tf.where(known.missing, tf.constant(_KEPT, variance.dtype), 1)[..., None]
    known = known._replace(soft=SoftSymbols(scaled(mean, kept), variance + (1 - kept**2) * abs_squared(mean)))
    start = known, detector.start()
    known, _ = repeat_while(lambda state: tf.reduce_any(state[0].missing), iterate, start, view.rounds)
    return known.drop_duplicate_codewords()


def _after_decoding(view: View, known: Knowledge, missing: Links, llr: tf.Tensor) -> Knowledge:
    """`known` with what the decoder makes of `llr`, [missing users, n]."""
    found = view.decode_links(missing, llr)
    passed = found.passed & tf.reduce_any(llr != 0, 1)
    sure = certain(hard_decisions(found.posterior) > 0, known.llr.dtype)
    soft = view.demapper.soft_symbols(tf.where(passed[:, None], sure, found.posterior))

    def updated(old: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
        return tf.tensor_scatter_nd_update(old, tf.where(known.missing), new)

    return known._replace(
        llr=updated(known.llr, tf.where(passed[:, None], sure, llr)),
        soft=tf.nest.map_structure(updated, known.soft, soft),
        missing=updated(known.missing, ~passed),
        decodings=known.decodings + count(view.per_transmitter(known.missing), 1, tf.float64),
    )


def request_until_decoded(
    view: View,
    request: Callable[[tf.Tensor, tf.Tensor, Knowledge, _Held], tuple[Knowledge, _Held]],
    delivered: Knowledge,
    held: _Held,
    most: int,
) -> tuple[Knowledge, _Held]:
    """Call `request(number, asked_for, known, held)` for the numbers below `most`, while a user is missing.

    The request is for the users `asked_for`, and `known` is what the CPU knows when the answer arrives.
    They differ in the first request. It leaves with that for the `delivered` bits, so it cannot ask for the
    users whose bits then turn out to be duplicates.
    """
    fronthaul = view.fronthaul

    # A loop in a graph can have no side effect, so the count of bits is part of its state.
    def step(
        state: tuple[Knowledge, _Held, tf.Tensor, Traffic],
    ) -> tuple[Knowledge, _Held, tf.Tensor, Traffic]:
        known, held, number, traffic = state
        fronthaul.traffic = traffic
        asked_for = tf.where(number == 0, delivered.missing, known.missing)
        known, held = request(number, asked_for, known, held)
        return known, held, number + 1, fronthaul.traffic

    start = delivered.drop_duplicate_codewords(), held, tf.constant(0), fronthaul.traffic
    known, held, _, traffic = repeat_while(lambda state: tf.reduce_any(state[0].missing), step, start, most)
    fronthaul.traffic = traffic
    return known, held
