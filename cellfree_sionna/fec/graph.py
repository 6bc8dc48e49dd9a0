"""The Tanner graph of a Sionna encoder's code, as it is after rate matching."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder


class TannerGraph(NamedTuple):
    """Variables 0 … k−1 are the information bits."""

    check_start: np.ndarray  #: [num_checks + 1], where each check's edges begin
    edge_variable: np.ndarray  #: [num_edges]
    sent: np.ndarray  #: [n], the variable behind each bit that the encoder puts out
    column: np.ndarray  #: [num_variables], each variable's column of the encoder's parity-check matrix


def tanner_graph(encoder: "LDPC5GEncoder") -> TannerGraph:
    """The graph without what cannot change a message: filler bits, and the checks of unsent parity bits."""
    num_filler = encoder.k_ldpc - encoder.k
    # The first two blocks of information bits are punctured.
    sent = 2 * encoder.z + np.arange(encoder.n)
    # The first four blocks of parity bits take part in several checks, so they stay even if unsent.
    num_checks = max(sent[-1] + 1 - encoder.k, 4 * encoder.z)
    column = np.r_[: encoder.k, encoder.k + num_filler : encoder.k_ldpc + num_checks]
    matrix = encoder.pcm[:num_checks][:, column].tocsr()
    if encoder.num_bits_per_symbol is not None:
        sent = sent[encoder.out_int]
    return TannerGraph(*(a.astype(np.int32) for a in (matrix.indptr, matrix.indices, sent, column)))
