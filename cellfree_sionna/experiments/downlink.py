"""What max-min control does to the uplink's error floor, and how the uplink's sets serve the downlink."""

import pandas as pd

from ..study.plots.study_plots import SNR_LABEL
from ..study.plots.style import add_legend, error_curve, look, panels, set_title
from ..study.results import paired
from .simulations import BY_GAIN, BY_LLR, L_MMSE, Simulations, TableAndFigure, trial_count, with_ratios

_SNRS_DB = (0.0, 10.0, 20.0, 30.0)
#: The first is the default, to which the others are compared.
_POWERS: dict[str, dict[str, object]] = {
    "fractional": {},
    "full power": {"power.exponent": 0},
    "max-min": {"power.control": "max-min"},
}
_SELECTORS = BY_GAIN, BY_LLR, "llr-m", "llsf:aps_per_user=5"


def _uplink(simulations: Simulations) -> pd.DataFrame:
    studies = {
        name: simulations.study([([BY_GAIN], ["soft-ic"])], _SNRS_DB, L_MMSE | changes)
        for name, changes in _POWERS.items()
    }
    usual, tables = studies["fractional"].last_iteration(BY_GAIN), []
    for name, study in studies.items():
        ratios = paired(study.last_iteration(BY_GAIN), usual, "ber").filter(regex="^(snr_db|ratio)")
        tables.append(study.final.merge(ratios, on="snr_db").assign(direction="uplink", curve=name))
    return pd.concat(tables)


def _downlink(simulations: Simulations) -> pd.DataFrame:
    study = simulations.study([(_SELECTORS, ["l-mmse"])], _SNRS_DB, L_MMSE | {"frame.direction": "downlink"})
    table = with_ratios(study, BY_GAIN)
    return table.assign(direction="downlink", curve=table.selector)


def power_and_downlink(simulations: Simulations) -> TableAndFigure:
    figure, axes = panels(*[(SNR_LABEL, "BER")] * 2)
    table = pd.concat([_uplink(simulations), _downlink(simulations)])
    for index, ((direction, name), rows) in enumerate(table.groupby(["direction", "curve"], sort=False)):
        error_curve(
            axes[direction == "downlink"], rows.snr_db, rows, "ber", f"{direction}: {name}", look(index)
        )
    for panel, title in zip(axes, (f"Uplink, {BY_GAIN}, soft-ic", "Downlink, by the mean gain"), strict=True):
        panel.set_xticks(_SNRS_DB)
        set_title(panel, title)
    figure.suptitle(f"paper, l-mmse, {trial_count(table)}, 95% intervals", fontsize=9)
    add_legend(figure)
    return table.set_index(["direction", "curve"]).reset_index(), figure
