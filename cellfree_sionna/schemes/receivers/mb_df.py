"""`mb-df`: multi-branch MMSE decision feedback, after de Lamare (arXiv:1308.2725)."""

from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
import tensorflow as tf

from ...layers.demapper import SoftMMSEDemapper
from ...numerics.linalg import abs_squared, dimensions, merge_axes, tiny
from ...numerics.small_matrices import applied
from ...processing.options import Basis, Bits, within
from ...signals.estimates import Combined, Estimate, SoftSymbols
from ...signals.feedback import Detection, Detector, Feedback
from ..traits import DEMAPPING, ITERATING, built_in
from ..view import View
from .steps import residual_variance, samples_at_cpu, sent_raw

#: Users outside the group being decided are cancelled in one product, so that each step touches little.
_MOST_GROUPS, _LEAST_GROUP = 4, 16


class Branches(NamedTuple):
    estimate: Estimate  #: [branches, batch, num_users, num_symbols], what each decision was made on
    decided: tf.Tensor  #: [branches, batch, num_users, num_symbols]
    residual: tf.Tensor  #: [branches, batch, num_symbols], ‖y − H·decided‖², less a constant


def rearrangement(branch: int, num_users: int) -> np.ndarray:
    """Branch 0 keeps the order. The others keep a head of 0, 1/2, 1/4, 3/4, … and reverse the rest.

    No order depends on the number of branches, so further branches only add candidates.
    """
    head = num_users * int(f"{branch - 1:08b}"[::-1], 2) // 256 if branch else num_users
    return np.r_[:head, num_users - 1 : head - 1 : -1]


def decide(demapper: SoftMMSEDemapper, estimate: Estimate, prior: tf.Tensor) -> SoftSymbols:
    """The most likely symbols, [..., num_symbols], each with the variance of its error."""
    points = demapper.current_points()
    # [..., num_points, num_symbols], since reductions over a short last axis are slow
    logits = tf.linalg.matrix_transpose(demapper.logits(*estimate) + prior)
    decided = tf.gather(points, tf.argmax(logits, -2))
    likelihood = tf.exp(logits - tf.reduce_max(logits, -2, keepdims=True))
    distance = abs_squared(decided[..., None, :] - points[:, None])
    variance = tf.reduce_sum(likelihood * distance, -2) / tf.reduce_sum(likelihood, -2)
    return SoftSymbols(decided, variance)


def _places(users: tf.Tensor) -> tf.Tensor:
    """Indices for scattering the rows `users`, [batch, count], of each example."""
    examples = tf.broadcast_to(tf.range(tf.shape(users)[0])[:, None], tf.shape(users))
    return tf.stack([examples, users], -1)


def _replaced(soft: SoftSymbols, places: tf.Tensor, new: SoftSymbols) -> SoftSymbols:
    return tf.nest.map_structure(lambda old, rows: tf.tensor_scatter_nd_update(old, places, rows), soft, new)


def _cancel_group(
    demapper: SoftMMSEDemapper, start: Estimate, others: tf.Tensor, soft: SoftSymbols, prior: tf.Tensor
) -> tuple[Estimate, SoftSymbols]:
    """Decide a group's users from first to last. `others` holds their gains on each other."""
    batch, size, *_ = dimensions(others)
    places = _places(tf.broadcast_to(tf.range(size), [batch, size]))

    def step(
        turn: tf.Tensor, soft: SoftSymbols, log: list[tf.TensorArray]
    ) -> tuple[tf.Tensor, SoftSymbols, list[tf.TensorArray]]:
        pick = partial(tf.gather, indices=turn[None], axis=1)
        estimate = Estimate(*map(pick, start)).subtract_interference(pick(others), soft)
        soft = _replaced(soft, pick(places), decide(demapper, estimate, pick(prior)))
        return turn + 1, soft, [log[0].write(turn, estimate.z), log[1].write(turn, estimate.variance)]

    first = tf.constant(0), soft, [tf.TensorArray(part.dtype, size) for part in soft]
    _, decided, log = tf.while_loop(lambda turn, *_: turn < size, step, first, parallel_iterations=1)
    z, variance = (tf.transpose(part.stack()[:, :, 0], [1, 0, 2]) for part in log)
    return Estimate(z, start.gain, variance), decided


def cancel_in_turn(
    demapper: SoftMMSEDemapper, combined: Combined, order: tf.Tensor, soft: SoftSymbols, prior: tf.Tensor
) -> tuple[Estimate, tf.Tensor]:
    """Decide the users in `order`, and put each decision, with its error variance, in place of `soft`."""
    raw, others = combined.split()
    raw = raw._replace(variance=raw.variance + tiny(raw.z.dtype))
    num_users, estimates = order.shape[1], []
    size = max(_LEAST_GROUP, -(-num_users // _MOST_GROUPS))
    for first in range(0, num_users, size):
        group = order[:, first : first + size]
        pick, places = partial(tf.gather, indices=group, batch_dims=1), _places(group)
        inside, rows = SoftSymbols(*map(pick, soft)), pick(others)
        outside = _replaced(soft, places, SoftSymbols(*map(tf.zeros_like, inside)))
        start = Estimate(*map(pick, raw)).subtract_interference(rows, outside)
        estimate, decided = _cancel_group(demapper, start, pick(rows, axis=2), inside, pick(prior))
        soft = _replaced(outside, places, decided)
        estimates.append(estimate)
    turn = tf.argsort(order)
    joined = (tf.gather(tf.concat(parts, 1), turn, batch_dims=1) for parts in zip(*estimates, strict=True))
    return Estimate(*joined), soft.mean


def run_branches(view: View, feedback: Feedback | None, branches: int) -> Branches:
    demapper, central, variance = view.demapper, view.central, residual_variance(view, feedback)
    parallel = central.parallel(variance)
    batch, num_users, num_symbols = dimensions(parallel.z)
    shape = [batch, num_users, num_symbols * view.bits_per_symbol]
    llr = feedback.llr if feedback else tf.zeros(shape, demapper.rdtype)
    soft = feedback.soft if feedback else demapper.soft_symbols(llr)
    first = tf.argsort(parallel.cancel(soft).sinr(), direction="DESCENDING", stable=True)
    orders = [tf.gather(first, rearrangement(branch, num_users), axis=1) for branch in range(branches)]
    filtered = [central.successive(order, variance) for order in orders]
    # The branches run side by side, as one larger batch.
    combined, order = tf.nest.map_structure(
        lambda *parts: tf.concat(parts, 0), *zip(filtered, orders, strict=True)
    )
    shared = soft, demapper.prior_logits(llr)
    shared = tf.nest.map_structure(lambda part: merge_axes(tf.stack([part] * branches)), shared)
    estimate, decided = tf.nest.map_structure(
        lambda part: tf.reshape(part, [branches, batch, *part.shape[1:]]),
        cancel_in_turn(demapper, combined, order, *shared),
    )
    y, h = central.reduced
    return Branches(estimate, decided, tf.reduce_sum(abs_squared(y - applied(h, decided)), 2))


@built_in(reads=DEMAPPING + ITERATING)
def mb_df(
    view: View,
    *,
    branches: Annotated[int, within(1, 64)] = 8,
    bits: Bits | None = None,
    basis: Basis | None = None,
) -> Detector:
    """Each branch decides and cancels the users in another order, the first by falling SINR."""
    view = samples_at_cpu(view, bits, basis)

    def detect(feedback: Feedback | None) -> Detection:
        result = run_branches(view, feedback, branches)
        # Each branch counts by the likelihood of its symbol vector, so the least residual leads.
        weight = tf.repeat(tf.nn.softmax(-result.residual, 0), view.bits_per_symbol, -1)
        llr = tf.reduce_sum(weight[:, :, None] * view.demap(result.estimate, feedback), 0)
        return Detection(llr, None if feedback else sent_raw(view))

    return detect
