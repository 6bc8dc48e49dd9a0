"""What needs processes of its own: workers, start-up, and large networks. Linux only."""

import os
import sys
import time
from itertools import count
from tempfile import TemporaryDirectory

import numpy as np

from cellfree_sionna import Scenario, run_study
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import CELLFREE, Ratio, in_new_process, peak_bytes, side_by_side


def _trials_per_second(workers: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:workers])
    stretch, times = 30 * workers, {}
    with TemporaryDirectory() as out:
        options = {
            "workers": workers,
            "progress": lambda settled: times.setdefault(settled, time.monotonic()),
        }
        run_study("paper", out, "llsf", "soft-ic", 10, 8 * stretch, **options)
    # The first two stretches warm up, and the last drains.
    return stretch / float(np.median(np.diff([times[index * stretch] for index in range(2, 8)])))


def workers() -> list[Ratio]:
    one, two = (in_new_process(_trials_per_second, number) for number in (1, 2))
    return [
        Ratio(
            "`--workers 2` against one worker on one core",
            f"{two:.1f} against {one:.1f} trials/s",
            two / one,
        )
    ]


def start_up() -> list[Ratio]:
    with TemporaryDirectory() as out:
        folders = (f"--out={out}/{index}" for index in count())
        ours, theirs = side_by_side(
            lambda: peak_bytes([*CELLFREE, "run", "small", "--trials=1", next(folders)]),
            lambda: peak_bytes([sys.executable, "-c", "import sionna.phy"]),
            repeats=3,
        )
    measure = "`cellfree run small --trials 1` against `import sionna.phy`"
    return [Ratio(measure, f"{ours:.1f} against {theirs:.1f} s", ours / theirs)]


def sized(size: int) -> dict[str, float]:
    """The settings for `size` APs and as many users, at the paper's density."""
    return {"network.num_aps": size, "network.num_users": size, "network.side_m": 100 * size**0.5}


def _per_link_and_pair(size: int) -> tuple[float, float]:
    """Milliseconds per link, and bytes of tensors per pair at the peak."""
    # Only oneDNN's allocator keeps a record of its peak.
    os.environ["TF_ENABLE_ONEDNN_OPTS"] = "1"
    load_tensorflow()
    import tensorflow as tf

    from cellfree_sionna.study.running.runner import Runner

    job = Job.checked(Scenario.load("paper", sized(size)), "llsf:aps_per_user=4", "soft-ic", 10, 0, "fast")
    runner = Runner(job)
    (seconds,) = side_by_side(lambda: runner.run([(1, job.points)]), repeats=3)
    return 1e3 * seconds / (4 * size), tf.config.experimental.get_memory_info("CPU:0")["peak"] / size**2


def scaling() -> list[Ratio]:
    per_link, per_pair = zip(*(in_new_process(_per_link_and_pair, size) for size in (1000, 100)), strict=True)
    return [
        Ratio(f"{name}, 1,000 × 1,000 against 100 × 100", sides.format(*pair), pair[0] / pair[1])
        for name, sides, pair in (
            ("Time per link", "{:.2f} against {:.2f} ms", per_link),
            ("Memory per pair", "{:,.0f} against {:,.0f} bytes", per_pair),
        )
    ]
