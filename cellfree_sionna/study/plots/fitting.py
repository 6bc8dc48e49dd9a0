"""Making titles, labels and legends fit a figure of any size, by measuring them."""

import re
from collections.abc import Callable
from itertools import pairwise
from textwrap import wrap
from typing import TypedDict

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, FixedLocator, ScalarFormatter
from matplotlib.transforms import Bbox


class _AsText(TypedDict):
    parse_math: bool
    usetex: bool


#: Names are users' text, and neither formulas nor TeX.
AS_TEXT = _AsText(parse_math=False, usetex=False)
SMALLEST_FONT, _FEWEST_CHARACTERS = 6.0, 17
#: From a number of columns, a new legend
MakeLegend = Callable[[int], Legend]


def shown_as_written(text: str) -> _AsText:
    """For a title or an axis label, which keeps these settings when the user later gives it a formula."""
    return _AsText(parse_math="$" not in text, usetex=False)


def unwrapped(text: str) -> str:
    """What stays of a text however it is broken into lines."""
    return "".join(text.split())


def _wrapped(text: str, width: int) -> str:
    """In lines of at most `width` characters, which end at a comma where they can."""
    lines: list[str] = []
    for paragraph in text.splitlines():
        lines.append("")
        for phrase in re.split(r"(?<=,) ", paragraph):
            if len(joined := f"{lines[-1]} {phrase}".strip()) <= width:
                lines[-1] = joined
            elif len(phrase) <= width:
                lines.append(phrase)
            else:
                lines[-1:] = _broken(joined, width)
    return "\n".join(lines)


def _broken(text: str, width: int) -> list[str]:
    """At spaces, and within a scheme's name after the colons between its options."""
    lines = [""]
    for word in re.split(r"(?<=[ :])", text):
        if len((lines[-1] + word).rstrip()) <= width:
            lines[-1] += word
        else:
            lines += [word] if len(word.rstrip()) <= width else wrap(word, width, drop_whitespace=False)
    return [line.strip() for line in lines if line.strip()]


def wrap_within(text: Text, pixels: float) -> bool:
    """Break the text into lines of that length at most. False if it fitted already."""
    whole = text.get_text()
    width = max(map(len, whole.splitlines()), default=0)
    along = 1 if text.get_rotation() == 90 else 0
    while width > _FEWEST_CHARACTERS and (length := text.get_window_extent().size[along]) > pixels:
        width = max(min(width - 1, int(1.1 * width * pixels / length)), _FEWEST_CHARACTERS)
        text.set_text(_wrapped(whole, width))
    return text.get_text() != whole


def _lay_out(axes: Axes) -> None:
    """Give everything its place. A figure without a layout is tightened only if its text lacks room."""
    figure = axes.figure.figure
    if isinstance(engine := figure.get_layout_engine(), ConstrainedLayoutEngine | TightLayoutEngine):
        engine.execute(figure)
        return
    needed = axes.get_tightbbox() or axes.bbox
    is_inside = all(figure.bbox.padded(1).contains(*corner) for corner in needed.corners())
    neighbours = [other.bbox for other in figure.axes if not other.bbox.overlaps(axes.bbox)]
    if (not is_inside or needed.count_overlaps(neighbours)) and all(
        each.get_subplotspec() for each in figure.axes
    ):
        figure.tight_layout(pad=0.4)


def fit_labels(*all_axes: Axes) -> None:
    """Break the titles and labels of a figure's axes into lines, and keep the ticks' labels apart."""
    _lay_out(all_axes[0])
    # Each kind of text may take room from the next, so the figure is laid out again after a change.
    for fit in (_separate_ticks, _wrap_y_label, _wrap_title_and_x_label):
        changes = [fit(axes) for axes in all_axes]
        if any(changes):
            _lay_out(all_axes[0])


def _wrap_y_label(axes: Axes) -> bool:
    return wrap_within(axes.yaxis.label, axes.bbox.height)


def _wrap_title_and_x_label(axes: Axes) -> bool:
    titles = [text for text in axes.get_children() if isinstance(text, Text) and text not in axes.texts]
    changes = [wrap_within(text, axes.bbox.width) for text in (axes.xaxis.label, *titles)]
    return any(changes)


def _ticks_collide(axes: Axes) -> bool:
    labels = axes.get_xticklabels()
    boxes = [label.get_window_extent().padded(axes.figure.dpi / 72) for label in labels]
    return any(left.x1 > right.x0 for left, right in pairwise(boxes)) and not labels[0].get_rotation()


def _separate_ticks(axes: Axes) -> bool:
    """Numbers thin out. Names are broken at their spaces, or else slanted. False if none collided."""
    if not (isinstance(axes.xaxis.get_major_locator(), FixedLocator) and _ticks_collide(axes)):
        return False
    if isinstance(axes.xaxis.get_major_formatter(), ScalarFormatter):
        axes.xaxis.set_major_locator(AutoLocator())
        return True
    places, names = axes.get_xticks(), [label.get_text() for label in axes.get_xticklabels()]
    size = float(axes.get_xticklabels()[0].get_fontsize())
    smaller = max(0.8 * size, min(size, SMALLEST_FONT))
    longest_word = max(len(word.strip()) for name in names for word in re.split(r"(?<=[\s:])", name))
    for fontsize in (size, smaller):
        for width in range(min(max(map(len, names)), 4 * longest_word), longest_word - 1, -1):
            axes.set_xticks(places, [_wrapped(name, width) for name in names], fontsize=fontsize, **AS_TEXT)
            if not _ticks_collide(axes):
                return True
    lines_per_name = axes.bbox.width / len(names) / (smaller * axes.figure.dpi / 72)
    names = [_wrapped(name, 2 * len(name) // 3 + 6) for name in names] if lines_per_name > 4 else names
    if lines_per_name > 2:
        axes.set_xticks(places, names, rotation=35, ha="right", rotation_mode="anchor", **AS_TEXT)
    else:
        axes.set_xticks(places, names, rotation=90, **AS_TEXT)
    return True


def covers_data(legend: Legend, axes: Axes) -> bool:
    """Whether it hides a curve, a marker or an error bar, or reaches beyond the axes."""
    box = legend.get_window_extent()
    if not all(axes.bbox.contains(*corner) for corner in box.corners()):
        return True
    box = box.padded(rcParams["lines.markersize"] / 2 * axes.figure.dpi / 72)
    paths = [
        bars.get_transform().transform_path(path) for bars in axes.collections for path in bars.get_paths()
    ]
    for line in axes.lines:
        path = line.get_transform().transform_path(line.get_path())
        if box.count_contains(path.vertices):
            return True
        if line.get_linestyle() != "None":
            paths.append(path)
    return any(_crosses(np.asarray(path.vertices), box) for path in paths)


def _crosses(vertices: np.ndarray, box: Bbox) -> bool:
    """Whether any of many points along a broken line lies in the box."""
    shares = np.linspace(0, 1, 40)[:, None, None]
    return bool(box.count_contains((vertices[:-1] + shares * np.diff(vertices, axis=0)).reshape(-1, 2)))


def widest_legend(make: MakeLegend, pixels: float) -> Legend:
    """With as many columns as fit, or else with one column of labels that are broken into lines."""
    legend = make(1)
    widths = np.array([text.get_window_extent().width for text in legend.get_texts()])
    handle = legend.get_window_extent().width - widths.max()
    for columns in range(len(widths), 1, -1):
        if sum(handle + column.max() for column in np.array_split(widths, columns)) <= pixels:
            legend.remove()
            if (legend := make(columns)).get_window_extent().width <= pixels:
                return legend
    legend.remove()
    for text in (legend := make(1)).get_texts():
        wrap_within(text, pixels - handle)
    return legend
