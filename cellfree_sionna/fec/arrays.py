"""The 5G code of one MCS on NumPy arrays. It is made in milliseconds, and traces no graph."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_matrix

from ..scenario.settings import Receiver
from .base_graphs import INFO_BLOCKS, base_edges, lifted, lifting
from .graph import pruned_graph
from .lanes import LaneDecoder, kernel_rule
from .rate_matching import RV_ORDER, RateMatching

#: TS 38.212, 5.1, with a bit for each coefficient
_POLYNOMIALS = {"CRC24A": 0x1864CFB, "CRC24B": 0x1800063}


class MotherCode:
    """The LDPC code of one code block, with the attributes that Sionna's encoder gives it."""

    def __init__(self, k: int, base_graph: int) -> None:
        z, index = lifting(k, base_graph)
        self.k, self.z, self.k_ldpc = k, z, INFO_BLOCKS[base_graph] * z
        check, bit = lifted(base_edges(base_graph), z, index)
        self.pcm = csr_matrix((np.ones(check.size, np.uint8), (check.ravel(), bit.ravel())))
        self._on_info = self.pcm[:, :k]
        self._on_first = self.pcm[: 3 * z, self.k_ldpc : self.k_ldpc + z]
        self._on_core = self.pcm[4 * z :, self.k_ldpc : self.k_ldpc + 4 * z]
        # In the sum of the first four layers, all parity bits cancel but for a shift of the first z.
        first_rows = self.pcm[: 4 * z : z, self.k_ldpc : self.k_ldpc + z].toarray()
        self._shift = int(np.argmax(first_rows.sum(0) & 1))

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """[rows, k] → [rows, block_buffer_size]. Only the last bit of a sum counts, so it may overflow."""
        z, columns = self.z, bits.T
        # [num_checks, rows]
        syndrome = self._on_info @ columns
        first = np.roll(syndrome[: 4 * z].reshape(4, z, -1).sum(0, np.uint8), self._shift, 0)
        # Each of the next three blocks of parity bits follows from the one before.
        steps = (syndrome[: 3 * z] + self._on_first @ first).reshape(3, z, -1)
        core = np.concatenate([first, *steps.cumsum(0, np.uint8)])
        extension = syndrome[4 * z :] + self._on_core @ core
        return np.concatenate([columns, core, extension])[2 * z :].T & 1


_mother_code = lru_cache(maxsize=64)(MotherCode)


@lru_cache(maxsize=256)
def _lane_decoder(mother: MotherCode, n: int, cn_update: str, layered: bool, early_stop: bool) -> LaneDecoder:
    return LaneDecoder(mother, pruned_graph(mother, n), kernel_rule(cn_update, layered, early_stop))


@lru_cache(maxsize=128)
def _crc_of_each_bit(name: str, length: int) -> np.ndarray:
    """[length], the CRC of a word whose only 1 is at this place."""
    polynomial, remainder, remainders = _POLYNOMIALS[name], 1 << 23, []
    for _ in range(length):
        remainder = remainder << 1 ^ polynomial * (remainder >> 23)
        remainders.append(remainder)
    return np.array(remainders[::-1], np.uint32)


def _with_crc(bits: np.ndarray, name: str | None) -> np.ndarray:
    if name is None:
        return bits
    crc = np.bitwise_xor.reduce(bits * _crc_of_each_bit(name, bits.shape[1]), 1)
    return np.concatenate([bits, (crc[:, None] >> np.arange(23, -1, -1) & 1).astype(np.uint8)], 1)


class ArrayCode:
    """What `BufferCode` does with the fast decoder, for rows that all have one redundancy version."""

    def __init__(self, matching: RateMatching, receiver: Receiver) -> None:
        self.matching, self._receiver = matching, receiver
        self._places: Callable[[int], np.ndarray] = lru_cache(matching.places)

    @property
    def _mother(self) -> MotherCode:
        return _mother_code(self.matching.block.block_size, self.matching.base_graph)

    def encode(self, bits: np.ndarray, rv: int) -> np.ndarray:
        """[rows, k] → [rows, n]"""
        crc, block_crc = self.matching.crcs
        whole = _with_crc(bits.astype(np.uint8), crc)
        blocks = _with_crc(whole.reshape(len(bits) * self.matching.block.num_blocks, -1), block_crc)
        return self._mother.encode(blocks).reshape(len(bits), -1)[:, self._places(rv)]

    def write(self, llr: np.ndarray, rv: int) -> np.ndarray:
        """[rows, n] → [rows, buffer_size], where the LLRs of a bit's copies add up."""
        rows, size = len(llr), self.matching.buffer_size
        places = self._places(rv) + size * np.arange(rows)[:, None]
        return np.bincount(places.ravel(), llr.ravel(), rows * size).reshape(rows, size)

    def decode(
        self, buffer: np.ndarray, rv: int, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From soft buffers to the LLRs of the information bits and of the code bits of `rv`, and a state.

        The decoder goes on from the front of `state`, unless that has no columns. It returns such a state
        too, unless the receiver keeps none.
        """
        matching, receiver, rows = self.matching, self._receiver, len(buffer)
        size, num_blocks, _ = matching.block
        # The checks beyond the last bit that has been sent so far cannot change a message.
        furthest = max(map(matching.start, RV_ORDER[: RV_ORDER.index(rv) + 1])) + max(matching.lengths)
        used = min(furthest, matching.block_buffer_size)
        rule = receiver.cn_update, receiver.cn_schedule == "layered", receiver.early_stop
        lanes = _lane_decoder(self._mother, used, *rule)
        blocks = buffer.reshape(rows * num_blocks, -1)[:, :used]
        wanted = np.arange(2 * matching.z + used)
        if receiver.keep_decoder_state:
            given = state[:, : num_blocks * lanes.state_size].reshape(len(blocks), -1) if state.size else None
            variables, state = lanes.resume(blocks, given, wanted, receiver.inner_iterations, False)
        else:
            variables = lanes.decode(blocks, wanted, receiver.inner_iterations, False)
        info = variables[:, : matching.share].reshape(rows, -1)[:, :size]
        block, place = np.divmod(self._places(rv), matching.block_buffer_size)
        posterior = variables.reshape(rows, num_blocks, -1)[:, block, 2 * matching.z + place]
        return info, posterior, state.reshape(rows, -1)

    @property
    def largest_state_size(self) -> int:
        """A belief per column and a message per edge of the base graph, for each code block."""
        edges = base_edges(self.matching.base_graph)
        return int(self.matching.block.num_blocks * self.matching.z * (edges[:, 1].max() + 1 + len(edges)))
