"""The SNR at which a curve of error rates falls to a target."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from ...errors import InputError, shortened
from .statistics import Interval


def checked_target(bler: float | None, ber: float | None) -> tuple[str, float]:
    """The error rate's column and its target, by default a BLER of 0.1."""
    if bler is not None and ber is not None:
        raise InputError("Give a target for the BLER or for the BER, not both.")
    name, target = ("bler", 0.1 if bler is None else bler) if ber is None else ("ber", ber)
    if not (isinstance(target, Real) and 0 < target < 1):
        raise InputError(f"{name} must be above 0 and below 1, such as 0.1, not {shortened(target)}.")
    return name, float(target)


def required_snrs(points: pd.DataFrame, keys: Sequence[str], name: str, target: float) -> pd.DataFrame:
    """A row for each curve among these rows of a summary. The columns `keys` tell the curves apart."""
    rows = []
    for values, curve in points.dropna(subset="snr_db").groupby(list(keys), sort=False):
        known = curve.dropna(subset=name).sort_values("snr_db")
        snr_db, rate, low, high = known[["snr_db", name, f"{name}_low", f"{name}_high"]].to_numpy().T
        found = crossing(snr_db, rate, low, high, target)
        rows.append(dict(zip(keys, values, strict=True)) | found.named("snr_db"))
    if not rows:
        raise InputError("This study has no trials at an SNR. Run it with a list of SNRs.")
    return pd.DataFrame(rows)


def crossing(
    snr_db: np.ndarray, rate: np.ndarray, low: np.ndarray, high: np.ndarray, target: float
) -> Interval:
    """Where the curve first falls to `target`, or NaN if that is not between its first and last SNR.

    The bounds are where the curves of the rates' own bounds, `low` and `high`, fall to it, widened by what
    the curve may bend between two SNRs. A bound beyond the simulated SNRs is infinite.
    """
    estimate = _first_crossing(snr_db, rate, target)
    if not np.isfinite(estimate):
        return Interval(np.nan, np.nan, np.nan)
    earliest, latest = (_first_crossing(snr_db, bound, target) for bound in (low, high))
    earliest += _bend(snr_db, rate, earliest)[0] if np.isfinite(earliest) else 0
    latest += _bend(snr_db, rate, latest)[1] if np.isfinite(latest) else 0
    before, after = _bend(snr_db, rate, estimate)
    return Interval(estimate, min(earliest, estimate + before), max(latest, estimate + after))


def _first_crossing(snr_db: np.ndarray, rate: np.ndarray, target: float) -> float:
    """−∞ if the curve starts below the target, and ∞ if it never gets there."""
    reached = np.flatnonzero(rate <= target)
    if not reached.size:
        return np.inf
    if (right := reached[0]) == 0:
        return float(snr_db[0]) if rate[0] == target else -np.inf
    above, below = rate[right - 1 : right + 1]
    # The line is straight on a logarithmic axis, unless it ends at a point without errors.
    share = np.log(above / target) / np.log(above / below) if below else 1 - target / above
    return float(snr_db[right - 1] + share * (snr_db[right] - snr_db[right - 1]))


def _bend(snr_db: np.ndarray, rate: np.ndarray, at_db: float) -> tuple[float, float]:
    """How far the true curve may lie to the left (≤ 0) and right (≥ 0) of the straight line at `at_db`.

    A curve that bends one way lies between that line and the extended lines of the neighbouring steps.
    Without such a step, it may lie anywhere between the two SNRs.
    """
    if at_db in snr_db:
        return 0.0, 0.0
    right = int(np.searchsorted(snr_db, at_db))
    ends = snr_db[right - 1 : right + 1]
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log(rate)) / np.diff(snr_db)
    shifts, slope = [], slopes[right - 1]
    for step, end_db in zip((right - 2, right), ends, strict=True):
        if 0 <= step < len(slopes) and np.isfinite(slopes[step]) and -np.inf < slope < 0:
            # A step that does not fall never reaches the line's level.
            stretch = slope / min(slopes[step], -1e-12)
            shifts.append(float(np.clip(end_db + stretch * (at_db - end_db), *ends) - at_db))
    if not shifts:
        shifts = [float(end_db - at_db) for end_db in ends]
    elif min(shifts) * max(shifts) > 0:
        shifts = [min(shifts, key=abs)]
    return min(0.0, *shifts), max(0.0, *shifts)
