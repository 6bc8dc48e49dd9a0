"""95% intervals across trials. Errors come in bursts, so the trial is the unit, never the bit."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

_TAIL = 0.025
#: Six trials are the fewest that agree by chance less often than 5%.
_FEWEST_TRIALS = 6
#: The error rates within a trial that fails altogether
WORST = {"ber": 0.5, "bler": 1.0, "residual_bler": 1.0}


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def named(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}

    def within(self, least: float, most: float) -> "Interval":
        """Without the values that cannot occur."""
        return Interval(*(float(np.clip(value, least, most)) for value in self))


def _unseen(largest: float, bursts: np.ndarray, decay: float) -> float:
    """A few bursts say little of the next. Allow for the largest possible, shrunk with each one seen."""
    return largest * decay ** int(np.count_nonzero(bursts))


def _beyond_largest(bursts: np.ndarray) -> float:
    """Rare bursts of unequal size have a heavy tail, so the next may well exceed the largest so far."""
    excess = bursts.max() - np.abs(bursts[bursts != 0]).mean()
    return float(np.mean(bursts == 0) * excess / 2)


def error_rate(errors: np.ndarray, sent: np.ndarray, worst: float) -> Interval:
    """The pooled rate of per-trial counts. `worst` is the rate within a trial that fails altogether.

    The total is taken as gamma distributed, with the variance seen across trials. The upper bound
    allows for one more burst, beyond the largest seen. Without any error, it is
    Clopper–Pearson's bound for the share of trials that fail, times `worst`.
    """
    trials, total, size = len(errors), float(errors.sum()), float(sent.sum())
    if not size:
        return Interval(np.nan, 0.0, 1.0)
    rate = total / size
    if not total:
        return Interval(0.0, 0.0, worst * (1 - _TAIL ** (1 / trials)))
    if trials < 2:
        return Interval(rate, 0.0, 1.0)
    deviation = errors - rate * sent
    variance = max(float(deviation @ deviation) * trials / (trials - 1), total * (1 - rate), 1.0)
    largest = float(np.abs(deviation).max()) + _beyond_largest(errors)
    burst = max(largest, _unseen(worst * size / trials, errors, 0.5), 1.0)
    # The variance is itself an estimate, so the tail is Student's.
    tail = max(special.ndtr(special.stdtrit(trials - 1, _TAIL)), 1e-300)
    low = special.gammaincinv(total**2 / variance, tail) * variance / total
    total, variance = total + burst, variance + burst**2
    high = special.gammainccinv(total**2 / variance, tail) * variance / total
    return Interval(rate, low / size, min(high / size, 1.0))


def mean(values: np.ndarray) -> Interval:
    """Student's interval."""
    centre, trials = float(values.mean()), len(values)
    half = -special.stdtrit(trials - 1, _TAIL) * values.std(ddof=1) / trials**0.5 if trials > 1 else np.inf
    return Interval(centre, centre - half, centre + half)


def quantile(values: np.ndarray, level: float) -> Interval:
    """A quantile over all of `values`, [trials, users], with the trial as the unit of its interval.

    The bounds are the least values at which the share of users at or below them may reach `level`, and
    surely does. `error_rate` bounds that share. A side that the trials leave open is infinite.
    """
    trials, users = values.shape
    estimate, candidates = float(np.quantile(values, level)), np.unique(values)

    def share_up_to(value: float) -> Interval:
        return error_rate(np.count_nonzero(values <= value, 1), np.full(trials, users), 1.0)

    first = bisect_left(candidates, level, key=lambda value: share_up_to(value).high)
    last = bisect_left(candidates, level, key=lambda value: share_up_to(value).low)
    # Below the least value no user was seen, which says little after a few trials.
    open_below = first == 0 and share_up_to(-np.inf).high >= level
    low = -np.inf if open_below else float(candidates[first])
    high = float(candidates[last]) if last < len(candidates) else np.inf
    return Interval(estimate, min(low, estimate), max(high, estimate))


class Comparison(NamedTuple):
    difference: Interval
    ratio: Interval
    sign: int  #: 1 or −1 if the first is shown to be larger or smaller, and otherwise 0


class _Sample(NamedTuple):
    """One scheme's trials. Both arrays have the scheme's result as their mean."""

    seen: np.ndarray  #: 0 in a trial without errors
    tested: np.ndarray  #: also varies as the result's denominator does


def _sample(values: np.ndarray, sizes: np.ndarray | None) -> _Sample:
    """The ratio Σ values / Σ sizes is linearised, as in the delta method."""
    if sizes is None:
        return _Sample(values, values)
    seen = values / sizes.mean()
    return _Sample(seen, seen - seen.mean() * (sizes / sizes.mean() - 1))


def compare(
    first: np.ndarray,
    second: np.ndarray,
    worst: float = 0.0,
    sizes: tuple[np.ndarray, np.ndarray] | tuple[None, None] = (None, None),
) -> Comparison:
    """The means of two schemes' values, none negative, on the same trials. `worst` is as in `error_rate`.

    With `sizes`, the values are counts out of that many, and the pooled rates are compared.

    One test, `_may_reach_zero`, gives everything. The difference is bounded by the d that it accepts for
    first − second − d, and the ratio by the r for first − r·second. Those are the same at d = 0 and
    r = 1, so both intervals and the sign always agree.
    """
    one, other = _sample(first, sizes[0]), _sample(second, sizes[1])
    with np.errstate(all="ignore"):
        difference, ratio = float(np.mean(one.seen - other.seen)), float(one.seen.sum() / other.seen.sum())
    if len(first) < _FEWEST_TRIALS:
        return Comparison(Interval(difference, -np.inf, np.inf), Interval(ratio, 0.0, np.inf), 0)
    above, times = _upper_bounds(one, other, worst)
    below, inverse = _upper_bounds(other, one, worst)
    return Comparison(
        Interval(difference, min(0.0 - below, difference), max(above, difference)),
        Interval(
            ratio, float(np.fmin(1 / inverse if inverse else np.inf, ratio)), float(np.fmax(times, ratio))
        ),
        int(below < 0) - int(above < 0),
    )


def _surprise(first: np.ndarray, second: np.ndarray, worst: float) -> float:
    """By how much the gap of one more trial may exceed the largest so far."""
    gaps = first - second
    largest = float(max(first.max(), second.max()))
    surprise = max(_unseen(worst, first + second, 0.7), _unseen(largest, gaps, 0.5))
    if not gaps.any():
        return surprise
    # Where the schemes mostly tie, or the first mostly makes no error, a typical gap may yet come
    # that goes the other way.
    typical = np.abs(gaps[gaps != 0]).mean()
    silent = np.mean((gaps == 0) | (first == 0))
    return max(surprise, float(silent * (typical - gaps.max())), _beyond_largest(gaps))


def _upper_bounds(one: _Sample, other: _Sample, worst: float) -> tuple[float, float]:
    """Of the difference and of the ratio."""
    first, second, surprise = one.tested, other.tested, _surprise(one.seen, other.seen, worst)
    gaps = first - second
    reach, undecided = float(np.abs([first, second, gaps]).max()) + surprise, _may_reach_zero(gaps, surprise)
    difference = _last(lambda d: _may_reach_zero(gaps - d, surprise), reach if undecided else -reach)
    if not second.any():
        return difference, np.inf
    span = 60.0 if undecided else -60.0
    log_ratio = _last(lambda x: _may_reach_zero(first - np.exp(x) * second, surprise), span)
    return difference, np.inf if log_ratio > 59 else float(np.exp(log_ratio))


def _may_reach_zero(values: np.ndarray, surprise: float) -> bool:
    """Whether the true mean of the values may be 0 or more.

    This is Rubin's Bayesian bootstrap, which gives each trial an exponential weight, with one more trial
    that exceeds the largest value by `surprise`. For values of ±1 it is the exact sign test. The weighted
    sums of the positive and of the negative values are taken as gamma distributed, so nothing is drawn.
    """
    values = np.append(values, values.max() + surprise)
    gains, losses = values[values > 0], -values[values < 0]
    if not (gains.size and losses.size):
        return not losses.size
    gain_scale, loss_scale = (np.average(part, weights=part / part.max()) for part in (gains, losses))
    shapes = losses.sum() / loss_scale, gains.sum() / gain_scale
    return bool(special.betainc(*shapes, gain_scale / (gain_scale + loss_scale)) >= _TAIL)


def _last(accepts: Callable[[float], bool], end: float) -> float:
    """The largest accepted value between 0 and `end`, by bisection."""
    low, high = sorted((0.0, end))
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if accepts(middle) else (low, middle)
    return (low + high) / 2
