"""Whole trials in the study engine, on all cores, and the stages of one trial on one core."""

from collections.abc import Callable
from functools import partial
from typing import Any

from cellfree_sionna import Scenario
from cellfree_sionna.study.analysis.tables import markdown_table
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.limits import usable_cores
from cellfree_sionna.study.running.runner import Runner

from .frames import FirstFrame
from .measuring import Ratio, on_threads, side_by_side

_TRIALS = 3 * usable_cores()
_RECEIVERS = (
    "centralized-ic",
    "sionna-lmmse",
    "sionna-mmse-pic",
    "sionna-ep",
    "mb-df",
    "jed",
    "soft-ic",
    "adaptive-ic",
)


def _trials(
    selector: str,
    receiver: str | None = None,
    snr_db: float = 10,
    decoder: str = "fast",
    frames: int = 1,
    **changes: Any,
) -> Callable[[], None]:
    scenario = Scenario.load("paper", {key.replace("__", "."): value for key, value in changes.items()})
    job = Job.checked(scenario, selector, receiver, snr_db, 0, decoder, frames)
    return partial(on_threads, Runner(job).run, [[(trial, job.points)] for trial in range(_TRIALS)])


def ratios() -> list[Ratio]:
    llsf, l_mmse = _trials("llsf"), {"receiver__combiner": "l-mmse"}
    pairs = {
        '`llr-m`: `decoder="sionna"` against `"fast"`': (
            _trials("llr-m", decoder="sionna"),
            _trials("llr-m"),
        ),
        "`llsf`: the downlink against the uplink": (_trials("llsf", frame__direction="downlink"), llsf),
        "`llsf`: max-min against fractional powers": (_trials("llsf", power__control="max-min"), llsf),
    }
    for snr_db in (0, 10):
        pairs[f"`decode-first` against `llr-m`, `l-mmse`, {snr_db} dB"] = (
            _trials("all", "decode-first", snr_db, **l_mmse),
            _trials("llr-m", None, snr_db, **l_mmse),
        )
    found = []
    for measure, works in pairs.items():
        first, second = (1e3 * seconds / _TRIALS for seconds in side_by_side(*works, repeats=3))
        found.append(Ratio(measure, f"{first:,.0f} against {second:,.0f} ms per trial", first / second))
    return [*found, frames_per_drop()]


def frames_per_drop(frames: int = 16) -> Ratio:
    lone, several = side_by_side(_trials("llsf"), _trials("llsf", frames=frames), repeats=3)
    lone, one_of_several = 1e3 * lone / _TRIALS, 1e3 * several / _TRIALS / frames
    sides = f"{one_of_several:,.1f} against {lone:,.1f} ms"
    return Ratio(f"`llsf`: a frame among {frames} against a lone trial", sides, one_of_several / lone)


def stages() -> str:
    columns = {}
    for selector in ("llsf", "llr-m", "all"):
        works = FirstFrame("paper", selector, 10.0).steps
        parts = side_by_side(*works.values(), repeats=11)
        columns[f"`{selector}`"] = [f"{1e3 * seconds:.0f}" for seconds in (*parts, sum(parts))]
    rows = zip([*works, "**Total**"], *columns.values(), strict=True)
    return markdown_table(["Stage, ms on one core", *columns], rows)


def receivers() -> str:
    """From the received frame to the decided bits."""
    seconds = side_by_side(*map(FirstFrame("paper", "all", 0.0).receive, _RECEIVERS), repeats=3)
    header = ["`paper`, all APs", *(f"`{name}`" for name in _RECEIVERS)]
    return markdown_table(header, [["ms on one core", *(f"{1e3 * each:,.0f}" for each in seconds)]])
