"""Requests for the APs' combiner outputs of the users who are missing.

The APs report those users' SINRs. The CPU requests the outputs, or one further bit of them, that add most
SINR per bit. It detects and decodes the missing users jointly, raises its target, and requests again.
SINRs are in units of the Shannon limit.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...numerics.linalg import abs_squared, merge_axes
from ...numerics.links import Links
from ...processing.fronthaul import codebooks
from ...processing.fronthaul.carrier import Fronthaul
from ...processing.fronthaul.outputs import send_model
from ...processing.fronthaul.quantizers import num_reals
from ...processing.pooling import Outputs, Pool
from ..view import View
from .delivery import DecodingAps, shannon_limit
from .knowledge import Knowledge, decode_missing, request_until_decoded, share_of_users

#: What a user's reported SINRs must add up to, in the first request and in the last but one
_TARGETS = 0.4, 1.35
#: The top of the reports' scale
_BEST_REPORT = 2.0
_REPORT_BITS, _COMBINING_VECTOR_BITS = 4, 3


class HeldOutputs(NamedTuple):
    """What has arrived at the CPU. All but `outputs` are [batch, num_aps, num_users]."""

    reported: tf.Tensor  #: the links that have reported their SINR
    sinr: tf.Tensor  #: their reports
    depth: tf.Tensor  #: 1 where an output has arrived, and 2 where its further bit has too
    outputs: Outputs  #: a row per candidate link


class Answers:
    """The APs' answers to the CPU's requests. All that they return has crossed the fronthaul."""

    def __init__(self, view: View, aps: DecodingAps, bits: int) -> None:
        self._view, self._aps, self._bits = view, aps, bits
        self._sinr = aps.local.outputs.alone().sinr() / shannon_limit(view)
        self._bits_per_depth = num_reals(aps.local.outputs.z)

    def nothing(self) -> HeldOutputs:
        """Before the first request."""
        local, nowhere = self._aps.local.outputs, tf.zeros_like(self._view.gain)
        gain, noise = local.per_channel()
        parts = local.z, gain, noise, noise[:, :1], abs_squared(gain[..., 0])
        depth = tf.zeros_like(nowhere, tf.int32)
        return HeldOutputs(
            reported=depth > 0, sinr=nowhere, depth=depth, outputs=Outputs(*map(tf.zeros_like, parts))
        )

    def reports(
        self, held: HeldOutputs, wanted: tf.Tensor, among: tf.Tensor
    ) -> tuple[HeldOutputs, tf.Tensor]:
        """`held` with the SINRs of the links `wanted`, and those of them that were asked."""
        asked = self._ask(wanted, among, _REPORT_BITS, self._view.gain)
        rows, ap = self._rows(asked)
        sinr = self._view.fronthaul.send_ratios(
            tf.gather_nd(self._sinr, rows), ap, _REPORT_BITS, _BEST_REPORT
        )
        return held._replace(
            reported=held.reported | asked, sinr=held.sinr + Links.of(asked).dense(sinr)
        ), asked

    def outputs(self, held: HeldOutputs, wanted: tf.Tensor) -> tuple[HeldOutputs, tf.Tensor]:
        """`held` with the outputs of the links `wanted`, and those of them that were asked."""
        fronthaul, budget = self._view.fronthaul, self._aps.budget
        sent = asked = self._ask(
            wanted, held.reported & (held.depth == 0), self._bits * self._bits_per_depth, held.sinr
        )
        if budget is not None:
            # Only the AP knows how many bits an output's gains take, so it says which outputs it can send.
            sent = fronthaul.send_choice(
                budget.affordable(asked, asked, self._sizes(asked), held.sinr), asked
            )
        rows, ap = self._rows(sent)
        outputs = tf.nest.map_structure(
            lambda old, new: tf.tensor_scatter_nd_update(old, rows, new),
            held.outputs,
            self._send_outputs(fronthaul, rows, ap),
        )
        return held._replace(depth=tf.where(sent, 1, held.depth), outputs=outputs), asked

    def further_bit(self, held: HeldOutputs, wanted: tf.Tensor) -> tuple[HeldOutputs, tf.Tensor]:
        """`held` with finer samples for the links `wanted`, and those of them that were asked."""
        asked = self._ask(wanted, held.depth == 1, self._bits_per_depth, held.sinr)
        rows, ap = self._rows(asked)
        finer = self._view.fronthaul.send_further_bit(
            tf.gather_nd(self._aps.local.outputs.z, rows), ap, self._bits
        )
        outputs = held.outputs._replace(
            z=tf.tensor_scatter_nd_update(held.outputs.z, rows, finer.values),
            distortion=tf.tensor_scatter_nd_update(held.outputs.distortion, rows, finer.distortion),
        )
        return held._replace(depth=tf.where(asked, 2, held.depth), outputs=outputs), asked

    def _ask(
        self, wanted: tf.Tensor, among: tf.Tensor, cost: tf.Tensor | float, priority: tf.Tensor
    ) -> tf.Tensor:
        """Tell the APs which links are `wanted`, as far as answers of `cost` bits each fit their budgets."""
        if self._aps.budget is not None:
            wanted = self._aps.budget.affordable(wanted, among, cost, priority)
        return self._view.fronthaul.send_choice(wanted, among, down=True)

    def _rows(self, links: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The rows of `links` among the candidates', [links, 1], and their APs."""
        rows = tf.where(self._aps.links.pick(links))
        return rows, tf.gather_nd(self._aps.links.ap, rows)

    def _sizes(self, links: tf.Tensor) -> tf.Tensor:
        """The bits that each output of `links` would take, [batch, num_aps, num_users]."""
        rows, _ = self._rows(links)
        number = tf.shape(rows)[0]
        # This fronthaul leads nowhere. It has a link for each row, and so counts each by itself.
        counter = Fronthaul(1, number)
        self._send_outputs(counter, rows, tf.range(number))
        return Links.of(links).dense(counter.traffic.up[0])

    def _send_outputs(self, fronthaul: Fronthaul, rows: tf.Tensor, ap: tf.Tensor) -> Outputs:
        local = self._aps.local.outputs
        z, distortion, _ = fronthaul.send_samples(tf.gather_nd(local.z, rows), ap, self._bits)
        gain, noise = (tf.gather_nd(part, rows) for part in local.per_channel())
        gain, noise = send_model(fronthaul, gain, noise, ap, self._bits)
        error_power = self._estimation_error_power(fronthaul, rows, ap)
        return Outputs(z=z, gain=gain, noise=noise, distortion=distortion, error_power=error_power)

    def _estimation_error_power(self, fronthaul: Fronthaul, rows: tf.Tensor, ap: tf.Tensor) -> tf.Tensor:
        """η wᴴCw for each user that the AP has not cancelled. C is long-term, so only w is sent."""
        frame, own_ap = self._view.frame, tf.gather_nd(self._aps.links.ap, rows)
        power = tf.gather(frame.snr * tf.cast(~merge_axes(self._aps.claims), frame.snr.dtype), own_ap)
        if frame.num_channels > 1 or not frame.error.dtype.is_complex:
            return tf.zeros_like(power)
        exact = tf.gather_nd(self._aps.local.filters, rows)[..., 0]
        vector = fronthaul.send_samples(exact, ap, _COMBINING_VECTOR_BITS).values
        # [rows, antennas²] and [rows, num_users, antennas²]
        outer = merge_axes(tf.math.conj(vector)[:, :, None] * vector[:, None], 1)
        error = merge_axes(tf.gather(frame.error, own_ap), 2)
        return power * tf.nn.relu(tf.math.real(tf.linalg.matvec(error, outer)))


def wanted_depth(sinr: tf.Tensor, bits: int, limit: float, target: tf.Tensor, price: tf.Tensor) -> tf.Tensor:
    """For each link, 1 for its output in `bits` and 2 for a further bit too, from its reported `sinr`.

    Each user takes the steps that add most SINR per bit, until they reach `target`, [], or one adds less
    than `price`, [batch], per bit.
    """
    coarse, fine = (
        sinr * (1 - book.distortion) / (1 + sinr * limit * book.distortion)
        for book in (codebooks.lloyd_max(bits), codebooks.refined(bits))
    )
    # [batch, num_users, 2 · num_aps]. A further bit cannot come before its output.
    added = tf.linalg.matrix_transpose(tf.concat([coarse, fine - coarse], 1))
    worth = tf.linalg.matrix_transpose(
        tf.concat([coarse / bits, tf.minimum(fine - coarse, coarse / bits)], 1)
    )
    order = tf.argsort(worth, direction="DESCENDING", stable=True)
    before = tf.cumsum(tf.gather(added, order, batch_dims=2), 2, exclusive=True)
    taken = (tf.gather(before, tf.argsort(order), batch_dims=2) < target) & (worth > price[:, None, None])
    return sum(tf.split(tf.cast(tf.linalg.matrix_transpose(taken), tf.int32), 2, 1))


def request_outputs(
    view: View, aps: DecodingAps, known: Knowledge, bits: int, requests: int, price: float
) -> tuple[Knowledge, tf.Tensor]:
    """What the CPU knows after `requests` rounds at most, and the links whose outputs it has used."""
    answers, real = Answers(view, aps, bits), view.gain.dtype
    undecoded = aps.links.serving & ~aps.claims
    targets = tf.constant([*np.geomspace(*_TARGETS, max(requests - 1, 0)), np.inf], real)

    def request(
        number: tf.Tensor, asked_for: tf.Tensor, known: Knowledge, held: HeldOutputs
    ) -> tuple[Knowledge, HeldOutputs]:
        held, asked = answers.reports(held, asked_for[:, None], undecoded & ~held.reported)
        # The first reports come with the decoded bits.
        view.fronthaul.round_trip(tf.reduce_any(asked, (1, 2)) & (number > 0))
        least_worth = price * share_of_users(view, known.missing, real)
        sinr = tf.where(known.missing[:, None], held.sinr, 0)
        depth = wanted_depth(sinr, bits, shannon_limit(view), targets[number], least_worth)
        held, asked_output = answers.outputs(held, depth > 0)
        held, asked_bit = answers.further_bit(held, depth == 2)
        view.fronthaul.round_trip(tf.reduce_any(asked_output | asked_bit, (1, 2)))
        return decode_missing(view, known, Pool.of(held.outputs, aps.links, held.depth > 0)), held

    known, held = request_until_decoded(view, request, known, answers.nothing(), requests)
    return known, held.depth > 0
