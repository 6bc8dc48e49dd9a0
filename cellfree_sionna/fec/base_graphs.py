"""The base graphs of the 5G LDPC code, and their lifting (TS 38.212, 5.3.2). This loads no TensorFlow."""

import csv
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

import numpy as np
from scipy.sparse import csr_matrix

#: The lifting sizes of table 5.3.2-1, each with the index of its set
_LIFTINGS = sorted(
    (smallest << power, index)
    for index, smallest in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if smallest << power <= 384
)
#: Each base graph's columns of information bits, and its rows
INFO_BLOCKS = {1: 22, 2: 10}
CHECK_BLOCKS = {1: 46, 2: 42}


class LiftedGraph(Protocol):
    """What a decoder reads of Sionna's `LDPC5GEncoder`."""

    k: int
    k_ldpc: int  #: with the filler bits
    z: int
    pcm: csr_matrix


@cache
def base_edges(base_graph: int) -> np.ndarray:
    """Sionna's table: for each edge its row, its column, and its shift in each set of lifting sizes."""
    sionna = find_spec("sionna")
    assert sionna is not None and sionna.origin is not None
    table = Path(sionna.origin).parent / "phy/fec/ldpc/codes" / f"5G_bg{base_graph}.csv"
    lines = list(csv.reader(table.read_text("utf-8").splitlines(), delimiter=";"))[2:]
    edges = np.array([[int(cell or 0) for cell in line] for line in lines])
    # The table names a row only at its first edge.
    edges[:, 0] = np.maximum.accumulate(edges[:, 0])
    return edges


def default_base_graph(k: int, n: int) -> int:
    """TS 38.212, section 7.2.2."""
    return 2 if k <= 292 or (k <= 3824 and k / n <= 0.67) or k / n <= 0.25 else 1


def base_graph_of(code: LiftedGraph) -> int:
    return 1 if code.k_ldpc == INFO_BLOCKS[1] * code.z else 2


def lifting(k: int, base_graph: int) -> tuple[int, int]:
    """The lifting size for `k` bits, and the index of its set."""
    blocks = 22 if base_graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    return next((z, index) for z, index in _LIFTINGS if blocks * z >= k)


def lifted(edges: np.ndarray, z: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The check and the bit of each copy of these `base_edges`, both [num_edges, z]."""
    check = edges[:, :1] * z + np.arange(z)
    bit = edges[:, 1:2] * z + (np.arange(z) + edges[:, 2 + index, None]) % z
    return check, bit
