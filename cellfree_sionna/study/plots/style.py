"""One look for all figures. Curves differ in marker and dashes too, so that they survive in grey."""

import re
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..storage.disk import write_atomically

#: For colour-blind readers: Okabe and Ito's palette without its yellow, and two of Paul Tol's
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
_NO_ERRORS, _OPEN = "no errors", "interval without a bound"
_MARKERS = "os^DPX*hp<>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def look(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
        "markersize": 5.5,
        "linewidth": 1.2,
    }


def panels(*labels: tuple[str, str], columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """A figure with one panel per pair of axis labels."""
    columns = columns or len(labels)
    rows = -(-len(labels) // columns)
    figure = Figure(figsize=(4.4 * columns + 2.2, 3.2 * rows + 0.6), layout="constrained")
    axes = [
        figure.add_subplot(rows, columns, index + 1, xlabel=x, ylabel=y)
        for index, (x, y) in enumerate(labels)
    ]
    for panel in axes:
        panel.grid(which="major", alpha=0.35, linewidth=0.6)
    return figure, axes


def plain_log_axis(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5, 10, … and not by powers."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=9, parse_math=False)


def error_curve(axes: Axes, x: Any, rows: Any, name: str, label: str, style: dict[str, Any]) -> None:
    """The rate `name` with its intervals. It ends at a point without errors, marked at the axis's foot."""
    x, value, low, high = (
        np.asarray(v, float) for v in (x, *(rows[name + end] for end in ("", "_low", "_high")))
    )
    seen = value > 0
    axes.plot(x, np.where(seen, value, np.nan), label=label, **style)
    # A lower bound near 0 would stretch the axis over empty decades.
    axes.vlines(x[seen], np.maximum(low, value / 30)[seen], high[seen], color=style["color"], linewidth=0.7)
    axes.set_yscale("log")
    if (clean := value == 0).any():
        # Each scheme's mark is larger than the last, so that they show through each other.
        size = 5 + 2 * (sum(line.get_gid() == _NO_ERRORS for line in axes.lines) % 5)
        foot: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "gid": _NO_ERRORS}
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


def value_curve(axes: Axes, x: Any, rows: Any, name: str, label: str, style: dict[str, Any]) -> None:
    """The column `name` on a linear axis, with its intervals if it has any. An open one is a dotted line."""
    x, value = np.asarray(x, float), np.asarray(rows[name], float)
    axes.plot(x, value, label=label, **style)
    if f"{name}_low" not in rows:
        return
    bounds = np.array([rows[f"{name}_low"], rows[f"{name}_high"]], float)
    is_open = np.isinf(bounds).any(0)
    axes.vlines(x, *np.where(np.isinf(bounds), value, bounds), color=style["color"], linewidth=0.7)
    for place in x[is_open]:
        axes.axvline(place, color=style["color"], linewidth=0.7, linestyle=":", gid=_OPEN)


def _legend_entries(all_axes: list[Axes]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for axes in all_axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
        # matplotlib hides a label that begins with an underscore, and a link's name may.
        entries |= {
            str(line.get_label()): line
            for line in axes.lines
            if re.match("_(?!child|nolegend)", str(line.get_label()))
        }
    marks = {line.get_gid() for axes in all_axes for line in axes.lines}
    if _NO_ERRORS in marks:
        entries[_NO_ERRORS] = all_axes[0].plot([], [], "v", color="grey", mfc="none")[0]
    if _OPEN in marks:
        entries[_OPEN] = Line2D([], [], color="grey", linewidth=0.7, linestyle=":")
    return entries


def legend_on(axes: Axes) -> None:
    """Within the axes, for a figure that belongs to the user."""
    if entries := _legend_entries([axes]):
        legend = axes.legend(
            entries.values(), entries, fontsize=8, handlelength=3, ncols=-(-len(entries) // 12)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def add_legend(figure: Figure) -> None:
    if not (entries := _legend_entries(figure.axes)):
        return
    columns = -(-len(entries) // int(figure.get_figheight() * 5))
    legend = figure.legend(
        entries.values(),
        entries,
        loc="outside right upper",
        fontsize=8,
        frameon=False,
        handlelength=3,
        ncols=columns,
    )
    # Names are users' text, not formulas.
    for text in legend.get_texts():
        text.set_parse_math(False)
    width = columns * (0.6 + 0.062 * max(map(len, entries), default=0))
    figure.set_figwidth(figure.get_figwidth() - 2.2 + width + 0.4)


def save(figure: Figure, stem: Path, formats: tuple[str, ...] = ("png", "pdf")) -> Path:
    """Write the figure in each format, and return the first file."""
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in formats]
    for path, suffix in zip(paths, formats, strict=True):
        content = BytesIO()
        # Publishers refuse Type 3 fonts.
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(content, format=suffix, dpi=150)
        write_atomically(path, content.getvalue())
    return paths[0]
