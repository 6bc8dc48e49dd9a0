"""The plots of `cellfree run` and `cellfree plot`."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError
from ...scenario import Scenario
from ..analysis.part import part_with
from ..analysis.tables import rows_with
from ..results import Study
from ..storage.index import LINK
from .chart import Choices, chart_of, checked_names, chosen_rows, listed, records_of
from .drawing import figure_of
from .fitting import fit_labels
from .labels import axis_label, sample_size
from .network_map import plot_deployment
from .style import Look, add_legend, error_curve, look, panels, save, set_figure_title, set_title

SNR_LABEL, SE_LABEL = axis_label("snr_db"), axis_label("se")
_MOST_MAPS = 6


def curves(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, Look]]:
    """The label, the rows and the look of each scheme. What all schemes share is left out of the label."""
    columns = [name for name in ("selector", "receiver") if name in table]
    varying = [name for name in columns if table[name].nunique() > 1] or columns
    for index, (names, rows) in enumerate(table.groupby(varying, sort=False, observed=True)):
        yield " / ".join(map(str, names)), rows, look(index)


def draw_rates(axes: Axes, table: pd.DataFrame, x: str = "snr_db") -> None:
    for label, rows, style in curves(table):
        error_curve(axes, rows[x], rows, "ber", label, style)


def rate_figure(table: pd.DataFrame, x: str, x_label: str) -> Figure:
    figure, (axes,) = panels((x_label, "BER"))
    draw_rates(axes, table, x)
    if table[x].nunique() <= 12:
        axes.set_xticks(table[x].unique())
    set_title(axes, caption(table))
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
    known = final[(final.snr_db == snr_db) & final.se_mean.notna()]
    for scheme in zip(known.selector, known.receiver, strict=True):
        quantiles = np.quantile(study.se_of_point(*scheme, snr_db), levels)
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


def map_figure(study: Study, choices: Choices) -> Figure | None:
    """The first drop under the first few selectors, links or swept values, if it has positions."""
    keys, names = [*study.swept, "selector"], checked_names(study.summary, study.swept, choices.names)
    points = chosen_rows(study.summary, study.swept, choices.where).drop_duplicates(keys)
    maps: list[tuple[Scenario, tuple[np.ndarray, ...], str]] = []
    for point, selector, snr_db in zip(records_of(points), points.selector, points.snr_db, strict=True):
        part = part_with(study.parts, point)
        if len(maps) < _MOST_MAPS and (drop := part.first_deployment(selector, snr_db)):
            title = f"{names.curve(point, keys)}: {drop[2].sum()} links at {names.value('snr_db', snr_db)}"
            maps.append((part.scenario, drop, title))
    if not maps:
        return None
    figure, axes = panels(
        *[("", "")] * len(maps), columns=len(maps) if len(maps) <= 3 else -(-len(maps) // 2)
    )
    figure.set_figheight(figure.get_figheight() * 1.25)
    for panel, (scenario, drop, title) in zip(axes, maps, strict=True):
        plot_deployment(panel, scenario, *drop)
        set_title(panel, title)
    add_legend(figure)
    set_figure_title(figure, choices.title)
    fit_labels(*axes)
    return figure


def metric_figure(
    study: Study, x: str | Sequence[str], y: str | Sequence[str], choices: Choices | None = None
) -> Figure:
    return figure_of(chart_of(study.parts, x, y, choices or Choices()))


def _rows(study: Study, choices: Choices) -> pd.DataFrame:
    if study.summary.empty:
        raise InputError(f"{study.folder} has no finished trials yet.")
    return chosen_rows(study.summary, study.swept, choices.where, every_iteration=True)


def _usual_x(study: Study, rows: pd.DataFrame) -> str:
    """The SNR if it varies, and otherwise the first swept key that does, or what else there is."""
    snrs = rows.snr_db.nunique()
    if snrs > 1 or (snrs and not study.swept):
        return "snr_db"
    # A user's links are the curves, if anything else can be the axis.
    keys = sorted(study.swept, key=lambda key: (rows[key].nunique() == 1, key == LINK))
    return keys[0] if keys else "selector"


def save_ber(study: Study) -> Path | None:
    """None if there are too many curves for a plot, or if the file cannot be replaced."""
    try:
        figure = metric_figure(study, _usual_x(study, _rows(study, Choices())), "ber")
        return save(figure, study.folder / "ber", ("png",))
    except InputError:
        return None
    except PermissionError:
        warnings.warn(
            f"{study.folder / 'ber.png'} could not be replaced. Is it open in another program?", stacklevel=2
        )
        return None


def _at_snr(choices: Choices, snr_db: float) -> Choices:
    return choices._replace(where={**(choices.where or {}), "snr_db": snr_db})


def save_one(
    study: Study, x: Sequence[str], y: Sequence[str], choices: Choices, snr_db: float | None, out: Path
) -> Path:
    """Metrics against one key, in a file that is named after them."""
    y = listed("y", y or ("ber" if (choices.bler, choices.ber) == (None, None) else "required_snr"))
    if snr_db is not None:
        if y == ["required_snr"]:
            raise InputError("required_snr takes all SNRs of the study. Leave out --snr-db.")
        choices = _at_snr(choices, snr_db)
    usual = {"cdf": "goodput", "required_snr": [*study.swept, "selector"][0]}
    x = listed("x", x or usual.get(y[0]) or _usual_x(study, _rows(study, choices)))
    figure = metric_figure(study, x, y, choices)
    out.mkdir(parents=True, exist_ok=True)
    return save(figure, out / ("+".join(x) + "_cdf" if y == ["cdf"] else f"{'+'.join(y)}_vs_{x[0]}"))


def _usual_figures(
    study: Study, choices: Choices, snr_db: float | None
) -> Iterator[tuple[str, Figure | None]]:
    """Those that show one SNR are by default at the nearest to 10 dB, or at the scenario's own powers."""
    rows = _rows(study, choices)
    if snr_db is None:
        snr_db = min(sorted(rows.snr_db.dropna().unique()), key=lambda snr: abs(snr - 10), default=np.nan)
    x, at_snr, chosen = _usual_x(study, rows), _at_snr(choices, snr_db), rows_with(rows, {"snr_db": snr_db})
    for metric in ("ber", "bler", "goodput"):
        yield metric, metric_figure(study, x, metric, choices)
    yield "iterations", metric_figure(study, "iteration", "ber", at_snr)
    if chosen.se_mean.notna().any():
        yield "se_cdf", metric_figure(study, "se", "cdf", at_snr)
    if study.frames > 1:
        yield "goodput_cdf", metric_figure(study, "goodput", "cdf", at_snr)
    yield "aps_per_user", metric_figure(study, "aps_per_user", "ber", at_snr)
    yield "map", map_figure(study, at_snr)


def save_all(study: Study, choices: Choices, snr_db: float | None, out: Path) -> Iterator[Path]:
    for name, figure in _usual_figures(study, choices, snr_db):
        if figure is not None:
            out.mkdir(parents=True, exist_ok=True)
            yield save(figure, out / name)
