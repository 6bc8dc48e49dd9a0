"""What the users of `paper` really get, with link adaptation and HARQ, beside the bounds on it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..study.analysis import statistics
from ..study.plots.style import add_legend, look, panels, set_title
from ..study.results import paired
from .paper_studies import SNR_DB
from .simulations import Simulations, TableAndFigure

_FRAMES = 20
_ADAPTIVE: dict[str, object] = {"frame.target_bler": 0.1, "frame.max_transmissions": 4, "frame.mcs_table": 2}
_ITERATING = _ADAPTIVE | {"receiver.combiner": "l-mmse", "receiver.weights": "optimal"}
#: The bounds are those of linear receivers, so the levels of cooperation cancel nothing.
_LINEAR = _ITERATING | {"receiver.outer_iterations": 1}


class _Case(NamedTuple):
    selector: str
    receiver: str
    changes: Mapping[str, object]
    against: str | None = None  #: the case with whose goodput it is compared, on the same drops
    scenario: str = "paper"
    snr_db: float | None = None


#: Those of Björnson and Sanguinetti, arXiv:1903.10611
_LEVELS = {
    "Level 4, centralized": _Case("all", "centralized-ic", _LINEAR, "Level 3, LSFD"),
    "Level 3, LSFD": _Case("all", "lsfd", _LINEAR, "Level 1, small cells"),
    "Level 2, equal weights": _Case(
        "all", "lsfd", _LINEAR | {"receiver.weights": "equal"}, "Level 1, small cells"
    ),
    "Level 1, small cells": _Case("small-cell", "centralized-ic", _LINEAR),
}
#: A cautious target costs most where the SINR varies most, so the levels are also ranked at a bold one.
_BOLD_LEVELS = {
    f"{name}, target 0.5": case._replace(
        changes={**case.changes, "frame.target_bler": 0.5},
        against=case.against and f"{case.against}, target 0.5",
    )
    for name, case in _LEVELS.items()
}
_ITERATIONS = {
    "soft-ic, 1 iteration": _Case("all", "soft-ic", _LINEAR, "Level 3, LSFD"),
    "soft-ic, 3 iterations": _Case("all", "soft-ic", _ITERATING, "soft-ic, 1 iteration"),
    "centralized-ic, 3 iterations": _Case("all", "centralized-ic", _ITERATING, "Level 4, centralized"),
}
_SELECTORS = {
    f"{selector}, {scenario}": _Case(selector, "soft-ic", _ADAPTIVE, against, scenario, SNR_DB)
    for scenario in ("paper", "paper-literal")
    for selector, against in (("llsf", None), ("llr-m", f"llsf, {scenario}"))
}
_CASES = _LEVELS | _ITERATIONS | _SELECTORS | _BOLD_LEVELS


class _Result(NamedTuple):
    summary: pd.Series
    drops: pd.DataFrame
    users: pd.DataFrame


def goodput_beside_bounds(simulations: Simulations) -> TableAndFigure:
    # A tolerance is a share of the BER, which the adaptation holds at its target.
    simulations = replace(simulations, tolerance=None)
    results = {name: _simulated(simulations, case) for name, case in _CASES.items()}
    table = pd.DataFrame([_row(name, results) for name in _CASES])
    figure, axes = panels(*[("Rate per user, bit/s/Hz", "CDF")] * 3)
    for index, name in enumerate(_LEVELS):
        _cdf(axes[0], results[name].users.goodput, name, index, "-")
        _cdf(axes[0], results[name].users.se, None, index, ":")
    axes[0].plot([], [], ":", color="grey", label="The SE of each level")
    for panel, names in zip(axes[1:], (["Level 4, centralized", *_ITERATIONS], _SELECTORS), strict=True):
        for name in names:
            dashes = "--" if name == "soft-ic, 1 iteration" or name.startswith("llsf") else "-"
            _cdf(panel, results[name].users.goodput, name, list(_CASES).index(name), dashes)
    titles = "Levels of cooperation", "Iterative detection and decoding", f"AP selection at {SNR_DB:g} dB"
    for panel, title in zip(axes, titles, strict=True):
        set_title(panel, title)
    figure.suptitle(
        f"Goodput with HARQ and an MCS per user, {simulations.trials} drops of {_FRAMES} frames", fontsize=9
    )
    add_legend(figure)
    return table, figure


def _simulated(simulations: Simulations, case: _Case) -> _Result:
    groups = [([case.selector], [case.receiver])]
    study = simulations.study(groups, [case.snr_db], case.changes, case.scenario, _FRAMES)
    return _Result(study.final.iloc[0], study.last_iteration((case.selector, case.receiver)), study.users)


def _row(name: str, results: dict[str, _Result]) -> dict[str, object]:
    """The means, the share of its bound that the case delivers, and its ratios to another case."""
    (summary, drops, _), against = results[name], _CASES[name].against
    kept = "trials selector receiver snr_db se_mean se_p05 goodput goodput_low goodput_high goodput_p05"
    kept += " bler residual_bler transmissions mcs aps_per_user"
    row = {"case": name, **summary[kept.split()]}
    row |= statistics.compare(drops.goodput.to_numpy(), drops.se_mean.to_numpy()).ratio.named("share_of_se")
    if against:
        row["against"] = against
        for metric in ("goodput", "se_mean"):
            found = paired(drops, results[against].drops, metric).iloc[0]
            row |= {f"{metric}_ratio{end}": found[f"ratio{end}"] for end in ("", "_low", "_high")}
    return row


def _cdf(axes: Axes, rates: pd.Series, label: str | None, index: int, dashes: str) -> None:
    share = np.arange(1, len(rates) + 1) / len(rates)
    style = look(index)
    style |= {"linestyle": dashes, "markevery": 0.15, "marker": style["marker"] if label else None}
    axes.plot(np.sort(rates), share, label=label, **style)
