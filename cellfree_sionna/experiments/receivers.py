"""Our receivers and Sionna's detectors, with every AP serving every user."""

from ..study.plots.study_plots import SNR_LABEL
from ..study.plots.style import add_legend, error_curve, look, panels, set_title
from .simulations import Simulations, TableAndFigure, trial_count, with_ratios

_PIC = "sionna-mmse-pic"
#: Sionna's PIC detector is the yardstick in each panel.
_PANELS = {
    "Distributed": ("lsfd", "soft-ic", "adaptive-ic", "feedback-ic:reestimate=8"),
    "Centralized": ("sionna-lmmse", "sionna-ep", "jed", "genie-ic"),
}
#: These would lie on other curves, so they are only in the table.
_LISTED = ("centralized-ic", "mb-df", "sionna-kbest")
_SNRS_DB = (-5.0, 0.0, 5.0, 10.0)


def against_sionna(simulations: Simulations) -> TableAndFigure:
    drawn = [_PIC, *(name for names in _PANELS.values() for name in names)]
    study = simulations.study([(["all"], [*drawn, *_LISTED])], _SNRS_DB, scenario="small")
    table = with_ratios(study, _PIC)
    figure, axes = panels(*[(SNR_LABEL, "BER")] * len(_PANELS))
    axes[1].sharey(axes[0])
    for panel, (title, names) in zip(axes, _PANELS.items(), strict=True):
        for name in (_PIC, *names):
            rows = table[table.receiver == name]
            error_curve(panel, rows.snr_db, rows, "ber", name, look(drawn.index(name)))
        panel.set_xticks(_SNRS_DB)
        set_title(panel, title)
    figure.suptitle(f"small, all APs, {trial_count(table)}, 95% intervals", fontsize=9)
    add_legend(figure)
    return table, figure
