"""Any metric of a study against any swept key, and distributions over users."""

import warnings
from collections.abc import Iterator, Mapping
from operator import attrgetter
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError, check_name
from ..analysis import statistics
from ..analysis.part import Part, at_snr, point_of
from ..storage.index import LINK
from ..storage.records import POINT
from .labels import axis_label, curve_label, sample_size
from .style import add_legend, error_curve, legend_on, look, panels, set_title, value_curve

if TYPE_CHECKING:
    from ..results import Study

#: The `bler` and `ber` of `Study.required_snr`
Target = Mapping[str, float | None]
_MOST_CURVES, _MOST_PANELS = 100, 12
#: With more curves than this, a figure gets a panel for each value of one key.
_CURVES_PER_PANEL = 8
#: With fewer frames per drop, a user's goodput takes too few values for a percentile.
_FEWEST_FRAMES = 10


class Plot(NamedTuple):
    """What is to be drawn."""

    table: pd.DataFrame  #: with the columns `x` and `y`, and those that tell curves apart
    x: str
    y: str
    y_label: str
    varying: list[str]  #: the columns that tell curves apart
    title: str
    ticks: dict[object, float]  #: the place of each value of `x`, if these are text
    label: str | None = None  #: the user's name for these curves


def plot_on(axes: Axes | None, study: "Study", x: str, y: str, target: Target, label: str | None) -> Axes:
    plot = _planned(study, x, y, target)._replace(label=label)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    _draw(axes, plot)
    legend_on(axes)
    return axes


def metric_figure(
    study: "Study", x: str, y: str, target: Target | None = None, snr_db: float | None = None
) -> Figure:
    """As `plot_on`, but many curves are spread over panels. With `snr_db`, only that SNR is drawn."""
    plot, groups = _planned(study, x, y, target or {}, snr_db), []
    keys = [key for key in plot.varying if plot.table[key].nunique(dropna=False) <= _MOST_PANELS]
    keys = [key for key in keys if key not in POINT[:2]]
    if keys and len(plot.varying) > 1 and len(list(_curves(plot.table, plot.varying))) > _CURVES_PER_PANEL:
        groups = list(_curves(plot.table, keys[-1:]))
        plot = plot._replace(varying=[key for key in plot.varying if key != keys[-1]])
    figure, all_axes = panels(*[("", "")] * max(1, len(groups)), columns=min(3, max(1, len(groups))))
    if groups:
        figure.suptitle(plot.title, fontsize=9, parse_math=False)
    looks = [label for label, _ in _curves(plot.table, plot.varying)]
    for axes, (title, rows) in zip(all_axes, groups or [(plot.title, plot.table)], strict=True):
        if axes is not all_axes[0]:
            axes.sharey(all_axes[0])
        _draw(axes, plot._replace(table=rows, title=title), looks)
    add_legend(figure)
    return figure


def _planned(study: "Study", x: str, y: str, target: Target, snr_db: float | None = None) -> Plot:
    if study.summary.empty:
        raise InputError(f"{study.folder} has no finished trials yet.")
    keys = [*study.swept, *POINT]
    metrics = [name for name in study.summary if name not in (*keys, "iteration")]
    metrics = [name for name in metrics if not name.endswith(("_low", "_high"))]
    check_name("metric", y, [*metrics, "required_snr", "cdf"])
    if y != "required_snr" and any(value is not None for value in target.values()):
        raise InputError("A target BLER or BER has an effect only where y is required_snr.")
    table, y_label = study.summary if x == "iteration" else study.final, axis_label(y)
    if snr_db is not None:
        table = table[at_snr(table, snr_db)]
    size = sample_size(table.trials, study.frames)
    if (x, y) == ("goodput", "cdf") or "goodput_p05" in (x, y):
        _warn_of_few_frames(study)
    if y == "cdf":
        table = _distributions(study, table, check_name("quantity for a CDF", x, ("goodput", "se")))
    elif y == "required_snr":
        keys.remove("snr_db")
        check_name("key for the x axis", x, keys)
        table, y, y_label = study.required_snr(**target), "snr_db", _required_snr_label(target)
        if table.snr_db.isna().all():
            raise InputError("No curve crosses the target within the study's SNRs. Add SNRs to the study.")
        _warn_of_missing_crossings(table, keys)
    else:
        check_name("key for the x axis", x, [*keys, "iteration", *metrics])
        table = _with_intervals(study, table, y)
    if x == "snr_db" and (table := table.dropna(subset=x)).empty:
        others = ", ".join(study.swept or POINT[:2])
        raise InputError(
            f"This study ran at the scenario's own powers, and has no SNR. For x, choose: {others}."
        )
    for name in (x, y):
        if table[name].isna().all():
            raise InputError(
                f"{name} is unknown in this study: its receivers or its release did not store it."
            )
    # A link's selector and receiver are its own affair.
    keys = [key for key in keys if key != x and not (LINK in keys and key in POINT[:2])]
    varying = [key for key in keys if table[key].nunique(dropna=False) > 1]
    if not varying:
        varying = [key for key in keys if key in (LINK, *POINT[:2])]
    shared = curve_label({key: table[key].iloc[0] for key in keys if key not in varying})
    title = ", ".join(filter(None, [shared, size, "95% intervals" if f"{y}_low" in table else ""]))
    return Plot(table, x, y, y_label, varying, title, _ticks(study, table, x))


def _warn_of_few_frames(study: "Study") -> None:
    if study.frames < _FEWEST_FRAMES and study.summary.goodput_p05.notna().any():
        warnings.warn(
            f"With {study.frames} frame{'s' * (study.frames > 1)} per drop, a user's goodput takes only "
            f"{study.frames + 1} values, so its percentiles mean little. Run a study with more frames.",
            stacklevel=5,
        )


def _warn_of_missing_crossings(required: pd.DataFrame, keys: list[str]) -> None:
    if len(missing := required[required.snr_db.isna()]):
        warnings.warn(
            f"{len(missing)} of {len(required)} curves do not cross the target within the study's SNRs, and "
            f"are left out of the plot. The first is {curve_label(missing[keys].iloc[0].to_dict())}.",
            stacklevel=5,
        )


def _required_snr_label(target: Target) -> str:
    if target.get("ber") is not None:
        return f"SNR for a BER of {target['ber']:g} (dB)"
    return f"SNR for a BLER of {target.get('bler') or 0.1:g} (dB)"


def _ticks(study: "Study", table: pd.DataFrame, x: str) -> dict[object, float]:
    """Text stands at equal distances, but a fraction such as "1/2" at its value."""
    if table[x].dtype.kind in "iuf":
        return {}
    rows = table.drop_duplicates(x).to_dict("records")
    if x in study.swept and x != LINK:
        settings = [attrgetter(x)(study.part(row).scenario) for row in rows]
        if all(isinstance(setting, float) for setting in settings):
            return {row[x]: setting for row, setting in zip(rows, settings, strict=True)}
    return {row[x]: float(place) for place, row in enumerate(rows)}


def _with_intervals(study: "Study", table: pd.DataFrame, metric: str) -> pd.DataFrame:
    """The summary has bounds for its main metrics. Those of the others are worked out here."""
    is_mean = metric in study.trials and metric not in ("max_users_per_ap", "bits", "blocks")
    is_mean = is_mean and not metric.endswith("_errors")
    if f"{metric}_low" in table or not (is_mean or metric in ("se_p05", "outage")):
        return table
    rows: list[Any] = table.to_dict("records")
    low, high = np.transpose([_interval(study.part(row), row, metric).within(0, np.inf)[1:] for row in rows])
    return table.assign(**{f"{metric}_low": low, f"{metric}_high": high})


def _interval(part: Part, row: Mapping[str, Any], metric: str) -> statistics.Interval:
    if np.isnan(row[metric]):
        return statistics.Interval(np.nan, np.nan, np.nan)
    if metric == "se_p05":
        return statistics.quantile(part.se_of_point(point_of(*(row[key] for key in POINT))), 0.05)
    trials = part.trials[at_snr(part.trials, row["snr_db"]) & (part.trials.iteration == row["iteration"])]
    trials = trials[(trials.selector == row["selector"]) & (trials.receiver == row["receiver"])]
    if metric == "outage":
        users = np.full(len(trials), part.scenario.network.num_users)
        return statistics.error_rate(users - trials.blocks.to_numpy() / part.frames, users, 1.0)
    return statistics.mean(trials[metric].dropna().to_numpy())


def _distributions(study: "Study", points: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """Each point's CDF over users and drops, at 1,000 of its steps at most."""
    tables, keys = [], [*study.swept, *POINT]
    rows: list[Any] = points[keys].to_dict("records")
    for row in rows:
        part, point = study.part(row), point_of(*(row[key] for key in POINT))
        values = np.sort(
            part.se_of_point(point) if quantity == "se" else part.goodput_of_point(point), axis=None
        )
        if np.isnan(values).any():
            continue
        steps = np.unique(values[np.linspace(0, len(values) - 1, 1000).round().astype(int)])
        shares = np.searchsorted(values, steps, "right") / len(values)
        tables.append(pd.DataFrame({**row, quantity: [steps[0], *steps], "cdf": [0, *shares]}))
    return pd.concat(tables) if tables else pd.DataFrame(columns=[*keys, quantity, "cdf"])


def _curves(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    if not keys:
        yield "", table
        return
    for values, rows in table.groupby(keys, sort=False, dropna=False):
        yield curve_label(dict(zip(keys, values, strict=True))), rows


def _labelled_curves(plot: Plot) -> list[tuple[str, pd.DataFrame]]:
    """The user's label names a lone curve, and goes before the name of each of several."""
    curves = list(_curves(plot.table, plot.varying))
    if plot.label is None:
        return curves
    if len(curves) == 1:
        return [(str(plot.label), rows) for _, rows in curves]
    return [(f"{plot.label}, {name}", rows) for name, rows in curves]


def _draw(axes: Axes, plot: Plot, looks: list[str] | None = None) -> None:
    """`looks` are the labels of all panels' curves, so that each looks the same in all."""
    curves = _labelled_curves(plot)
    if len(curves) > _MOST_CURVES:
        raise InputError(
            f"This plot has {len(curves):,} curves, and the limit is {_MOST_CURVES}. Plot study.final."
        )
    earlier = axes.get_legend_handles_labels()[1]
    if repeated := [label for label, _ in curves if label in earlier]:
        raise InputError(
            f"These axes already have a curve {repeated[0]!r}. Tell the plots apart with label=."
        )
    for index, (label, rows) in enumerate(curves):
        style = look(looks.index(label) if looks else len(earlier) + index)
        if plot.y == "cdf":
            marks = (0.02 * (index % 5), 0.15)
            axes.step(rows[plot.x], rows.cdf, where="post", label=label, markevery=marks, **style)
            continue
        rows = rows.assign(place=rows[plot.x].map(plot.ticks) if plot.ticks else rows[plot.x])
        rows = rows.sort_values("place", kind="stable")
        if plot.ticks and list(plot.ticks.values()) == list(range(len(plot.ticks))):
            # Names have no values between them.
            style["linestyle"] = "none"
        (error_curve if plot.y in ("ber", "bler") else value_curve)(
            axes, rows.place, rows, plot.y, label, style
        )
    if plot.ticks:
        axes.set_xticks(list(plot.ticks.values()), list(map(str, plot.ticks)), parse_math=False)
        axes.set_xmargin(0.15)
    elif "." in plot.x or plot.x in ("snr_db", "iteration"):
        _tick_each_value(axes, plot.table[plot.x].to_numpy(float))
    if plot.y == "cdf":
        axes.set_ylim(0, 1.02)
    axes.set_xlabel(axis_label(plot.x))
    axes.set_ylabel(_added(axes.get_ylabel(), plot.y_label) if earlier else plot.y_label)
    axes.grid(which="major", alpha=0.35, linewidth=0.6)
    title = fill(plot.title, 80)
    set_title(axes, _added(axes.get_title(), title) if earlier else title)


def _added(earlier: str, text: str) -> str:
    """What describes the earlier curves stays, and the new ones get a line of their own."""
    return earlier if f"\n{text}\n" in f"\n{earlier}\n" else f"{earlier}\n{text}".strip()


def _tick_each_value(axes: Axes, values: np.ndarray) -> None:
    """Unless two would be too close to read."""
    values = np.unique(values)
    if len(values) == 1 or np.diff(values).min() >= np.ptp(values) / 16:
        axes.set_xticks(values)
