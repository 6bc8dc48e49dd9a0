"""What a sweep costs beyond what it computes: its time against as many SNRs, and the memory that it keeps."""

import gc
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory

import numpy as np

from cellfree_sionna import run_study
from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import Ratio, in_new_process, ratio_table, resident_mb, write_report

_SWEEPS = {
    "power.max_mw": np.geomspace(1, 100, 8).tolist(),
    "channel.shadowing_db": list(range(1, 9)),
    "hardware.phase_noise_deg": list(range(1, 9)),
    "receiver.inner_iterations": list(range(16, 24)),
}


def _study(scenario: str, trials: int, snr_db: object = None, **sweep: list[object]) -> None:
    with TemporaryDirectory() as folder:
        run_study(scenario, folder, "llr-m", snr_db=snr_db, trials=trials, sweep=sweep)


def _seconds(key: str | None) -> float:
    """In a process that has loaded TensorFlow and the kernels, and has traced no step of this study."""
    load_tensorflow()
    with TemporaryDirectory() as folder:
        run_study("small", folder, "llsf", "lsfd", 0, 1, sweep={"network.num_aps": [4]})
    start = time.perf_counter()
    if key is None:
        _study("small", 100, list(range(8)))
    else:
        _study("small", 100, **{key: _SWEEPS[key]})
    return time.perf_counter() - start


def _growth_mb(work: Callable[[], None], count: int) -> float:
    gc.collect()
    before = resident_mb()
    work()
    gc.collect()
    return (resident_mb() - before) / count


def _per_combination() -> float:
    load_tensorflow()
    _study("small", 1, **{"power.max_mw": [0.5]})
    return _growth_mb(lambda: _study("small", 1, **{"power.max_mw": list(range(1, 101))}), 100)


def _per_study(count: int = 20) -> float:
    def studies(number: int) -> None:
        for _ in range(number):
            _study("paper", 1)

    load_tensorflow()
    studies(3)
    return _growth_mb(lambda: studies(count), count)


def main() -> None:
    snrs = in_new_process(_seconds, None)
    ratios = []
    for key in _SWEEPS:
        swept = in_new_process(_seconds, key)
        ratios.append(
            Ratio(f"8 values of `{key}` against 8 SNRs", f"{swept:.1f} against {snrs:.1f} s", swept / snrs)
        )
    memory = (
        f"Memory grew by {in_new_process(_per_combination):.1f} MB for each of 100 combinations on `small`, "
        f"and by {in_new_process(_per_study):.1f} MB for each of 20 studies on `paper`.\n"
    )
    write_report("sweeps", ratio_table(ratios), memory)


if __name__ == "__main__":
    main()
