"""A stored study as pandas tables."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, check_name
from .analysis import statistics
from .analysis.columns import METRICS, RATIOS
from .analysis.crossing import checked_target, required_snrs
from .analysis.part import Keep, Part, part_with, point_of, with_labels
from .analysis.tables import as_csv, rows_with
from .storage.disk import write_atomically
from .storage.index import LINK, Index, Label, described, part_folder
from .storage.records import POINT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A link's name, `(selector, receiver)`, "selector/receiver", one of these two, or values by column
SchemeName = str | tuple[str, str] | Mapping[str, Label | None]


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

    Every table begins with `link`, if it has links, and a column for each swept key. Its `snr_db` is NaN
    where the scenario's own transmit powers were used. What is unknown is NaN too.

    Attributes:
        folder: Where it is.
        scenario: Its `Scenario`, with the contents of any input files. For a sweep, the one that the values
            were laid over, and for links, the first link's.
        swept: The names of those first columns.
        frames: Frames per drop.
        seeds: Its seed, or several after a merge.
    """

    def __init__(self, folder: Path, keep: Keep | None = None, records: pa.Table | None = None) -> None:
        index = Index.read(folder)
        self.folder, self.scenario, self.swept = folder, index.base.scenario, index.keys
        self.frames, self.is_summary_stale = index.base.frames, False
        self.parts: list[Part] = []
        for labels in index.in_order():
            if (inner := part_folder(folder, labels)).exists():
                self.parts.append(Part(inner, labels, keep, records, None if labels else index.base))
            else:
                warnings.warn(
                    f"{inner} is gone. The trials with {described(labels)} count as missing.", stacklevel=3
                )
        if not self.parts:
            raise InputError(f"{folder} holds no trials: all of its parts/ are gone.")
        self.seeds = sorted({seed for part in self.parts for seed in part.seeds})

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of `summary.csv`: a row per selector, receiver, SNR and outer iteration."""
        return with_labels(self.parts, (part.summary for part in self.parts))

    @property
    def final(self) -> pd.DataFrame:
        """The rows of `summary` for each point's last iteration."""
        return self.summary.drop_duplicates([*self.swept, *POINT], keep="last").reset_index(drop=True)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and outer iteration. A trial is a drop with its frames."""
        return with_labels(self.parts, (part.trials for part in self.parts))

    @cached_property
    def users(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and user, after the last outer iteration.

        It has the `blocks` and `block_errors` of the user's first transmissions, its `goodput`, `se` and
        `se_measured` in bit/s/Hz, and its mean `mcs`. A user in outage has no blocks, and rates of 0.
        Formats 1 and 2 stored only the SE.
        """
        return with_labels(self.parts, (part.users for part in self.parts), as_categories=True)

    @cached_property
    def se(self) -> pd.DataFrame:
        """A row per selector, receiver, SNR, trial and user, with `se` and `se_frame`."""
        return with_labels(self.parts, (part.se for part in self.parts), as_categories=True)

    def se_of_point(
        self, selector: str, receiver: str, snr_db: float | None, labels: Mapping[str, Label] | None = None
    ) -> np.ndarray:
        """The SE of one point as [trials, num_users], which takes far less memory than `se`.

        `labels` are the point's swept values by key, or `{"link": name}`.
        """
        return part_with(self.parts, labels or {}).of_users("se", point_of(selector, receiver, snr_db))

    def first_deployment(
        self, selector: str, snr_db: float | None, labels: Mapping[str, Label] | None = None
    ) -> tuple[np.ndarray, ...] | None:
        """AP positions, user positions and `serving` of trial 0, if it is stored and has positions."""
        return part_with(self.parts, labels or {}).first_deployment(selector, snr_db)

    def write_summary(self) -> None:
        """Write `summary.csv`. If it cannot be replaced, warn: the trials are stored apart from it."""
        path = self.folder / "summary.csv"
        try:
            write_atomically(path, as_csv(self.summary).encode())
        except PermissionError:
            self.is_summary_stale = True
            warnings.warn(
                f"{path} could not be replaced, so it is out of date. Is it open in another program? All "
                "trials are stored. Close the file and run the same command again, which only writes it.",
                stacklevel=2,
            )

    def _values_of(self, scheme: SchemeName) -> dict[str, Label | None]:
        """The values by column that a name stands for."""
        if isinstance(scheme, Mapping):
            return {check_name("column", key, [*self.swept, *POINT[:2]]): scheme[key] for key in scheme}
        wanted = scheme if isinstance(scheme, str) else tuple(scheme)
        links = list(dict.fromkeys(part.labels[LINK] for part in self.parts if LINK in part.labels))
        if wanted in links:
            return {LINK: str(wanted)}
        key, equals, value = str(wanted).partition("=")
        if equals and key in self.swept:
            return {key: value}
        if links:
            raise InputError(f"{scheme!r} must name one of the study's links: {links}.")
        keys = pd.concat(part.keys[POINT[:2]].drop_duplicates() for part in self.parts)
        schemes = list(keys.drop_duplicates().itertuples(index=False, name=None))
        matches = [pair for pair in schemes if wanted in (*pair, pair, "/".join(pair))]
        if len(matches) != 1:
            raise InputError(
                f"{scheme!r} must name exactly one (selector, receiver) of the study: {schemes}."
            )
        return dict(zip(POINT, matches[0], strict=False))

    def last_iteration(self, scheme: SchemeName) -> pd.DataFrame:
        """The rows of `trials` for the last iteration of a scheme, which is named as in `compare`."""
        rows = rows_with(self.trials, self._values_of(scheme))
        curves = rows.groupby([*self.swept, *POINT[:2]], sort=False)
        return rows[rows.iteration == curves.iteration.transform("max")]

    def compare(self, first: SchemeName, second: SchemeName, metric: str = "ber") -> pd.DataFrame:
        """Two schemes on the trials that both have, after their last iterations.

        A scheme is `(selector, receiver)`, "selector/receiver", one of these names if that is enough, or a
        link's name. Two values of a swept key are compared as "key=value", or as `{key: value}`.

        The result has a row per SNR and per value of what else is swept, with both values, `difference` and
        `ratio` with 95% bounds, and `lower`: "first", "second" or "undecided".
        """
        if str(metric).endswith("_p05"):
            raise InputError(
                f"The percentile '{metric}' has no paired interval. Compare the means, or read each scheme's "
                "percentile from the summary."
            )
        check_name("metric", metric, METRICS)
        named = [self._values_of(scheme) for scheme in (first, second)]
        if named[0].keys() != named[1].keys():
            raise InputError(f"{first!r} and {second!r} must be two schemes, or two values of the same keys.")
        # A link's selector and receiver are its own affair.
        shared = self.swept if LINK in self.swept else [*self.swept, *POINT[:2]]
        by = [key for key in shared if key not in named[0]]
        return paired(self.last_iteration(named[0]), self.last_iteration(named[1]), metric, by)

    def required_snr(self, bler: float | None = None, *, ber: float | None = None) -> pd.DataFrame:
        """The SNR at which each curve first falls to a BLER, by default 0.1, or to a BER.

        The result has a row per curve, with `snr_db` and its 95% bounds `snr_db_low` and `snr_db_high`. It is
        interpolated on a logarithmic axis, and never extrapolated: it is NaN where the curve does not cross
        the target, and a bound beyond the simulated SNRs is infinite.
        """
        return required_snrs(self.final, [*self.swept, *POINT[:2]], *checked_target(bler, ber))

    def plot(
        self,
        x: str | Sequence[str] = "snr_db",
        y: str | Sequence[str] = "ber",
        ax: "Axes | None" = None,
        *,
        where: Mapping[str, object] | None = None,
        names: Mapping[str, str] | None = None,
        title: str | None = None,
        label: str | None = None,
        bler: float | None = None,
        ber: float | None = None,
    ) -> "Axes":
        """Draw metrics with their 95% intervals. All else that varies in the study makes curves of its own.

        Args:
            x: "snr_db", a swept key, "link", "iteration", or a column of `summary`. For a CDF, one or several
                of "goodput", "se", "se_frame" and "se_measured".
            y: A column of `summary`, such as "bler" or "goodput_p05", or several that have one unit. Or
                "required_snr", or "cdf" for the distribution over users and drops.
            ax: The matplotlib axes to draw on. By default those of a new pyplot figure.
            where: The rows to draw, as a value or a list of values by column, such as `{"snr_db": 5}`.
            names: What to call schemes, links, swept keys, their values or metrics, such as
                `{"llr-m": "Proposed"}`.
            title: By default it says what the curves share. "" leaves it out.
            label: A name for these curves in the legend, to tell several plots on the same axes apart.
            bler: The target of "required_snr", by default 0.1.
            ber: A target in its place.
        """
        from .plots.chart import Choices, chart_of
        from .plots.drawing import draw_on

        return draw_on(ax, chart_of(self.parts, x, y, Choices(where, names, title, label, bler, ber)))


def paired(first: pd.DataFrame, second: pd.DataFrame, metric: str, by: Iterable[str] = ()) -> pd.DataFrame:
    """`Study.compare` on rows of `Study.trials`, which may come from two studies with one seed.

    The result has a row for each SNR and each value of the columns `by`.
    """
    for side, table in (("first", first), ("second", second)):
        if len(table) and table[metric].isna().all():
            raise InputError(f"{metric} is unknown for the {side} scheme, so it cannot be compared.")
    # A rate is pooled as in the summary, since drops may differ in their numbers of blocks and bits.
    ratio, points = RATIOS.get(metric), [*by, "snr_db"]
    keys, columns = [*points, "seed", "trial"], [ratio.counted, ratio.per] if ratio else [metric]
    sides = [table[[*keys, *columns]].dropna(subset=columns) for table in (first, second)]
    both, rows = sides[0].merge(sides[1], on=keys), []
    for values, trials in both.groupby(points, sort=len(points) == 1, dropna=False):
        # [columns, trials]
        a, b = (trials[[f"{name}_{side}" for name in columns]].to_numpy(float).T for side in "xy")
        if ratio is None:
            means, found = (a.mean(), b.mean()), statistics.compare(a[0], b[0])
        elif a[1].any() and b[1].any():
            means = a[0].sum() / a[1].sum(), b[0].sum() / b[1].sum()
            found = statistics.compare(a[0], b[0], statistics.WORST.get(metric, 0.0), (a[1], b[1]))
        else:
            # Every user was in outage.
            continue
        row = dict(zip(points, values, strict=True))
        row |= {"trials": len(trials), "first": means[0], "second": means[1]}
        row |= found.difference.named("difference") | found.ratio.named("ratio")
        rows.append(row | {"lower": ("first", "undecided", "second")[found.sign + 1]})
    if not rows:
        raise InputError("The two schemes have no trial and SNR in common.")
    return pd.DataFrame(rows)
