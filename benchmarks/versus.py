"""This checkout against another one, whose dependencies must be installed too.

python -m benchmarks.versus OTHER_CHECKOUT
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from cellfree_sionna.experiments.paper_studies import SELECTORS, SNRS_DB

from . import large_study
from .measuring import CELLFREE, Ratio, in_new_process, ratio_table, write_report

_PYTHON = [sys.executable, "-c"]
#: It prints the seconds per trial, after four trials to warm up.
_TRIALS = """
import sys, time, cellfree_sionna
from tests.conftest import load_tensorflow
times = dict()
note = lambda settled: times.setdefault(settled, time.perf_counter())
cellfree_sionna.run_study("paper", sys.argv[1], {selectors}, "soft-ic", {snrs_db}, {trials}, progress=note)
print((times[{trials}] - times[4]) / ({trials} - 4))
"""
_STUDIES = {
    "`cellfree run paper`": _TRIALS.format(
        selectors=["all", "llsf", "llr-m", "llr-target"], snrs_db=[-5, 0, 5, 10], trials=24
    ),
    "Fig. 4b": _TRIALS.format(selectors=SELECTORS, snrs_db=SNRS_DB, trials=16),
}
#: It prints the seconds per slot, with the detector's default schemes.
_SLOT = """
from benchmarks.detector import Slot
from benchmarks.measuring import side_by_side
print(*side_by_side(Slot(64, 4, 16).ours("llr-target", "adaptive-ic"), repeats=31))
"""


def _run(command: list[str], checkout: Path, **variables: str) -> tuple[float, int, str]:
    """Seconds, peak bytes, and what it printed."""
    start, environment = time.perf_counter(), os.environ | variables | {"PYTHONPATH": str(checkout)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=checkout, env=environment, text=True, **pipes) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed in {checkout}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024, printed


def _simulating(checkout: Path) -> Iterator[tuple[str, float]]:
    with TemporaryDirectory() as scratch:
        cache = {"NUMBA_CACHE_DIR": f"{scratch}/cache"}
        seconds, *_ = _run([*CELLFREE, "run", f"--out={scratch}/first"], checkout, **cache)
        yield "`cellfree run`, with no kernel compiled yet, s", seconds
        for index, (name, program) in enumerate(_STUDIES.items()):
            _, peak_bytes, printed = _run([*_PYTHON, program, f"{scratch}/{index}"], checkout, **cache)
            yield f"A trial of {name}, s", float(printed)
            yield f"The peak memory of {name}, GB", peak_bytes / 1e9
        # The first run compiles the kernels for grids, which takes memory of its own.
        _run([*_PYTHON, _SLOT], checkout, **cache)
        _, peak_bytes, printed = _run([*_PYTHON, _SLOT], checkout, **cache)
        yield "A slot of `CellFreeDetector`, s", float(printed)
        yield "The peak memory of `CellFreeDetector`, GB", peak_bytes / 1e9


def _reading(checkout: Path, folder: Path) -> Iterator[tuple[str, float]]:
    points = f"{large_study.SELECTORS}, 'soft-ic', {large_study.SNRS_DB}"
    size = f"{large_study.TRIALS * len(large_study.SELECTORS) * len(large_study.SNRS_DB):,} records"
    calls = {
        "Loading": f"load_study({str(folder)!r}).summary",
        "Resuming": f"run_study('paper', {str(folder)!r}, {points}, {large_study.TRIALS})",
    }
    for name, call in calls.items():
        yield f"{name} {size}, s", _run([*_PYTHON, f"import cellfree_sionna as c; c.{call}"], checkout)[0]
    yield f"Plotting {size}, GB", _run([*CELLFREE, "plot", str(folder)], checkout)[1] / 1e9


def main(other: Path) -> None:
    checkouts = other.resolve(), Path(__file__).parents[1]
    costs: dict[str, tuple[list[float], list[float]]] = {}
    with TemporaryDirectory() as scratch:
        in_new_process(large_study.write_study, folder := Path(scratch, "study"))
        # The other checkout reads first, since resuming here brings the folder to this format.
        turns = [(side, _simulating(checkouts[side])) for side in (0, 1, 1, 0)]
        for side, measures in [*turns, *((side, _reading(checkouts[side], folder)) for side in (0, 1))]:
            for measure, cost in measures:
                costs.setdefault(measure, ([], []))[side].append(cost)
    medians = {measure: [median(side) for side in sides] for measure, sides in costs.items()}
    ratios = (Ratio(name, f"{now:.3g} against {was:.3g}", was / now) for name, (was, now) in medians.items())
    write_report("versus", ratio_table(ratios))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
