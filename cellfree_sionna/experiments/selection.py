"""How APs should be selected: by LLR or by gain, at equal cost, and whether 2 per user are enough."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..study.plots.study_plots import SNR_LABEL, caption, draw_rates
from ..study.plots.style import add_legend, error_curve, look, panels, plain_log_axis, set_title
from .paper_studies import SNR_DB
from .simulations import (
    BY_GAIN,
    BY_LLR,
    BY_SINR,
    L_MMSE,
    Simulations,
    TableAndFigure,
    trial_count,
    with_ratios,
)

#: Munich comes first, so that a missing ray tracer is reported before any long run.
_CHANNELS = {
    "Munich, ray traced": ("munich", {}),
    "umi, OFDM": ("umi", {}),
    "paper, Rician": ("paper", {"channel.model": "rician"}),
    "paper, Rayleigh": ("paper", {}),
}
_RIVALS = BY_LLR, BY_SINR, f"{BY_SINR}:score=llr"
_SNRS_DB = (0.0, 5.0, 10.0)
#: Each curve is moved this far along the axis, so that the intervals stand apart.
_SHIFT_DB = 0.2


def _table_of_channel(simulations: Simulations, title: str) -> pd.DataFrame:
    """Each selector's BER on one channel, over that of `llsf` and over that of `llr-target`."""
    scenario, changes = _CHANNELS[title]
    study = simulations.study([([BY_GAIN, *_RIVALS], ["soft-ic"])], _SNRS_DB, L_MMSE | changes, scenario)
    to_llr_target = with_ratios(study, BY_LLR).filter(regex="^(selector|snr_db|ratio)")
    table = with_ratios(study, BY_GAIN).merge(
        to_llr_target, on=["selector", "snr_db"], suffixes=("", "_to_llr_target")
    )
    table.insert(0, "channel", title)
    return table


def _draw_ratios(axes: Axes, table: pd.DataFrame) -> None:
    for index, name in enumerate(_RIVALS):
        rows, style = table[table.selector == name], look(index + 1)
        x, ratio = rows.snr_db + (index - 1) * _SHIFT_DB, rows.ratio.where(rows.ratio > 0)
        axes.plot(x, ratio, label=name.replace(":aps_per_user=2", ""), **style)
        bounds = rows.ratio_low.clip(ratio / 10), rows.ratio_high.clip(upper=ratio * 10)
        axes.vlines(x, *bounds, color=style["color"], linewidth=0.7)
    axes.axhline(1, color="grey", linewidth=1)
    axes.set(yscale="log", xticks=_SNRS_DB)


def _draw_channels(table: pd.DataFrame) -> Figure:
    """A panel per channel, all on one scale."""
    figure, axes = panels(*[(SNR_LABEL, "BER over that of llsf")] * len(_CHANNELS), columns=2)
    for panel, (title, rows) in zip(axes, table.groupby("channel", sort=False), strict=True):
        _draw_ratios(panel, rows)
        if panel is not axes[0]:
            panel.sharey(axes[0])
        plain_log_axis(panel.yaxis)
        set_title(panel, str(title))
    axes[0].autoscale(axis="y")
    figure.suptitle(
        f"2 APs per user, l-mmse, soft-ic, {trial_count(table)}, paired 95% intervals", fontsize=9
    )
    add_legend(figure)
    return figure


def llrs_against_gains(simulations: Simulations) -> TableAndFigure:
    """At equal links, does selecting by LLR beat selecting by gain, also on other channels?"""
    tables = [_table_of_channel(simulations, title) for title in _CHANNELS]
    table = pd.concat(reversed(tables), ignore_index=True)
    return table, _draw_channels(table)


def _budgets(name: str, *aps_per_user: float) -> list[str]:
    return [f"{name}:aps_per_user={number}" for number in aps_per_user]


_DRAWN = [
    "all",
    *_budgets("llsf", 1.5, 2, 3, 5),
    "llsf",
    "llr-m:mean=linear",
    "llr-m",
    *_budgets("llr-llsf", 4),
    "llr-llsf",
    *_budgets("llr-target", 1.5, 2, 3, 5),
    *_budgets("sinr-target", 1.5, 2, 3, 5),
]
#: These would lie on other curves or squeeze them together, so they are only in the table.
_LISTED = ["random", *_budgets("lecg", 2), "lecg", "llr-lecg", "dcc", "small-cell"]


def equal_cost(simulations: Simulations) -> TableAndFigure:
    """BER and SE against what each selector spends, since selectors are comparable only at equal cost."""
    table = simulations.study([(_DRAWN + _LISTED, ["soft-ic"])], [SNR_DB], L_MMSE).final
    figure, (errors, rates) = panels(
        ("APs per user", "BER"), ("APs per user", "Mean SE, frame's SINR (bit/s/Hz)")
    )
    drawn = table[table.selector.isin(_DRAWN)]
    for index, (name, rows) in enumerate(drawn.groupby(drawn.selector.str.partition(":")[0], sort=False)):
        rows = rows.sort_values("aps_per_user")
        error_curve(errors, rows.aps_per_user, rows, "ber", str(name), look(index))
        rates.plot(rows.aps_per_user, rows.se_frame_mean, label=name, **look(index))
    for panel in (errors, rates):
        panel.set_xscale("log")
        plain_log_axis(panel.xaxis)
    figure.suptitle(f"l-mmse, {caption(table)}", fontsize=9)
    add_legend(figure)
    return table, figure


_FEEDBACK = "feedback-ic:reestimate=8"
_GROUPS = [(["all"], ["soft-ic"]), ([BY_LLR], ["soft-ic", _FEEDBACK]), ([BY_GAIN], [_FEEDBACK])]
_SCENARIOS, _GOAL_SNRS_DB = ("paper", "small", "munich"), (0.0, 5.0, 10.0, 15.0, 20.0)


def two_aps_against_all(simulations: Simulations) -> TableAndFigure:
    """Whether 2 APs per user can reach the BER of the paper's receiver on all APs."""
    figure, axes = panels(*[(SNR_LABEL, "BER")] * len(_SCENARIOS), columns=2)
    tables = []
    # Munich comes first, so that a missing ray tracer is reported before any long run.
    studies = {name: simulations.study(_GROUPS, _GOAL_SNRS_DB, L_MMSE, name) for name in reversed(_SCENARIOS)}
    for panel, name in zip(axes, _SCENARIOS, strict=True):
        tables.append(table := with_ratios(studies[name], ("all", "soft-ic")).assign(scenario=name))
        draw_rates(panel, table)
        set_title(panel, f"{name}, l-mmse, {caption(table)}")
    add_legend(figure)
    return pd.concat(tables).set_index("scenario").reset_index(), figure
