"""An estimate of the time that `--tolerance` saves on Fig. 4b, from the figure's table as a pilot run.

Each point's drops are made up with the mean and the variance that the table shows, and the real rule stops
them. The time of a point comes from a few real drops.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from cellfree_sionna import Scenario
from cellfree_sionna.study.analysis.tables import markdown_table
from cellfree_sionna.study.running.job import Job, Point
from cellfree_sionna.study.running.quiet import load_tensorflow
from cellfree_sionna.study.running.stopping import StopRule, Tally

from .measuring import write_report

_PILOT = Path(__file__).parents[1] / "docs/figures/fig4b.csv"
_CAP, _TIMED_DROPS, _TOLERANCES = 10_000, 6, (0.1, 0.2, 0.3, 0.4, 0.5)


def made_up_errors(rng: np.random.Generator, point: pd.Series) -> np.ndarray:
    """The bit errors of each drop. The pilot's lower bound is a gamma quantile, and so tells the variance."""
    shape = optimize.brentq(
        lambda a: special.gammaincinv(a, 0.025) / a - point.ber_low / point.ber, 0.01, 1e9
    )
    failures = point.block_errors / point.trials
    excess = max(failures**2 * point.trials / shape - failures, 1e-9)
    failed = rng.poisson(rng.gamma(failures**2 / excess, excess / failures, _CAP))
    return rng.poisson(failed * point.bit_errors / point.block_errors)


def drops_needed(errors: np.ndarray, bits: int, tolerance: float) -> int:
    tally = Tally(StopRule(_CAP, tolerance=tolerance))
    for drops, count in enumerate(errors, 1):
        tally.add(count, 0, bits)
        if not tally.is_open:
            return drops
    return _CAP


def seconds_per_drop(pilot: pd.DataFrame) -> tuple[float, float, pd.Series]:
    """Of the processor: for the drop, for its frame at one SNR, and for each selector with its receiver."""
    load_tensorflow()
    from cellfree_sionna.study.running.runner import Runner

    selectors = list(pilot.selector.unique())
    runner = Runner(Job.checked(Scenario.load("paper"), selectors, "soft-ic", 15, 0, "fast"))

    def seconds(*points: tuple[str, float]) -> float:
        task = [(drop, [Point(name, "soft-ic", snr) for name, snr in points]) for drop in range(_TIMED_DROPS)]
        runner.run(task[:1])
        start = time.process_time()
        runner.run(task)
        return (time.process_time() - start) / _TIMED_DROPS

    drop = seconds()
    alone = pd.Series({name: seconds((name, 15.0)) for name in selectors}) - drop
    frame = alone["llsf"] + alone["random"] + drop - seconds(("llsf", 15.0), ("random", 15.0))
    return drop, frame, alone - frame


def main() -> None:
    pilot, rng, rows = pd.read_csv(_PILOT), np.random.default_rng(0), []
    drop, frame, by_selector = seconds_per_drop(pilot)

    def total_seconds(drops: pd.Series) -> float:
        shared = drop * drops.max() + frame * drops.groupby(pilot.snr_db).max().sum()
        return shared + (drops * pilot.selector.map(by_selector)).sum()

    whole = total_seconds(pd.Series(_CAP, pilot.index))
    errors = [(made_up_errors(rng, point), point.bits // point.trials) for _, point in pilot.iterrows()]
    for tolerance in _TOLERANCES:
        drops = pd.Series([drops_needed(*each, tolerance) for each in errors])
        capped = [f"`{point.selector}` at {point.snr_db:g} dB" for point in pilot[drops == _CAP].itertuples()]
        rows.append([tolerance, f"{total_seconds(drops) / whole:.2f}", ", ".join(capped)])
    table = markdown_table(["Tolerance", "Share of the time", "Points that reach the cap"], rows)
    write_report("tolerance", f"All {_CAP:,} drops take {whole / 3600:.1f} hours of one core.\n", table)


if __name__ == "__main__":
    main()
