"""What a selector or a receiver is given of a frame."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import tensorflow as tf

from ..errors import InputError
from ..fec.code import Code
from ..layers.demapper import SoftMMSEDemapper
from ..layers.local_combiner import LocalMMSECombiner, for_scoring
from ..layers.precoder import CellFreePrecoder
from ..layers.selector_host import SelectorHost
from ..numerics.checks import require
from ..numerics.links import Links
from ..processing import ranking
from ..processing.central import Central
from ..processing.fronthaul.carrier import Fronthaul
from ..processing.local_decoding import LocalDecoding, decode_locally
from ..processing.loop import Loop
from ..processing.scores import llr_scores, shared_by_streams
from ..scenario import Scenario
from ..scenario.settings import Receiver
from ..signals.downlink import DownlinkChannel
from ..signals.estimates import Combined, Estimate, LocalEstimates
from ..signals.feedback import Decoded, Feedback
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import DropStatistics, Moments
from ..signals.observation import Observation, Slot, estimation_error
from ..signals.selection import Selection
from ..signals.traffic import Traffic
from .receiver_layers import LayerOutputs, ReceiverLayers

#: A score is sent in steps of this many bits per octave, or 0.75 dB.
_SCORE_BITS = 2


@dataclass(frozen=True, eq=False)
class View:
    """One batch of frames as a selector or receiver may see it.

    Most selectors need only `gain` and `observation`. Most receivers need only `local`, `combine` and
    `demap`, which run the model's layers, whether those are the stock ones or the user's.

    Where users have several antennas, each stream counts as a user, and all get the APs of the first.
    """

    layers: ReceiverLayers
    observation: Observation | Slot
    """The received signals, the estimates and the powers: an `Observation`, or on a grid a `Slot`."""
    seed: tf.Tensor
    """Two integers, for stateless random draws that are the same for all schemes."""
    fronthaul: Fronthaul = None  # type: ignore[assignment]
    """What quantises and counts. Send all that crosses through it, and use only what it returns."""
    genie: tuple[tf.Tensor, tf.Tensor] | None = None
    """The true channel and the sent symbols, `(h, x)`, only if the scheme's name holds "genie"."""
    air: DownlinkChannel | None = None  #: for a precoder, what it sends through
    quantized: bool = False
    """For a selector, whether the receiver quantises, so that `reported` does too."""
    serving: tf.Tensor = None
    """For a receiver, the selector's choice, `[batch, num_aps, num_users]`. For a selector, None."""
    serves_everyone: bool = False
    link_weights: tf.Tensor | None = None
    selector_traffic: Traffic | None = None
    """For a receiver that quantises, the bits that the selector has sent."""
    statistics: DropStatistics = field(default_factory=DropStatistics)  #: what is known of the drop
    _outputs: LayerOutputs = field(init=False, repr=False)

    def __post_init__(self) -> None:
        links = self.serving, self.link_weights, self.serves_everyone
        outputs = LayerOutputs(self.layers, self.observation, self.seed, *links, self.statistics)
        object.__setattr__(self, "_outputs", outputs)

    def with_links(
        self, selection: Selection, serves_everyone: bool, statistics: DropStatistics | None = None
    ) -> "View":
        return replace(
            self,
            serving=selection.serving,
            serves_everyone=serves_everyone,
            link_weights=selection.link_weights,
            selector_traffic=selection.traffic,
            statistics=statistics or DropStatistics(),
        )

    # Settings and sizes

    @property
    def scenario(self) -> Scenario:
        """The settings."""
        if self.layers.scenario is None:
            raise InputError("This scheme reads view.scenario, and CellFreeDetector has no scenario.")
        return self.layers.scenario

    @property
    def settings(self) -> Receiver:
        """The scenario's `receiver` section, or its defaults in a detector, which has no scenario."""
        return self.layers.scenario.receiver if self.layers.scenario else Receiver()

    @property
    def precision(self) -> str:
        return self.layers.combiner.precision

    @property
    def bits_per_symbol(self) -> int:
        return self.loop.demapper.num_bits_per_symbol

    @property
    def num_users(self) -> int:
        return self.observation.power.shape[1]

    @property
    def num_pilots(self) -> int:
        return self.layers.num_pilots

    @property
    def coherence_length(self) -> int:
        return self.layers.coherence_length

    @property
    def rounds(self) -> int:
        """The outer iterations of a scheme that iterates."""
        return self.loop.rounds

    @property
    def on_grid(self) -> bool:
        return isinstance(self.observation, Slot)

    @property
    def compiled(self) -> bool:
        return self.layers.compiled

    @property
    def loop(self) -> Loop:
        return self.layers.loop

    @property
    def precoder(self) -> CellFreePrecoder | None:
        return self.layers.precoder

    # The frame

    @property
    def active(self) -> tf.Tensor:
        """Who sends in this frame, `[batch, num_users]`."""
        return self._outputs.active

    @property
    def gain(self) -> tf.Tensor:
        """β of the active users and 0 for the others, `[batch, num_aps, num_users]`."""
        return self._outputs.gain

    @property
    def estimated_gain(self) -> tf.Tensor:
        """The power of the channel estimates, up to a factor per user, shaped as `gain`."""
        gain = shared_by_streams(self.observation.estimated_gain(), self.layers.num_streams)
        return gain * tf.cast(self.active, gain.dtype)[:, None]

    @property
    def frame(self) -> UnitNoiseFrame:
        return self._outputs.frame

    def per_transmitter(self, values: tf.Tensor) -> tf.Tensor:
        """[..., num_users] → [..., num_transmitters], the values of the first streams."""
        num_streams = self.layers.num_streams
        return values if num_streams == 1 else values[..., ::num_streams]

    def per_stream(self, values: tf.Tensor) -> tf.Tensor:
        """The inverse of `per_transmitter`."""
        num_streams = self.layers.num_streams
        return values if num_streams == 1 else tf.repeat(values, num_streams, -1)

    def links_of(self, mask: tf.Tensor) -> Links:
        return Links.of(mask, self.compiled)

    # For selectors

    def select_with(self, layer: Callable[..., tf.Tensor], candidates: tf.Tensor | None = None) -> Selection:
        """The choice of an `LLRMAPSelector` for this frame, with its costs. It uses the model's layers."""
        layers, seen = self.layers, self.observation
        host = SelectorHost(
            loop=layers.loop,
            compiled=layers.compiled,
            combiner=layers.combiner,
            given_layers=frozenset(layers.given),
            scenario=layers.scenario,
            num_streams=layers.num_streams,
            code_of=layers.code_of,
            reported=self.reported,
            completed=self.completed,
        )
        optional = {} if candidates is None else {"candidates": candidates}
        with host.lending():
            serving = layer(seen.y, seen.h_hat, estimation_error(seen), self.gain, seen.power, **optional)
        if host.selection is None:
            return Selection(serving)
        return host.selection._replace(serving=serving)

    def llr_scores(
        self, candidates: tf.Tensor, combiner: str | None = None, decode: bool = True
    ) -> tf.Tensor:
        """Each candidate link's mean |LLR| at its AP, after iterating there if `decode`, as `reported`."""
        scores = llr_scores(
            self.loop, self._combiner(combiner), self.frame, self.links_of(candidates), decode
        )
        return self.reported(scores, candidates)

    def reported(self, score: tf.Tensor, candidates: tf.Tensor) -> tf.Tensor:
        """For a selector, what the CPU gets of the scores ≥ 0 of `candidates`.

        The streams of one transmitter share their mean.
        """
        score = shared_by_streams(tf.stop_gradient(score), self.layers.num_streams)
        if not self.quantized:
            return score
        links = Links.of(self.per_transmitter(candidates))
        rows = links.pick(self.per_transmitter(score))[:, None]
        arrived = self.fronthaul.send_levels(rows, self.fronthaul.aps_of(links), _SCORE_BITS)
        return self.per_stream(links.dense(arrived[:, 0]))

    def completed(
        self, serving: tf.Tensor, score: tf.Tensor | None = None, max_users_per_ap: int | None = None
    ) -> tf.Tensor:
        """What holds for every rule: a link for each active user, none for the others, and the load cap."""
        serving, score, active = map(
            self.per_transmitter, (serving, self.gain if score is None else score, self.active)
        )
        return self.per_stream(ranking.finished(serving, score, active, max_users_per_ap))

    # Local combining at the APs

    @property
    def links(self) -> Links:
        return self._outputs.links

    @property
    def local(self) -> LocalEstimates:
        """For a receiver, the output of the model's `LocalMMSECombiner` on the serving sets."""
        return self._outputs.local

    def filtered(
        self,
        frame: UnitNoiseFrame,
        links: Links,
        variance: tf.Tensor | None = None,
        combiner: str | None = None,
    ) -> LocalEstimates:
        """The APs' outputs for other estimates, links or symbol variances than the first."""
        self._refuse_soft_links()
        return self._combiner(combiner).estimates_on_frame(frame, links, variance)

    def _combiner(self, name: str | None = None) -> LocalMMSECombiner:
        combiner = self.layers.combiner
        return combiner if name is None else for_scoring(name, self.precision, combiner)

    def _refuse_soft_links(self) -> None:
        if self.link_weights is not None:
            require(
                (self.link_weights == 0) | (self.link_weights == 1),
                "Link weights between 0 and 1 need the receiver lsfd, soft-ic or adaptive-ic.",
            )

    # Large-scale fading decoding at the CPU

    @property
    def moments(self) -> Moments:
        """The LSFD statistics: from fresh channel realizations or, in a slot, from its own channels."""
        return self._outputs.moments

    @property
    def given_moments(self) -> Moments | None:
        return self.statistics.lsfd

    @property
    def given_weights(self) -> tf.Tensor | None:
        return self.statistics.lsfd_weights

    @property
    def lsfd_weights(self) -> tf.Tensor:
        """For a receiver, the weights of the model's `LSFDCombiner`, `[num_links]`."""
        return self._outputs.lsfd_weights

    def combine(self, local: LocalEstimates) -> Combined:
        """Add up the APs' outputs `local` with the model's `LSFDCombiner`, by their long-term weights."""
        lsfd = self.layers.lsfd
        if "call" in lsfd.own_steps or lsfd.weighting == "adaptive":
            return lsfd.checked_sum(local, self.moments)
        return lsfd(local, weights=self.lsfd_weights)

    def combine_adaptively(self, local: LocalEstimates, symbol_variance: tf.Tensor) -> Combined:
        """The same by the weights that suit this frame, where cancelling leaves this much of each user."""
        return self.layers.adaptive_lsfd.checked_sum(local, symbol_variance=symbol_variance)

    def use_and_then_forget_sinr(self) -> tf.Tensor:
        """`[batch, num_users]`, the SINR of the bound on the spectral efficiency."""
        lsfd = self.layers.lsfd
        if "call" in lsfd.own_steps:
            return lsfd.use_and_then_forget_sinr(self.moments, z=self.local.z)
        return lsfd.use_and_then_forget_sinr(self.moments, self.lsfd_weights)

    # Centralized combining

    @property
    def central(self) -> Central:
        self._refuse_soft_links()
        return self._outputs.central

    def central_on(self, frame: UnitNoiseFrame) -> Central:
        self._refuse_soft_links()
        return Central(frame, self.links, self.serves_everyone)

    # Demapping and decoding

    @property
    def demapper(self) -> SoftMMSEDemapper:
        """The model's layer, which knows the constellation."""
        return cast(SoftMMSEDemapper, self.loop.demapper)

    def demap(self, estimate: Estimate, feedback: Feedback | None = None) -> tf.Tensor:
        """The LLRs of an `Estimate`, with the priors of the decoder's `Feedback`."""
        return self.loop.demap(estimate, feedback)

    def demap_as_stated(self, estimate: Estimate) -> tf.Tensor:
        """The same with the estimate's own variance, whatever the scenario's `receiver.variance` is."""
        return replace(self.loop, variance="model").demap(estimate)

    @property
    def _code(self) -> Code:
        if self.loop.code is None:
            raise InputError("This scheme decodes by itself, so it needs a decoder.")
        return self.loop.code

    @property
    def num_info_bits(self) -> float:
        """Per user and frame. The streams of one transmitter share its bits evenly."""
        llr = tf.zeros(
            [1, self.num_users, self.observation.y.shape[3] * self.bits_per_symbol], self.gain.dtype
        )
        if (info := self._code.decode(llr).info) is None:
            raise InputError("This scheme needs a 5G LDPC decoder or a SoftTBDecoder, not a plain function.")
        return info.shape[1] * info.shape[2] / self.num_users

    def decode_links(self, links: Links, llr: tf.Tensor) -> Decoded:
        """Decode the LLRs of each link by themselves, `[num_links, n]`."""
        return self._code.decode_links(links, llr)

    def decoded_locally(self, links: Links, least_sinr: float) -> LocalDecoding:
        """The APs after decoding and cancelling those of `links` whose SINR reaches `least_sinr`."""
        self._refuse_soft_links()
        loop, num_streams = self.loop, self.layers.num_streams
        return decode_locally(loop, self._combiner(), self.frame, links, least_sinr, num_streams)
