"""A stored study as pandas tables."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, check_name, shortened
from .analysis import statistics
from .analysis.crossing import crossing
from .analysis.part import COSTS, Keep, Part, point_of
from .analysis.tables import as_csv
from .running.sweep import Label, described
from .storage.disk import write_atomically
from .storage.index import LINK, Index, part_folder
from .storage.records import POINT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: What `Study.compare` can compare, as columns of `Study.trials`
METRICS = ("ber", "bler", "goodput", "se_mean", "se_frame_mean", "aps_per_user", *COSTS)
#: A link's name, `(selector, receiver)`, "selector/receiver", one of these two, or values by column
SchemeName = str | tuple[str, str] | Mapping[str, Label]


def load_study(folder: "str | PathLike[str]") -> "Study":
    """Open the folder of `cellfree run` or `run_study`, even while it is written. Loads no TensorFlow.

    Example:
        >>> import tempfile
        >>> from cellfree_sionna import run_study
        >>> folder = run_study("small", tempfile.mkdtemp(), "llsf", "lsfd", [0, 5], trials=2).folder
        >>> load_study(folder).final.snr_db.tolist()
        [0.0, 5.0]
    """
    return Study(Path(folder).expanduser())


class Study:
    """The records of one folder. Get it from `load_study` or `run_study`.

    Every table begins with a column for each swept key, or with `link`. Its `snr_db` is NaN where the
    scenario's own transmit powers were used. What is unknown is NaN too.

    Attributes:
        folder: Where it is.
        scenario: Its `Scenario`, with the contents of any input files. For a sweep, the one that the values
            were laid over, and for links, the first link's.
        swept: The swept keys, or ["link"], or neither.
        frames: Frames per drop.
        seeds: Its seed, or several after a merge.
    """

    def __init__(self, folder: Path, keep: Keep | None = None, records: pa.Table | None = None) -> None:
        index = Index.read(folder)
        self.folder, self.scenario, self.swept = folder, index.base.scenario, index.keys
        self.frames, self._parts = index.base.frames, []
        for labels in index.in_order():
            if (inner := part_folder(folder, labels)).exists():
                self._parts.append(Part(inner, labels, keep, records, None if labels else index.base))
            else:
                warnings.warn(
                    f"{inner} is gone. The trials with {described(labels)} count as missing.", stacklevel=3
                )
        if not self._parts:
            raise InputError(f"{folder} holds no trials: all of its parts/ are gone.")
        self.seeds = sorted({seed for part in self._parts for seed in part.seeds})

    def _stacked(self, tables: Iterable[pd.DataFrame], text_type: str | None = None) -> pd.DataFrame:
        """One table of each part's, with their labels in front."""
        tables = list(tables)
        if not self.swept:
            return tables[0]
        labels = pd.DataFrame([part.labels for part in self._parts], columns=self.swept)
        table = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
        if text_type:
            labels = labels.astype(dict.fromkeys(labels.select_dtypes(exclude=["number", "bool"]), text_type))
            table = table.astype(dict.fromkeys(POINT[:2], text_type))
        labels = labels.loc[labels.index.repeat(list(map(len, tables)))].reset_index(drop=True)
        return pd.concat([labels, table], axis=1)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of `summary.csv`: a row per selector, receiver, SNR and outer iteration."""
        return self._stacked(part.summary for part in self._parts)

    @property
    def final(self) -> pd.DataFrame:
        """The rows of `summary` for each point's last iteration."""
        return self.summary.drop_duplicates([*self.swept, *POINT], keep="last").reset_index(drop=True)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and outer iteration. A trial is a drop with its frames."""
        return self._stacked(part.trials for part in self._parts)

    @cached_property
    def users(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and user, after the last outer iteration.

        It has the user's `blocks`, `block_errors`, `se`, and `goodput` = k·(1 − BLER)/τc in bit/s/Hz. A user
        in outage has 0 of each. Formats 1 and 2 stored only the SE.
        """
        return self._stacked((part.users for part in self._parts), "category")

    @cached_property
    def se(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and user, with `se` and `se_frame`."""
        return self._stacked((part.se for part in self._parts), "category")

    def part(self, labels: Mapping[str, object]) -> Part:
        """The one simulation that has these swept values, or this `link`. They may be a row of a table."""
        for part in self._parts:
            if all(labels.get(key) == value for key, value in part.labels.items()):
                return part
        raise InputError(f"Give labels that name one value each of {', '.join(self.swept)}.")

    def se_of_point(
        self, selector: str, receiver: str, snr_db: float | None, labels: Mapping[str, Label] | None = None
    ) -> np.ndarray:
        """The SE of one point as [trials, num_users], which takes far less memory than `se`.

        `labels` are the point's swept values by key, or `{"link": name}`.
        """
        return self.part(labels or {}).se_of_point(point_of(selector, receiver, snr_db))

    def first_deployment(
        self, selector: str, snr_db: float | None, labels: Mapping[str, Label] | None = None
    ) -> tuple[np.ndarray, ...] | None:
        """AP positions, user positions and `serving` of trial 0, if it is stored and has positions."""
        return self.part(labels or {}).first_deployment(selector, snr_db)

    def write_summary(self) -> None:
        write_atomically(self.folder / "summary.csv", as_csv(self.summary).encode())

    def _values_of(self, scheme: SchemeName) -> dict[str, Label]:
        """The values by column that a name stands for."""
        if isinstance(scheme, Mapping):
            return {check_name("column", key, [*self.swept, *POINT[:2]]): scheme[key] for key in scheme}
        wanted = scheme if isinstance(scheme, str) else tuple(scheme)
        for key, value in (pair for part in self._parts for pair in part.labels.items()):
            if wanted == f"{key}={value}" or (key == LINK and wanted == value):
                return {key: value}
        if self.swept == [LINK]:
            names = [part.labels[LINK] for part in self._parts]
            raise InputError(f"{scheme!r} must name one of the study's links: {names}.")
        keys = pd.concat(part.keys[POINT[:2]].drop_duplicates() for part in self._parts)
        schemes = list(keys.drop_duplicates().itertuples(index=False, name=None))
        matches = [pair for pair in schemes if wanted in (*pair, pair, "/".join(pair))]
        if len(matches) != 1:
            raise InputError(
                f"{scheme!r} must name exactly one (selector, receiver) of the study: {schemes}."
            )
        return dict(zip(POINT, matches[0], strict=False))

    def last_iteration(self, scheme: SchemeName) -> pd.DataFrame:
        """The rows of `trials` for the last iteration of a scheme, which is named as in `compare`."""
        rows = self.trials
        for column, value in self._values_of(scheme).items():
            if (rows := rows[rows[column] == value]).empty:
                raise InputError(f"The study has no trials with {described({column: value})}.")
        curves = rows.groupby([*self.swept, *POINT[:2]], sort=False)
        return rows[rows.iteration == curves.iteration.transform("max")]

    def compare(self, first: SchemeName, second: SchemeName, metric: str = "ber") -> pd.DataFrame:
        """Two schemes on the trials that both have, after their last iterations.

        A scheme is `(selector, receiver)`, "selector/receiver", one of these names if that is enough, or a
        link's name. Two values of a swept key are compared as "key=value", or as `{key: value}`.

        The result has a row per SNR and per value of what else is swept, with both means, `difference` and
        `ratio` with 95% bounds, and `lower`: "first", "second" or "undecided".
        """
        check_name("metric", metric, METRICS)
        named = [self._values_of(scheme) for scheme in (first, second)]
        if named[0].keys() != named[1].keys():
            raise InputError(f"{first!r} and {second!r} must be two schemes, or two values of the same keys.")
        shared = [] if self.swept == [LINK] else [*self.swept, *POINT[:2]]
        by = [key for key in shared if key not in named[0]]
        return paired(self.last_iteration(named[0]), self.last_iteration(named[1]), metric, by)

    def required_snr(self, bler: float | None = None, *, ber: float | None = None) -> pd.DataFrame:
        """The SNR at which each curve first falls to a BLER, by default 0.1, or to a BER.

        The result has a row per curve, with `snr_db` and its 95% bounds `snr_db_low` and `snr_db_high`. It is
        interpolated on a logarithmic axis, and never extrapolated: it is NaN where the curve does not cross
        the target, and a bound beyond the simulated SNRs is infinite.
        """
        if bler is not None and ber is not None:
            raise InputError("Give a target for the BLER or for the BER, not both.")
        name, target = ("bler", 0.1 if bler is None else bler) if ber is None else ("ber", ber)
        if not (isinstance(target, Real) and 0 < target < 1):
            raise InputError(f"{name} must be above 0 and below 1, such as 0.1, not {shortened(target)}.")
        final, keys, rows = self.final.dropna(subset="snr_db"), [*self.swept, *POINT[:2]], []
        if final.empty:
            raise InputError(f"{self.folder} has no trials at an SNR. Run it with a list of SNRs.")
        for values, curve in final.groupby(keys, sort=False):
            known = curve.dropna(subset=name).sort_values("snr_db")
            snr_db, rate, low, high = known[["snr_db", name, f"{name}_low", f"{name}_high"]].to_numpy().T
            found = crossing(snr_db, rate, low, high, float(target))
            rows.append(dict(zip(keys, values, strict=True)) | found.named("snr_db"))
        return pd.DataFrame(rows)

    def plot(
        self,
        x: str = "snr_db",
        y: str = "ber",
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        bler: float | None = None,
        ber: float | None = None,
    ) -> "Axes":
        """Draw a metric with its 95% intervals. All else that varies in the study makes curves of its own.

        Args:
            x: "snr_db", a swept key, "link", "iteration", or a column of `summary`. For a CDF, "goodput" or
                "se".
            y: A column of `summary`, such as "bler" or "goodput_p05". Or "required_snr", or "cdf" for the
                distribution over users and drops.
            ax: The matplotlib axes to draw on. By default those of a new pyplot figure.
            label: A name for these curves in the legend, to tell several plots on the same axes apart.
            bler: The target of "required_snr", by default 0.1.
            ber: A target in its place.
        """
        from .plots.metric_plots import plot_on

        return plot_on(ax, self, x, y, {"bler": bler, "ber": ber}, label)


def paired(first: pd.DataFrame, second: pd.DataFrame, metric: str, by: Iterable[str] = ()) -> pd.DataFrame:
    """`Study.compare` on rows of `Study.trials`, which may come from two studies with one seed.

    The result has a row for each SNR and each value of the columns `by`.
    """
    points = [*by, "snr_db"]
    keys = [*points, "seed", "trial"]
    for side, table in (("first", first), ("second", second)):
        if len(table) and table[metric].isna().all():
            raise InputError(f"{metric} is unknown for the {side} scheme, so it cannot be compared.")
    both, rows = first[[*keys, metric]].merge(second[[*keys, metric]], on=keys), []
    if (both := both.dropna(subset=[f"{metric}_x", f"{metric}_y"])).empty:
        raise InputError("The two schemes have no trial and SNR in common.")
    for values, trials in both.groupby(points, sort=len(points) == 1, dropna=False):
        a, b = (trials[f"{metric}_{side}"].to_numpy(float) for side in "xy")
        row = dict(zip(points, values, strict=True)) | {
            "trials": len(a),
            "first": a.mean(),
            "second": b.mean(),
        }
        found = statistics.compare(a, b, statistics.WORST.get(metric, 0.0))
        row |= found.difference.named("difference") | found.ratio.named("ratio")
        rows.append(row | {"lower": ("first", "undecided", "second")[found.sign + 1]})
    return pd.DataFrame(rows)
