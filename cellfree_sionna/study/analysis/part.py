"""The records of one simulation as pandas tables: a whole study, one combination of a sweep, or one link."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...metrics.costs import fronthaul_load
from ..running.job import Point
from ..running.sweep import Labels
from ..storage import store
from ..storage.header import Header
from ..storage.records import KEY, PER_ITERATION, PER_USER, POINT, blocks_of, flat, lengths
from . import statistics
from .statistics import WORST, Interval

#: Chooses and orders records by their keys
Keep = Callable[[pd.DataFrame], pd.DataFrame]
_RENAMED = {"fronthaul": "fronthaul_counted"}
#: Records hold their sums over a drop's frames, and tables their means.
_PER_FRAME = [
    name for name in PER_ITERATION if name not in ("bit_errors", "block_errors", "max_users_per_ap")
]
#: The columns of `trials` whose means are in the summary
COSTS = ["fronthaul_formula", *(_RENAMED.get(name, name) for name in _PER_FRAME if name != "links")]
_UNKNOWN = Interval(np.nan, np.nan, np.nan)


def point_of(selector: str, receiver: str, snr_db: float | None) -> Point:
    """Tables have NaN where the powers were not scaled."""
    return Point(selector, receiver, None if snr_db is None or np.isnan(snr_db) else snr_db)


class Part:
    """The tables are those of `Study`, without the columns of `labels`."""

    def __init__(
        self, folder: Path, labels: Labels, keep: Keep | None, records: pa.Table | None, header: Header | None
    ) -> None:
        """`records` and `header` are read, unless the caller has them already."""
        header = header or Header.read(folder)
        records = store.read(folder, header) if records is None else records
        keys = records.select(KEY).to_pandas()
        self.labels, self.scenario, self.frames, self._k = labels, header.scenario, header.frames, header.k
        self.seeds = sorted({*header.seeds, *keys.seed.unique().tolist()})
        self._num_users = self.scenario.network.num_users
        #: The goodput of a user whose blocks all arrive, in bit/s/Hz
        self._full_goodput = header.k / self.scenario.frame.coherence_length
        # Schemes stay in the order in which they were first run. A copied file must not count twice.
        ranks = keys.assign(**{name: pd.factorize(keys[name])[0] for name in POINT[:2]}).drop_duplicates()
        ordered = keys.loc[ranks.sort_values(KEY).index]
        #: For each row of `keys`, that of `_records` and `_per_user`, which stay as they were read
        self._rows = (keep(ordered) if keep else ordered).index.to_numpy()
        self.keys, self._per_user = keys.loc[self._rows].reset_index(drop=True), {}
        for name in PER_USER:
            # These are most of a study's bytes, so they are held twice only one at a time.
            sizes = np.full(len(keys), self._num_users)
            self._per_user[name] = flat(records[name], sizes).reshape(-1, self._num_users)
            records = records.drop_columns(name)
            pa.default_memory_pool().release_unused()
        self._records = records.combine_chunks()
        del records
        pa.default_memory_pool().release_unused()

    @cached_property
    def trials(self) -> pd.DataFrame:
        stored = lengths(self._records["bit_errors"])
        rounds = stored[self._rows]
        rows = np.repeat(self._rows, rounds)
        iteration = np.arange(len(rows)) - np.repeat(rounds.cumsum() - rounds, rounds)
        columns = {"iteration": iteration + 1, "blocks": blocks_of(self._records)[rows]}
        columns |= {f"{name}_mean": se.mean(1, dtype=float)[rows] for name, se in self._per_user.items()}
        entries = (stored.cumsum() - stored)[rows] + iteration
        for name in PER_ITERATION:
            sums = flat(self._records[name], stored)[entries]
            is_mean = name in _PER_FRAME and self.frames > 1
            columns[_RENAMED.get(name, name)] = sums / self.frames if is_mean else sums
        keys = self.keys.take(np.repeat(np.arange(len(rounds)), rounds)).reset_index(drop=True)
        table = pd.DataFrame({**dict(keys.items()), **columns}, copy=False)
        table["bits"], users = table.blocks * self._k, table.blocks / self.frames
        table["ber"], table["bler"] = table.bit_errors / table.bits, table.block_errors / table.blocks
        table["aps_per_user"] = table.links / users
        table["fronthaul_formula"] = fronthaul_load(users, table.aps_per_user.fillna(0))
        table["goodput"] = self._goodput(table.blocks - table.block_errors) / self._num_users
        return table

    def _goodput(self, delivered_blocks: Any) -> Any:
        """k·(1 − BLER)/τc, from the blocks that arrived in one drop."""
        return self._full_goodput * delivered_blocks / self.frames

    def _row_per_user(self) -> pd.DataFrame:
        table = self.keys.astype(dict.fromkeys(POINT[:2], "category"))
        table = table.loc[table.index.repeat(self._num_users)].reset_index(drop=True)
        return table.assign(user=np.tile(np.arange(self._num_users), len(self.keys)))

    @property
    def se(self) -> pd.DataFrame:
        return self._row_per_user().assign(
            **{name: se[self._rows].ravel() for name, se in self._per_user.items()}
        )

    @property
    def users(self) -> pd.DataFrame:
        blocks, errors = (counts.ravel() for counts in self._blocks_per_user(self._rows))
        return self._row_per_user().assign(
            blocks=blocks,
            block_errors=errors,
            goodput=self._goodput(blocks - errors),
            se=self._per_user["se"][self._rows].ravel(),
        )

    def _blocks_per_user(
        self, rows: np.ndarray, iteration: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sent and wrong, [records, num_users] each, by default after the last iteration. NaN if unknown."""
        column = self._records["user_block_errors"].take(rows)
        sizes = lengths(column)
        is_known, ends = sizes > 0, sizes.cumsum()
        if iteration is not None:
            ends = ends - sizes + iteration * self._num_users
        entries = ends[is_known, None] + np.arange(-self._num_users, 0)
        blocks, errors = np.full((2, len(rows), self._num_users), np.nan)
        errors[is_known] = pc.list_flatten(column).to_numpy()[entries]
        blocks[is_known] = (
            pc.list_flatten(self._records["user_blocks"].take(rows)).to_numpy().reshape(entries.shape)
        )
        return (blocks.astype(int), errors.astype(int)) if is_known.all() else (blocks, errors)

    @cached_property
    def _rows_of_point(self) -> dict[Point, np.ndarray]:
        return {
            point_of(*self.keys.loc[rows[0], POINT]): self._rows[rows] for rows in _groups(self.keys, POINT)
        }

    def se_of_point(self, point: Point) -> np.ndarray:
        """[trials, num_users]"""
        return self._per_user["se"][self._rows_of_point[point]]

    def goodput_of_point(self, point: Point, iteration: int | None = None) -> np.ndarray:
        """[trials, num_users], and NaN in trials of formats 1 and 2."""
        blocks, errors = self._blocks_per_user(self._rows_of_point[point], iteration)
        return self._goodput(blocks - errors)

    @cached_property
    def summary(self) -> pd.DataFrame:
        se_p05 = {point: float(np.quantile(self.se_of_point(point), 0.05)) for point in self._rows_of_point}
        rows, keys = [], [*POINT, "iteration"]
        numbers = {str(name): column.to_numpy() for name, column in self.trials.items() if name not in KEY}
        for where in _groups(self.trials, keys):
            row = {name: self.trials.at[where[0], name] for name in keys}
            point = point_of(*(row[name] for name in POINT))
            row |= self._summarise({name: column[where] for name, column in numbers.items()}, se_p05[point])
            rows.append(row | self._goodput_p05(point, row["iteration"]).named("goodput_p05"))
        return pd.DataFrame(rows, columns=None if rows else [*keys, "trials"])

    def _summarise(self, trials: dict[str, np.ndarray], se_p05: float) -> dict[str, Any]:
        """A cost or an SE that is unknown in any trial is NaN."""
        row: dict[str, Any] = {"trials": len(trials["blocks"])}
        for unit, name in (("bit", "ber"), ("block", "bler")):
            sent, errors = trials[f"{unit}s"], trials[f"{unit}_errors"]
            row |= {f"{unit}s": sent.sum(), f"{unit}_errors": errors.sum()}
            row |= statistics.error_rate(errors, sent, WORST[name]).named(name)
        served = trials["aps_per_user"][trials["blocks"] > 0]
        row["aps_per_user"] = served.mean() if served.size else np.nan
        row["max_users_per_ap"] = trials["max_users_per_ap"].max()
        row |= {name: trials[name].mean() for name in COSTS}
        row |= statistics.mean(trials["se_mean"]).named("se_mean")
        row |= {"se_p05": se_p05, "se_frame_mean": trials["se_frame_mean"].mean()}
        # A user in outage sends no block that counts, and loses all that it could have sent.
        possible = np.full(row["trials"], self._num_users * self.frames)
        row["outage"] = 1 - trials["blocks"].mean() / possible[0]
        lost = statistics.error_rate(possible - trials["blocks"] + trials["block_errors"], possible, 1.0)
        goodput = Interval(*(self._full_goodput * (1 - share) for share in (lost.value, lost.high, lost.low)))
        return row | goodput.named("goodput")

    def _goodput_p05(self, point: Point, iteration: int) -> Interval:
        if self._records["user_blocks"].take(self._rows_of_point[point]).null_count:
            return _UNKNOWN
        return statistics.quantile(self.goodput_of_point(point, iteration), 0.05).within(
            0, self._full_goodput
        )

    def first_deployment(self, selector: str, snr_db: float | None) -> tuple[np.ndarray, ...] | None:
        keys, network = self.keys, self.scenario.network
        for index in keys.index[(keys.selector == selector) & at_snr(keys, snr_db) & (keys.trial == 0)]:
            (record,) = self._records.slice(self._rows[index], 1).to_pylist()
            if record["positions"] is None or record["serving"] is None:
                continue
            positions = np.reshape(record["positions"], (-1, 3))
            bits = np.unpackbits(
                np.frombuffer(record["serving"], np.uint8), count=network.num_aps * network.num_users
            )
            if np.isfinite(positions).all():
                return *np.split(positions, [network.num_aps]), bits.reshape(network.num_aps, -1) > 0
        return None


def at_snr(table: pd.DataFrame, snr_db: float | None) -> pd.Series:
    """Which rows have this SNR, or given None or NaN, the scenario's own powers."""
    return table.snr_db.isna() if pd.isna(snr_db) else table.snr_db == snr_db


def _groups(table: pd.DataFrame, keys: list[str]) -> list[np.ndarray]:
    """The numbers of the rows that agree in `keys`, in the order of their first rows. NaN agrees with NaN."""
    numbers = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    groups = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    return sorted((rows for rows in groups if len(rows)), key=lambda rows: rows[0])
