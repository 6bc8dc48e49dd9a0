"""The LSFD moments of local filters, with one fading draw in each vector lane.

This is the compiled form of `detection.moments`. It takes the same random numbers, and a test holds the
two together. A complex value is a pair of vectors; matrices arrive as float32 views of complex64.
"""

from typing import Any

import numpy as np

from .elementary import complex_normal, philox
from .runtime import inlined, kernel, vectors
from .simd import LANES, choose, lane_sum, load, spread, sqrt, store

MR, LP_MMSE, L_MMSE = range(3)
Complex = tuple[Any, Any]


@inlined
def _get(array: np.ndarray, index: int) -> Complex:
    return load(array, 2 * index), load(array, 2 * index + 1)


@inlined
def _put(array: np.ndarray, index: int, value: Complex) -> None:
    store(array, 2 * index, value[0])
    store(array, 2 * index + 1, value[1])


@inlined
def _times(a: Complex, factor: Any) -> Complex:
    return a[0] * factor, a[1] * factor


@inlined
def _conj(a: Complex) -> Complex:
    return a[0], 0 - a[1]


@inlined
def _add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def _entry(matrix: np.ndarray, row: int, column: int) -> Complex:
    return spread(matrix[row, 2 * column]), spread(matrix[row, 2 * column + 1])


@inlined
def _draw(out: np.ndarray, start: int, size: int, number: int, stream: Any, key: int) -> None:
    """Random vector `number` of the stream. Its length is rounded up to even."""
    for pair in range((size + 1) // 2):
        a, b, c, d = philox(number * ((size + 1) // 2) + pair, stream, key)
        _put(out, start + 2 * pair, complex_normal(a, b))
        if 2 * pair + 1 < size:
            _put(out, start + 2 * pair + 1, complex_normal(c, d))


@inlined
def _apply(matrix: np.ndarray, factor: Any, source: np.ndarray, start: int, out: np.ndarray, at: int) -> None:
    for row in range(len(matrix)):
        total = spread(0.0), spread(0.0)
        for column in range(len(matrix)):
            total = _add_product(total, _entry(matrix, row, column), _get(source, start + column))
        _put(out, at + row, _times(total, factor))


@inlined
def _factorise(matrix: np.ndarray, size: int, loading: float) -> None:
    """Cholesky in place, in the lower triangle. The diagonal keeps its reciprocals."""
    for row in range(size):
        for column in range(row + 1):
            total = _times(_get(matrix, row * size + column), 1 + loading * (row == column))
            for inner in range(column):
                left, right = _get(matrix, row * size + inner), _get(matrix, column * size + inner)
                total = _add_product(total, _times(left, -1.0), _conj(right))
            if row == column:
                _put(matrix, row * size + row, (1 / sqrt(total[0]), spread(0.0)))
            else:
                _put(matrix, row * size + column, _times(total, _get(matrix, column * size + column)[0]))


@inlined
def _solve(factor: np.ndarray, size: int, x: np.ndarray, at: int) -> None:
    for row in range(size):
        total = _get(x, at + row)
        for inner in range(row):
            total = _add_product(total, _times(_get(factor, row * size + inner), -1.0), _get(x, at + inner))
        _put(x, at + row, _times(total, _get(factor, row * size + row)[0]))
    for row in range(size - 1, -1, -1):
        total = _get(x, at + row)
        for inner in range(row + 1, size):
            upper = _conj(_get(factor, inner * size + row))
            total = _add_product(total, _times(upper, -1.0), _get(x, at + inner))
        _put(x, at + row, _times(total, _get(factor, row * size + row)[0]))


@inlined
def _fade(
    root: np.ndarray,
    amplitude: np.ndarray,
    pilot: np.ndarray,
    number: int,
    draws: np.ndarray,
    key: int,
    h: np.ndarray,
    received: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """One AP's channels and received pilots. Its random vectors start at `number`."""
    num_users, size = root.shape[:2]
    num_pilots, stream = len(received) // (2 * size * LANES), load(draws, 0)
    for index in range(num_pilots):
        _draw(received, index * size, size, number + num_users + index, stream, key)
    for user in range(num_users):
        _draw(scratch, 0, size, number + user, stream, key)
        _apply(root[user], amplitude[user], scratch, 0, h, user * size)
        for antenna in range(size):
            at, part = pilot[user] * size + antenna, _times(_get(h, user * size + antenna), num_pilots**0.5)
            _put(received, at, (_get(received, at)[0] + part[0], _get(received, at)[1] + part[1]))


@inlined
def _estimate(
    estimator: np.ndarray,
    amplitude: np.ndarray,
    pilot: np.ndarray,
    users: np.ndarray,
    received: np.ndarray,
    out: np.ndarray,
) -> None:
    size = estimator.shape[1]
    for user in users:
        _apply(estimator[user], amplitude[user], received, pilot[user] * size, out, user * size)


@inlined
def _filter(
    h_hat: np.ndarray,
    noise: np.ndarray,
    users: np.ndarray,
    known: np.ndarray,
    combiner: int,
    loading: float,
    valid: int,
    weights: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """One AP's filters for `users`, which suppress the users `known`. Lanes not `valid` get zeros."""
    size = len(noise)
    if combiner != MR:
        for row in range(size):
            for column in range(row + 1):
                total = _entry(noise, row, column)
                for user in known:
                    at = user * size
                    total = _add_product(total, _get(h_hat, at + row), _conj(_get(h_hat, at + column)))
                _put(matrix, row * size + column, total)
        _factorise(matrix, size, loading)
    for slot in range(len(users)):
        for antenna in range(size):
            value = _get(h_hat, users[slot] * size + antenna)
            _put(weights, slot * size + antenna, _times(value, choose(valid, 1.0, 0.0)))
        if combiner != MR:
            _solve(matrix, size, weights, slot * size)


@inlined
def _sum_gains(h: np.ndarray, weights: np.ndarray, size: int, gain: np.ndarray, power: np.ndarray) -> None:
    """Σ wᴴh and Σ |wᴴh|² over all draws, per link and user. `h` and `weights` have a row per 16 draws."""
    num_links, num_users = power.shape
    for user in range(num_users):
        for slot in range(num_links):
            real, imag, square = spread(0.0), spread(0.0), spread(0.0)
            for row in range(len(h)):
                a, b, c, d = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
                for antenna in range(size):
                    w = _get(weights, (row * num_links + slot) * size + antenna)
                    x = _get(h, (row * num_users + user) * size + antenna)
                    a, b, c, d = a + w[0] * x[0], b + w[1] * x[1], c + w[0] * x[1], d + w[1] * x[0]
                a, c = a + b, c - d
                real, imag, square = real + a, imag + c, square + a * a + c * c
            gain[slot, 2 * user], gain[slot, 2 * user + 1] = lane_sum(real), lane_sum(imag)
            power[slot, user] = lane_sum(square)


@kernel
def sum_over_draws(
    start: int,
    stop: int,
    root: np.ndarray,
    estimator: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
    pilot: np.ndarray,
    first_link: np.ndarray,
    column: np.ndarray,
    key: int,
    perfect: bool,
    num_pilots: int,
    num_draws: int,
    combiner: int,
    loading: float,
    gain: np.ndarray,
    power: np.ndarray,
    norm: np.ndarray,
) -> None:
    """Write Σ wᴴh, Σ |wᴴh|² and Σ ‖w‖² for the links of the APs from `start` to `stop`."""
    num_users, size = root.shape[1:3]
    rows, width = -(-num_draws // LANES), 2 * num_users * size
    h, room = vectors(rows * width).reshape(rows, -1), vectors(rows * width)
    estimates, received, scratch = vectors(width), vectors(2 * num_pilots * size), vectors(2 * size * size)
    draws, everyone = np.arange(rows * LANES, dtype=np.uint32), np.arange(num_users, dtype=np.int32)
    for ap in range(start, stop):
        first, last, example = first_link[ap], first_link[ap + 1], ap // (len(root) // len(pilot))
        if first == last:
            continue
        users = everyone[column[first:last]]
        known = everyone if combiner == L_MMSE else users
        weights = room[: rows * len(users) * 2 * size * LANES].reshape(rows, -1)
        norm[first:last] = 0
        for row in range(rows):
            number, stream = ap * (num_users + num_pilots), draws[row * LANES :]
            _fade(
                root[ap], amplitude[example], pilot[example], number, stream, key, h[row], received, scratch
            )
            _estimate(estimator[ap], amplitude[example], pilot[example], known, received, estimates)
            valid = (1 << min(LANES, num_draws - row * LANES)) - 1
            h_hat = h[row] if perfect else estimates
            _filter(h_hat, noise[ap], users, known, combiner, loading, valid, weights[row], scratch)
            for index in range(2 * size * len(users)):
                part = load(weights[row], index)
                norm[first + index // (2 * size)] += lane_sum(part * part)
        _sum_gains(h, weights, size, gain[first:last], power[first:last])
