"""Exact sum-product decoding, without exp, log or tanh in the loop.

A belief is a likelihood ratio λ = P(0)/P(1), and a check's message is u = tanh(LLR/2) = P(0) − P(1).
A check multiplies its variables' u, and a variable multiplies its checks' (1 + u)/(1 − u), with one
division for several of them. That leaves about one division per edge.

Under flooding, a codeword is finished once an iteration has moved none of its beliefs by more than
rounding does. Further iterations would repeat that one.
"""

from functools import cache
from typing import Any

import numpy as np

from .elementary import clip, exp, exponent_and_mantissa, log, power_of_two
from .ldpc import ALL_LANES, Rings, Rule, Steps, close_ring, close_shifted_ring, decoding_kernel
from .runtime import inlined
from .simd import (
    above,
    absolute,
    bits_of,
    choose,
    item,
    load,
    load_at,
    maximum,
    minimum,
    negative,
    spread,
    spread_word,
    store,
    store_at,
)

#: Keeps a check's message finite: its |LLR| stops at 16.6, as in Sionna's "boxplus".
_ALMOST_ONE = 1 - 2.0**-23
#: A message's ratio lies within 2^±24 and the channel's within 2^±29. A float holds the product of
#: the channel's and of this many messages, or of any number once their exponent is cut to this.
_CHUNK, _MAX_EXPONENT = 4, 96
#: Beyond this ratio, a variable's u is 1 even after one message is taken out. So it need not grow.
_SATURATED = 2.0**56
#: The layered schedule takes out several messages in turn, and so keeps as much as a float allows.
_HUGE = 1e30
#: A belief has settled if it moves by no more than this many units in the last place: 1e-6 in its LLR.
_ROUNDING = 8


@inlined
def _from_llr(llr: Any) -> Any:
    return exp(0 - llr)


@inlined
def _to_llr(belief: Any) -> Any:
    return 0 - log(belief)


@inlined
def _message_from_llr(llr: Any) -> Any:
    # In this form a message near ±1 comes back from its LLR to the last bit.
    magnitude = minimum(1 - 2 / (1 + exp(absolute(llr))), _ALMOST_ONE)
    return choose(negative(llr), magnitude, 0 - magnitude)


@inlined
def _message_to_llr(message: Any) -> Any:
    return log((1 - message) / (1 + message))


@inlined
def _update_checks(
    rings: Rings, belief: np.ndarray, message: np.ndarray, scratch: np.ndarray, old: Any, layered: bool
) -> None:
    size = rings.size
    for layer in range(rings.num_layers):
        first, stop = item(rings.layer_start, layer), item(rings.layer_start, layer + 1)
        for place in range(size):
            row = place * rings.num_edges
            before = spread(_ALMOST_ONE)
            for edge in range(first, stop):
                ratio = load_at(belief, item(rings.belief_offset, row + edge))
                own = old * load(message, edge * (size + 1) + place)
                zero, one = ratio - ratio * own, 1 + own
                u = (zero - one) / (zero + one)
                store(scratch, 2 * (edge - first), u)
                store(scratch, 2 * (edge - first) + 1, before)
                before = before * u
            after = spread(1.0)
            for edge in range(stop - 1, first - 1, -1):
                new = load(scratch, 2 * (edge - first) + 1) * after
                after = after * load(scratch, 2 * (edge - first))
                if layered:
                    own = old * load(message, edge * (size + 1) + place)
                    step = (1 + new) * (1 - own) / ((1 - new) * (1 + own))
                    offset = item(rings.belief_offset, row + edge)
                    store_at(belief, offset, clip(load_at(belief, offset) * step, 1 / _HUGE, _HUGE))
                store(message, edge * (size + 1) + place, new)
        for edge in range(first, stop):
            close_ring(message, edge, size)
            if layered:
                close_shifted_ring(rings, belief, edge)


@inlined
def _product(message: np.ndarray, offset: np.ndarray, first: int, count: int) -> Any:
    """The likelihood ratio of `count` messages, or of a chunk if that is fewer."""
    u = load_at(message, item(offset, first))
    zero, one = 1 + u, 1 - u
    # A loop of fixed length is unrolled.
    for edge in range(1, _CHUNK):
        if edge < count:
            u = load_at(message, item(offset, first + edge))
            zero, one = zero + zero * u, one - one * u
    return zero / one


@inlined
def _update_variables(
    rings: Rings, channel: np.ndarray, belief: np.ndarray, message: np.ndarray, layered: bool
) -> int:
    # The layered schedule renews its beliefs too, so that what their bounds cut off does not add up.
    moved, limit = spread_word(0), _HUGE if layered else _SATURATED
    for column in range(rings.num_columns):
        first = item(rings.column_start, column)
        degree = item(rings.column_start, column + 1) - first
        for place in range(rings.size):
            row, index = place * rings.num_edges + first, column * (rings.size + 1) + place
            ratio = _product(message, rings.message_offset, row, degree)
            if degree > _CHUNK:
                total, ratio = exponent_and_mantissa(ratio)
                for done in range(_CHUNK, degree, _CHUNK):
                    more = _product(message, rings.message_offset, row + done, degree - done)
                    exponent, ratio = exponent_and_mantissa(ratio * more)
                    total = total + exponent
                ratio = ratio * power_of_two(clip(total, -_MAX_EXPONENT, _MAX_EXPONENT))
            ratio = clip(ratio * load(channel, index), 1 / limit, limit)
            # Words have no sign, so a larger step downwards counts as a huge one.
            moved = maximum(moved, bits_of(ratio) - bits_of(load(belief, index)) + _ROUNDING)
            store(belief, index, ratio)
        close_ring(belief, column, rings.size)
    return ALL_LANES if layered else above(moved, 2 * _ROUNDING)


@inlined
def _iterate(
    rings: Rings,
    channel: np.ndarray,
    belief: np.ndarray,
    message: np.ndarray,
    scratch: np.ndarray,
    old: Any,
    layered: bool,
) -> int:
    _update_checks(rings, belief, message, scratch, old, layered)
    return _update_variables(rings, channel, belief, message, layered)


@cache
def sum_product(layered: bool, early_stop: bool) -> Rule:
    steps = Steps(_from_llr, _to_llr, _message_from_llr, _message_to_llr, _iterate, _update_variables)
    decode = decoding_kernel("sum_product", steps, _HUGE if layered else _SATURATED, layered, early_stop)
    return Rule(decode, neutral=np.float32(1), filler=np.float32(np.inf))
