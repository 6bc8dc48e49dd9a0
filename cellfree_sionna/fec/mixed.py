"""Codewords that each have their own MCS and redundancy version, in tensors of one shape.

Each row is padded to the largest of the table: its information bits and its soft buffer at the end, and its
code bits at the end of each symbol. One graph then serves every choice of MCSs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..numerics.kernels.ldpc import LLR_MAX
from ..scenario.frame import Frame
from ..scenario.settings import Receiver
from ..signals.feedback import Decoded
from .arrays import ArrayCode
from .code import decoded, hard_decisions
from .rate_matching import RateMatching


class CodeTable:
    """The codes of a frame's `formats`. Its methods take NumPy rows, with each row's index and version."""

    def __init__(self, formats: Sequence[Frame], receiver: Receiver) -> None:
        self._codes = [ArrayCode(RateMatching.of_frame(frame), receiver) for frame in formats]
        self._num_symbols = formats[0].n // formats[0].bits_per_symbol
        self.k, self.n = max(frame.k for frame in formats), max(frame.n for frame in formats)
        self.buffer_size = max(code.matching.buffer_size for code in self._codes)
        self.state_size = max(code.largest_state_size for code in self._codes) * receiver.keep_decoder_state

    def encode(self, index: np.ndarray, rv: np.ndarray, bits: np.ndarray) -> list[np.ndarray]:
        # The padding is what its LLR of 0 is decided as.
        codewords = np.ones([len(bits), self.n], np.float32)
        for code, version, rows in self._groups(index, rv):
            self._fill(codewords, rows, code.encode(bits[rows, : code.matching.block.size], version))
        return [codewords]

    def combine(
        self, index: np.ndarray, rv: np.ndarray, llr: np.ndarray, buffer: np.ndarray
    ) -> list[np.ndarray]:
        combined = np.zeros([len(llr), self.buffer_size], np.float32)
        for code, version, rows in self._groups(index, rv):
            combined[rows, : code.matching.buffer_size] = self._combined(code, version, rows, llr, buffer)
        return [combined]

    def decode(
        self, index: np.ndarray, rv: np.ndarray, llr: np.ndarray, buffer: np.ndarray, state: np.ndarray
    ) -> list[np.ndarray]:
        info = np.full([len(llr), self.k], -LLR_MAX, np.float32)
        posterior = np.zeros([len(llr), self.n], np.float32)
        reached = np.zeros([len(llr), self.state_size], np.float32)
        for code, version, rows in self._groups(index, rv):
            combined = self._combined(code, version, rows, llr, buffer)
            own_info, own_posterior, own_state = code.decode(combined, version, state[rows])
            info[rows, : own_info.shape[1]] = own_info
            self._fill(posterior, rows, own_posterior)
            reached[rows, : own_state.shape[1]] = own_state
        return [info, posterior, reached]

    def _groups(self, index: np.ndarray, rv: np.ndarray) -> Iterator[tuple[ArrayCode, int, np.ndarray]]:
        """Each code and version that occurs, with its rows."""
        kind = 4 * index + rv
        for one in np.unique(kind).tolist():
            yield self._codes[one // 4], one % 4, np.flatnonzero(kind == one)

    def _combined(
        self, code: ArrayCode, rv: int, rows: np.ndarray, llr: np.ndarray, buffer: np.ndarray
    ) -> np.ndarray:
        """A `buffer` without columns stands for none."""
        sent = self._by_symbol(llr)[rows, :, : code.matching.bits_per_symbol]
        new = code.write(sent.reshape(len(rows), -1), rv)
        return new + buffer[rows, : new.shape[1]] if buffer.size else new

    def _fill(self, padded: np.ndarray, rows: np.ndarray, code_bits: np.ndarray) -> None:
        values = self._by_symbol(code_bits)
        self._by_symbol(padded)[rows, :, : values.shape[2]] = values

    def _by_symbol(self, code_bits: np.ndarray) -> np.ndarray:
        return code_bits.reshape(len(code_bits), self._num_symbols, -1)


@dataclass(frozen=True, eq=False)
class MixedCode:
    """A `BufferCode` for the `table`, where `index` says which code each codeword has.

    `index` and each `rv` have the codewords' leading axes.
    """

    table: CodeTable
    index: tf.Tensor

    def encode(self, bits: tf.Tensor, rv: tf.Tensor) -> tf.Tensor:
        (codewords,) = self._run(self.table.encode, rv, [bits], [self.table.n])
        return codewords

    def combine(self, llr: tf.Tensor, rv: tf.Tensor, buffer: tf.Tensor | None) -> tf.Tensor:
        (combined,) = self._run(self.table.combine, rv, [llr, buffer], [self.table.buffer_size])
        return combined

    def decode(
        self, llr: tf.Tensor, rv: tf.Tensor, buffer: tf.Tensor | None, state: tf.Tensor | None = None
    ) -> Decoded:
        table = self.table
        widths = [table.k, table.n, table.state_size]
        info, posterior, reached = self._run(table.decode, rv, [llr, buffer, state], widths)

        def check() -> tf.Tensor:
            return tf.reduce_all(self.encode(hard_decisions(info), rv) == hard_decisions(posterior), -1)

        return decoded(llr, info, posterior, check, reached if table.state_size else None)

    def _run(
        self,
        method: Callable[..., list[np.ndarray]],
        rv: tf.Tensor,
        inputs: list[tf.Tensor | None],
        widths: list[int],
    ) -> list[tf.Tensor]:
        """Call a method of the table, whose results' last axes have these `widths`."""

        def on_rows(index: np.ndarray, rv: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
            rows = (array.reshape(index.size, array.shape[-1]) for array in arrays)
            results = method(index.ravel(), rv.ravel(), *rows)
            return [result.reshape(*index.shape, result.shape[1]) for result in results]

        like = inputs[0]
        assert like is not None
        given = [tf.zeros([0]) if part is None else tf.cast(part, tf.float32) for part in inputs]
        results = tf.numpy_function(on_rows, [self.index, rv, *given], [tf.float32] * len(widths), False)
        return [
            tf.ensure_shape(tf.cast(result, like.dtype), [*like.shape[:-1], width])
            for result, width in zip(tf.nest.flatten(results), widths, strict=True)
        ]
