"""Which receiver is best for a given capacity of each AP's link."""

import pandas as pd

from ..study.plots.style import add_legend, error_curve, look, panels, set_title
from ..study.results import paired
from .simulations import L_MMSE, Simulations, TableAndFigure, trial_count

_SNR_DB = 0.0
_CAPACITIES = (1000, 1500, 2500)
_ONE_REQUEST = "decode-first:aps=0:requests=0:price=0"
#: A curve each: the receiver with a gap for one option, that option's values, and the outer iterations.
#: They run after each request, so a receiver that asks twice gets half as many.
_CURVES = {
    "decode-first": ("decode-first:requests=1:capacity={}", _CAPACITIES, 6),
    "no decoding at the APs, one request": (_ONE_REQUEST + ":capacity={}", _CAPACITIES, 12),
    "the same with 18 iterations": (_ONE_REQUEST + ":capacity={}", (2500,), 18),
    "no decoding at the APs, two requests": ("decode-first:aps=0:requests=1:capacity={}", (2500,), 6),
    # On quantized samples, this penalty was the best of 1, 2 and 4 on seed 1001.
    "jed on 1, 2 and 3 bits per sample": ("jed:penalty=1:bits={}", (1, 2, 3), 12),
}
#: Horizontal lines, with their dashes. The second is the CPU's detector of `decode-first` on 7-bit samples.
_LINES = {
    "jed, unquantized": ("jed", "--"),
    "decode-first's detector, no limit": (_ONE_REQUEST + ":bits=6:capacity=1e6", ":"),
}
#: The table gives the BER of this receiver over that of each other, on the same trials.
_OURS = "decode-first:requests=1:capacity=2500"


def _table(simulations: Simulations) -> pd.DataFrame:
    points = [
        (label, pattern.format(value), iterations)
        for label, (pattern, values, iterations) in _CURVES.items()
        for value in values
    ]
    points += [(label, receiver, 12) for label, (receiver, _) in _LINES.items()]
    rows, trials = [], []
    for label, receiver, iterations in points:
        settings = L_MMSE | {"receiver.outer_iterations": iterations}
        study = simulations.study([(["all"], [receiver])], [_SNR_DB], settings)
        trials.append(study.last_iteration(receiver))
        # A link must be built for the most that it ever carries.
        needed = trials[-1].busiest_ap_bits.max()
        rows.append(study.final.assign(curve=label, outer_iterations=iterations, capacity_needed=needed))
    ours = trials[[receiver for _, receiver, _ in points].index(_OURS)]
    ratios = [paired(ours, rival, "ber").filter(regex="^ratio").add_prefix("ours_") for rival in trials]
    table = pd.concat(rows, ignore_index=True).join(pd.concat(ratios, ignore_index=True))
    return table.set_index("curve").reset_index()


def ber_against_capacity(simulations: Simulations) -> TableAndFigure:
    table = _table(simulations)
    figure, (axes,) = panels(("Capacity per AP (kbit per frame, both directions)", "BER"))
    for index, label in enumerate(_CURVES):
        rows = table[table.curve == label]
        error_curve(axes, rows.capacity_needed / 1000, rows, "ber", label, look(index))
    for label, (_, dashes) in _LINES.items():
        if (ber := table.ber[table.curve == label].item()) > 0:
            axes.axhline(ber, color="grey", linestyle=dashes, linewidth=1.2, label=label)
    set_title(axes, f"paper, l-mmse, {_SNR_DB:g} dB, {trial_count(table)}, 95% intervals")
    add_legend(figure)
    return table, figure
