"""Loading, resuming and plotting a large study, against another checkout of this package.

python -m benchmarks.store OTHER_CHECKOUT

The records are synthetic and of format 1, which every release opens.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cellfree_sionna import Scenario
from cellfree_sionna.study.header import COPIES
from cellfree_sionna.study.records import SCHEMA
from cellfree_sionna.study.tables import markdown_table

from .measuring import CELLFREE, RATIO_HEADER, Ratio, in_new_process, write_report

SELECTORS = ["all", "llsf", "lecg", "llr-m", "llr-llsf", "llr-lecg", "llr-target"]
SNRS_DB = [-5.0, 0.0, 5.0, 10.0, 15.0, 20.0]
TRIALS, TRIALS_PER_FILE, USERS, ROUNDS = 10_000, 2, 100, 3


def _lists(values: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])


def write_study(folder: Path) -> None:
    (folder / "records").mkdir(parents=True)
    header = {"format": 1, "scenario": Scenario.load("paper").model_dump(mode="json"), "seeds": [0]}
    header |= {"decoder": "fast", "versions": [], "scene_sha256": None}
    for name in COPIES:
        (folder / name).write_text(json.dumps(header))
    rng = np.random.default_rng(0)
    for first in range(0, TRIALS, TRIALS_PER_FILE):
        keys = [
            (t, snr, s) for t in range(first, first + TRIALS_PER_FILE) for snr in SNRS_DB for s in SELECTORS
        ]
        size = len(keys)
        columns: dict = dict(
            zip(("trial", "snr_db", "selector"), map(list, zip(*keys, strict=True)), strict=True)
        )
        columns |= {"receiver": ["soft-ic"] * size, "seed": [0] * size, "users": [USERS] * size}
        failed = rng.poisson(0.5, (size, ROUNDS))
        columns |= {"block_errors": _lists(failed), "bit_errors": _lists(rng.poisson(20 * failed))}
        for name in ("links", "max_users_per_ap", "fronthaul", "decodings"):
            columns[name] = _lists(rng.integers(100, 2000, (size, ROUNDS)))
        for name in ("se", "se_frame"):
            columns[name] = _lists(rng.gamma(4, 0.5, (size, USERS)).astype(np.float32))
        columns |= {"serving": pa.nulls(size), "positions": pa.nulls(size)}
        if not first:
            columns |= {
                "serving": [bytes(USERS**2 // 8)] * size,
                "positions": _lists(rng.random((size, 600))),
            }
        table = pa.table(columns).cast(pa.schema(map(SCHEMA.field, columns)))
        path = folder / "records" / f"{first:016}-0.parquet"
        pq.write_table(table, path, compression="zstd", write_page_checksum=True)


def cost(command: list[str], checkout: Path) -> tuple[float, float, int]:
    """Seconds, CPU seconds and peak bytes."""
    start = time.perf_counter()
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, cwd=checkout, env=environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def main(other: Path) -> None:
    costs = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "study")
        in_new_process(write_study, folder)
        load = f"load_study({str(folder)!r}).summary"
        resume = f"run_study('paper', {str(folder)!r}, {SELECTORS}, 'soft-ic', {SNRS_DB}, {TRIALS})"
        python = [sys.executable, "-c"]
        commands = [[*python, f"import cellfree_sionna; cellfree_sionna.{call}"] for call in (load, resume)]
        # The other checkout goes first, since resuming here brings the folder to this format.
        for checkout in (other.resolve(), Path(__file__).parents[1]):
            costs.append(
                [cost(command, checkout) for command in (*commands, [*CELLFREE, "plot", str(folder)])]
            )
    ratios = []
    for name, before, now in zip(("Loading", "Resuming", "Plotting"), *costs, strict=True):
        measure = f"{name} {TRIALS * len(SELECTORS) * len(SNRS_DB):,} records"
        for index, scale, unit in [(2, 1e9, "GB")] if name == "Plotting" else [(0, 1, "s"), (1, 1, "CPU s")]:
            sides = f"{now[index] / scale:.3g} against {before[index] / scale:.3g} {unit}"
            ratios.append(Ratio(measure, sides, now[index] / before[index], 0.333, at_most=True))
    write_report("store", markdown_table(RATIO_HEADER, (ratio.row() for ratio in ratios)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
