"""One frame from the bits to the bits, in the order of the paper. Links, detectors and studies all run this.

What lasts is an argument and a result:

    drop = pipeline.drop(batch, seed)
    state = pipeline.start(drop, snr_db)
    state, outcome = pipeline.frame(drop, state, drop.first)
    state, outcome = pipeline.frame(drop, state, pipeline.realization(drop, 1))

Begin at `Pipeline.frame`. Its steps follow it in their order. Each takes and returns only tensors and
records of tensors, so that a study can trace it as a graph.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import tensorflow as tf

from ..fec.code import hard_decisions
from ..metrics.measured import mutual_information
from ..numerics.checks import require
from ..numerics.linalg import dimensions
from ..numerics.seeds import Purpose, seed_for
from ..numerics.types import Size, TensorLike
from ..processing.fronthaul.carrier import Fronthaul
from ..schemes.receiver_layers import ReceiverLayers
from ..schemes.registry import Scheme
from ..schemes.view import View
from ..signals.deployment import Deployment
from ..signals.estimates import Estimate
from ..signals.feedback import Detection, Feedback
from ..signals.moments import DropStatistics
from ..signals.observation import Observation
from ..signals.selection import Selection
from . import scheme_results
from .control import with_controlled_powers
from .downlink import air_of, with_downlink
from .records import (
    CodingState,
    Counts,
    Drop,
    OperatingPoint,
    Outcome,
    Realization,
    ReceivedFrame,
    Reception,
    State,
)
from .step_use import StepUse
from .transmission import Transmission


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The layers of a model, wired for one selector and one receiver."""

    transmission: Transmission | None  #: None in a detector, which is given the received signal
    layers: ReceiverLayers
    selector: Scheme
    receiver: Scheme
    step_use: StepUse
    #: How far a frame is taken: to the last LLRs, to the decided bits, or on to the spectral efficiencies
    until: Literal["llrs", "bits", "rates"] = "rates"

    def frame(self, drop: Drop, state: State, realization: Realization) -> tuple[State, Outcome]:
        """Send and receive one frame per drop of the batch."""
        # The users encode their bits, and map them to symbols.
        bits, x = self.transmit(state.coding, realization.seed)
        # The channel carries pilots and data to the APs, which estimate it, (1)–(3).
        frame = self.propagate(drop, state.point, realization, x)
        # The APs and the CPU detect and decode.
        selection, statistics, reception = self.process(frame, state.coding, state.statistics)
        # The users learn what has arrived, and choose what to send next.
        coding, counts = self.acknowledge(state.coding, bits, reception)
        state = State(state.point, statistics if self._statistics_last else None, coding)
        return state, Outcome(bits, frame, selection, reception, counts)

    def process(
        self,
        frame: ReceivedFrame,
        coding: CodingState | None = None,
        statistics: DropStatistics | None = None,
        selection: Selection | None = None,
    ) -> tuple[Selection, DropStatistics, Reception]:
        """The receiving side, where a detector enters. It may bring its own `statistics` and `selection`."""
        # The selector decides which AP serves whom, (16)–(17).
        if selection is None:
            selection = self.select(frame, coding)
        # The LSFD statistics, (6)–(12), and the optimised powers hold as long as those links do.
        if statistics is None or not statistics.hold_for(selection):
            statistics = self.statistics(frame, selection)
        if statistics.data_power is not None:
            frame = self.send_again(frame, statistics.data_power)
        # The APs combine, (4)–(5), and the CPU iterates between detection and decoding, (13)–(15).
        reception = self.receive(frame, selection, statistics, coding)
        self.step_use.check(self.receiver.text)
        return selection, statistics, reception

    # Before the first frame

    def drop(self, batch: Size, seed: tf.Tensor, deployment: Deployment | None = None) -> Drop:
        """Place the APs and the users, and assign pilots and powers, unless `deployment` has them."""
        deployment, h = self._sender.channel.draw_drops(batch, seed, deployment)
        return Drop(batch, deployment, Realization(seed, h))

    def start(self, drop: Drop, snr_db: TensorLike | None = None, active: TensorLike | None = None) -> State:
        return State(self.operating_point(drop, snr_db, active), None, self.first_coding(drop))

    def operating_point(
        self, drop: Drop, snr_db: TensorLike | None, active: TensorLike | None
    ) -> OperatingPoint:
        channel, frame = self._sender.channel, self._sender.channel.scenario.frame
        if snr_db is not None and self._sender.k != frame.k:
            # The SNR counts the rate of a user's own code, and the channel knows only the scenario's.
            snr_db = channel.arguments().cast("snr_db", snr_db, float) + 10 * math.log10(
                frame.k / self._sender.k
            )
        estimator = channel.estimator_for(drop.batch, drop.deployment, snr_db, active, self.layers.compiled)
        return OperatingPoint(snr_db, active, estimator)

    def first_coding(self, drop: Drop) -> CodingState:
        return self._sender.scheduler.start(drop.batch, drop.deployment.gain.shape[2])

    def realization(self, drop: Drop, number: tf.Tensor) -> Realization:
        """That of a later frame, whose `number` counts from 1."""
        seed = tf.random.fold_in(seed_for(drop.first.seed, Purpose.LATER_FRAMES), number, alg="philox")
        return Realization(seed, self._sender.channel.draw_fading(drop.batch, drop.first.seed, seed))

    # The steps of a frame

    def transmit(self, coding: CodingState, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The information bits, [batch, num_users, k], and the symbols, [batch, streams, num_symbols]."""
        return self._sender.scheduler.transmit(coding, seed)

    def propagate(
        self, drop: Drop, point: OperatingPoint, realization: Realization, x: tf.Tensor
    ) -> ReceivedFrame:
        channel = self._sender.channel
        # A user's own `call` need not know the keywords that it has no use for.
        known = {"h": realization.h, "estimator": point.estimator}
        known = {name: value for name, value in known.items() if value is not None}
        sent = channel(x, drop.deployment, point.snr_db, point.active, realization.seed, **known)
        observation, h = channel.checked_frame(sent, x, drop.deployment)
        frame = ReceivedFrame(observation, realization.seed, drop.first.seed, h, x)
        return with_downlink(frame, channel, drop, realization) if self.receiver.downlink else frame

    def select(self, frame: ReceivedFrame, coding: CodingState | None) -> Selection:
        """With the drop's seed, so that a random choice lasts as long as the drop."""
        view = self.view(self.selector, frame, coding)
        view = replace(view, seed=frame.drop_seed, quantized=self.receiver.quantizes)
        with self.step_use.watching("selector"):
            chosen = self.selector(view)
        return scheme_results.completed_selection(view, self.selector, chosen)

    def statistics(self, frame: ReceivedFrame, selection: Selection) -> DropStatistics:
        """What is left out here, the view computes if the receiver asks for it."""
        statistics = DropStatistics(selection.serving, selection.link_weights)
        view = self.view(self.receiver, frame).with_links(selection, self.selector.serves_everyone)
        with self.step_use.watching("statistics"):
            if per_drop := self.receiver.traits.per_drop:
                return statistics._replace(precoding=per_drop(view, **self.receiver.options))
            if self.layers.scenario and self.layers.scenario.power.control != "fractional":
                return with_controlled_powers(view, self.receiver, statistics)
            # A slot is its own source of statistics.
            if self.receiver.distributed and self.until == "rates" and not view.on_grid:
                return statistics._replace(lsfd=view.moments, lsfd_weights=view.lsfd_weights)
        return statistics

    def send_again(self, frame: ReceivedFrame, power: tf.Tensor) -> ReceivedFrame:
        """The first data have given the links. The same block now carries them at the optimised powers."""
        seen, seed = frame.observation, seed_for(frame.seed, Purpose.RESENT_NOISE)
        assert isinstance(seen, Observation), "A grid has no power control."
        y = self._sender.channel.checked_data(frame.h, frame.x, power, seed)
        return frame._replace(observation=seen.with_data(y, power))

    def receive(
        self,
        frame: ReceivedFrame,
        selection: Selection,
        statistics: DropStatistics,
        coding: CodingState | None,
    ) -> Reception:
        """Iterative detection and decoding. `schemes/receivers/soft_ic.py` is the paper's receiver."""
        estimates: list[Estimate] = []
        view = self.view(self.receiver, frame, coding, estimates)
        view = view.with_links(selection, self.selector.serves_everyone, statistics)
        loop = view.loop
        iterations: list[scheme_results.Iteration] = []

        def detect(feedback: Feedback | None) -> Detection:
            found = cancel_and_demap(feedback)
            iterations.append(scheme_results.checked_iteration(view, self.receiver, found, estimates))
            return iterations[-1].detection

        with self.step_use.watching("receiver"):
            # The receiver combines: in `soft-ic`, first at each AP and then at the CPU.
            cancel_and_demap = self.receiver(view)
            first = None if frame.prior is None else loop.feedback_from_prior(frame.prior)
            if first and not self.receiver.built_in:
                # A user's receiver may count on a first call without feedback.
                cancel_and_demap(None)
            # Each outer iteration cancels the others' soft symbols, demaps, decodes, and forms new ones.
            detections, decodings = loop.at_cpu(detect, self.receiver.iterative, first)
        reception = scheme_results.as_reception(view, iterations)
        if self.until == "llrs":
            return reception
        # The last decoding decides the bits.
        decodings.append(loop.decode_last(detections, decodings))
        if all(decoded.info is not None for decoded in decodings):
            reception = reception._replace(
                bits_hat=tf.stack([hard_decisions(each.info) for each in decodings])
            )
        if self.until == "bits":
            return reception
        se, se_frame = scheme_results.spectral_efficiencies(view, self.receiver, reception)
        estimate = iterations[0].estimate
        information = None if estimate is None else mutual_information(estimate, frame.x)
        return reception._replace(se=se, se_frame=se_frame, information=information)

    def acknowledge(
        self, coding: CodingState, bits: tf.Tensor, reception: Reception
    ) -> tuple[CodingState, Counts]:
        return self._sender.scheduler.acknowledge(coding, bits, reception)

    # What the steps share

    def view(
        self,
        scheme: Scheme,
        frame: ReceivedFrame,
        coding: CodingState | None = None,
        estimates: list[Estimate] | None = None,
    ) -> View:
        """What `scheme` may see of the frame. Whatever it demaps is added to `estimates`."""
        loop = self.layers.loop if coding is None else self._sender.scheduler.loop(coding)
        return View(
            layers=replace(self.layers, loop=replace(loop, demapped=estimates)),
            observation=frame.observation,
            seed=frame.seed,
            fronthaul=Fronthaul(*dimensions(frame.observation.gain)[:2]),
            genie=(frame.h, frame.x) if scheme.genie else None,
            air=air_of(frame, self._sender.channel) if scheme.downlink else None,
        )

    @property
    def _sender(self) -> Transmission:
        assert self.transmission, "A detector has only the receiving side."
        return self.transmission

    @property
    def _statistics_last(self) -> bool:
        """A user's own steps may follow the frame, and those of a slot always do."""
        channel = self._sender.channel
        is_own = not self.receiver.built_in or "moments" in self.layers.lsfd.own_steps
        return not (is_own or "call" in channel.own_steps or channel.scenario.frame.on_grid)

    def require_finite(self, reception: Reception, where: str = "") -> None:
        fault = "returned NaN LLRs, or a negative or undefined cost or SINR"
        require(reception.is_finite, f"The receiver '{self.receiver.text}' {fault}{where}.")
