"""Which bits of the circular buffer a transmission sends: TS 38.212, 5.4.2. This loads no TensorFlow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..scenario.block_sizes import TransportBlock, block_lengths
from ..scenario.frame import Frame
from .base_graphs import CHECK_BLOCKS, INFO_BLOCKS, default_base_graph, lifting

#: The redundancy version of a block's first, second, third and fourth transmission
RV_ORDER = (0, 2, 3, 1)
#: Table 5.4.2.1-2: where each version starts in each base graph, in units of the lifting size
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


@dataclass(frozen=True)
class RateMatching:
    """The sizes of a codeword or a transport block.

    Its buffer holds all code bits of each code block in turn, without the punctured and the filler bits.
    """

    block: TransportBlock
    base_graph: int
    lengths: tuple[int, ...]  #: how many bits of each code block are sent
    bits_per_symbol: int  #: the interleaver's rows

    @classmethod
    def of_frame(cls, frame: Frame) -> "RateMatching":
        block = frame.block
        lengths = block_lengths(frame.n, block.num_blocks, frame.bits_per_symbol)
        if frame.fits_sionna:
            base_graph = default_base_graph(block.block_size, max(lengths))
        else:
            base_graph = 2 if block.block_size <= 3840 else 1
        return cls(block, base_graph, lengths, frame.bits_per_symbol)

    @property
    def n(self) -> int:
        return sum(self.lengths)

    @cached_property
    def z(self) -> int:
        return lifting(self.block.block_size, self.base_graph)[0]

    @property
    def block_buffer_size(self) -> int:
        return self.block.block_size + (CHECK_BLOCKS[self.base_graph] - 2) * self.z

    @property
    def buffer_size(self) -> int:
        return self.block.num_blocks * self.block_buffer_size

    @property
    def share(self) -> int:
        """A code block's bits without its own CRC."""
        return self.block.block_size - 24 * (self.block.num_blocks > 1)

    @property
    def crcs(self) -> tuple[str | None, str | None]:
        """Sionna's names for the CRC of the whole and for that of each code block, if they have one."""
        size, num_blocks, block_size = self.block
        if num_blocks > 1:
            return "CRC24A", "CRC24B"
        return {0: None, 16: "CRC16", 24: "CRC24A"}[block_size - size], None

    def start(self, rv: int) -> int:
        """The first place of a version in a code block's buffer."""
        k0 = _STARTS[self.base_graph][rv] * self.z
        # The standard counts the filler bits as places, and skips them.
        first_filler = self.block.block_size - 2 * self.z
        num_fillers = INFO_BLOCKS[self.base_graph] * self.z - self.block.block_size
        return k0 if k0 < first_filler else max(k0 - num_fillers, first_filler)

    def places(self, rv: int) -> np.ndarray:
        """[n], the place in the buffer of each bit that this version sends."""
        size, places = self.block_buffer_size, []
        for number, length in enumerate(self.lengths):
            selected = (self.start(rv) + np.arange(length, dtype=np.int32)) % size
            interleaved = selected.reshape(self.bits_per_symbol, -1).T.ravel()
            places.append(number * size + interleaved)
        return np.concatenate(places)
