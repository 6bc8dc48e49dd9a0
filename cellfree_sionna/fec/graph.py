"""The Tanner graph of a Sionna encoder's code, as it is after rate matching."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .base_graphs import LiftedGraph

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder


class TannerGraph(NamedTuple):
    """Variables 0 … k−1 are the information bits."""

    check_start: np.ndarray  #: [num_checks + 1], where each check's edges begin
    edge_variable: np.ndarray  #: [num_edges]
    sent: np.ndarray  #: [n], the variable behind each bit that the encoder puts out
    column: np.ndarray  #: [num_variables], each variable's column of the encoder's parity-check matrix


def tanner_graph(encoder: "LDPC5GEncoder") -> TannerGraph:
    graph = pruned_graph(encoder, encoder.n)
    return graph if encoder.num_bits_per_symbol is None else graph._replace(sent=graph.sent[encoder.out_int])


def pruned_graph(code: LiftedGraph, n: int) -> TannerGraph:
    """The graph for the first `n` bits of the circular buffer.

    It lacks what cannot change a message: the filler bits, and the checks of unsent parity bits.
    """
    # The first two blocks of information bits are punctured.
    sent = 2 * code.z + np.arange(n)
    # The first four blocks of parity bits take part in several checks, so they stay even if unsent.
    num_checks = max(sent[-1] + 1 - code.k, 4 * code.z)
    column = np.r_[: code.k, code.k_ldpc : code.k_ldpc + num_checks]
    matrix = code.pcm[:num_checks][:, column].tocsr()
    return TannerGraph(*(a.astype(np.int32) for a in (matrix.indptr, matrix.indices, sent, column)))
