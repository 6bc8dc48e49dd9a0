"""How far approximations move the results: cheaper decoders, and LSFD moments from few draws."""

import numpy as np

from cellfree_sionna import Scenario, run_study
from cellfree_sionna.study.analysis.tables import markdown_table, with_interval
from cellfree_sionna.study.results import paired
from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import OUT, write_report

_CHEAPER = {
    "`early_stop`": {"receiver.early_stop": True},
    "Layered offset min-sum, 10 iterations": {
        "receiver.cn_update": "offset-minsum",
        "receiver.cn_schedule": "layered",
        "receiver.inner_iterations": 10,
    },
}
#: The selector, the combiner and the antennas per AP
_BOUNDS = (
    *((selector, "lp-mmse", 4) for selector in ("llsf:aps_per_user=2", "llsf", "all")),
    ("all", "lp-mmse", 1),
    ("all", "mr", 1),
)


def cheaper_decoders(trials: int = 150) -> str:
    selectors = "llsf", "llr-m", "llr-target"
    exact, *cheaper = (
        run_study(
            Scenario.load("paper", changes), OUT / f"decoder-{index}", selectors, "soft-ic", (0, 10), trials
        )
        for index, changes in enumerate([{}, *_CHEAPER.values()])
    )
    rows = []
    for name, study in zip(_CHEAPER, cheaper, strict=True):
        for selector in selectors:
            sides = study.last_iteration(selector), exact.last_iteration(selector)
            bers = (with_interval(row, "ratio", ".2f") for row in paired(*sides, "ber").itertuples())
            rows.append(
                (name, f"`{selector}`", *bers, f"{paired(*sides, 'aps_per_user').ratio.iloc[-1]:.2f}")
            )
    header = [f"Over the exact decoder, `paper`, {trials} trials", "Selector", "BER, 0 dB", "BER, 10 dB"]
    return markdown_table([*header, "Links, 10 dB"], rows)


def few_draws(drops: int = 4, many: int = 1200) -> str:
    from cellfree_sionna import CellFreeLink, LocalMMSECombiner, LSFDCombiner
    from cellfree_sionna.metrics.spectral import rate

    rows, frame = [], Scenario.load("paper").frame
    layers = [LSFDCombiner(num_draws=number, compiled=True) for number in (60, many)]
    for selector, combiner, num_antennas in _BOUNDS:
        scenario = Scenario.load(
            "paper", {"network.num_ap_antennas": num_antennas, "receiver.combiner": combiner}
        )
        link, se = CellFreeLink(scenario, selector, "lsfd", "fast"), []
        for seed in range(drops):
            details = link.details(1, 10.0, seed=seed)
            few, exact = (
                layer.moments(
                    LocalMMSECombiner(combiner), details.observation, details.serving, [seed, 1 + index]
                )
                for index, layer in enumerate(layers)
            )
            sinrs = (
                layers[0].use_and_then_forget_sinr(scored, layers[0].weights_for(fitted))
                for fitted, scored in ((few, few), (few, exact), (exact, exact))
            )
            se.append([np.mean(rate(sinr, frame.num_pilots, frame.coherence_length)) for sinr in sinrs])
        reported, earned, _ = means = np.mean(se, 0)
        figures = [*(f"{mean:.3f}" for mean in means), f"{reported / earned - 1:+.1%}"]
        rows.append([f"`{selector}`", f"`{combiner}`", num_antennas, *figures])
    header = [f"Mean SE, `paper`, 10 dB, {drops} drops", "Combiner", "Antennas per AP", "Reported"]
    header += [f"Those weights on {many:,} new realizations", f"Fitted on {many:,}", "Bias"]
    return markdown_table(header, rows)


if __name__ == "__main__":
    load_tensorflow()
    write_report("accuracy", cheaper_decoders(), few_draws(), timed=False)
