"""The first step: each AP decodes whom it can, and one AP sends each decoded user's bits."""

import tensorflow as tf

from ...numerics.control_flow import repeat_while
from ...numerics.links import Links, count
from ...processing import ranking
from ...processing.fronthaul.carrier import Budget, subset_bits
from ...processing.local_decoding import LocalDecoding, certain
from ..view import View
from .knowledge import Knowledge

#: An AP tries to decode a user whose SINR reaches this part of the Shannon limit.
_WORTH_DECODING = 0.8


def shannon_limit(view: View) -> float:
    """The SINR at which the channel's capacity equals the rate of a user's code and modulation."""
    return 2 ** (view.num_info_bits / view.observation.y.shape[3]) - 1


def strongest_links(view: View, aps_per_user: int) -> tf.Tensor:
    """Each user's strongest links among those of the selector, [batch, num_aps, num_users]."""
    gain = tf.where(view.serving, view.gain, 0)
    return ranking.best_per_user(gain, aps_per_user) & (gain > 0)


class DecodingAps:
    """The APs after their own decoding, once they have told the CPU whom they have decoded.

    Attributes:
        links: The candidates, whom the APs have tried to decode.
        local: What only the APs know. The CPU may use it only through the fronthaul.
        claims: The decoded links that the CPU has been told of, [batch, num_aps, num_users].
        budget: The capacity of each AP's link, if there is one.
    """

    def __init__(self, view: View, candidates: tf.Tensor, budget: Budget | None) -> None:
        self._view, self.links, self.budget = view, view.links_of(candidates), budget
        self.local: LocalDecoding = view.decoded_locally(self.links, _WORTH_DECODING * shannon_limit(view))
        decoded = self.local.decoded
        if budget is not None:
            decoded = budget.affordable(decoded, candidates, 0.0, view.gain)
        self.claims = view.fronthaul.send_choice(decoded, candidates)

    def deliver(self) -> Knowledge:
        """The CPU asks one AP for the information bits of each decoded user. They are not yet checked."""
        view, fronthaul = self._view, self._view.fronthaul
        senders = self._strongest(self.claims) if self.budget is None else self._senders_within(self.budget)
        senders = fronthaul.send_choice(senders, self.claims, down=True)
        rows = tf.where(self.links.pick(senders))
        words = fronthaul.send_codewords(
            tf.gather_nd(self.local.words, rows), tf.gather_nd(self.links.ap, rows), view.num_info_bits
        )
        fronthaul.round_trip(tf.reduce_any(view.active, 1))
        # [batch, num_users, n]
        code_bits = Links.of(senders).sum_per_user(tf.cast(words, tf.int32)) > 0
        delivered = tf.reduce_any(senders, 1)
        llr = tf.where(delivered[..., None], certain(code_bits, view.gain.dtype), 0)
        return Knowledge(
            llr=llr,
            soft=view.demapper.soft_symbols(llr),
            missing=view.active & ~delivered,
            unconfirmed=delivered & (count(self.claims, 1) == 1),
            decodings=self.local.decodings,
        )

    def _strongest(self, links: tf.Tensor) -> tf.Tensor:
        return ranking.strongest(tf.where(links, self._view.gain, -1)) & links

    def _senders_within(self, budget: Budget) -> tf.Tensor:
        """The APs take one user each in turn, which spreads the load. Users whom few APs have come first."""
        left, num_claims = budget.left(), count(self.claims, 2, tf.float64)
        scarcity = -count(self.claims, 1)[:, None]

        def possible(senders: tf.Tensor) -> tf.Tensor:
            number = count(senders, 2, tf.float64) + 1
            fits = number * self._view.num_info_bits + subset_bits(number, num_claims) <= left
            return self.claims & fits[..., None] & ~tf.reduce_any(senders, 1, keepdims=True)

        def one_more_each(senders: tf.Tensor) -> tf.Tensor:
            links = possible(senders)
            load = tf.where(links, count(senders, 2)[..., None], tf.int32.max)
            proposed = self._strongest(links & (load == tf.reduce_min(load, 1, keepdims=True)))
            return senders | (proposed & ranking.best_per_ap(tf.where(proposed, scarcity, tf.int32.min), 1))

        nobody = tf.zeros_like(self.claims)
        return repeat_while(
            lambda senders: tf.reduce_any(possible(senders)), one_more_each, nobody, self._view.num_users
        )
