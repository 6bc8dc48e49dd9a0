"""Timing side by side, measuring in fresh processes, and writing reports."""

import multiprocessing
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from cellfree_sionna.study.analysis.tables import markdown_table
from cellfree_sionna.study.running.limits import usable_cores

OUT = Path("results", "benchmarks")
CELLFREE = [sys.executable, "-m", "cellfree_sionna"]


class Ratio(NamedTuple):
    measure: str
    sides: str
    value: float


def ratio_table(ratios: Iterable[Ratio]) -> str:
    rows = ([ratio.measure, ratio.sides, f"**{ratio.value:.3g}×**"] for ratio in ratios)
    return markdown_table(["Measure", "Sides", "Ratio"], rows)


def side_by_side(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The median seconds of each, after one call to warm up. They take turns, so that drift hits all."""
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, times in zip(works, seconds, strict=True):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[1:]) for times in seconds]


def on_threads(work: Callable[[Any], Any], items: Iterable[Any], threads: int | None = None) -> None:
    with ThreadPoolExecutor(threads or usable_cores()) as pool:
        list(pool.map(work, items))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """TensorFlow's threads, the cores in use and the peak memory all belong to a process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def resident_mb() -> float:
    return psutil.Process().memory_info().rss / 1e6


def peak_bytes(command: list[str]) -> int:
    """Run a command to its end, and return its peak resident memory."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return usage.ru_maxrss * 1024


def write_report(name: str, *parts: str, timed: bool = True) -> None:
    """The manual quotes these reports."""
    info = Path("/proc/cpuinfo").read_text()
    model, family = (re.search(rf"{key}\s*: (.*)", info) for key in ("model name", "cpu family"))
    processor = f"{model[1]} (family {family[1]})" if model and family else platform.machine()
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in ("tensorflow", "numba"))
    machine = f" on {usable_cores()} cores of {processor}{', AVX-512' * ('avx512f' in info)}, with {versions}"
    text = "\n".join([*parts, f"Made by `python -m benchmarks.{name}`{machine * timed}.\n"])
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text(text, encoding="utf-8")
    print(text)
