"""Which trials are missing, and which finished ones count."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..storage.records import POINT, Record, last_entries, sent_bits
from .job import Job, Point, Task
from .stopping import StopRule, Tally


class Plan:
    """Results are accepted in the order of their trials. So each point stops at the same trial, however
    many were in progress at the time, and wherever a run was resumed.
    """

    def __init__(self, job: Job, rule: StopRule, k: int, stored: pa.Table) -> None:
        self._trials, self._k, self._next = rule.trials, k, 0
        self._tallies = {point: Tally(rule) for point in job.points}
        #: The last iteration's bit errors and block errors, and the bits, of trials not yet passed
        self._waiting: dict[Point, dict[int, tuple[int, int, int]]] = {point: {} for point in job.points}
        needed = [*POINT, "seed", "trial", "bit_errors", "block_errors", "blocks", "users", "user_bits"]
        stored = stored.select(needed).filter(pc.field("seed") == job.seed)
        counts = (
            last_entries(stored["bit_errors"]),
            last_entries(stored["block_errors"]),
            sent_bits(stored, k),
        )
        trials = stored["trial"].to_numpy()
        numbered = stored.select(POINT).append_column("row", pa.array(np.arange(len(stored))))
        for group in numbered.group_by(POINT, use_threads=False).aggregate([("row", "list")]).to_pylist():
            if (point := _point(group)) in self._waiting:
                rows = np.array(group["row_list"])
                found = zip(*(column[rows].tolist() for column in counts), strict=True)
                self._waiting[point] = dict(zip(trials[rows].tolist(), found, strict=True))
        self._pass_waiting()

    @property
    def position(self) -> int:
        """How many trials are settled."""
        return self._next if self._open() else self._trials

    def _open(self) -> list[Point]:
        return [point for point, tally in self._tallies.items() if tally.is_open]

    def _missing(self, trial: int) -> list[Point]:
        return [point for point in self._open() if trial not in self._waiting[point]]

    def tasks(self, size: int) -> Iterator[Task]:
        """Each task is made when it is asked for, so that it leaves out the points that are finished."""

        def pending() -> Iterator[tuple[int, list[Point]]]:
            for trial in range(self._next, self._trials):
                if not self._open():
                    return
                if trial >= self._next and (points := self._missing(trial)):
                    yield trial, points

        trials = pending()
        while task := list(islice(trials, size)):
            yield task

    def accept(self, records: list[Record]) -> list[Record]:
        """Those of the next task's records that are still wanted."""
        kept = []
        for record in records:
            if record["trial"] != self._next:
                self._pass_waiting()
            if record["trial"] == self._next and self._tallies[point := _point(record)].is_open:
                errors = int(record["bit_errors"][-1]), int(record["block_errors"][-1])
                self._waiting[point][record["trial"]] = *errors, self._bits(record)
                kept.append(record)
        self._pass_waiting()
        return kept

    def _bits(self, record: Record) -> int:
        by_user = record.get("user_bits")
        return int(record["blocks"] * self._k if by_user is None else np.sum(by_user))

    def _pass_waiting(self) -> None:
        while self._next < self._trials and self._open() and not self._missing(self._next):
            for point in self._open():
                self._tallies[point].add(*self._waiting[point].pop(self._next))
            self._next += 1


def _point(record: Record) -> Point:
    return Point(*(record[key] for key in Point._fields))
