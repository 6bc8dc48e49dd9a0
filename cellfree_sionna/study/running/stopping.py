"""When a point has had enough trials."""

from array import array
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ...errors import InputError, shortened, whole_number
from ..analysis import statistics
from .job import MOST_TRIALS

#: Fewer trials may agree closely by chance, and hide a rare drop that fails altogether.
FEWEST_TRIALS = 20


@dataclass(frozen=True)
class StopRule:
    """A point stops at `trials`, or earlier at whichever of the other two is met first."""

    trials: int
    max_errors: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        whole_number("trials", self.trials, most=MOST_TRIALS)
        if self.max_errors is not None:
            whole_number("max_errors", self.max_errors, most=10**18)
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise InputError(
                f"tolerance must lie between 0 and 1, such as 0.1, not {shortened(self.tolerance)}."
            )


def is_within(ber: statistics.Interval, tolerance: float) -> bool:
    """Whether both bounds lie within that share of the BER. Without errors, they never do."""
    return bool(ber.value > 0 and max(ber.high - ber.value, ber.value - ber.low) <= tolerance * ber.value)


class Tally:
    """One point's counts in the order of its trials, on which alone it depends where the point stops."""

    def __init__(self, rule: StopRule) -> None:
        self._rule, self._block_errors, self._next_check = rule, 0, FEWEST_TRIALS
        self._bit_errors, self._bits = array("d"), array("d")
        self.is_open = True

    def add(self, bit_errors: int, block_errors: int, bits: int) -> None:
        self._block_errors += block_errors
        if self._rule.max_errors and self._block_errors >= self._rule.max_errors:
            self.is_open = False
        if self._rule.tolerance is None:
            return
        self._bit_errors.append(bit_errors)
        self._bits.append(bits)
        if len(self._bits) == self._next_check:
            # A check passes over all trials so far, so there is one for each 1% more.
            self._next_check += 1 + self._next_check // 100
            ber = statistics.error_rate(
                np.array(self._bit_errors), np.array(self._bits), statistics.WORST["ber"]
            )
            if is_within(ber, self._rule.tolerance):
                self.is_open = False
