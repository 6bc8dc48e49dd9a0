"""From what a selector or a receiver returns to the pipeline's records: checks, costs and rates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from ..errors import InputError
from ..fec.code import LARGEST_LLR
from ..metrics.spectral import rate
from ..numerics.checks import Arguments
from ..numerics.linalg import dimensions
from ..numerics.types import TensorLike
from ..schemes.registry import Scheme
from ..schemes.view import View
from ..signals.estimates import Estimate
from ..signals.feedback import Detection
from ..signals.selection import Selection
from ..signals.traffic import Traffic
from .records import Reception


class Iteration(NamedTuple):
    detection: Detection  #: without NaN, which the decoder must not see
    is_finite: tf.Tensor  #: whether it had none
    traffic: Traffic  #: so far
    estimate: Estimate | None  #: of the users' symbols, if the receiver has so far demapped just that


def completed_selection(view: View, selector: Scheme, chosen: Selection | TensorLike) -> Selection:
    """The selector's choice with a link for every user, within the load cap, and with its costs."""
    chosen = chosen if isinstance(chosen, Selection) else Selection(chosen)
    arguments = Arguments(view.observation.y.dtype)
    arguments.tensor("gain", view.gain)
    try:
        serving = arguments.tensor("serving", chosen.serving)
    except InputError as error:
        raise InputError(f"The selector '{selector.name}' returned a wrong result: {error}") from None
    serving = view.completed(serving, chosen.score, selector.max_users_per_ap)
    follows_the_frame = view.quantized and view.fronthaul.used
    if follows_the_frame:
        # Each AP must be told its own links.
        told = view.per_transmitter(serving)
        view.fronthaul.send_choice(told, tf.ones_like(told), down=True)
        view.fronthaul.round_trip()
    return Selection(
        serving=serving,
        fronthaul=_per_example(chosen.fronthaul, view),
        decodings=_per_example(chosen.decodings, view),
        link_weights=chosen.link_weights,
        traffic=view.fronthaul.traffic if follows_the_frame else None,
    )


def checked_iteration(
    view: View, receiver: Scheme, found: Detection | tf.Tensor, demapped: Sequence[Estimate]
) -> Iteration:
    found = found if isinstance(found, Detection) else Detection(found)
    shape = [None, view.num_users, view.observation.y.shape[3] * view.bits_per_symbol]
    if not (tf.is_tensor(found.llr) and found.llr.shape.is_compatible_with(shape)):
        given = getattr(found.llr, "shape", type(found.llr).__name__)
        raise InputError(f"The receiver '{receiver.name}' must return LLRs of shape {shape}, not {given}.")
    if found.llr.dtype.is_complex:
        raise InputError(f"The receiver '{receiver.name}' must return real LLRs, not complex ones.")
    llr = tf.cast(found.llr, view.gain.dtype)
    if not receiver.built_in:
        llr = tf.clip_by_value(llr, -LARGEST_LLR, LARGEST_LLR)
    is_nan = tf.math.is_nan(llr)
    stated = [tf.cast(part, tf.float64) for part in (found.fronthaul, found.sinr) if part is not None]
    checks = [~tf.reduce_any(is_nan), *(tf.reduce_all((part >= 0) & (part < math.inf)) for part in stated)]
    return Iteration(
        detection=found._replace(llr=tf.where(is_nan, tf.zeros_like(llr), llr)),
        is_finite=tf.reduce_all(checks),
        traffic=view.fronthaul.traffic,
        estimate=demapped[0] if len(demapped) == 1 and _is_per_user(demapped[0], llr) else None,
    )


def _is_per_user(estimate: Estimate, llr: tf.Tensor) -> bool:
    """One of links or of branches is not, and one from inside a loop cannot leave it."""
    parts = [part for part in estimate if tf.is_tensor(part)]
    is_at_hand = all(getattr(part, "graph", None) in (None, getattr(llr, "graph", None)) for part in parts)
    return len(parts) == 3 and is_at_hand and estimate.z.shape[:-1].is_compatible_with(llr.shape[:-1])


def _per_example(cost: TensorLike, view: View) -> tf.Tensor:
    return tf.broadcast_to(tf.cast(cost, tf.float64), dimensions(view.observation.power)[:1])


def as_reception(view: View, iterations: Sequence[Iteration]) -> Reception:
    """Stack the iterations' results, and add up their costs."""
    detections = [iteration.detection for iteration in iterations]
    serving = [view.serving if found.serving is None else found.serving for found in detections]
    serving = view.per_transmitter(tf.stack(serving))
    unstated = math.nan if all(found.fronthaul is None for found in detections) else 0.0
    sent = [unstated if found.fronthaul is None else found.fronthaul for found in detections]
    own_decodings = [0 if found.decodings is None else found.decodings for found in detections]
    traffic = zip(*(iteration.traffic for iteration in iterations), strict=True)
    return Reception(
        llr=tf.stack([found.llr for found in detections]),
        serving=serving,
        fronthaul=tf.cumsum(tf.stack([_per_example(scalars, view) for scalars in sent])),
        traffic=Traffic(*map(tf.stack, traffic)) if view.fronthaul.used else None,
        # Each detection is followed by one decoding of every user's codeword.
        decodings=tf.cumsum(tf.stack([_per_example(own, view) + serving.shape[-1] for own in own_decodings])),
        first_sinr=detections[0].sinr,
        is_finite=tf.reduce_all([iteration.is_finite for iteration in iterations]),
        view=view,
    )


def spectral_efficiencies(view: View, receiver: Scheme, reception: Reception) -> tuple[tf.Tensor, tf.Tensor]:
    """[batch, num_users] each: the SE, and the SE from this frame's own SINR before any cancelling.

    The first is the LSFD bound for a distributed receiver, and equals the second for a centralized one.
    A built-in receiver without an SINR has that of centralized MMSE combining. A user's has NaN.
    The bound and that SINR know of no distortion, so a receiver that quantises has only its own SINR.
    """
    own, exact = reception.first_sinr, reception.traffic is None
    if own is None and receiver.built_in and exact:
        own = view.central.parallel().cancel().sinr()
    elif own is None:
        own = tf.fill(dimensions(view.active), tf.constant(math.nan, view.gain.dtype))
    bound = view.use_and_then_forget_sinr() if receiver.distributed and exact else own
    overhead = view.coherence_length - view.observation.y.shape[3]
    num_users = reception.serving.shape[-1]

    def summed_over_streams(sinr: tf.Tensor) -> tf.Tensor:
        rates = rate(tf.cast(sinr, view.gain.dtype), overhead, view.coherence_length)
        return tf.reduce_sum(tf.reshape(rates, [-1, num_users, view.num_users // num_users]), 2)

    return summed_over_streams(bound), summed_over_streams(own)
