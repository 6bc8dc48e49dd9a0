"""Peak memory and the time to the first drop, against the number of positions in a data set."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from cellfree_sionna.study.analysis.tables import markdown_table

from .measuring import CELLFREE, in_new_process, peak_bytes, write_report

_POOL_SIZES = 25_000, 250_000
#: One position: 8 APs of 8 antennas, on 12 subcarriers
_SNAPSHOT = 64, 12
_SOURCES = {"A file per position": "samples/*.npy", "One HDF5 file": "pool.h5"}
_SETTINGS = {"channel_axes": "user,ap*antenna,subcarrier", "num_aps": 8, "draw_users": "true"}
_BLOCK = 1000


def _write_pool(folder: Path, num_positions: int) -> None:
    generator = np.random.default_rng(0)
    (folder / "samples").mkdir()
    with h5py.File(folder / "pool.h5", "w") as file:
        pool = file.create_dataset("h", (num_positions, *_SNAPSHOT), np.complex64)
        for start in range(0, num_positions, _BLOCK):
            parts = generator.standard_normal((_BLOCK, *_SNAPSHOT, 2), np.float32)
            pool[start : start + _BLOCK] = snapshots = parts.view(np.complex64)[..., 0]
            for position, snapshot in enumerate(snapshots, start):
                np.save(folder / "samples" / f"{position}.npy", snapshot)


def _run_one_drop(channels: Path) -> tuple[float, int]:
    """The seconds and the peak bytes of a new study."""
    settings = [f"--set=network.{key}={value}" for key, value in (_SETTINGS | {"channels": channels}).items()]
    with TemporaryDirectory() as out:
        options = ["--selector=llsf", "--receiver=lsfd", "--snr-db=10", "--trials=1", f"--out={out}"]
        start = time.perf_counter()
        peak = peak_bytes([*CELLFREE, "run", "small", *settings, *options])
        return time.perf_counter() - start, peak


def main() -> None:
    rows = []
    for num_positions in _POOL_SIZES:
        with TemporaryDirectory() as folder:
            in_new_process(_write_pool, Path(folder), num_positions)
            for layout, source in _SOURCES.items():
                (first_s, peak), (later_s, _) = (_run_one_drop(Path(folder, source)) for _ in range(2))
                rows.append(
                    (layout, f"{num_positions:,}", f"{peak / 1e9:.2f}", f"{first_s:.0f}", f"{later_s:.0f}")
                )
    columns = ["Layout", "Positions", "Peak memory, GB", "First study, s", "A later study, s"]
    write_report("data_sets", markdown_table(columns, sorted(rows, key=lambda row: row[0])))


if __name__ == "__main__":
    main()
