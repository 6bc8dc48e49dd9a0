"""What link adaptation costs on `paper`: time against one fixed MCS, graphs, and memory."""

import argparse
import cProfile
import pstats
import time
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import tensorflow as tf

from cellfree_sionna import Scenario
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.runner import Runner
from cellfree_sionna.study.storage.records import Record

from .measuring import Ratio, ratio_table, resident_mb, write_report

_ADAPTIVE = {"frame.target_bler": 0.1, "frame.max_transmissions": 4}


def _drop(changes: dict[str, object], selector: str, frames: int) -> Callable[[int], Record]:
    """Runs one drop of `frames` frames, on one core, as a study does."""
    scenario = Scenario.load("paper", changes | {"frame.warm_up_frames": 0})
    job = Job.checked(scenario, selector, "soft-ic", None, 0, "fast", frames)
    runner = Runner(job)
    return lambda trial: runner.run([(trial, job.points)])[0]


def _processor_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def against_mean_mcs(selector: str, frames: int, drops: int) -> Ratio:
    """Both sides run the same drops in turn, after one that traces their graphs."""
    adaptive = _drop(_ADAPTIVE, selector, frames)
    mean_mcs = round(adaptive(0)["user_mcs"].mean())
    fixed = _drop({"frame.mcs": mean_mcs}, selector, frames)
    fixed(0)
    seconds = [0.0, 0.0]
    for trial in range(1, drops + 1):
        for side, run in enumerate((adaptive, fixed)):
            seconds[side] += _processor_seconds(partial(run, trial))
    each = [f"{1000 * total / (frames * drops):.0f} ms" for total in seconds]
    sides = f"adaptation and HARQ, {each[0]}, against MCS {mean_mcs}, {each[1]}"
    return Ratio(f"A frame with `{selector}`", sides, seconds[0] / seconds[1])


def graphs_and_memory(frames: int) -> str:
    """New drops bring new MCSs, and so would trace graphs if those depended on them."""
    _drop(_ADAPTIVE, "llsf", frames)(0)
    before, longer = resident_mb(), _drop(_ADAPTIVE, "llsf", 10 * frames)
    with patch.object(tf, "function", wraps=tf.function) as tracing:
        longer(100)
    return (
        f"After a drop of {frames} frames, another of {10 * frames} frames traced {tracing.call_count} "
        f"graphs, and took the process from {before:.0f} to {resident_mb():.0f} MB.\n"
    )


def profile(frames: int) -> None:
    """What runs in Python. TensorFlow's own operations all fall under its `execute`."""
    run = _drop(_ADAPTIVE, "llsf", frames)
    run(0)
    with cProfile.Profile() as profiler:
        run(1)
    pstats.Stats(profiler).sort_stats("tottime").print_stats(15)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=20, help="per drop")
    parser.add_argument("--drops", type=int, default=2)
    parser.add_argument("--profile", action="store_true", help="also print where a drop's time goes")
    given = parser.parse_args()
    ratios = [against_mean_mcs(selector, given.frames, given.drops) for selector in ("all", "llsf", "llr-m")]
    write_report("adaptation", ratio_table(ratios), graphs_and_memory(given.frames))
    if given.profile:
        profile(given.frames)
