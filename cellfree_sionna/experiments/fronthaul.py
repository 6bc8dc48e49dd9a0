"""Which receiver is best for a given number of bits on all links of the fronthaul together."""

import pandas as pd
from matplotlib.axes import Axes

from ..study.analysis import statistics
from ..study.plots.style import add_legend, error_curve, look, panels, plain_log_axis, set_title
from ..study.results import Study
from .simulations import BY_LLR, L_MMSE, Simulations, TableAndFigure, trial_count, with_ratios

_SNRS_DB = (0.0, 5.0, 10.0)
#: A curve each: the selector, the receiver with a gap for one option, and that option's values
_FAMILIES = [
    ("all", "decode-first:price={}", (0.4, 0.1, 0.03)),
    ("all", "jed:basis=eigen:bits={}", (1, 2, 3)),
    ("all", "centralized-ic:basis=eigen:bits={}", (1, 2, 3)),
    ("all", "centralized-ic:bits={}", (1, 2, 3)),
    (BY_LLR, "feedback-ic:reestimate=4:bits={}", (2, 3)),
    (BY_LLR, "adaptive-ic:bits={}", (1, 2, 3)),
    (BY_LLR, "soft-ic:bits={}", (1, 2, 3)),
    (BY_LLR, "llr-sum:bits={}", (1, 2, 3)),
    (BY_LLR, "lsfd:bits={}", (1, 2, 3)),
]
#: The unquantized receivers on all APs, with the dashes of their lines
_REFERENCES = {"soft-ic": ":", "centralized-ic": "--"}
#: The other scenarios, which check the winner against the raw samples
_CHECKS = ("small", "umi")
_CHECKED = [("all", "decode-first:price={}", (0.1,)), ("all", "centralized-ic:basis=eigen:bits={}", (2,))]


def _table(
    simulations: Simulations, scenario: str, families: list[tuple[str, str, tuple]]
) -> tuple[pd.DataFrame, Study]:
    """Each scheme's summary, with bounds on its bits and its BER over the references' on the same trials."""
    receivers, family = {"all": list(_REFERENCES)}, {name: f"{name}, unquantized" for name in _REFERENCES}
    for selector, pattern, values in families:
        label = pattern.rpartition(":")[0] + ("" if selector == "all" else ", 2 APs per user")
        for name in map(pattern.format, values):
            receivers.setdefault(selector, []).append(name)
            family[name] = label
    study = simulations.study(
        [([selector], names) for selector, names in receivers.items()], _SNRS_DB, L_MMSE, scenario
    )
    table, keys = study.final, ["selector", "receiver", "snr_db"]
    for reference in _REFERENCES:
        ratios = with_ratios(study, ("all", reference)).set_index(keys).filter(regex="^ratio")
        table = table.join(ratios.add_prefix(f"{reference.replace('-', '_')}_"), on=keys)
    sent = study.trials.drop_duplicates([*keys, "trial"], keep="last").groupby(keys).fronthaul_bits
    bounds = sent.agg(
        fronthaul_bits_low=lambda bits: statistics.mean(bits.to_numpy()).low,
        fronthaul_bits_high=lambda bits: statistics.mean(bits.to_numpy()).high,
        most_bits_in_a_frame="max",
    )
    return table.join(bounds, on=keys).assign(scenario=scenario, family=table.receiver.map(family)), study


def _draw(axes: Axes, rows: pd.DataFrame, limit: int) -> None:
    quantized = rows[rows.fronthaul_bits.notna()]
    for index, (label, curve) in enumerate(quantized.groupby("family", sort=False)):
        error_curve(axes, curve.fronthaul_bits / 1000, curve, "ber", str(label), look(index))
    for row in rows[rows.fronthaul_bits.isna() & (rows.ber > 0)].itertuples():
        axes.axhline(
            row.ber, color="grey", linestyle=_REFERENCES[row.receiver], linewidth=1, label=row.family
        )
    axes.axvline(limit / 1000, color="grey", linewidth=2.5, alpha=0.5, label="the information itself")
    axes.set_xscale("log")
    plain_log_axis(axes.xaxis)


def ber_against_bits(simulations: Simulations) -> TableAndFigure:
    table, study = _table(simulations, "paper", _FAMILIES)
    limit = study.scenario.network.num_users * study.scenario.frame.k
    labels = "Fronthaul, kbit per frame in both directions", "BER"
    figure, axes = panels(*[labels] * len(_SNRS_DB), columns=2)
    for panel, snr_db in zip(axes, _SNRS_DB, strict=True):
        rows = table[table.snr_db == snr_db]
        _draw(panel, rows, limit)
        set_title(panel, f"paper, l-mmse, {snr_db:g} dB, {trial_count(rows)}, 95% intervals")
    add_legend(figure)
    tables = [table, *(_table(simulations, name, _CHECKED)[0] for name in _CHECKS)]
    return pd.concat(tables).set_index(["scenario", "family"]).reset_index(), figure
