"""Finding the 5G LDPC codes that fail even without noise. This loads no TensorFlow.

Rate matching leaves bits unsent. Without noise, an iteration of any of the decoders recovers exactly
those that are the only unknown bit of some check. At high rates, some information bits may never be.
"""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from .base_graphs import INFO_BLOCKS, base_edges, base_graph_of, default_base_graph, lifted, lifting

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder


class UndecodableCodeWarning(UserWarning):
    """The code has errors at any SNR."""


def _unsent_edges(k: int, n: int, base_graph: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The check and the bit of each edge of an unsent bit, and the lifting size."""
    z, index = lifting(k, base_graph)
    first_unsent = INFO_BLOCKS[base_graph] * z + 2 * z + n - k
    edges = base_edges(base_graph)
    row, column = edges[:, 0], edges[:, 1]
    # Beyond the first four rows, a row whose own parity bits are all unsent can recover nothing else.
    useful = (row < 4) | ((INFO_BLOCKS[base_graph] + row) * z < first_unsent)
    edges = edges[useful & ((column < 2) | ((column + 1) * z > first_unsent))]
    check, bit = lifted(edges, z, index)
    unsent = (bit < 2 * z) | (bit >= first_unsent)
    return check[unsent], bit[unsent], z


@lru_cache(maxsize=1024)
def iterations_needed(k: int, n: int, base_graph: int | None = None, layered: bool = False) -> float:
    """The iterations after which the information bits of a noiseless word are known. It may be inf."""
    check, bit, z = _unsent_edges(k, n, base_graph or default_base_graph(k, n))
    iterations = 0
    while np.any(bit < min(k, 2 * z)):
        unknown_before, height = len(bit), z if layered else check.max() + 1
        for layer in np.unique(check // height):
            recovered = bit[(check // height == layer) & (np.bincount(check)[check] == 1)]
            unknown = ~np.isin(bit, recovered)
            check, bit = check[unknown], bit[unknown]
        if len(bit) == unknown_before:
            return np.inf
        iterations += 1
    return iterations


def _neighbours(k: int, n: int) -> Iterator[int]:
    """The other numbers of information bits that Sionna's encoder takes with this n, nearest first."""
    for other in sorted(range(max(12, -(-n // 5)), n * 19 // 20 + 1), key=lambda other: abs(other - k)):
        if other <= 3840 if default_base_graph(other, n) == 2 else n / 3 <= other <= 8448:
            yield other


@lru_cache(maxsize=64)
def _remedy(k: int, n: int, of_frame: bool, num_iter: int, layered: bool) -> str:
    works = (other for other in _neighbours(k, n) if iterations_needed(other, n, None, layered) <= num_iter)
    nearest = next(works, None)
    if nearest is None:
        return "No rate works for this n."
    # A frame rounds n × rate to its k.
    rate = next(rate for digits in count(1) if round(n * (rate := round(nearest / n, digits))) == nearest)
    rate = min(max(rate, 0.2), 0.95)
    return f"The nearest rate that works for this n is {'frame.coderate=' * of_frame}{rate} (k={nearest})."


def warn_if_undecodable(
    k: int,
    n: int,
    bits_per_symbol: int | None,
    num_iter: int,
    *,
    base_graph: int | None = None,
    layered: bool = False,
) -> None:
    """Warn if `num_iter` iterations cannot decode the (k, n) code even without noise, and name a remedy.

    If `bits_per_symbol` is that of a frame, the remedy is worded as a `frame.coderate`. The interleaver
    changes nothing else. `base_graph` is 1 or 2, and defaults to the encoder's own choice.
    """
    needed = iterations_needed(k, n, base_graph, layered)
    if needed > num_iter:
        cause = "cannot be recovered" if needed == np.inf else f"take {needed} iterations, not {num_iter}"
        remedy = _remedy(k, n, bits_per_symbol in (2, 4, 6, 8), num_iter, layered)
        # From this one line, so that Python shows it once, though a link and its decoder both warn.
        warnings.warn(
            f"The 5G LDPC code with k={k} and n={n} fails even without noise: its punctured bits {cause}. "
            + remedy,
            UndecodableCodeWarning,
            stacklevel=1,
        )


def warn_of_encoder(encoder: "LDPC5GEncoder", n: int, num_iter: int, layered: bool) -> None:
    """The same for the first `n` bits of an encoder's code. Whoever asks for no iteration is not warned."""
    if num_iter:
        code = encoder.k, n, encoder.num_bits_per_symbol
        warn_if_undecodable(*code, num_iter, base_graph=base_graph_of(encoder), layered=layered)
