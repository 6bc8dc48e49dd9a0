"""Which receiver is best for a given number of bits on the fronthaul."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..figures.style import add_legend, error_curve, look, panels, set_title
from ..study import statistics
from ..study.results import Study
from .equal_cost import L_MMSE
from .figures import Made
from .lab import Lab

_SNRS_DB = (0.0, 5.0, 10.0)
_FEW_LINKS = "llr-target:aps_per_user=2"
#: A curve each: the selector, the receiver with a gap for one option, and that option's values
_FAMILIES = [
    ("all", "decode-first:price={}", (0.4, 0.1, 0.03)),
    ("all", "jed:basis=eigen:bits={}", (1, 2, 3)),
    ("all", "centralized-ic:basis=eigen:bits={}", (1, 2, 3)),
    ("all", "centralized-ic:bits={}", (1, 2, 3)),
    (_FEW_LINKS, "feedback-ic:reestimate=4:bits={}", (2, 3)),
    (_FEW_LINKS, "adaptive-ic:bits={}", (1, 2, 3)),
    (_FEW_LINKS, "soft-ic:bits={}", (1, 2, 3)),
    (_FEW_LINKS, "llr-sum:bits={}", (1, 2, 3)),
    (_FEW_LINKS, "lsfd:bits={}", (1, 2, 3)),
]
#: The unquantised receivers on all APs, with the dashes of their lines
_REFERENCES = {"soft-ic": ":", "centralized-ic": "--"}
#: The other scenarios, which check the winner against the raw samples
_CHECKS = ("small",)
_CHECKED = [("all", "decode-first:price={}", (0.1,)), ("all", "centralized-ic:bits={}", (3,))]


def _table(lab: Lab, scenario: str, families: list[tuple[str, str, tuple]]) -> tuple[pd.DataFrame, Study]:
    """Each scheme's summary, with bounds on its bits and its BER over the references' on the same trials."""
    receivers, family = {"all": list(_REFERENCES)}, {name: f"{name}, unquantised" for name in _REFERENCES}
    for selector, pattern, values in families:
        label = pattern.rpartition(":")[0] + ("" if selector == "all" else ", 2 APs per user")
        for name in map(pattern.format, values):
            receivers.setdefault(selector, []).append(name)
            family[name] = label
    study = lab.study(
        [([selector], names) for selector, names in receivers.items()], _SNRS_DB, L_MMSE, scenario
    )
    tables = []
    for scheme, rows in study.final.groupby(["selector", "receiver"], sort=False):
        for reference in _REFERENCES:
            ratios = study.compare(scheme, ("all", reference)).set_index("snr_db").filter(like="ratio")
            rows = rows.join(ratios.add_prefix(f"{reference.replace('-', '_')}_"), on="snr_db")
        if rows.fronthaul_bits.notna().all():
            sent = study.last_iteration(scheme).groupby("snr_db").fronthaul_bits
            bounds = {snr: statistics.mean(bits.to_numpy()).named("fronthaul_bits") for snr, bits in sent}
            rows = rows.join(pd.DataFrame(bounds).T.drop(columns="fronthaul_bits"), on="snr_db")
            rows = rows.assign(most_bits_in_a_frame=rows.snr_db.map(sent.max()))
        tables.append(rows)
    table = pd.concat(tables)
    return table.assign(scenario=scenario, family=table.receiver.map(family)), study


def _draw(axes: Axes, rows: pd.DataFrame, limit: int) -> None:
    quantised = rows[rows.fronthaul_bits.notna()]
    for index, (label, curve) in enumerate(quantised.groupby("family", sort=False)):
        error_curve(axes, curve.fronthaul_bits / 1000, curve, "ber", str(label), look(index))
    for row in rows[rows.fronthaul_bits.isna() & (rows.ber > 0)].itertuples():
        axes.axhline(
            row.ber, color="grey", linestyle=_REFERENCES[row.receiver], linewidth=1, label=row.family
        )
    axes.axvline(limit / 1000, color="grey", linewidth=2.5, alpha=0.5, label="the information itself")
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def ber_against_bits(lab: Lab) -> Made:
    table, study = _table(lab, "paper", _FAMILIES)
    limit = study.scenario.network.num_users * study.scenario.frame.k
    figure, axes = panels(*[("Fronthaul, kbit per frame in both directions", "BER")] * len(_SNRS_DB))
    for panel, snr_db in zip(axes, _SNRS_DB, strict=True):
        _draw(panel, table[table.snr_db == snr_db], limit)
        set_title(panel, f"paper, l-mmse, {snr_db:g} dB, {lab.trials} trials, 95% intervals")
    add_legend(figure)
    tables = [table, *(_table(lab, name, _CHECKED)[0] for name in _CHECKS)]
    return pd.concat(tables).set_index(["scenario", "family"]).reset_index(), figure
