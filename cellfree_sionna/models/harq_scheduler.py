"""What each user sends in each frame of a drop, with HARQ, link adaptation or both."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import tensorflow as tf

from ..errors import InputError
from ..fec.buffer import BufferCode
from ..fec.code import Code
from ..fec.codec import as_sent, buffer_code
from ..fec.decodable import iterations_needed
from ..fec.mixed import CodeTable, MixedCode
from ..fec.rate_matching import RV_ORDER, RateMatching
from ..fec.scrambling import descrambled, scrambled
from ..numerics.linalg import dimensions
from ..numerics.links import Links, count
from ..numerics.seeds import Purpose, seed_for
from ..numerics.types import Size
from ..processing.grid.code import StreamCode, by_stream
from ..processing.link_adaptation import History, LinkAdaptation
from ..processing.loop import Loop, RowChange
from ..processing.mixed_qam import MixedQAM
from ..scenario import Scenario
from ..scenario.frame import Frame
from ..signals.feedback import Decoded
from .records import Counts, Reception


class Processes(NamedTuple):
    """Each user's HARQ process before a frame."""

    index: tf.Tensor  #: [batch, num_users], the block's MCS among the scheduler's formats
    sent: tf.Tensor  #: [batch, num_users], how often the block has been sent. At 0 a new one starts
    bits: tf.Tensor  #: [batch, num_users, largest k], of a block that has been sent
    buffer: tf.Tensor  #: [batch, num_users, largest buffer], the detector's LLRs of those transmissions
    history: History | None  #: None at a fixed MCS


class HARQScheduler:
    """Keeps one HARQ process per user, and gives each new block an MCS. `loop` is that of a fixed MCS."""

    def __init__(self, scenario: Scenario, decoder: str, loop: Loop, precision: str) -> None:
        self._frame = frame = scenario.frame
        self._loop, self._precision = loop, precision
        self._formats = formats = _decodable_formats(scenario) if frame.is_adaptive else frame.formats
        self._table = CodeTable(formats, scenario.receiver)
        #: Sionna's decoder takes the place of the table's kernels.
        self._reference = None if decoder == "fast" else buffer_code(scenario, decoder, precision)
        rates = [one.k * one.bits_per_symbol / one.n for one in formats]
        self._adaptation = None if frame.target_bler is None else LinkAdaptation(rates, frame.target_bler)

    def start(self, batch: Size, num_users: int) -> Processes:
        shape, real = [batch, num_users], tf.float64 if self._precision == "double" else tf.float32
        zeros = tf.zeros(shape, tf.int32)
        bits = tf.zeros([*shape, self._table.k], real)
        buffer = tf.zeros([*shape, self._table.buffer_size * (self._frame.max_transmissions > 1)], real)
        history = self._adaptation.start(shape) if self._adaptation else None
        return Processes(zeros, zeros, bits, buffer, history)

    def transmit(self, state: Processes, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The users' bits, which are padded with zeros, and their symbols, [batch, streams, num_symbols]."""
        drawn = tf.random.stateless_uniform(
            dimensions(state.bits), seed_for(seed, Purpose.BITS), 0, 2, tf.int32
        )
        new = tf.cast(drawn, state.bits.dtype) * tf.sequence_mask(
            self._of("k", state), self._table.k, state.bits.dtype
        )
        bits = tf.where(state.sent[..., None] == 0, new, state.bits)
        codewords = self._code(state).encode(bits)
        codewords = scrambled(codewords) if self._frame.scrambling else codewords
        num_streams = self._frame.streams_per_user
        dealt = tf.reshape(codewords, [-1, bits.shape[1] * num_streams, self._table.n // num_streams])
        return bits, self._qam(state).map(dealt)

    def loop(self, state: Processes) -> Loop:
        """This frame's demapper and code."""
        code, num_streams = as_sent(self._code(state), self._frame), self._frame.streams_per_user
        if not self._adaptation:
            return replace(self._loop, code=by_stream(code, num_streams))
        qam, fixed = self._qam(state), self._loop
        return _MixedLoop(
            qam, _PaddedCode(code, num_streams, qam), fixed.rounds, fixed.variance, fixed.fed_back
        )

    def acknowledge(
        self, state: Processes, bits: tf.Tensor, reception: Reception
    ) -> tuple[Processes, Counts]:
        """The processes before the next frame, and what this frame adds to a study's counts."""
        # [iterations, batch, num_users]. Comparing with the sent bits stands for an ideal CRC.
        wrong = count(reception.bits_hat != bits, 3)
        is_first, failed, sent = state.sent == 0, wrong[-1] > 0, state.sent + 1
        finished = ~failed | (sent == self._frame.max_transmissions)
        counts = self._counts(state, wrong, finished)
        state = state._replace(buffer=self._buffer_after(state, reception.llr[-1], finished))
        if self._adaptation and state.history:
            history = self._adaptation.learn(
                state.history, self._per_user(reception.first_sinr), is_first, failed
            )
            index = tf.where(finished, self._adaptation.choose(history), state.index)
            state = state._replace(index=index, history=history)
        return state._replace(sent=tf.where(finished, 0, sent), bits=bits), counts

    def _counts(self, state: Processes, wrong: tf.Tensor, finished: tf.Tensor) -> Counts:
        first, failed, ended = (
            tf.cast(flag, tf.int32) for flag in (state.sent == 0, wrong[-1] > 0, finished)
        )
        k = self._of("k", state)
        counts = {
            "wrong_bits": first * wrong,
            "user_blocks": first,
            "user_bits": first * k,
            "user_delivered_bits": (1 - failed) * k,
            "user_finished": ended,
            "user_given_up": ended * failed,
            "user_transmissions": ended * (state.sent + 1),
        }
        return counts if self._formats[0].mcs is None else counts | {"user_mcs": self._of("mcs", state)}

    def _buffer_after(self, state: Processes, llr: tf.Tensor, finished: tf.Tensor) -> tf.Tensor:
        """Add the detector's last LLRs, and empty the buffers of the `finished` blocks."""
        if self._frame.max_transmissions == 1:
            return state.buffer
        llr = tf.reshape(llr, [*dimensions(finished), self._table.n])
        combined = self._code(state).combine(descrambled(llr) if self._frame.scrambling else llr)
        return tf.where(finished[..., None], tf.zeros_like(combined), combined)

    def _per_user(self, sinr: tf.Tensor | None) -> tf.Tensor | None:
        """[batch, num_users], the SINR that has the mean rate of a user's streams."""
        if sinr is None:
            return None
        rates = tf.reshape(tf.math.log1p(sinr), [dimensions(sinr)[0], -1, self._frame.streams_per_user])
        return tf.math.expm1(tf.reduce_mean(rates, 2))

    def _of(self, setting: str, state: Processes) -> tf.Tensor:
        """[batch, num_users], a setting of each user's format."""
        return tf.gather(np.array([getattr(one, setting) for one in self._formats], np.int32), state.index)

    def _qam(self, state: Processes) -> MixedQAM:
        of_stream = tf.repeat(self._of("bits_per_symbol", state), self._frame.streams_per_user, 1)
        return MixedQAM(of_stream, self._formats[-1].bits_per_symbol, self._precision)

    def _code(self, state: Processes) -> "_FrameCode":
        code = self._reference or MixedCode(self._table, state.index)
        return _FrameCode(code, tf.gather(RV_ORDER, state.sent), state.buffer)


@dataclass(eq=False)
class _FrameCode(Code):
    """The users' codes in one frame. The CPU adds its soft buffer, and an AP has only this frame."""

    code: BufferCode | MixedCode
    rv: tf.Tensor  #: [batch, num_users]
    buffer: tf.Tensor

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        return self.code.encode(bits, self.rv)

    def combine(self, llr: tf.Tensor) -> tf.Tensor:
        return self.code.combine(llr, self.rv, self.buffer)

    def decode(self, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        return self.code.decode(llr, self.rv, self.buffer, state)

    def decode_links(self, links: Links, llr: tf.Tensor, state: tf.Tensor | None = None) -> Decoded:
        code = self.code
        code = replace(code, index=links.of_user(code.index)) if isinstance(code, MixedCode) else code
        return code.decode(llr, links.of_user(self.rv), None, state)


class _PaddedCode(StreamCode):
    """A link's mean |LLR| leaves out the bits that its modulation lacks."""

    def __init__(self, code: Code, num_streams: int, qam: MixedQAM) -> None:
        super().__init__(code, num_streams)
        self._qam = qam

    def reliability(self, links: Links, llr: tf.Tensor) -> tf.Tensor:
        used = tf.cast(links.of_user(self._qam.bits_of_row), llr.dtype) / self._qam.num_bits_per_symbol
        return super().reliability(links, llr) / used


@dataclass(frozen=True, eq=False)
class _MixedLoop(Loop):
    demapper: MixedQAM

    def of_links(self, links: Links) -> Self:
        return replace(self, demapper=self.demapper.of_links(links))

    def on_code_bits(self, change: RowChange, llr: tf.Tensor, *of_rows: tf.Tensor) -> tf.Tensor:
        return self.demapper.on_code_bits(change, llr, *of_rows)


def _decodable_formats(scenario: Scenario) -> tuple[Frame, ...]:
    """Some short codes of high rate fail even without noise, so no user gets them."""
    receiver = scenario.receiver

    def is_decodable(frame: Frame) -> bool:
        matching = RateMatching.of_frame(frame)
        code = frame.block.block_size, min(matching.lengths), matching.base_graph
        return iterations_needed(*code, receiver.cn_schedule == "layered") <= receiver.inner_iterations

    if formats := tuple(filter(is_decodable, scenario.frame.formats)):
        return formats
    raise InputError(
        f"No MCS decodes in receiver.inner_iterations = {receiver.inner_iterations}. Allow more."
    )
