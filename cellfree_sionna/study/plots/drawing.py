"""Drawing a chart on a user's axes, or in a figure of its own."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from ...errors import InputError
from ..analysis.statistics import WORST
from ..analysis.tables import UNSET
from ..storage.records import POINT
from .chart import Chart, Curve
from .fitting import AS_TEXT, fit_labels, shown_as_written, unwrapped
from .style import (
    Look,
    add_grid,
    add_legend,
    count_curves,
    error_curve,
    is_styled,
    labelled_lines,
    legend_on,
    look,
    panels,
    plain_log_axis,
    set_figure_title,
    set_title,
    value_curve,
)

_MOST_CURVES, _MOST_PANELS = 100, 12
#: With more curves than this, a figure gets a panel for each value of one key.
_CURVES_PER_PANEL = 8


def draw_on(axes: Axes | None, chart: Chart) -> Axes:
    """Without `axes`, on those of a new pyplot figure, which grows if its legend needs that."""
    _check_labels(chart, list(labelled_lines(axes)) if axes else [])
    may_grow = axes is None
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=_figure_size(), layout="constrained")[1]
    _draw(axes, chart, chart.curves)
    legend_on(axes, may_grow)
    return axes


def figure_of(chart: Chart) -> Figure:
    """As `draw_on`, but many curves are spread over panels."""
    if not (by_title := _by_panel(chart)):
        _check_labels(chart, [])
        axes = Figure(_figure_size(), layout="constrained").subplots()
        _draw(axes, chart, chart.curves)
        legend_on(axes, may_grow=True)
        return axes.figure.figure
    chart = chart._replace(varying=[key for key in chart.varying if key != _panel_key(chart)])
    figure, all_axes = panels(*[("", "")] * len(by_title), columns=min(3, len(by_title)))
    for axes, (title, curves) in zip(all_axes, by_title.items(), strict=True):
        _check_labels(chart._replace(curves=curves), [])
        if axes is not all_axes[0]:
            axes.sharey(all_axes[0])
        _draw(axes, chart._replace(title=title), curves)
    add_legend(figure)
    set_figure_title(figure, chart.title)
    fit_labels(*all_axes)
    return figure


def _figure_size() -> tuple[float, float]:
    return rcParams["figure.figsize"] if is_styled("figure.figsize") else (6.4, 4.2)


def _panel_key(chart: Chart) -> str | None:
    keys = [key for key in chart.varying if key not in POINT[:2]]
    keys = [key for key in keys if len({str(curve.point[key]) for curve in chart.curves}) <= _MOST_PANELS]
    has_many = len(chart.curves) > _CURVES_PER_PANEL and len(chart.varying) + len(chart.metrics) > 2
    return keys[-1] if keys and has_many else None


def _by_panel(chart: Chart) -> dict[str, list[Curve]]:
    """The curves by the title of their panel, or nothing if one panel will do."""
    by_title = defaultdict(list)
    if key := _panel_key(chart):
        for curve in chart.curves:
            by_title[chart.names.value(key, curve.point[key])].append(curve)
    return by_title


def _check_labels(chart: Chart, earlier: list[str]) -> None:
    labels = Counter(map(chart.label_of, chart.curves))
    if len(chart.curves) > _MOST_CURVES:
        raise InputError(
            f"This plot has {len(chart.curves):,} curves, and the limit is {_MOST_CURVES}. "
            "Pick some with where, or --where."
        )
    for label, count in labels.items():
        if count > 1:
            raise InputError(f"{count} curves would be called {label!r}. Give them different names.")
        if label in earlier:
            raise InputError(f"These axes already have a curve {label!r}. Tell the plots apart with label=.")


def _looks(curves: list[Curve], chart: Chart, first: int) -> Iterator[Look]:
    """A scheme looks the same in all panels, and keeps its colour for all metrics."""
    schemes = list(dict.fromkeys(chart.names.curve(curve.point, chart.varying) for curve in chart.curves))
    for curve in curves:
        scheme = schemes.index(chart.names.curve(curve.point, chart.varying))
        metric = chart.metrics.index(curve.metric)
        has_both = len(schemes) > 1 and len(chart.metrics) > 1
        yield look(first + scheme, metric) if has_both else look(first + scheme + metric)


def _draw(axes: Axes, chart: Chart, curves: list[Curve]) -> None:
    """The `curves` are the chart's, or those of one panel."""
    earlier, places = count_curves(axes), _set_ticks(axes, chart)
    for index, (curve, style) in enumerate(zip(curves, _looks(curves, chart, earlier), strict=True)):
        label, rows = chart.label_of(curve), curve.rows
        if curve.y == "cdf":
            style.setdefault("markevery", (0.03 * (index % 7), 0.21))
            axes.step(rows[curve.x], rows.cdf, where="post", label=label, **style)
            axes.set_ylim(0, 1.02)
            continue
        x = (rows[curve.x].map(places) if places else rows[curve.x]).to_numpy(float)
        order = np.argsort(x, kind="stable")
        if None in chart.places.values():
            # Names have no values between them, so their points stand side by side, without a line.
            x = x + (index - (len(curves) - 1) / 2) * min(0.12, 0.7 / len(curves))
            style["linestyle"] = "none"
        elif UNSET in places and len(x) > 1 and x.max() == places[UNSET]:
            # The line ends before an unset value, at a row that the table does not have.
            order = np.insert(order, -1, len(x))
        x, rows = np.append(x, np.nan)[order], rows.reset_index(drop=True).reindex(order)
        (error_curve if curve.y in WORST else value_curve)(axes, x, rows, curve.y, label, style)

    add_grid(axes)
    title = axes.get_title(rcParams["axes.titlelocation"])
    set_title(axes, _added(title, chart.title) if earlier and not chart.has_own_title else chart.title)
    x_label = _added(axes.get_xlabel(), chart.x_label) if earlier else chart.x_label
    y_label = _added(axes.get_ylabel(), chart.y_label) if earlier else chart.y_label
    axes.set_xlabel(x_label, **shown_as_written(x_label))
    axes.set_ylabel(y_label, **shown_as_written(y_label))


def _added(earlier: str, text: str) -> str:
    """What describes the earlier curves stays, and the new ones get a line of their own."""
    return earlier if unwrapped(text) in unwrapped(earlier) else f"{earlier}\n{text}".strip()


def _set_numeric_ticks(axes: Axes, chart: Chart) -> None:
    values = np.concatenate([curve.rows[curve.x].dropna().to_numpy(float) for curve in chart.curves])
    if chart.curves[0].x == "aps_per_user" and values.max() > 5 * values.min() > 0:
        axes.set_xscale("log")
        plain_log_axis(axes.xaxis)
    elif chart.has_key_as_x:
        has_ticks = isinstance(axes.xaxis.get_major_locator(), FixedLocator)
        if count_curves(axes) and not has_ticks:
            return
        values = np.union1d(values, axes.get_xticks() if has_ticks else [])
        # Otherwise two would be too close to read.
        if len(values) == 1 or np.diff(values).min() >= np.ptp(values) / 16:
            axes.set_xticks(values)


def _set_ticks(axes: Axes, chart: Chart) -> dict[object, float]:
    """Mark the values on the x axis, and return the places of any that are not numbers."""
    if not chart.places:
        _set_numeric_ticks(axes, chart)
        return {}
    # The names of an earlier plot on these axes keep their places.
    labels = axes.get_xticklabels() if count_curves(axes) else []
    ticks = {label.get_position()[0]: label.get_text() for label in labels}
    places: dict[object, float] = {}
    for value, place in chart.places.items():
        name = chart.names.tick(chart.curves[0].x, value)
        if place is None:
            same = (at for at, text in ticks.items() if unwrapped(text) == unwrapped(name))
            place = next(same, max(ticks, default=-1.0) + 1)
        if place in places.values():
            raise InputError(f"Two values on the x axis would be called {name!r}. Give them different names.")
        ticks[place], places[value] = name, place
    axes.set_xticks(sorted(ticks), [ticks[place] for place in sorted(ticks)], **AS_TEXT)
    if None in chart.places.values():
        axes.set_xlim(min(ticks) - 0.5, max(ticks) + 0.5)
    return places
