"""The sums behind the LSFD statistics, with one channel realization in each vector lane.

This is the compiled form of `processing.lsfd_statistics`. It takes the same random numbers, and a test holds
the two together. `sum_over_draws` does all of the work. Where a user's step must run in between,
`draw_realizations` does the first half and `sum_over_given` the second. Matrices arrive as float32 views of
complex64.
"""

from typing import Any

import numpy as np

from .elementary import complex_normal, philox
from .lanes import Complex, add_product, conj, dot, factorise, get, get_lane, put, put_lane, solve, times
from .runtime import inlined, kernel, vectors
from .simd import LANES, choose, lane_sum, load, spread, sqrt

MR, LP_MMSE, L_MMSE = range(3)


@inlined
def _entry(matrix: np.ndarray, row: int, column: int) -> Complex:
    return spread(matrix[row, 2 * column]), spread(matrix[row, 2 * column + 1])


@inlined
def _draw_row(out: np.ndarray, ap: int, streams: Any, key: int, count: int, size: int) -> None:
    """`count` random vectors of `size` each for one AP, with a stream per lane."""
    pairs = (size + 1) // 2
    for vector in range(count):
        for pair in range(pairs):
            a, b, c, d = philox((ap * count + vector) * pairs + pair, streams, key)
            put(out, vector * size + 2 * pair, complex_normal(a, b))
            if 2 * pair + 1 < size:
                put(out, vector * size + 2 * pair + 1, complex_normal(c, d))


@kernel
def draw_normals(
    start: int, stop: int, out: np.ndarray, first_ap: int, key: int, count: int, size: int
) -> None:
    """Fill [APs, draws / 16, ·] with `count` random vectors of `size` each: a stream per draw."""
    draws = np.arange(out.shape[1] * LANES, dtype=np.uint32)
    for ap in range(start, stop):
        for row in range(out.shape[1]):
            _draw_row(out[ap, row], first_ap + ap, load(draws, row), key, count, size)


@inlined
def _apply(matrix: np.ndarray, factor: Any, source: np.ndarray, start: int, out: np.ndarray, at: int) -> None:
    for row in range(len(matrix)):
        total = spread(0.0), spread(0.0)
        for column in range(len(matrix)):
            total = add_product(total, _entry(matrix, row, column), get(source, start + column))
        put(out, at + row, times(total, factor))


@inlined
def _fade(
    root: np.ndarray,
    amplitude: np.ndarray,
    pilot_gain: np.ndarray,
    pilot: np.ndarray,
    normals: np.ndarray,
    h: np.ndarray,
    received: np.ndarray,
) -> None:
    """One AP's scattered channels and received pilots, from a random vector per user and then per pilot."""
    (num_users, size), columns = root.shape[:2], root.shape[2] // 2
    num_pilots = len(received) // (2 * size * LANES)
    for index in range(num_pilots):
        for antenna in range(size):
            put(received, index * size + antenna, get(normals, (num_users + index) * columns + antenna))
    for user in range(num_users):
        _apply(root[user], amplitude[user], normals, user * columns, h, user * size)
        for antenna in range(size):
            at, part = pilot[user] * size + antenna, times(get(h, user * size + antenna), pilot_gain[user])
            put(received, at, (get(received, at)[0] + part[0], get(received, at)[1] + part[1]))


@inlined
def _add_lines_of_sight(
    root: np.ndarray,
    amplitude: np.ndarray,
    pilot_gain: np.ndarray,
    pilot: np.ndarray,
    normals: np.ndarray,
    h: np.ndarray,
    known_phase: bool,
    estimates: np.ndarray,
    received: np.ndarray,
) -> None:
    """Turn `root`'s last column by a random phase. Add it to `h`, and to the estimates or else the pilots."""
    num_users, size = root.shape[:2]
    out = estimates if known_phase else received
    for user in range(num_users):
        factor = np.float32(1) if known_phase else pilot_gain[user]
        normal = get(normals, user * (size + 1) + size)
        turn = times(normal, amplitude[user] / sqrt(normal[0] * normal[0] + normal[1] * normal[1]))
        for antenna in range(size):
            mean, own = _entry(root[user], antenna, size), user * size + antenna
            at = own if known_phase else pilot[user] * size + antenna
            put(h, own, add_product(get(h, own), mean, turn))
            put(out, at, add_product(get(out, at), mean, times(turn, factor)))


@inlined
def _realize(
    root: np.ndarray,
    estimator: np.ndarray,
    amplitude: np.ndarray,
    pilot_gain: np.ndarray,
    pilot: np.ndarray,
    normals: np.ndarray,
    users: np.ndarray,
    h: np.ndarray,
    estimates: np.ndarray,
    received: np.ndarray,
) -> None:
    """One AP's channels `h`, and the `estimates` of those of `users`."""
    size = root.shape[1]
    rician, known_phase = root.shape[2] > 2 * size, estimator.shape[2] > 2 * size
    _fade(root, amplitude, pilot_gain, pilot, normals, h, received)
    if rician and not known_phase:
        _add_lines_of_sight(root, amplitude, pilot_gain, pilot, normals, h, False, estimates, received)
    for user in users:
        _apply(estimator[user], amplitude[user], received, pilot[user] * size, estimates, user * size)
    if known_phase:
        _add_lines_of_sight(root, amplitude, pilot_gain, pilot, normals, h, True, estimates, received)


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
    norm: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """One AP's vectors for `users`, which suppress the users `known`. Their powers are added to `norm`.

    Lanes that are not `valid` get zeros.
    """
    size = len(noise)
    if combiner != MR:
        for row in range(size):
            for column in range(row + 1):
                total = _entry(noise, row, column)
                for user in known:
                    at = user * size
                    total = add_product(total, get(h_hat, at + row), conj(get(h_hat, at + column)))
                put(matrix, row * size + column, total)
        factorise(matrix, size, loading)
    for slot in range(len(users)):
        for antenna in range(size):
            value = get(h_hat, users[slot] * size + antenna)
            put(weights, slot * size + antenna, times(value, choose(valid, 1.0, 0.0)))
        if combiner != MR:
            solve(matrix, size, weights, slot * size)
        for index in range(2 * size * slot, 2 * size * (slot + 1)):
            part = load(weights, index)
            norm[slot] += lane_sum(part * part)


@inlined
def _sum_gains(h: np.ndarray, weights: np.ndarray, size: int, gain: np.ndarray, power: np.ndarray) -> None:
    """Σ wᴴh and Σ |wᴴh|² over all draws, per link and user. `h` and `weights` have a row per 16 draws."""
    num_links, num_users = power.shape
    # Eight links' filters stay in the first-level cache while all users pass.
    for first in range(0, num_links, 8):
        for user in range(num_users):
            for slot in range(first, min(first + 8, num_links)):
                real, imag, square = spread(0.0), spread(0.0), spread(0.0)
                for row in range(len(h)):
                    a, b = dot(
                        h, (row * num_users + user) * size, weights, (row * num_links + slot) * size, size
                    )
                    real, imag, square = real + a, imag + b, square + a * a + b * b
                gain[slot, 2 * user], gain[slot, 2 * user + 1] = lane_sum(real), lane_sum(imag)
                power[slot, user] = lane_sum(square)


@kernel
def sum_over_draws(
    start: int,
    stop: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    normals: np.ndarray,
    first_ap: int,
    antennas: tuple[int, ...],
    root: np.ndarray,
    estimator: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
    pilot_gain: np.ndarray,
    pilot: np.ndarray,
    first_link: np.ndarray,
    column: np.ndarray,
    perfect: bool,
    num_pilots: int,
    num_draws: int,
    combiner: int,
    loading: float,
) -> None:
    """Write Σ wᴴh, Σ |wᴴh|² and Σ ‖w‖² for the links of the APs from `start` to `stop` of `normals`.

    The length of `antennas` is their number. It is part of the type, so that the compiler unrolls loops.
    `pilot_gain` is each user's despread pilot over the `amplitude` of its data.
    """
    (gain, power, norm), num_users, size = out, root.shape[1], len(antennas)
    rows, width = -(-num_draws // LANES), 2 * num_users * size
    h, room = vectors(rows * width).reshape(rows, -1), vectors(rows * width)
    estimates, received, scratch = vectors(width), vectors(2 * num_pilots * size), vectors(2 * size * size)
    everyone = np.arange(num_users, dtype=np.int32)
    for ap in range(first_ap + start, first_ap + stop):
        first, last, example = first_link[ap], first_link[ap + 1], ap // (len(root) // len(pilot))
        if first == last:
            continue
        users = everyone[column[first:last]]
        known = everyone if combiner == L_MMSE else users
        weights = room[: rows * len(users) * 2 * size * LANES].reshape(rows, -1)
        norms = norm[first:last]
        norms[:] = 0
        sent, louder, pilots = amplitude[example], pilot_gain[example], pilot[example]
        for row in range(rows):
            drawn = normals[ap - first_ap, row]
            _realize(root[ap], estimator[ap], sent, louder, pilots, drawn, known, h[row], estimates, received)
            valid = (1 << min(LANES, num_draws - row * LANES)) - 1
            h_hat = h[row] if perfect else estimates
            _filter(h_hat, noise[ap], users, known, combiner, loading, valid, weights[row], norms, scratch)
        _sum_gains(h, weights, size, gain[first:last], power[first:last])


@kernel
def draw_realizations(
    start: int,
    stop: int,
    out: np.ndarray,
    root: np.ndarray,
    estimator: np.ndarray,
    amplitude: np.ndarray,
    pilot_gain: np.ndarray,
    pilot: np.ndarray,
    perfect: bool,
    num_pilots: int,
    key: int,
    first_draw: int,
) -> None:
    """Write h and ĥ of `sum_over_draws` to `out`, [2, at most 16 draws, all APs, antennas, users]."""
    size, num_users = out.shape[3:]
    count, columns = num_users + num_pilots, root.shape[3] // 2
    h, estimates = vectors(2 * num_users * size), vectors(2 * num_users * size)
    normals, received = vectors(2 * count * columns), vectors(2 * num_pilots * size)
    everyone = np.arange(num_users, dtype=np.int32)
    draws = np.arange(first_draw, first_draw + LANES, dtype=np.uint32)
    for ap in range(start, stop):
        example = ap // (len(root) // len(pilot))
        sent, louder, pilots = amplitude[example], pilot_gain[example], pilot[example]
        _draw_row(normals, ap, load(draws, 0), key, count, columns)
        _realize(root[ap], estimator[ap], sent, louder, pilots, normals, everyone, h, estimates, received)
        _from_lanes(h, ap, out[0])
        _from_lanes(h if perfect else estimates, ap, out[1])


@inlined
def _from_lanes(lanes: np.ndarray, ap: int, out: np.ndarray) -> None:
    num_draws, _, size, num_users = out.shape
    for draw in range(num_draws):
        for antenna in range(size):
            row = out[draw, ap, antenna]
            for user in range(num_users):
                row[user] = get_lane(lanes, user * size + antenna, draw)


@inlined
def _to_lanes(given: np.ndarray, ap: int, users: np.ndarray, lanes: np.ndarray) -> None:
    num_draws, _, size, _ = given.shape
    for draw in range(num_draws):
        for antenna in range(size):
            row = given[draw, ap, antenna]
            for user in users:
                put_lane(lanes, user * size + antenna, draw, row[user])


@kernel
def sum_over_given(
    start: int,
    stop: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    antennas: tuple[int, ...],
    given_h: np.ndarray,
    given_h_hat: np.ndarray,
    noise: np.ndarray,
    first_link: np.ndarray,
    column: np.ndarray,
    combiner: int,
    loading: float,
) -> None:
    """The sums of `sum_over_draws` for given h and ĥ, each [at most 16 draws, all APs, antennas, users]."""
    (gain, power, norm), num_users, size = out, given_h.shape[3], len(antennas)
    width, valid = 2 * num_users * size, (1 << len(given_h)) - 1
    h, h_hat, scratch = vectors(width).reshape(1, -1), vectors(width), vectors(2 * size * size)
    weights = vectors(width).reshape(1, -1)
    everyone = np.arange(num_users, dtype=np.int32)
    for ap in range(start, stop):
        first, last = first_link[ap], first_link[ap + 1]
        if first == last:
            continue
        users = everyone[column[first:last]]
        known = everyone if combiner == L_MMSE else users
        norms = norm[first:last]
        norms[:] = 0
        _to_lanes(given_h, ap, everyone, h[0])
        _to_lanes(given_h_hat, ap, known, h_hat)
        _filter(h_hat, noise[ap], users, known, combiner, loading, valid, weights[0], norms, scratch)
        _sum_gains(h, weights, size, gain[first:last], power[first:last])
