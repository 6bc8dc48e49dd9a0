"""A large synthetic study to load, resume and plot. It is of format 1, which all releases open."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cellfree_sionna.study.storage.header import COPIES
from cellfree_sionna.study.storage.records import SCHEMA

SELECTORS = ["all", "llsf", "lecg", "llr-m", "llr-llsf", "llr-lecg", "llr-target"]
SNRS_DB = [-5.0, 0.0, 5.0, 10.0, 15.0, 20.0]
TRIALS, TRIALS_PER_FILE, USERS, ROUNDS = 10_000, 2, 100, 3


def _lists(values: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])


def write_study(folder: Path) -> None:
    (folder / "records").mkdir(parents=True)
    # The defaults are `paper`. Spelt out, they would hold keys that earlier releases refuse.
    header = {"format": 1, "scenario": {}, "seeds": [0]}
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
