"""Signs that records without an identity come from more than one simulation."""

import csv
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from .header import Header
from .records import KEY, POINT, flat, lengths


def check_unmarked(records: pa.Table, header: Header, folder: Path) -> None:
    """`records` are in the order in which they were written."""
    if sign := _misfit(records, header) or _contradiction(records):
        raise InputError(
            f"{folder} holds records of more than one simulation: {sign}. Was another folder copied over it? "
            "Move the older files out of records/. Their names begin with the time of writing."
        )
    if header.format_1_records is None:
        _warn_of_unlisted_points(records, folder)


def _misfit(records: pa.Table, header: Header) -> str | None:
    users, rounds = header.scenario.network.num_users, header.scenario.receiver.outer_iterations
    if seeds := set(pc.unique(records["seed"]).to_pylist()) - set(header.seeds):
        return f"some have the seed {min(seeds)}, which study.json does not name"
    if not np.isin(lengths(records["se"]), (0, users)).all():
        return f"not all have {users} users"
    if not np.isin(lengths(records["bit_errors"]), (1, rounds)).all():
        return f"not all have {rounds} outer iterations"
    return None


def _contradiction(records: pa.Table) -> str | None:
    numbered = records.select(KEY).append_column("row", pa.array(np.arange(len(records))))
    rows = numbered.group_by(KEY, use_threads=False).aggregate([("row", "min"), ("row", "max")])
    rows = rows.filter(pc.field("row_min") != pc.field("row_max"))
    for name in ("bit_errors", "links", "se") if len(rows) else ():
        copies = (records[name].take(rows[end]) for end in ("row_min", "row_max"))
        first, last = (flat(column, lengths(column)) for column in copies)
        if first.shape != last.shape or not np.allclose(first, last, rtol=1e-3, atol=1e-4, equal_nan=True):
            return f"a trial is stored twice, with different {name}"
    return None


def _warn_of_unlisted_points(records: pa.Table, folder: Path) -> None:
    """A run's summary lists all that the folder held, so only newer points can be missing from it."""
    with suppress(OSError, ValueError, KeyError, TypeError, csv.Error):
        with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
            listed = {
                (row["selector"], row["receiver"], float(row["snr_db"])) for row in csv.DictReader(file)
            }
        numbered = records.select(POINT).append_column("row", pa.array(np.arange(len(records))))
        starts = numbered.group_by(POINT, use_threads=False).aggregate([("row", "min")]).sort_by("row_min")
        known = [tuple(row[key] for key in POINT) in listed for row in starts.to_pylist()]
        if known != sorted(known, reverse=True):
            warnings.warn(
                f"{folder} holds older records that its summary.csv does not list. If another folder was "
                "copied over it, they may come from another scenario.",
                stacklevel=2,
            )
