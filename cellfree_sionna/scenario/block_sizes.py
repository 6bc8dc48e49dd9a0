"""The standard's rates and block sizes. This loads no TensorFlow."""

import math
from typing import NamedTuple

import numpy as np

#: TS 38.214, tables 5.1.3.1-1 and 5.1.3.1-2: the rates times 1,024 at each number of bits per symbol
_RATES_OF_MCS: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
#: In each table, the bits per symbol and the rate of each index
MCS_TABLES = {
    number: tuple((bits, rate / 1024) for bits, rates in table.items() for rate in rates)
    for number, table in _RATES_OF_MCS.items()
}
_CRC_BITS = 24


class TransportBlock(NamedTuple):
    """How a transport block is cut into code blocks."""

    size: int  #: information bits
    num_blocks: int
    block_size: int  #: bits into each block's LDPC encoder, with the CRCs


def transport_block(n: int, coderate: float) -> TransportBlock:
    """The block for `n` code bits that carry over 3,824 information bits: TS 38.214, 5.1.3.2, step 4."""
    # A rate such as 0.3 has no exact float, which must not decide a tie.
    unquantized = round(coderate * n, 6) - _CRC_BITS
    step = _step(unquantized)
    return _at_rate(step * math.floor(unquantized / step + 1 / 2), coderate)


def size_rounded_to_even(n: int, coderate: float) -> int:
    """The size that Sionna's `calculate_tb_size` gives, and that studies before release 0.4.0 had."""
    unquantized = float(np.float32(coderate) * np.float32(n)) - _CRC_BITS
    step = _step(unquantized)
    return _at_rate(step * round(unquantized / step), coderate).size


def size_rounded_up(information_bits: int) -> int:
    """The size of a transport block in studies of formats 1 and 2, which rounded up."""
    step = _step(information_bits - _CRC_BITS)
    return _segmented(step * math.ceil(information_bits / step), 8424).size


def sionna_encodes(block_size: int, n: int) -> bool:
    """Whether Sionna's encoder has a base graph for so long a codeword. Base graph 2 holds 3,840 bits."""
    lacks_base_graph = 3824 < block_size <= 3840 and 1 / 4 < block_size / n < 1 / 3
    return n <= block_size * (5 if block_size <= 3840 else 3) and not lacks_base_graph


def block_lengths(n: int, num_blocks: int, bits_per_symbol: int) -> tuple[int, ...]:
    """The symbols are shared out evenly, and the last blocks get those that are left over."""
    symbols, left_over = divmod(n // bits_per_symbol, num_blocks)
    longer = (block >= num_blocks - left_over for block in range(num_blocks))
    return tuple(bits_per_symbol * (symbols + extra) for extra in longer)


def _step(unquantized: float) -> int:
    return 2 ** (math.floor(math.log2(unquantized)) - 5)


def _at_rate(quantized: int, coderate: float) -> TransportBlock:
    return _segmented(max(3840, quantized), 3816 if coderate <= 1 / 4 else 8424)


def _segmented(quantized: int, most_per_block: int) -> TransportBlock:
    num_blocks = math.ceil((quantized + _CRC_BITS) / most_per_block)
    share = 8 * math.ceil((quantized + _CRC_BITS) / (8 * num_blocks))
    own_crc = _CRC_BITS if num_blocks > 1 else 0
    return TransportBlock(num_blocks * share - _CRC_BITS, num_blocks, share + own_crc)
