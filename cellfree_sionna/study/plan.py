"""Which trials are missing, and which finished ones count."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .job import Job, Point, Task
from .records import POINT, flat, lengths


class Plan:
    """Results are accepted in the order of their trials. So `max_errors` stops each point at the same
    trial, however many were in progress at the time.
    """

    def __init__(self, job: Job, trials: int, max_errors: int | None, stored: pa.Table) -> None:
        self._trials, self._limit, self._next = trials, max_errors or float("inf"), 0
        #: The last iteration's block errors of stored trials that have not been passed yet
        self._stored: dict[Point, dict[int, int]] = {point: {} for point in job.points}
        self._errors = dict.fromkeys(job.points, 0)
        stored = stored.select([*POINT, "seed", "trial", "block_errors"]).filter(pc.field("seed") == job.seed)
        rounds = lengths(stored["block_errors"])
        last = pa.array(flat(stored["block_errors"], rounds)[rounds.cumsum() - 1])
        points = stored.append_column("last", last).group_by(POINT, use_threads=False)
        for row in points.aggregate([("trial", "list"), ("last", "list")]).to_pylist():
            if (point := _point(row)) in self._stored:
                self._stored[point] = dict(zip(row["trial_list"], row["last_list"], strict=True))
        self._pass_stored()

    @property
    def position(self) -> int:
        """How many trials are settled."""
        return self._next if self._open() else self._trials

    def _open(self) -> list[Point]:
        return [point for point, errors in self._errors.items() if errors < self._limit]

    def _missing(self, trial: int) -> list[Point]:
        return [point for point in self._open() if trial not in self._stored[point]]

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

    def accept(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Those of the next task's records that are still wanted."""
        kept = []
        for record in records:
            if record["trial"] != self._next:
                self._pass_stored()
            if record["trial"] == self._next and self._errors[point := _point(record)] < self._limit:
                self._stored[point][record["trial"]] = int(record["block_errors"][-1])
                kept.append(record)
        self._pass_stored()
        return kept

    def _pass_stored(self) -> None:
        while self._next < self._trials and self._open() and not self._missing(self._next):
            for point in self._open():
                self._errors[point] += self._stored[point].pop(self._next)
            self._next += 1


def _point(record: dict[str, Any]) -> Point:
    return Point(*(record[key] for key in Point._fields))
