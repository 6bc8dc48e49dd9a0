"""Iterative detection and decoding. The APs and the CPU run this one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import tensorflow as tf

from ..fec.code import Code
from ..numerics.links import Links
from ..signals.estimates import Estimate, SoftSymbols
from ..signals.feedback import Decoded, Detection, Detector, Feedback

#: From LLRs [rows, n], and any further tensors of those rows, to new values of the same shape
RowChange = Callable[..., tf.Tensor]


class Demapper(Protocol):
    """What the loop needs of a `SoftMMSEDemapper`."""

    @property
    def num_bits_per_symbol(self) -> int: ...

    def checked_llrs(self, estimate: Estimate, prior: tf.Tensor | None = None) -> tf.Tensor: ...

    def checked_soft_symbols(self, llr: tf.Tensor) -> SoftSymbols: ...


@dataclass(frozen=True, eq=False)
class Loop:
    """A demapper and a code, with the settings for iterating. Without a code there is one outer iteration."""

    demapper: Demapper
    code: Code | None
    rounds: int  #: outer iterations
    variance: str = "model"  #: as the scenario's `receiver.variance`
    fed_back: str = "posterior"  #: as its `receiver.feedback`
    demapped: list[Estimate] | None = None  #: collects what `demap` is given, for the measured SE

    def of_links(self, links: Links) -> "Loop":
        """The loop for estimates with a row per link. It differs where users have different modulations."""
        return self

    def on_code_bits(self, change: RowChange, llr: tf.Tensor, *of_rows: tf.Tensor) -> tf.Tensor:
        """`change(llr, *of_rows)`, which is shown none of the padding of mixed modulations."""
        return change(llr, *of_rows)

    def demap(self, estimate: Estimate, feedback: Feedback | None = None) -> tf.Tensor:
        if self.variance == "frame":
            estimate = estimate.with_frame_variance()
        if self.demapped is not None:
            self.demapped.append(Estimate(*estimate))
        return self.demapper.checked_llrs(estimate, None if feedback is None else feedback.decoded.extrinsic)

    def soft_symbols(self, llr: tf.Tensor) -> SoftSymbols:
        return self.demapper.checked_soft_symbols(llr)

    def feedback(self, decoded: Decoded) -> Feedback:
        llr = getattr(decoded, self.fed_back)
        return Feedback(decoded, llr, self.soft_symbols(llr))

    def feedback_from_prior(self, llr: tf.Tensor) -> Feedback:
        """LLRs from outside the loop, which do not tell of any codeword that it is decoded."""
        given = Decoded(None, llr, llr).checked_by(lambda: tf.zeros(tf.shape(llr)[:-1], tf.bool))
        return self.feedback(given)

    def at_cpu(
        self, detect: Detector, iterative: bool = True, first: Feedback | None = None
    ) -> tuple[list[Detection], list[Decoded]]:
        """All detections, and the decodings between them. The last decoding is left to `decode_last`."""
        return self._iterate(detect, self.code.decode if self.code and iterative else None, first)

    def decode_last(self, detections: list[Detection], decodings: list[Decoded]) -> Decoded:
        assert self.code
        return self.code.decode(detections[-1].llr, _state(decodings))

    def at_aps(self, detect: Detector, links: Links, iterative: bool = True) -> Detection:
        """The last detection, where each link is decoded by itself. No gradient passes those decoders."""
        code = self.code if iterative else None

        def decode(llr: tf.Tensor, state: tf.Tensor | None) -> Decoded:
            assert code
            return code.decode_links(links, tf.stop_gradient(llr), state)

        detections, _ = self._iterate(detect, decode if code else None)
        return detections[-1]

    def _iterate(
        self,
        detect: Detector,
        decode: Callable[[tf.Tensor, tf.Tensor | None], Decoded] | None,
        first: Feedback | None = None,
    ) -> tuple[list[Detection], list[Decoded]]:
        detections = [detect(first)]
        decodings: list[Decoded] = []
        while decode and len(detections) < self.rounds:
            decodings.append(decode(detections[-1].llr, _state(decodings)))
            feedback = self.feedback(decodings[-1])
            detections.append(detect(feedback))
        return detections, decodings


def _state(decodings: list[Decoded]) -> tf.Tensor | None:
    """What the decoder goes on from, if it keeps its state."""
    return decodings[-1].state if decodings else None
