"""From a study and a user's choices to the curves and words of a plot. Nothing here draws."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ...errors import InputError, check_name, shortened
from ..analysis.columns import METRICS, PER_USER_METRICS
from ..analysis.crossing import checked_target, required_snrs
from ..analysis.part import Part, PointKey, part_with, point_of, with_labels
from ..analysis.tables import UNSET, as_number, rows_with
from ..storage.index import LINK
from ..storage.records import POINT
from .labels import Wording, nameable, sample_size, shared_axis_label

#: With fewer frames per drop, a user's goodput takes too few values for a percentile.
_FEWEST_FRAMES = 10
_MOST_STEPS = 1000


class Choices(NamedTuple):
    """The keywords of `Study.plot`."""

    where: Mapping[str, object] | None = None
    names: Mapping[str, str] | None = None
    title: str | None = None
    label: str | None = None
    bler: float | None = None
    ber: float | None = None


class Curve(NamedTuple):
    point: dict[str, object]  #: its swept values, scheme and SNR, as far as they are not on an axis
    metric: str
    x: str
    y: str
    rows: pd.DataFrame  #: with the columns `x` and `y`, and the bounds of `y` if it has any


class Chart(NamedTuple):
    curves: list[Curve]
    metrics: list[str]
    varying: list[str]  #: the keys that tell the curves of one metric apart
    x_label: str
    y_label: str
    title: str
    has_own_title: bool
    has_key_as_x: bool  #: such as the SNR, whose few values each get a tick
    names: Wording
    label: str | None  #: the user's name for these curves
    #: The place of each value on the x axis, unless all are numbers. A name has no place of its own.
    places: dict[object, float | None]

    def label_of(self, curve: Curve) -> str:
        """The user's label names a lone curve, and goes before the name of each of several."""
        if self.label is not None and len(self.curves) == 1:
            return self.label
        metric = self.names.metric(curve.metric) if len(self.metrics) > 1 else None
        return ", ".join(filter(None, [self.label, self.names.curve(curve.point, self.varying), metric]))


def chart_of(
    parts: Sequence[Part], x: str | Sequence[str], y: str | Sequence[str], choices: Choices
) -> Chart:
    xs, ys, summary = listed("x", x), listed("y", y), with_labels(parts, (part.summary for part in parts))
    if summary.empty:
        raise InputError("This study has no finished trials yet.")
    swept = list(parts[0].labels)
    keys, names = [*swept, *POINT], checked_names(summary, swept, choices.names)
    _check_axes(xs, ys, keys, _metrics_of(summary, swept), choices)
    table = chosen_rows(summary, swept, choices.where, every_iteration=xs == ["iteration"])
    if "goodput_p05" in (*xs, *ys) or (ys == ["cdf"] and "goodput" in xs):
        _warn_of_few_frames(parts[0].frames, table)
    x_key = xs[0]
    if x_key == "snr_db" and (table := table.dropna(subset=x_key)).empty:
        others = ", ".join(swept or POINT[:2])
        raise InputError(
            f"This study ran at the scenario's own powers, and has no SNR. For x, choose: {others}."
        )

    # A link's selector and receiver are its own affair.
    keys = [key for key in keys if key != x_key and not (LINK in swept and key in POINT[:2])]
    if ys == ["cdf"]:
        metrics, x_label, y_label = xs, _axis_of(xs, names), names.axis("cdf")
        curves = list(_distributions(parts, table, keys, metrics))
    elif ys == ["required_snr"]:
        name, target = checked_target(choices.bler, choices.ber)
        metrics, x_label = ys, names.axis(x_key)
        y_label = names.axis("required_snr", f"SNR for a {name.upper()} of {target:g} (dB)")
        keys.remove("snr_db")
        required = required_snrs(table, [*swept, *POINT[:2]], name, target)
        _check_crossings(required, [*keys, x_key])
        curves = [Curve(point, ys[0], x_key, "snr_db", rows) for point, rows in _grouped(required, keys)]
    else:
        metrics, x_label, y_label = ys, names.axis(x_key), _axis_of(ys, names)
        groups = _grouped(_with_intervals(parts, table, metrics), keys)
        curves = [Curve(point, metric, x_key, metric, rows) for point, rows in groups for metric in metrics]
    curves = _known(curves, metrics)

    points = pd.DataFrame([curve.point for curve in curves])
    varying = [key for key in keys if points[key].nunique(dropna=False) > 1]
    if not varying and len(metrics) == 1 and x_key not in POINT[:2]:
        varying = [key for key in keys if key in (LINK, *POINT[:2])]
    title = choices.title
    if title is None:
        shared = names.curve(curves[0].point, [key for key in keys if key not in varying])
        iteration = _chosen_iteration(table, choices.where)
        intervals = "95% intervals" if f"{curves[0].y}_low" in curves[0].rows else ""
        title = ", ".join(
            filter(None, [shared, iteration, sample_size(table.trials, parts[0].frames), intervals])
        )
    places = {} if ys == ["cdf"] else _places(table[x_key], is_setting=x_key in swept and x_key != LINK)
    return Chart(
        curves,
        metrics,
        varying,
        x_label,
        y_label,
        title,
        has_own_title=choices.title is not None,
        has_key_as_x=x_key in (*swept, "snr_db", "iteration"),
        names=names,
        label=None if choices.label is None else str(choices.label),
        places=places,
    )


def listed(axis: str, given: object) -> list[str]:
    """One name or several, in a list or joined by commas."""
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (texts and all(isinstance(text, str) for text in texts)):
        raise InputError(f"{axis} must be the name of a column, or a list of them, not {shortened(given)}.")
    return list(dict.fromkeys(name.strip() for text in texts for name in str(text).split(",")))


def _metrics_of(summary: pd.DataFrame, swept: list[str]) -> list[str]:
    keys = (*swept, *POINT, "iteration")
    return [name for name in summary.columns if name not in keys and not name.endswith(("_low", "_high"))]


def renameable(summary: pd.DataFrame, swept: list[str]) -> list[str]:
    keys = [*swept, "snr_db"] if LINK in swept else [*swept, *POINT]
    columns = [*keys, "iteration", *_metrics_of(summary, swept), *PER_USER_METRICS, "required_snr", "cdf"]
    return nameable(records_of(summary[keys].drop_duplicates()), columns)


def checked_names(summary: pd.DataFrame, swept: list[str], names: Mapping[str, str] | None) -> Wording:
    """They may name what this plot does not show, so that one set of names serves all plots of a study."""
    return Wording() if names is None else Wording.checked(names, renameable(summary, swept))


def _check_axes(xs: list[str], ys: list[str], keys: list[str], metrics: list[str], choices: Choices) -> None:
    for y in ys:
        check_name("metric", y, [*metrics, "required_snr", "cdf"])
        if len(ys) > 1 and y not in metrics:
            raise InputError(f"{y} takes the whole y axis. For several CDFs, list the metrics in x.")
    if ys != ["required_snr"] and (choices.bler, choices.ber) != (None, None):
        raise InputError("A target BLER or BER has an effect only where y is required_snr.")
    if not isinstance(choices.title, str | None):
        raise InputError(f'title must be text, or "" for none, not {shortened(choices.title)}.')
    if ys == ["cdf"]:
        for x in xs:
            check_name("quantity for a CDF", x, PER_USER_METRICS)
    elif len(xs) > 1:
        raise InputError(f"Only a CDF takes several values of x. Choose one of {', '.join(xs)}.")
    elif ys == ["required_snr"]:
        check_name("key for the x axis", xs[0], [key for key in keys if key != "snr_db"])
    else:
        check_name("key for the x axis", xs[0], [*keys, "iteration", *metrics])


def chosen_rows(
    summary: pd.DataFrame, swept: list[str], where: Mapping[str, object] | None, every_iteration: bool = False
) -> pd.DataFrame:
    """The rows that `where` picks. Of each point, only the last of its picked iterations is kept."""
    if not isinstance(where, Mapping | None):
        raise InputError(f'where must be like {{"snr_db": 5}}, not {shortened(where)}.')
    for key in where or {}:
        check_name("column for where", key, [*swept, *POINT, "iteration"])
    rows = rows_with(summary, where or {})
    if every_iteration:
        return rows
    if "iteration" in (where or {}) and rows.iteration.nunique() > 1:
        raise InputError("Several iterations can be drawn only where x is iteration. Choose one of them.")
    return rows.drop_duplicates([*swept, *POINT], keep="last")


def _chosen_iteration(table: pd.DataFrame, where: Mapping[str, object] | None) -> str:
    is_chosen = "iteration" in (where or {}) and table.iteration.nunique() == 1
    return f"iteration {table.iteration.iloc[0]}" if is_chosen else ""


def _axis_of(metrics: list[str], names: Wording) -> str:
    return names.axis(metrics[0]) if len(metrics) == 1 else shared_axis_label(metrics)


def records_of(table: pd.DataFrame) -> list[dict[str, object]]:
    return cast(list[dict[str, object]], table.to_dict("records"))


def _grouped(table: pd.DataFrame, keys: list[str]) -> list[tuple[dict[str, object], pd.DataFrame]]:
    if not keys:
        return [({}, table)]
    groups = (rows for _, rows in table.groupby(keys, sort=False, dropna=False))
    return [(records_of(rows[keys].head(1))[0], rows) for rows in groups]


def _sources(parts: Sequence[Part], table: pd.DataFrame) -> Iterator[tuple[Part, PointKey, int]]:
    """The part, the point and the iteration of each row."""
    columns = table[[*POINT, "iteration"]].itertuples(index=False)
    for labels, (selector, receiver, snr_db, iteration) in zip(records_of(table), columns, strict=True):
        yield part_with(parts, labels), point_of(selector, receiver, snr_db), iteration


def _with_intervals(parts: Sequence[Part], table: pd.DataFrame, metrics: list[str]) -> pd.DataFrame:
    """The summary has bounds for its main metrics. Those of the others are worked out here."""
    for metric in metrics:
        if f"{metric}_low" not in table and metric in (*METRICS, "se_p05", "outage"):
            sources = _sources(parts, table)
            found = np.array([part.interval(metric, point, iteration) for part, point, iteration in sources])
            found[table[metric].isna()] = np.nan
            table = table.assign(**{f"{metric}_low": found[:, 1], f"{metric}_high": found[:, 2]})
    return table


def _distributions(
    parts: Sequence[Part], table: pd.DataFrame, keys: list[str], metrics: list[str]
) -> Iterator[Curve]:
    """Each point's CDF over users and drops, unless some drops did not store the metric."""
    for labels, (part, point, iteration) in zip(records_of(table[keys]), _sources(parts, table), strict=True):
        for metric in metrics:
            values = np.sort(part.of_users(metric, point, iteration), axis=None)
            if np.isnan(values).any():
                continue
            steps = np.unique(values[np.linspace(0, len(values) - 1, _MOST_STEPS).round().astype(int)])
            shares = np.searchsorted(values, steps, "right") / len(values)
            rows = pd.DataFrame({metric: [steps[0], *steps], "cdf": [0, *shares]})
            yield Curve(labels, metric, metric, "cdf", rows)


def _known(curves: list[Curve], metrics: list[str]) -> list[Curve]:
    """Those with anything to draw. Each metric must have one."""
    known = [curve for curve in curves if curve.rows[curve.x].notna()[curve.rows[curve.y].notna()].any()]
    for metric in metrics:
        if not any(curve.metric == metric for curve in known):
            has_values = [c for c in curves if c.metric == metric and c.rows[c.y].notna().any()]
            raise InputError(
                f"{has_values[0].x if has_values else metric} is unknown in this study: its scenario, its "
                "receivers or its release did not give it."
            )
    return known


def _warn_of_few_frames(frames: int, table: pd.DataFrame) -> None:
    if frames < _FEWEST_FRAMES and table.goodput_p05.notna().any():
        warnings.warn(
            f"With {frames} frame{'s' * (frames > 1)} per drop, a user's goodput rests on few blocks, so its "
            f"percentiles mean little. Run a study with more frames, at least {_FEWEST_FRAMES}.",
            stacklevel=4,
        )


def _check_crossings(required: pd.DataFrame, keys: list[str]) -> None:
    missing = required[required.snr_db.isna()]
    if len(missing) == len(required):
        raise InputError("No curve crosses the target within the study's SNRs. Add SNRs to the study.")
    if len(missing):
        warnings.warn(
            f"{len(missing)} of {len(required)} curves do not cross the target within the study's SNRs, and "
            f"are left out of the plot. The first is {Wording().curve(records_of(missing)[0], keys)}.",
            stacklevel=4,
        )


def _places(column: pd.Series, is_setting: bool) -> dict[object, float | None]:
    """A fraction such as "1/2" stands at its value, and an unset value one step beyond the numbers."""
    if column.dtype.kind in "iuf":
        return {}
    values = column.drop_duplicates().tolist()
    places = {value: as_number(value) for value in values if value != UNSET}
    numbers = sorted({place for place in places.values() if place is not None and np.isfinite(place)})
    if not (is_setting and numbers and len(numbers) == len(places)):
        return dict.fromkeys(values)
    step = max(*np.diff(numbers), np.ptp(numbers) / 5) if len(numbers) > 1 else 1.0
    return places | ({UNSET: numbers[-1] + step} if UNSET in values else {})
