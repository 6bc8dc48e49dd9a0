"""The paper's six figures. Each function returns its data and its plot."""

from dataclasses import replace

import pandas as pd
from matplotlib.axes import Axes

from ..study.analysis import statistics
from ..study.plots.study_plots import (
    SNR_LABEL,
    caption,
    curves,
    draw_rates,
    rate_figure,
    se_figure,
    se_quantiles,
)
from ..study.plots.style import add_legend, look, panels, set_title
from ..study.results import Study
from . import paper_studies
from .paper_studies import GROWING_APS, LOAD_APS, LOAD_USERS, SNR_DB
from .simulations import Simulations, TableAndFigure, trial_count


def _means(study: Study, metric: str) -> pd.DataFrame:
    """Each selector's mean of `metric` with its interval, beside the size of the network."""
    network = study.scenario.network
    rows = [
        {"selector": name, "num_aps": network.num_aps, "num_users": network.num_users, "trials": len(trials)}
        | statistics.mean(trials[metric].to_numpy()).named(metric)
        for name, trials in study.trials.groupby("selector", sort=False)
    ]
    return pd.DataFrame(rows)


def _draw_means(axes: Axes, table: pd.DataFrame, x: str, metric: str, note: str) -> None:
    for label, rows, style in curves(table):
        axes.plot(rows[x], rows[metric], label=label, **style)
        low = rows[f"{metric}_low"].clip(lower=rows[metric] / 30)
        axes.vlines(rows[x], low, rows[f"{metric}_high"], color=style["color"], linewidth=0.7)
    axes.set(yscale="log", xticks=table[x].unique())
    set_title(axes, f"{note}, {SNR_DB:g} dB, {trial_count(table)}, 95% intervals")


def fronthaul_against_users(simulations: Simulations) -> TableAndFigure:
    studies = (paper_studies.sized(simulations, aps, users) for aps in LOAD_APS for users in LOAD_USERS)
    table = pd.concat(_means(study, "fronthaul_formula") for study in studies)
    figure, axes = panels(*[("Users, K", "Fronthaul load (18), complex scalars")] * len(LOAD_APS))
    for panel, (num_aps, rows) in zip(axes, table.groupby("num_aps"), strict=True):
        _draw_means(panel, rows, "num_users", "fronthaul_formula", f"L = {num_aps}")
    axes[1].sharey(axes[0])
    axes[0].autoscale()
    add_legend(figure)
    return table, figure


def links_against_aps(simulations: Simulations) -> TableAndFigure:
    table = pd.concat(
        _means(paper_studies.growing(simulations, num_aps), "aps_per_user") for num_aps in GROWING_APS
    )
    figure, (axes,) = panels(("APs, L", "APs per user"))
    _draw_means(axes, table, "num_aps", "aps_per_user", "K = L/4")
    add_legend(figure)
    return table, figure


def se_distribution(simulations: Simulations) -> TableAndFigure:
    study = paper_studies.selectors(replace(simulations, tolerance=None), [SNR_DB])
    table = se_quantiles(study, SNR_DB)
    trials = study.final.set_index("selector").trials
    return table.join(trials, on="selector"), se_figure(table, caption(study.final))


def operations_against_antennas(simulations: Simulations) -> TableAndFigure:
    parts = []
    for study in (paper_studies.growing(simulations, num_aps) for num_aps in GROWING_APS):
        network = study.scenario.network
        means = (
            paper_studies.operations(study)
            .groupby("receiver", sort=False)[["operations", "decodings"]]
            .mean()
        )
        trials = len(study.last_iteration("llr-m"))
        parts.append(means.assign(antennas=network.num_aps * network.num_ap_antennas, trials=trials))
    table, x_label = pd.concat(parts).reset_index(), "Antennas, LN"
    figure, axes = panels((x_label, "Operations, without decoding"), (x_label, "LDPC decodings per frame"))
    for panel, column in zip(axes, ("operations", "decodings"), strict=True):
        for index, (name, rows) in enumerate(table.groupby("receiver", sort=False)):
            panel.plot(rows.antennas, rows[column], label=name, **look(index))
        panel.set(yscale="log", xticks=table.antennas.unique())
        set_title(panel, f"K = L/4, {SNR_DB:g} dB, {trial_count(table)}")
    add_legend(figure)
    return table, figure


def ber_per_receiver(simulations: Simulations) -> TableAndFigure:
    table = paper_studies.receivers(simulations).final
    figure, axes = panels(*[(SNR_LABEL, "BER")] * 2)
    axes[1].sharey(axes[0])
    for panel, (_, rows) in zip(axes, table.groupby("selector", sort=False), strict=True):
        draw_rates(panel, rows)
        set_title(panel, caption(rows))
    add_legend(figure)
    return table, figure


def ber_per_selector(simulations: Simulations) -> TableAndFigure:
    table = paper_studies.selectors(simulations).final
    return table, rate_figure(table, "snr_db", SNR_LABEL)
