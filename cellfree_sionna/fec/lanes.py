"""A 5G LDPC code laid out in a kernel's vector lanes, and its decoding on NumPy arrays."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..errors import InputError
from ..numerics.kernels.ldpc import Rings, Rule, States
from ..numerics.kernels.min_sum import min_sum
from ..numerics.kernels.runtime import aligned, in_parallel
from ..numerics.kernels.simd import LANES, VECTOR_BYTES
from ..numerics.kernels.sum_product import sum_product
from .base_graphs import LiftedGraph
from .graph import TannerGraph

_OFFSETS = {"minsum": 0.0, "offset-minsum": 0.5}


def kernel_rule(cn_update: str, layered: bool, early_stop: bool) -> Callable[[], Rule]:
    """The function that returns a decoder's rule, as `LaneDecoder` takes it."""
    if cn_update in _OFFSETS:
        return partial(min_sum, layered, early_stop, _OFFSETS[cn_update])
    return partial(sum_product, layered, early_stop)


def _read_only(values: np.ndarray) -> np.ndarray:
    """Always the same kind of view, so that numba compiles one version of the kernel."""
    with np.errstate(over="ignore"):
        view = np.ascontiguousarray(values, np.float32).view()
    view.flags.writeable = False
    return view


class LaneDecoder:
    """Decodes a code by one rule. Several threads may call it at once.

    It is given the function that returns the rule, since that can be pickled and a kernel cannot.
    """

    def __init__(self, code: LiftedGraph, graph: TannerGraph, make_rule: Callable[[], Rule]) -> None:
        self._make_rule, rule = make_rule, make_rule()
        z, lanes = code.z, VECTOR_BYTES // rule.neutral.itemsize
        group = lanes // math.gcd(z, lanes)
        size, num_checks = z * group // lanes, len(graph.check_start) - 1
        # The blocks of the parity-check matrix that hold any variable of the graph, each as a ring
        blocks, ring_of_variable = np.unique(graph.column // z, return_inverse=True)
        first_rows = code.pcm[:num_checks:z].tocoo()
        kept = np.isin(first_rows.col // z, blocks)
        layer, shift = first_rows.row[kept], first_rows.col[kept] % z
        column = np.searchsorted(blocks, first_rows.col[kept] // z)
        by_column = np.argsort(column, kind="stable")
        stride = (size + 1) * lanes

        def offsets(ring: np.ndarray, shift: np.ndarray) -> np.ndarray:
            along = (lanes * np.arange(size)[:, None] + shift * group) % (size * lanes)
            return (ring * stride + along).astype(np.int32)

        def starts(owner: np.ndarray) -> np.ndarray:
            return np.r_[0, np.cumsum(np.bincount(owner))].astype(np.int64)

        self._rings = Rings(
            size=size,
            lanes=lanes,
            group=group,
            num_layers=first_rows.shape[0],
            num_columns=len(blocks),
            num_edges=len(column),
            num_live=num_checks * group,
            layer_start=starts(layer),
            belief_offset=offsets(column, shift),
            edge_column=column.astype(np.int32),
            column_start=starts(column),
            message_offset=offsets(by_column, -shift[by_column]),
        )
        self._offset = (ring_of_variable * stride + graph.column % z * group).astype(np.int32)
        self._sent = self._offset[graph.sent]
        #: [rings · z], where a group's first codeword has its values in so many rings
        self._belief_offset, self._message_offset = (
            np.add.outer(np.arange(count) * stride, np.arange(z) * group).astype(np.int32).ravel()
            for count in (len(blocks), len(column))
        )
        self.state_size = len(self._belief_offset) + len(self._message_offset)
        self._channel = np.full((len(blocks), stride), rule.neutral)
        if code.k % z:
            self._channel[code.k // z, code.k % z * group :] = rule.filler

    def decode(self, llr: np.ndarray, wanted: np.ndarray, num_iter: int, hard: bool) -> np.ndarray:
        """From LLRs [rows, n] to the variables `wanted` of the `TannerGraph`, in single precision."""
        return self._run(llr, wanted, num_iter, hard, None)

    def resume(
        self, llr: np.ndarray, state: np.ndarray | None, wanted: np.ndarray, num_iter: int, hard: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, going on from a `state` [rows, state_size] if there is one, and the state reached."""
        if state is not None and num_iter == 0:
            return self.decode(llr, wanted, num_iter, hard), np.array(state, np.float32)
        given = _read_only(np.empty((0, self.state_size)) if state is None else state)
        reached = np.empty((len(llr), self.state_size), np.float32)
        states = States(given, reached, self._belief_offset, self._message_offset)
        return self._run(llr, wanted, num_iter, hard, states), reached

    def _run(
        self, llr: np.ndarray, wanted: np.ndarray, num_iter: int, hard: bool, states: States | None
    ) -> np.ndarray:
        rings, rule, leaving = self._rings, self._make_rule(), self._offset[wanted]
        neutral, rows = rule.neutral, _read_only(llr)
        out = np.empty((len(rows), len(wanted)), np.float32)
        longest = max(len(self._sent), len(wanted), self.state_size if states else 0)

        def work(start: int, stop: int) -> None:
            channel, belief = (aligned(self._channel.size, neutral.dtype) for _ in range(2))
            channel[:], belief[:] = self._channel.ravel(), neutral
            message = aligned(rings.num_edges * (rings.size + 1) * rings.lanes, neutral.dtype)
            row = aligned(longest + LANES, np.dtype(np.float32))
            scratch = aligned(max(len(row), 2 * rings.num_columns * rings.lanes), neutral.dtype)
            codeword, age = np.zeros((2, rings.group), np.int64)
            data = rows[start:stop], self._sent, out[start:stop], leaving
            room = channel, belief, message, scratch, row, codeword, age
            own = states and states._replace(
                given=states.given[start:stop], reached=states.reached[start:stop]
            )
            if not rule.kernel(rings, *data, *room, neutral, num_iter, hard, own):
                raise InputError(f"{'llr' if np.isnan(rows).any() else 'msg_v2c'} holds NaN.")

        in_parallel(work, len(rows), rings.group)
        return out
