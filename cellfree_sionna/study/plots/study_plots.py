"""The plots of `cellfree run` and `cellfree plot`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError
from ..analysis.part import at_snr
from ..results import Study
from ..running.sweep import Label
from .labels import axis_label, curve_label, sample_size, value_label
from .metric_plots import Target, metric_figure
from .network_map import plot_deployment
from .style import add_legend, error_curve, look, panels, save, set_title

SNR_LABEL, SE_LABEL = axis_label("snr_db"), axis_label("se")
_MOST_MAPS = 6


def curves(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """The label, the rows and the look of each scheme. What all schemes share is left out of the label."""
    columns = [name for name in ("selector", "receiver") if name in table]
    varying = [name for name in columns if table[name].nunique() > 1] or columns
    for index, (names, rows) in enumerate(table.groupby(varying, sort=False, observed=True)):
        yield " / ".join(map(str, names)), rows, look(index)


def draw_rates(axes: Axes, table: pd.DataFrame, x: str = "snr_db", rate: str = "ber") -> None:
    for label, rows, style in curves(table):
        error_curve(axes, rows[x], rows, rate, label, style)


def rate_figure(table: pd.DataFrame, x: str, x_label: str, rate: str = "ber", title: str = "") -> Figure:
    figure, (axes,) = panels((x_label, rate.upper()))
    draw_rates(axes, table, x, rate)
    if table[x].nunique() <= 12 and x != "aps_per_user":
        axes.set_xticks(table[x].unique())
    set_title(axes, title or caption(table))
    add_legend(figure)
    return figure


def caption(table: pd.DataFrame) -> str:
    """What the curves have in common."""
    shared = [table[name].iloc[0] for name in ("selector", "receiver") if table[name].nunique() == 1]
    snr = [f"{table.snr_db.iloc[0]:g} dB"] if table.snr_db.nunique() == 1 else []
    return ", ".join(
        [*(shared if len(shared) == 1 else []), *snr, sample_size(table.trials), "95% intervals"]
    )


def se_quantiles(study: Study, snr_db: float) -> pd.DataFrame:
    """The CDF of each scheme whose SE is known, at 201 probabilities."""
    final, levels, rows = study.final, np.linspace(0, 1, 201), []
    for scheme in final[(final.snr_db == snr_db) & final.se_mean.notna()][
        ["selector", "receiver"]
    ].to_numpy():
        quantiles = np.quantile(study.se_of_point(scheme[0], scheme[1], snr_db), levels)
        rows += [(*scheme, *pair) for pair in zip(levels, quantiles, strict=True)]
    return pd.DataFrame(rows, columns=["selector", "receiver", "probability", "se"])


def se_figure(quantiles: pd.DataFrame, title: str) -> Figure:
    figure, (axes,) = panels((SE_LABEL, axis_label("cdf")))
    for index, (label, rows, style) in enumerate(curves(quantiles)):
        axes.plot(rows.se, rows.probability, label=label, markevery=(5 + 4 * index % 30, 30), **style)
    # The very best user would set the scale.
    axes.set(xlim=(0, quantiles.se[quantiles.probability < 1].max() * 1.05 or 1), ylim=(0, 1))
    set_title(axes, title.removesuffix(", 95% intervals"))
    add_legend(figure)
    return figure


def map_figure(study: Study, snr_db: float | None) -> Figure | None:
    """The first drop under the first few selectors, links or swept values, if it has positions."""
    keys = [*study.swept, "selector"]
    maps: list[tuple[dict[str, Label], tuple[np.ndarray, ...]]] = []
    rows: list[Any] = study.final[keys].drop_duplicates().to_dict("records")
    for row in rows:
        if len(maps) < _MOST_MAPS and (drop := study.first_deployment(row["selector"], snr_db, row)):
            maps.append((row, drop))
    if not maps:
        return None
    figure, axes = panels(
        *[("", "")] * len(maps), columns=len(maps) if len(maps) <= 3 else -(-len(maps) // 2)
    )
    figure.set_figheight(figure.get_figheight() * 1.25)
    for panel, (row, drop) in zip(axes, maps, strict=True):
        plot_deployment(panel, study.part(row).scenario, *drop)
        set_title(panel, f"{curve_label(row)}: {drop[2].sum()} links at {value_label('snr_db', snr_db)}")
    add_legend(figure)
    return figure


def usual_x(study: Study) -> str:
    """The SNR if it varies, and otherwise the first swept key or what else there is."""
    snrs = study.summary.snr_db.nunique()
    if snrs > 1 or (snrs and not study.swept):
        return "snr_db"
    return study.swept[0] if study.swept else "selector"


def save_ber(study: Study) -> Path | None:
    """None if there are too many curves for a plot."""
    try:
        return save(metric_figure(study, usual_x(study), "ber"), study.folder / "ber", ("png",))
    except InputError:
        return None


def _chosen_snr(study: Study, snr_db: float | None) -> float:
    """By default the nearest to 10 dB. It is NaN if the study ran only at the scenario's own powers."""
    if study.summary.empty:
        raise InputError(f"{study.folder} has no finished trials yet.")
    snrs = sorted(study.summary.snr_db.dropna().unique())
    if snr_db is not None and snr_db not in snrs:
        listed = ", ".join(f"{snr:g}" for snr in snrs) or "none"
        raise InputError(f"The study has no SNR {snr_db:g}. It has: {listed}.")
    return min(snrs, key=lambda snr: abs(snr - 10), default=np.nan) if snr_db is None else snr_db


def save_one(
    study: Study, x: str | None, y: str | None, target: Target, snr_db: float | None, out: Path | None
) -> Path:
    """One metric against one key, in a file that is named after both."""
    y = y or ("required_snr" if any(value is not None for value in target.values()) else "ber")
    if y == "required_snr" and snr_db is not None:
        raise InputError("required_snr takes all SNRs of the study. Leave out --snr-db.")
    x = x or {"cdf": "goodput", "required_snr": [*study.swept, "selector"][0]}.get(y) or usual_x(study)
    figure = metric_figure(study, x, y, target, None if snr_db is None else _chosen_snr(study, snr_db))
    (out or study.folder).mkdir(parents=True, exist_ok=True)
    return save(figure, (out or study.folder) / (f"{x}_cdf" if y == "cdf" else f"{y}_vs_{x}"))


def _usual_figures(study: Study, snr_db: float) -> Iterator[tuple[str, Figure | None]]:
    x, chosen = usual_x(study), study.final[at_snr(study.final, snr_db)]
    for metric in ("ber", "bler", "goodput"):
        yield metric, metric_figure(study, x, metric)
    yield "iterations", metric_figure(study, "iteration", "ber", snr_db=snr_db)
    if chosen.se_mean.notna().any():
        yield "se_cdf", metric_figure(study, "se", "cdf", snr_db=snr_db)
    if study.frames > 1:
        yield "goodput_cdf", metric_figure(study, "goodput", "cdf", snr_db=snr_db)
    by_links = metric_figure(study, "aps_per_user", "ber", snr_db=snr_db)
    for axes in by_links.axes:
        axes.set_xscale("log")
    yield "aps_per_user", by_links
    yield "map", map_figure(study, snr_db)


def save_all(study: Study, snr_db: float | None = None, out: Path | None = None) -> Iterator[Path]:
    snr_db = _chosen_snr(study, snr_db)
    (out or study.folder).mkdir(parents=True, exist_ok=True)
    for name, figure in _usual_figures(study, snr_db):
        if figure is not None:
            yield save(figure, (out or study.folder) / name)
