"""The records of one simulation as pandas tables: a whole study, one combination of a sweep, or one link."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...metrics.costs import fronthaul_load
from ..storage import store
from ..storage.header import Header
from ..storage.index import Labels
from ..storage.records import (
    KEY,
    PER_ITERATION,
    POINT,
    SPECTRAL_EFFICIENCIES,
    flat,
    lengths,
    sent_bits,
    sent_blocks,
)
from . import statistics
from .columns import COSTS, METRICS, RATIOS
from .statistics import WORST, Interval

#: Chooses and orders records by their keys
Keep = Callable[[pd.DataFrame], pd.DataFrame]
#: A selector, a receiver and an SNR, which is None at the scenario's own powers
PointKey = tuple[str, str, float | None]
#: Columns of `trials`, in the rows of one point and iteration
_Columns = Mapping[str, np.ndarray]
_RENAMED = {"fronthaul": "fronthaul_counted", "se": "se_mean", "se_frame": "se_frame_mean"}
#: Records hold their sums over a drop's frames, and tables their means.
_PER_FRAME = [
    name for name in PER_ITERATION if name not in ("bit_errors", "block_errors", "max_users_per_ap")
]
#: The columns of `trials` that add up a record's counts by user, with HARQ or link adaptation
_OUTCOMES = {
    "delivered_bits": "user_delivered_bits",
    "blocks_finished": "user_finished",
    "blocks_given_up": "user_given_up",
    "frames_used": "user_transmissions",
}
_UNKNOWN = Interval(np.nan, np.nan, np.nan)


def point_of(selector: str, receiver: str, snr_db: float | None) -> PointKey:
    """Tables have NaN where the powers were not scaled."""
    return selector, receiver, None if snr_db is None or np.isnan(snr_db) else snr_db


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
        self._adapts = self.scenario.frame.is_adaptive
        #: Whether a frame depends on those before it. What is delivered is then known only at the end.
        self._has_feedback = self.scenario.frame.is_scheduled
        self._channel_uses = self.frames * self.scenario.frame.coherence_length
        #: The goodput of a user whose blocks all arrive at once, in bit/s/Hz
        self._most_goodput = np.inf if self._adapts else header.k / self.scenario.frame.coherence_length
        # Schemes stay in the order in which they were first run. A copied file must not count twice.
        ranks = keys.assign(**{name: pd.factorize(keys[name])[0] for name in POINT[:2]}).drop_duplicates()
        ordered = keys.loc[ranks.sort_values(KEY).index]
        #: For each row of `keys`, that of `_records` and `_se`, which stay as they were read
        self._rows = (keep(ordered) if keep else ordered).index.to_numpy()
        self.keys, self._se = keys.loc[self._rows].reset_index(drop=True), {}
        for name in SPECTRAL_EFFICIENCIES:
            # These are most of a study's bytes, so they are held twice only one at a time.
            sizes = np.full(len(keys), self._num_users)
            self._se[name] = flat(records[name], sizes).reshape(-1, self._num_users)
            records = records.drop_columns(name)
            pa.default_memory_pool().release_unused()
        self._records = records.combine_chunks()
        del records
        pa.default_memory_pool().release_unused()

    def _of_users(self, name: str, rows: np.ndarray, iteration: int | None = None) -> np.ndarray:
        """A stored list as [rows, num_users], by default its last iteration. NaN in a record without it."""
        column = self._records[name].take(rows)
        sizes = lengths(column)
        is_known, ends = sizes > 0, sizes.cumsum()
        if iteration is not None:
            ends = ends - sizes + iteration * self._num_users
        entries = ends[is_known, None] + np.arange(-self._num_users, 0)
        values = np.full((len(rows), self._num_users), np.nan)
        values[is_known] = pc.list_flatten(column).to_numpy()[entries]
        return values

    def _user_goodput(self, rows: np.ndarray, iteration: int | None = None) -> np.ndarray:
        """The delivered bits per channel use, [rows, num_users]."""
        if not self._has_feedback:
            arrived = self._of_users("user_blocks", rows) - self._of_users(
                "user_block_errors", rows, iteration
            )
            return self._k * arrived / self._channel_uses
        bits = self._of_users("user_delivered_bits", rows)
        if iteration is not None:
            bits[lengths(self._records["bit_errors"].take(rows)) != iteration] = np.nan
        return bits / self._channel_uses

    def _user_mcs(self, rows: np.ndarray) -> np.ndarray:
        """The mean index, [rows, num_users]. A user in outage has none to adapt."""
        if not self._adapts:
            return np.broadcast_to(np.array(self.scenario.frame.mcs, float), (len(rows), self._num_users))
        is_heard = self._of_users("user_blocks", rows) + self._of_users("user_finished", rows) > 0
        return np.where(is_heard, self._of_users("user_mcs", rows), np.nan)

    @cached_property
    def trials(self) -> pd.DataFrame:
        records, stored = self._records, lengths(self._records["bit_errors"])
        rounds = stored[self._rows]
        # For each row of the table: its row of `keys`, its record, and its place in the records' lists
        keys = np.repeat(np.arange(len(rounds)), rounds)
        rows = self._rows[keys]
        iteration = np.arange(len(rows)) - (rounds.cumsum() - rounds)[keys]
        entries = (stored.cumsum() - stored)[rows] + iteration

        table = self.keys.take(keys).reset_index(drop=True)
        table["iteration"], table["blocks"] = iteration + 1, sent_blocks(records)[rows]
        for name, se in self._se.items():
            table[_RENAMED.get(name, name)] = se.mean(1, dtype=float)[rows]
        for name in PER_ITERATION:
            sums = flat(records[name], stored)[entries]
            is_mean = name in _PER_FRAME and self.frames > 1
            table[_RENAMED.get(name, name)] = sums / self.frames if is_mean else sums
        table["bits"] = sent_bits(records, self._k)[rows]

        if self._has_feedback:
            heard, is_last = records["users"].to_numpy()[rows], iteration + 1 == stored[rows]
            for name, counts in _OUTCOMES.items():
                table[name] = np.where(is_last, self._of_users(counts, self._rows).sum(1)[keys], np.nan)
        else:
            heard = table.blocks.to_numpy() / self.frames
            table["delivered_bits"] = self._k * (table.blocks - table.block_errors)
            table["blocks_finished"], table["blocks_given_up"] = table.blocks, table.block_errors
            table["frames_used"] = table.blocks
        for name, ratio in RATIOS.items():
            table[name] = table[ratio.counted] / table[ratio.per]
        table["outage"], table["aps_per_user"] = 1 - heard / self._num_users, table.links / heard
        table["fronthaul_formula"] = fronthaul_load(heard, table.aps_per_user.fillna(0).to_numpy())
        table["goodput"] = table.delivered_bits / (self._channel_uses * self._num_users)
        table["mcs"] = np.array(self.scenario.frame.mcs, float)
        if self._adapts:
            table["mcs"] = pd.DataFrame(self._user_mcs(self._rows)).mean(axis=1).to_numpy()[keys]
        return table

    def _row_per_user(self, **columns: np.ndarray) -> pd.DataFrame:
        table = self.keys.astype(dict.fromkeys(POINT[:2], "category"))
        table = table.loc[table.index.repeat(self._num_users)].reset_index(drop=True)
        table["user"] = np.tile(np.arange(self._num_users), len(self.keys))
        return table.assign(**{name: values.ravel() for name, values in columns.items()})

    @property
    def se(self) -> pd.DataFrame:
        return self._row_per_user(se=self._se["se"][self._rows], se_frame=self._se["se_frame"][self._rows])

    @property
    def users(self) -> pd.DataFrame:
        blocks, errors = (self._of_users(name, self._rows) for name in ("user_blocks", "user_block_errors"))
        kind = float if np.isnan(errors).any() else int
        return self._row_per_user(
            blocks=blocks.astype(kind),
            block_errors=errors.astype(kind),
            goodput=self._user_goodput(self._rows),
            se=self._se["se"][self._rows],
            mcs=self._user_mcs(self._rows),
            se_measured=self._se["se_measured"][self._rows],
        )

    @cached_property
    def _rows_of_point(self) -> dict[PointKey, np.ndarray]:
        return {
            point_of(*self.keys.loc[rows[0], POINT]): self._rows[rows] for rows in _groups(self.keys, POINT)
        }

    def of_users(self, metric: str, point: PointKey, iteration: int | None = None) -> np.ndarray:
        """One of `PER_USER_METRICS` as [trials, num_users], and NaN in the trials that did not store it."""
        rows = self._rows_of_point[point]
        return self._user_goodput(rows, iteration) if metric == "goodput" else self._se[metric][rows]

    @cached_property
    def _trials_of_row(self) -> dict[tuple[PointKey, int], np.ndarray]:
        """The rows of `trials` that each row of the summary stands for."""
        table = self.trials
        return {
            (point_of(*table.loc[rows[0], POINT]), int(table.iteration[rows[0]])): rows
            for rows in _groups(table, [*POINT, "iteration"])
        }

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A cost or an SE that is unknown in any trial is NaN."""
        se_p05 = {
            point: float(np.quantile(self.of_users("se", point), 0.05)) for point in self._rows_of_point
        }
        numbers = {str(name): column.to_numpy() for name, column in self.trials.items() if name not in KEY}
        rows, keys = [], [*POINT, "iteration"]
        for (point, iteration), where in self._trials_of_row.items():
            trials = {name: column[where] for name, column in numbers.items()}
            row = {name: self.trials.at[where[0], name] for name in keys} | {"trials": len(where)}
            for name in ("ber", "bler"):
                row |= {count: trials[count].sum() for count in (RATIOS[name].per, RATIOS[name].counted)}
                row |= _error_rate(trials, name).named(name)
            row["aps_per_user"] = _mean_of_known(trials["aps_per_user"]).value
            row["max_users_per_ap"] = trials["max_users_per_ap"].max()
            row |= {name: trials[name].mean() for name in COSTS}
            row |= statistics.mean(trials["se_mean"]).named("se_mean")
            row["se_p05"] = se_p05[point]
            row |= {name: trials[name].mean() for name in ("se_frame_mean", "outage")}
            row |= self._goodput(trials).named("goodput")
            row |= self._goodput_p05(point, iteration).named("goodput_p05")
            row |= _error_rate(trials, "residual_bler").named("residual_bler")
            row |= self._transmissions(trials).named("transmissions")
            row |= self._mcs(trials).named("mcs")
            row |= statistics.mean(trials["se_measured"]).within(0, np.inf).named("se_measured")
            rows.append(row)
        return pd.DataFrame(rows, columns=None if rows else [*keys, "trials"])

    def _goodput(self, trials: _Columns) -> Interval:
        if np.isnan(trials["goodput"]).any():
            return _UNKNOWN
        if self._adapts:
            return statistics.mean(trials["goodput"]).within(0, np.inf)
        # With one MCS, a frame that delivers no block is an error. So is each frame of a user in outage.
        possible = np.full(len(trials["goodput"]), self._num_users * self.frames)
        lost = statistics.error_rate(possible - trials["delivered_bits"] // self._k, possible, 1.0)
        return Interval(*(self._most_goodput * (1 - share) for share in (lost.value, lost.high, lost.low)))

    def _goodput_p05(self, point: PointKey, iteration: int) -> Interval:
        # This spares a large study of an early format its array of users.
        if self._records["user_blocks"].take(self._rows_of_point[point]).null_count:
            return _UNKNOWN
        if np.isnan(goodput := self.of_users("goodput", point, iteration)).any():
            return _UNKNOWN
        return statistics.quantile(goodput, 0.05).within(0, self._most_goodput)

    def _transmissions(self, trials: _Columns) -> Interval:
        """Retransmissions come in bursts as errors do, so the share used of those allowed is bounded."""
        finished, allowed = trials["blocks_finished"], self.scenario.frame.max_transmissions - 1
        if not finished.sum() > 0:
            return _UNKNOWN
        if not allowed:
            return Interval(1.0, 1.0, 1.0)
        used = statistics.error_rate(trials["frames_used"] - finished, allowed * finished, 1.0)
        return Interval(*(1 + allowed * share for share in used))

    def _mcs(self, trials: _Columns) -> Interval:
        if self._adapts:
            return _mean_of_known(trials["mcs"]).within(0, np.inf)
        return Interval(*[trials["mcs"][0]] * 3)

    def interval(self, metric: str, point: PointKey, iteration: int) -> Interval:
        """For a column that the summary gives without bounds. A count has none."""
        trials = self.trials.take(self._trials_of_row[point, iteration])
        if metric == "se_p05" and trials.se_mean.notna().all():
            return statistics.quantile(self.of_users("se", point), 0.05).within(0, np.inf)
        if metric == "outage":
            users = np.full(len(trials), self._num_users)
            return statistics.error_rate(users * trials.outage.to_numpy(), users, 1.0)
        return _mean_of_known(trials[metric].to_numpy()).within(0, np.inf) if metric in METRICS else _UNKNOWN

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


def _error_rate(trials: _Columns, name: str) -> Interval:
    errors, sent = trials[RATIOS[name].counted], trials[RATIOS[name].per]
    return _UNKNOWN if np.isnan(sent).any() else statistics.error_rate(errors, sent, WORST[name])


def _mean_of_known(values: np.ndarray) -> Interval:
    """A drop in which every user is in outage has no mean over the heard users."""
    known = values[~np.isnan(values)]
    return statistics.mean(known) if known.size else _UNKNOWN


def with_labels(
    parts: Sequence[Part], tables: Iterable[pd.DataFrame], as_categories: bool = False
) -> pd.DataFrame:
    """One table of each part's, with their labels in front."""
    tables = list(tables)
    if not parts[0].labels:
        return tables[0]
    labels = pd.DataFrame([part.labels for part in parts])
    table = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
    if as_categories:
        labels = labels.astype(dict.fromkeys(labels.select_dtypes(exclude=["number", "bool"]), "category"))
        table = table.astype(dict.fromkeys(POINT[:2], "category"))
    labels = labels.loc[labels.index.repeat(list(map(len, tables)))].reset_index(drop=True)
    return pd.concat([labels, table], axis=1)


def part_with(parts: Sequence[Part], labels: Mapping[str, object]) -> Part:
    """The one that has these swept values, or this `link`. They may be a row of a table."""
    for part in parts:
        if all(labels.get(key) == value for key, value in part.labels.items()):
            return part
    raise InputError(f"Give labels that name one value each of {', '.join(parts[0].labels)}.")


def at_snr(table: pd.DataFrame, snr_db: float | None) -> pd.Series:
    """Which rows have this SNR, or given None or NaN, the scenario's own powers."""
    return table.snr_db.isna() if pd.isna(snr_db) else table.snr_db == snr_db


def _groups(table: pd.DataFrame, keys: list[str]) -> list[np.ndarray]:
    """The numbers of the rows that agree in `keys`, in the order of their first rows. NaN agrees with NaN."""
    numbers = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    groups = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    return sorted((rows for rows in groups if len(rows)), key=lambda rows: rows[0])
