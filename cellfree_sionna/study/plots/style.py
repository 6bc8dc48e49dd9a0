"""One look for all figures, which gives way to the user's matplotlib style.

Curves differ in marker and dashes too, so that they survive in grey.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import Affine2D, ScaledTranslation
from numpy.typing import ArrayLike

from ..storage.disk import write_atomically
from .fitting import (
    AS_TEXT,
    SMALLEST_FONT,
    covers_data,
    fit_labels,
    shown_as_written,
    widest_legend,
    wrap_within,
)

#: Keywords of matplotlib's `plot`, each of its own type
Look = dict[str, Any]
#: A table, or its columns by name
Rows: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
#: The number of a curve, and that of one of its error bars
_Bar = tuple[int, int]
#: For colour-blind readers: Okabe and Ito's palette without its yellow, and two of Paul Tol's
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
_NO_ERRORS, _OPEN, _BARS = "no errors", "interval without a bound", "intervals"
_MARKERS = "os^DPX*hp<>"
_FILLS = ("none", "full", "left", "bottom", "right")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_WIDEST_SPREAD_POINTS = 16
#: Of the height of a row in a user's figure, a legend may take this much.
_LEGEND_SHARE = 0.36
_FONT_SIZES = {"axes.titlesize": 9, "legend.fontsize": 8}
#: A panel's size, and what a figure adds for its legend and its title
_PANEL_INCHES, _MARGIN_INCHES = (4.4, 3.2), (2.2, 0.6)


def is_styled(*beginnings: str) -> bool:
    """Whether the user has changed any of matplotlib's settings whose name begins so."""
    return any(rcParams[key] != rcParamsDefault[key] for key in rcParams if key.startswith(beginnings))


def _font_size(key: Literal["axes.titlesize", "legend.fontsize"]) -> float | str:
    return rcParams[key] if is_styled(key, "font.size") else _FONT_SIZES[key]


def look(index: int, metric: int | None = None) -> Look:
    """The `index`-th curve's. What the user's `axes.prop_cycle` sets goes before ours.

    Where a scheme has several metrics, the number of the `metric` sets the dashes and the marker's filling.
    """
    style: Look = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    style["marker"] = _MARKERS[index % len(_MARKERS)]
    if not is_styled("lines.markerfacecolor"):
        style["markerfacecolor"] = "none"
    if is_styled("axes.prop_cycle"):
        cycle = list(rcParams["axes.prop_cycle"])
        style |= cycle[index % len(cycle)]
    if metric is not None:
        style["linestyle"], style["fillstyle"] = _DASHES[metric % len(_DASHES)], _FILLS[metric % len(_FILLS)]
        style["markerfacecolor"] = style["color"]
    return style


def add_grid(axes: Axes) -> None:
    """A style of the user's decides for itself whether there is one."""
    if not is_styled("axes.", "grid.", "lines.", "font."):
        axes.grid(which="major", alpha=0.35, linewidth=0.6)


def panels(*labels: tuple[str, str], columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """A figure with one panel per pair of axis labels. It keeps to a width that the user's style sets."""
    columns = columns or len(labels)
    if is_styled("figure.figsize"):
        width, height = rcParams["figure.figsize"]
        columns = min(columns, max(1, int(width / 2.3)))
        size = width, min(height, _PANEL_INCHES[1]) * -(-len(labels) // columns)
    else:
        size = tuple(np.multiply(_PANEL_INCHES, (columns, -(-len(labels) // columns))) + _MARGIN_INCHES)
    figure, rows = Figure(figsize=size, layout="constrained"), -(-len(labels) // columns)
    axes = [
        figure.add_subplot(rows, columns, index + 1, xlabel=x, ylabel=y)
        for index, (x, y) in enumerate(labels)
    ]
    for panel in axes:
        add_grid(panel)
    return figure, axes


def plain_log_axis(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5, 10, … and not by powers."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=_font_size("axes.titlesize"), **shown_as_written(text))


def set_figure_title(figure: Figure, text: str | None) -> None:
    if text:
        title = figure.suptitle(text, fontsize=_font_size("axes.titlesize"), **AS_TEXT)
        wrap_within(title, 0.96 * figure.bbox.width)


def _error_bars(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, style: Look) -> None:
    is_known = np.isfinite(x + low + high)
    width = 0.55 * rcParams["lines.linewidth"]
    axes.vlines(x[is_known], low[is_known], high[is_known], color=style["color"], linewidth=width, gid=_BARS)
    _spread_error_bars(axes)


def _overlapping(spans: list[tuple[float, float, _Bar]]) -> list[list[_Bar]]:
    """The bars in groups, with a gap between the spans of any two groups."""
    groups: list[list[_Bar]] = []
    top = -np.inf
    for low, high, bar in sorted(spans):
        if low > top:
            groups.append([])
        groups[-1].append(bar)
        top = max(top, high)
    return groups


def _spread_error_bars(axes: Axes) -> None:
    """Bars that would hide each other move sideways. The curves stay where they are."""
    curves = [
        bars for bars in axes.collections if isinstance(bars, LineCollection) and bars.get_gid() == _BARS
    ]
    offsets = [np.zeros((len(bars.get_paths()), 2)) for bars in curves]
    at_x = defaultdict(list)
    for curve, bars in enumerate(curves):
        for index, ((x, low), (_, high)) in enumerate(bars.get_segments()):
            if high > low:
                at_x[x].append((low, high, (curve, index)))
    for spans in at_x.values():
        for group in _overlapping(spans):
            step = min(1.2 * rcParams["lines.linewidth"] + 0.6, _WIDEST_SPREAD_POINTS / len(group))
            for place, (curve, index) in enumerate(sorted(group)):
                offsets[curve][index, 0] = (place - (len(group) - 1) / 2) * step
    for bars, points in zip(curves, offsets, strict=True):
        if len(points):
            bars.set_offsets(points)
            bars.set_offset_transform(Affine2D().scale(1 / 72) + axes.figure.figure.dpi_scale_trans)


def error_curve(axes: Axes, x: ArrayLike, rows: Rows, name: str, label: str, style: Look) -> None:
    """The rate `name` with its intervals. It ends at a point without errors, marked at the axis's foot."""
    x, value, low, high = (
        np.asarray(v, float) for v in (x, *(rows[name + end] for end in ("", "_low", "_high")))
    )
    seen = value > 0
    axes.plot(x, np.where(seen, value, np.nan), label=label, **style)
    # A lower bound near 0 would stretch the axis over empty decades.
    _error_bars(axes, x[seen], np.maximum(low, value / 30)[seen], high[seen], style)
    axes.set_yscale("log")
    if (clean := value == 0).any():
        # Each scheme's mark is larger than the last, so that they show through each other.
        earlier = sum(line.get_gid() == _NO_ERRORS for line in axes.lines)
        size = rcParams["lines.markersize"] * (0.85 + earlier % 5 / 3)
        foot: Look = {"transform": axes.get_xaxis_transform(), "clip_on": False, "gid": _NO_ERRORS}
        axes.plot(
            x[clean], np.full(clean.sum(), 0.03), "v", color=style["color"], ms=size, mfc="none", **foot
        )
        axes.set_ymargin(0.1)
    if seen.any():
        axes.autoscale(axis="y")
        bottom, top = axes.get_ylim()
        # Less than a decade would make equal rates look different.
        if bottom > top / 10:
            axes.set_ylim(top / 8, 1.25 * top, auto=None)
    elif not any(line.get_gid() != _NO_ERRORS and np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_ylim(1e-6, 1)


def value_curve(axes: Axes, x: ArrayLike, rows: Rows, name: str, label: str, style: Look) -> None:
    """The column `name` on a linear axis, with its intervals if it has any. An open one is a dotted line."""
    x, value = np.asarray(x, float), np.asarray(rows[name], float)
    axes.plot(x, value, label=label, **style)
    if f"{name}_low" not in rows:
        return
    bounds = np.array([rows[f"{name}_low"], rows[f"{name}_high"]], float)
    is_open = np.isinf(bounds).any(0)
    low, high = np.where(np.isinf(bounds), value, bounds)
    _error_bars(axes, x, low, high, style)
    for place in x[is_open]:
        axes.axvline(place, color=style["color"], linewidth=0.7, linestyle=":", gid=_OPEN)


def count_curves(axes: Axes) -> int:
    return sum(line.get_gid() not in (_NO_ERRORS, _OPEN) for line in axes.lines)


def labelled_lines(axes: Axes) -> dict[str, Artist]:
    """By label, also where it begins with an underscore, as a link's name may."""
    handles, labels = axes.get_legend_handles_labels()
    hidden = (line for line in axes.lines if re.match(r"_(?!child\d|nolegend)", str(line.get_label())))
    return dict(zip(labels, handles, strict=True)) | {str(line.get_label()): line for line in hidden}


def _legend_entries(all_axes: list[Axes]) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for axes in all_axes:
        for label, handle in labelled_lines(axes).items():
            entries.setdefault(label, handle)
    marks = {line.get_gid() for axes in all_axes for line in axes.lines}
    if _NO_ERRORS in marks:
        entries[_NO_ERRORS] = Line2D([], [], color="grey", marker="v", mfc="none", linestyle="none")
    if _OPEN in marks:
        entries[_OPEN] = Line2D([], [], color="grey", linewidth=0.7, linestyle=":")
    return entries


def _legend(owner: Axes | Figure, entries: dict[str, Artist], columns: int, /, **options: object) -> Legend:
    ours = {"handlelength": 3, "columnspacing": 1}
    keywords: Look = {key: value for key, value in ours.items() if not is_styled(f"legend.{key}")}
    keywords |= {"fontsize": _font_size("legend.fontsize"), "ncols": columns} | options
    legend = owner.legend(entries.values(), entries, **keywords)
    for text in legend.get_texts():
        text.set(**AS_TEXT)
    return legend


def legend_on(axes: Axes, may_grow: bool) -> None:
    """Within the axes if it hides nothing there, and otherwise below them. All text is made to fit."""
    if earlier := axes.get_legend():
        earlier.remove()
    fit_labels(axes)
    if not (entries := _legend_entries([axes])):
        return
    legend = _legend(axes, entries, 1)
    if is_styled("legend.loc") or not covers_data(legend, axes):
        return
    figure, rows = axes.figure.figure, grid.nrows if (grid := axes.get_gridspec()) else 1
    legend, room = _legend_below(axes, entries), 0 if may_grow else _LEGEND_SHARE * figure.bbox.height / rows
    if not may_grow and legend.get_window_extent().height > room:
        smaller = min(SMALLEST_FONT, legend.prop.get_size_in_points())
        legend = _legend_below(axes, entries, fontsize=smaller, labelspacing=0.25)
    if (lacking := legend.get_window_extent().height - room) > 0:
        figure.set_figheight(figure.get_figheight() + rows * lacking / figure.dpi)
        if not may_grow:
            warnings.warn(
                f"The figure was made taller, to {figure.get_figheight():.1f} inches, for a legend of "
                f"{len(entries)} entries. Pick curves with where=, or shorten their names with names=.",
                stacklevel=4,
            )
    fit_labels(axes)


def _legend_below(axes: Axes, entries: dict[str, Artist], **options: object) -> Legend:
    """Centred under the axes, unless it needs the width of their labels too."""
    if earlier := axes.get_legend():
        earlier.remove()
    figure, around = axes.figure.figure, axes.get_tightbbox() or axes.bbox
    anchor = axes.transAxes + ScaledTranslation(
        0, (around.y0 - axes.bbox.y0) / figure.dpi, figure.dpi_scale_trans
    )
    make = partial(_legend, axes, entries, frameon=False, borderaxespad=0.2, **options)
    legend = widest_legend(partial(make, loc="upper center"), 0.96 * (axes.bbox.x1 - around.x0))
    is_wide = legend.get_window_extent().width > 0.9 * axes.bbox.width
    legend.set_loc("upper right" if is_wide else "upper center")
    legend.set_bbox_to_anchor((1 if is_wide else 0.5, 0), anchor)
    return legend


def add_legend(figure: Figure) -> None:
    """One for all panels, at their right. It goes below them where the user's style sets the width."""
    if not (entries := _legend_entries(figure.axes)):
        return
    make = partial(_legend, figure, entries, frameon=False)
    if is_styled("figure.figsize"):
        legend = widest_legend(partial(make, loc="outside lower center"), 0.97 * figure.bbox.width)
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)
    else:
        legend = make(-(-len(entries) // int(figure.get_figheight() * 5)), loc="outside right upper")
        width = legend.get_window_extent().width / figure.dpi
        figure.set_figwidth(figure.get_figwidth() - _MARGIN_INCHES[0] + width + 0.5)


def save(figure: Figure, stem: Path, formats: tuple[str, ...] = ("png", "pdf")) -> Path:
    """Write the figure in each format, and return the first file."""
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in formats]
    for path, suffix in zip(paths, formats, strict=True):
        content = BytesIO()
        # Publishers refuse Type 3 fonts.
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(
                content, format=suffix, dpi=rcParams["savefig.dpi"] if is_styled("savefig.dpi") else 150
            )
        write_atomically(path, content.getvalue())
    return paths[0]
