"""The columns of a record, and one Parquet file of records."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...errors import InputError

#: One point of one trial, by column. `SCHEMA` has the type of each.
Record = dict[str, Any]
POINT = ["selector", "receiver", "snr_db"]
KEY = [*POINT, "seed", "trial"]
#: A line added here is stored, is empty for older records, and appears in `Study.trials`.
PER_ITERATION = {
    "bit_errors": pa.int64(),
    "block_errors": pa.int64(),
    "links": pa.int64(),
    "max_users_per_ap": pa.int64(),
    "fronthaul": pa.float64(),
    "decodings": pa.int64(),
    "fronthaul_bits": pa.float64(),
    "fronthaul_bits_up": pa.float64(),
    "fronthaul_bits_down": pa.float64(),
    "busiest_ap_bits": pa.float64(),
    "round_trips": pa.float64(),
}
SPECTRAL_EFFICIENCIES = ["se", "se_frame", "se_measured"]
_PER_USER = {
    **dict.fromkeys(SPECTRAL_EFFICIENCIES, pa.float32()),
    "user_blocks": pa.uint16(),
    "user_block_errors": pa.uint16(),  # by iteration, and then by user
    # Only runs with HARQ or link adaptation have the rest, which are those of the last iteration.
    "user_bits": pa.int64(),
    "user_delivered_bits": pa.int64(),
    "user_finished": pa.uint16(),  # blocks acknowledged or given up
    "user_given_up": pa.uint16(),
    "user_transmissions": pa.uint16(),  # of the finished blocks
    "user_mcs": pa.float32(),
}
#: One row per point and trial. Counts and costs are sums over the trial's frames, and SEs and MCSs are means.
#: Blocks, bits and their errors are those of first transmissions.
SCHEMA = pa.schema(
    [
        *zip(KEY, (pa.string(), pa.string(), pa.float64(), pa.int64(), pa.int64()), strict=True),
        ("users", pa.int64()),
        *((name, pa.list_(kind)) for name, kind in PER_ITERATION.items()),
        *((name, pa.list_(kind)) for name, kind in _PER_USER.items()),
        ("serving", pa.binary()),
        ("positions", pa.list_(pa.float64())),
        ("blocks", pa.int64()),
        ("fingerprint", pa.string()),
    ]
)
#: Any other column may be null, for what is unknown. A null SNR means that the powers were not scaled.
_REQUIRED = ["selector", "receiver", "seed", "trial", "users", "bit_errors", "block_errors"]
_IDENTITY = b"cellfree-sionna identity"
_MOST_VALUES = 10**9


def as_table(records: list[Record]) -> pa.Table:
    """None, NaN and a missing entry all become null."""
    columns = []
    for name, kind in zip(SCHEMA.names, SCHEMA.types, strict=True):
        values = [record.get(name) for record in records]
        if name in PER_ITERATION or name in _PER_USER:
            lists = [None if v is None or np.ndim(v) == 0 else np.asarray(v, float) for v in values]
            columns.append(pa.array(lists, pa.list_(pa.float64()), from_pandas=True).cast(kind))
        else:
            columns.append(pa.array(values, kind))
    return pa.table(columns, schema=SCHEMA)


def encode(table: pa.Table, identity: Mapping[str, object]) -> pa.Buffer:
    sink, marked = pa.BufferOutputStream(), table.replace_schema_metadata({_IDENTITY: json.dumps(identity)})
    pq.write_table(marked, sink, compression="zstd", write_page_checksum=True)
    return sink.getvalue()


def decode(content: bytes, name: str) -> tuple[pa.Table, dict[str, object] | None] | None:
    """The records and their identity, which format 1 lacks. None if the content is damaged."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        if _count_values(file.metadata) > _MOST_VALUES:
            raise InputError(f"{name} holds more than {_MOST_VALUES:,} values. No run wrote it.")
        table = file.reader.read_all(use_threads=False)
        schema = table.schema
        if any(table.column(column).null_count for column in _REQUIRED):
            return None
        if not schema.equals(SCHEMA):
            columns = [
                table[f.name] if f.name in schema.names else pa.nulls(len(table), f.type) for f in SCHEMA
            ]
            table = pa.table(columns, schema=SCHEMA)
        mark = (schema.metadata or {}).get(_IDENTITY)
        return table, dict(json.loads(mark)) if mark else None
    except (InputError, MemoryError):
        raise
    except (OSError, pa.ArrowException, KeyError, ValueError, TypeError) as error:
        # Arrow reports a bad checksum as an OSError too, but without the system's number.
        if getattr(error, "errno", None):
            raise
        return None


def _count_values(metadata: pq.FileMetaData) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(group.column(index).num_values for group in groups for index in range(group.num_columns))


def lengths(column: pa.ChunkedArray) -> np.ndarray:
    """Of each list, and 0 for a null."""
    return pc.list_value_length(column).fill_null(0).to_numpy()


def flat(column: pa.ChunkedArray, sizes: np.ndarray) -> np.ndarray:
    """The lists end to end. A null is NaN, and a null list as many as `sizes` says."""
    values = pc.list_flatten(column).to_numpy()
    if not column.null_count:
        return values
    kind = np.result_type(values.dtype, np.float32)
    if column.null_count == len(column):
        # A column that these records never had takes no memory.
        return np.broadcast_to(np.array(np.nan, kind), sizes.sum())
    filled = np.full(sizes.sum(), np.nan, kind)
    filled[np.repeat(column.is_valid().to_numpy(), sizes)] = values
    return filled


def last_entries(column: pa.ChunkedArray) -> np.ndarray:
    """Of each list. None is empty."""
    sizes = lengths(column)
    return flat(column, sizes)[sizes.cumsum() - 1]


def sent_blocks(table: pa.Table) -> np.ndarray:
    """The codewords sent in each record. Formats 1 and 2 have one for each user."""
    return pc.coalesce(table["blocks"], table["users"]).to_numpy()


def sent_bits(table: pa.Table, k: int) -> np.ndarray:
    """The information bits sent in each record. Without a count by user, each codeword has `k`."""
    sizes, bits = lengths(table["user_bits"]), sent_blocks(table) * k
    if (is_counted := sizes > 0).any():
        by_user = pc.list_flatten(table["user_bits"]).to_numpy()
        bits[is_counted] = np.add.reduceat(by_user, (sizes.cumsum() - sizes)[is_counted])
    return bits
