"""A stored study as pandas tables."""

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, check_name
from ..metrics.costs import fronthaul_load
from . import statistics, store
from .disk import write_atomically
from .header import Header
from .records import KEY, PER_ITERATION, PER_USER, POINT, flat, lengths

_RENAMED = {"fronthaul": "fronthaul_counted"}
#: The columns of `Study.trials` whose means are in the summary
_COSTS = ["fronthaul_formula"] + [
    _RENAMED.get(name, name)
    for name in PER_ITERATION
    if name not in ("bit_errors", "block_errors", "links", "max_users_per_ap")
]
#: What `Study.compare` can compare, as columns of `Study.trials`
METRICS = ("ber", "bler", "se_mean", "se_frame_mean", "aps_per_user", *_COSTS)
#: The rates within a trial that fails altogether
_WORST = {"ber": 0.5, "bler": 1.0}


def load_study(folder: "str | PathLike[str]") -> "Study":
    """Open the folder of `cellfree run` or `run_study`, even while it is written. Loads no TensorFlow."""
    return Study(Path(folder).expanduser())


class Study:
    """The records of one folder. Get it from `load_study` or `run_study`.

    Attributes:
        folder: Where it is.
        scenario: Its `Scenario`, with the contents of any input files.
        seeds: Its seed, or several after a merge.
    """

    def __init__(
        self,
        folder: Path,
        keep: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
        records: pa.Table | None = None,
    ) -> None:
        header = Header.read(folder)
        records = store.read(folder, header) if records is None else records
        keys = records.select(KEY).to_pandas()
        self.folder, self.scenario = folder, header.scenario
        self.seeds = sorted({*header.seeds, *keys.seed.unique().tolist()})
        # Schemes stay in the order in which they were first run. A copied file must not count twice.
        ranks = keys.assign(**{name: pd.factorize(keys[name])[0] for name in POINT[:2]}).drop_duplicates()
        ordered = keys.loc[ranks.sort_values(KEY).index]
        #: For each row of `_keys`, that of `_records` and `_per_user`, which stay as they were read
        self._rows = (keep(ordered) if keep else ordered).index.to_numpy()
        self._keys, self._per_user = keys.loc[self._rows].reset_index(drop=True), {}
        users = self.scenario.network.num_users
        for name in PER_USER:
            # These are most of a study's bytes, so they are held twice only one at a time.
            self._per_user[name] = flat(records[name], np.full(len(keys), users)).reshape(-1, users)
            records = records.drop_columns(name)
            pa.default_memory_pool().release_unused()
        self._records = records.combine_chunks()
        del records
        pa.default_memory_pool().release_unused()

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and outer iteration. What is unknown is NaN."""
        stored = lengths(self._records["bit_errors"])
        rounds = stored[self._rows]
        rows = np.repeat(self._rows, rounds)
        iteration = np.arange(len(rows)) - np.repeat(rounds.cumsum() - rounds, rounds)
        columns = {"iteration": iteration + 1, "blocks": self._records["users"].to_numpy()[rows]}
        columns |= {f"{name}_mean": se.mean(1, dtype=float)[rows] for name, se in self._per_user.items()}
        entries = (stored.cumsum() - stored)[rows] + iteration
        for name in PER_ITERATION:
            columns[_RENAMED.get(name, name)] = flat(self._records[name], stored)[entries]
        keys = self._keys.take(np.repeat(np.arange(len(rounds)), rounds)).reset_index(drop=True)
        table = pd.DataFrame({**dict(keys.items()), **columns}, copy=False)
        table["bits"] = table.blocks * self.scenario.frame.k
        table["ber"], table["bler"] = table.bit_errors / table.bits, table.block_errors / table.blocks
        table["aps_per_user"] = table.links / table.blocks
        table["fronthaul_formula"] = fronthaul_load(table.blocks, table.aps_per_user.fillna(0))
        return table

    @cached_property
    def se(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and user, with `se` and `se_frame`."""
        num_users = self.scenario.network.num_users
        table = self._keys.astype(dict.fromkeys(POINT[:2], "category"))
        table = table.loc[table.index.repeat(num_users)].reset_index(drop=True)
        users = np.tile(np.arange(num_users), len(self._keys))
        return table.assign(
            user=users, **{name: se[self._rows].ravel() for name, se in self._per_user.items()}
        )

    @cached_property
    def _rows_of_point(self) -> dict[Any, np.ndarray]:
        return {point: self._rows[rows] for point, rows in self._keys.groupby(POINT).indices.items()}

    def se_of_point(self, selector: str, receiver: str, snr_db: float) -> np.ndarray:
        """The SE of one point as [trials, num_users], which takes far less memory than `se`."""
        return self._per_user["se"][self._rows_of_point[selector, receiver, snr_db]]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of `summary.csv`: a row per selector, receiver, SNR and outer iteration."""
        p05 = {point: float(np.quantile(self.se_of_point(*point), 0.05)) for point in self._rows_of_point}
        rows, groups = [], self.trials.groupby([*POINT, "iteration"], sort=False).indices
        numbers = {name: column.to_numpy() for name, column in self.trials.items() if name not in KEY}
        key: Any
        for key, where in sorted(groups.items(), key=lambda group: group[1][0]):
            trials = {str(name): column[where] for name, column in numbers.items()}
            row = dict(zip([*POINT, "iteration"], key, strict=True))
            rows.append(row | _summarise(trials, p05[key[:3]], self.scenario.network.num_users))
        return pd.DataFrame(rows, columns=None if rows else [*POINT, "iteration", "trials"])

    @property
    def final(self) -> pd.DataFrame:
        """The rows of `summary` for each point's last iteration."""
        return self.summary.drop_duplicates(POINT, keep="last").reset_index(drop=True)

    def write_summary(self) -> None:
        write_atomically(self.folder / "summary.csv", self.summary.to_csv(index=False).encode())

    def last_iteration(self, scheme: str | tuple[str, str]) -> pd.DataFrame:
        """The rows of `trials` for the last iteration of a `(selector, receiver)`, or of one of the two."""
        schemes = list(self._keys[POINT[:2]].drop_duplicates().itertuples(index=False, name=None))
        wanted = scheme if isinstance(scheme, str) else tuple(scheme)
        matches = [pair for pair in schemes if wanted in (*pair, pair, "/".join(pair))]
        if len(matches) != 1:
            raise InputError(
                f"{scheme!r} must name exactly one (selector, receiver) of the study: {schemes}."
            )
        rows = self.trials[(self.trials.selector == matches[0][0]) & (self.trials.receiver == matches[0][1])]
        return rows[rows.iteration == rows.iteration.max()]

    def compare(
        self, first: str | tuple[str, str], second: str | tuple[str, str], metric: str = "ber"
    ) -> pd.DataFrame:
        """Two schemes on the trials that both have, after their last iterations, with a row per SNR.

        A scheme is `(selector, receiver)`, "selector/receiver", or one name if that is enough. The result
        has both means, `difference` and `ratio` with 95% bounds, and `lower`: "first", "second" or
        "undecided".
        """
        check_name("metric", metric, METRICS)
        return paired(self.last_iteration(first), self.last_iteration(second), metric)

    def first_deployment(self, selector: str, snr_db: float) -> tuple[np.ndarray, ...] | None:
        """AP positions, user positions and `serving` of trial 0, if it is stored and has positions."""
        keys, network = self._keys, self.scenario.network
        for index in keys.index[(keys.selector == selector) & (keys.snr_db == snr_db) & (keys.trial == 0)]:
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


def paired(first: pd.DataFrame, second: pd.DataFrame, metric: str) -> pd.DataFrame:
    """`Study.compare` on rows of `Study.trials`, which may come from two studies with one seed."""
    keys = ["snr_db", "seed", "trial"]
    for side, table in (("first", first), ("second", second)):
        if len(table) and table[metric].isna().all():
            raise InputError(f"{metric} is unknown for the {side} scheme, so it cannot be compared.")
    both, rows = first[[*keys, metric]].merge(second[[*keys, metric]], on=keys).dropna(), []
    if both.empty:
        raise InputError("The two schemes have no trial and SNR in common.")
    for snr_db, trials in both.groupby("snr_db"):
        a, b = (trials[f"{metric}_{side}"].to_numpy(float) for side in "xy")
        row = {"snr_db": snr_db, "trials": len(a), "first": a.mean(), "second": b.mean()}
        found = statistics.compare(a, b, _WORST.get(metric, 0.0))
        row |= found.difference.named("difference") | found.ratio.named("ratio")
        rows.append(row | {"lower": ("first", "undecided", "second")[found.sign + 1]})
    return pd.DataFrame(rows)


def _summarise(trials: dict[str, np.ndarray], se_p05: float, num_users: int) -> dict[str, Any]:
    """A cost or an SE that is unknown in any trial is NaN."""
    row: dict[str, Any] = {"trials": len(trials["blocks"])}
    for unit, name in (("bit", "ber"), ("block", "bler")):
        sent, errors = trials[f"{unit}s"], trials[f"{unit}_errors"]
        row |= {f"{unit}s": sent.sum(), f"{unit}_errors": errors.sum()}
        row |= statistics.error_rate(errors, sent, _WORST[name]).named(name)
    served = trials["aps_per_user"][trials["blocks"] > 0]
    row["aps_per_user"] = served.mean() if served.size else np.nan
    row["max_users_per_ap"] = trials["max_users_per_ap"].max()
    row |= {name: trials[name].mean() for name in _COSTS}
    row |= statistics.mean(trials["se_mean"]).named("se_mean")
    row |= {"se_p05": se_p05, "se_frame_mean": trials["se_frame_mean"].mean()}
    return row | {"outage": 1 - trials["blocks"].mean() / num_users}
