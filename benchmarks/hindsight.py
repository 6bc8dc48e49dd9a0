"""How near link adaptation comes to the SE, and to the best fixed MCS that hindsight gives each user."""

import argparse

import pandas as pd

from cellfree_sionna import Scenario, run_study
from cellfree_sionna.study.analysis import statistics
from cellfree_sionna.study.analysis.tables import markdown_table, with_interval
from cellfree_sionna.study.results import Study
from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import OUT, write_report

_SETTINGS = {
    "receiver.combiner": "l-mmse",
    "power.max_mw": 10,
    "power.exponent": 0,
    "frame.num_data_symbols": 196,
}
#: The target BLER, the most transmissions and the MCS table of each adaptive case
_CASES = (0.1, 1, 1), (0.1, 4, 1), (0.3, 4, 1), (0.5, 4, 1), (0.7, 4, 1), (0.3, 4, 2), (0.5, 4, 2)


def _study(name: str, given: argparse.Namespace, changes: dict[str, object], **sweep: list[int]) -> Study:
    scenario, folder = Scenario.load("small", _SETTINGS | changes), OUT / f"hindsight-{given.seed}" / name
    options = {"frames": given.frames, "seed": given.seed, "sweep": sweep or None}
    return run_study(scenario, folder, "all", "soft-ic", None, given.drops, **options)


def _row(name: str, users: pd.DataFrame) -> list[str]:
    drops = users.groupby("trial")[["goodput", "se"]].mean()
    goodput = pd.Series(statistics.mean(drops.goodput.to_numpy()).named("goodput"))
    share = pd.Series(statistics.compare(drops.goodput.to_numpy(), drops.se.to_numpy()).ratio.named("share"))
    return [
        name,
        f"{users.block_errors.sum() / users.blocks.sum():.3f}",
        with_interval(goodput, "goodput", ".2f"),
        f"{users.goodput.quantile(0.05):.2f}",
        with_interval(share, "share", ".3f"),
    ]


def _best_per_user(users: pd.DataFrame) -> pd.DataFrame:
    return users.loc[users.groupby(["trial", "user"]).goodput.idxmax()]


def main(given: argparse.Namespace) -> None:
    fixed = _study("fixed", given, {}, **{"frame.mcs": list(range(29))}).users.reset_index(drop=True)
    common = fixed.groupby("frame.mcs").goodput.mean().idxmax()
    # A user whom no MCS gives that BLER keeps the lowest.
    reliable = fixed[(fixed.block_errors <= 0.1 * fixed.blocks) | (fixed["frame.mcs"] == 0)]
    rows = [
        _row(f"The best common MCS, {common}", fixed[fixed["frame.mcs"] == common]),
        _row("The best MCS per user with a BLER of at most 0.1", _best_per_user(reliable)),
        _row("The best MCS per user", _best_per_user(fixed)),
    ]
    for target, transmissions, table in _CASES:
        values = {"target_bler": target, "max_transmissions": transmissions, "mcs_table": table}
        changes = {f"frame.{key}": value for key, value in values.items()}
        users = _study(f"adaptive-{target}-{transmissions}-{table}", given, changes).users
        rows.append(_row(f"Target {target}, table {table}" + ", HARQ" * (transmissions > 1), users))
    size = f"{given.drops} drops of {given.frames} frames, with a mean SE of {users.se.mean():.2f}"
    header = [size, "BLER", "Mean goodput", "5th percentile", "Share of the SE"]
    write_report("hindsight", markdown_table(header, rows), timed=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=24)
    parser.add_argument("--frames", type=int, default=40)
    parser.add_argument("--seed", type=int, default=2412)
    load_tensorflow()
    main(parser.parse_args())
