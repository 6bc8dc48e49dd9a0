"""Arrays as settings: read-only, and stored whole inside a scenario's JSON."""

import base64
import io
import zlib
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from ..errors import InputError
from .limits import check_npy

#: More than any .npy header
_HEADER_BYTES = 2**14


def _inflate(text: str) -> np.ndarray:
    """No more is unpacked than the array's header announces, and that only if it is within the limits."""
    try:
        packed, stream = base64.b64decode(text), zlib.decompressobj()
        size = check_npy(io.BytesIO(zlib.decompressobj().decompress(packed, _HEADER_BYTES)))
        stored = stream.decompress(packed, max(size, 0) + 1)
        if not stream.eof:
            raise EOFError
        return np.load(io.BytesIO(stored), allow_pickle=False)
    except (InputError, MemoryError):
        raise
    except Exception:  # NumPy parses the header as Python, so damage there raises anything.
        raise ValueError("A stored array is damaged") from None


def _unpack(value: Any) -> np.ndarray:
    if isinstance(value, dict) and set(value) == {"npy_zlib_base64"}:
        value = _inflate(value["npy_zlib_base64"])
    try:
        array = np.array(value, order="C")
    except ValueError:
        raise ValueError("its rows differ in length") from None
    if array.dtype.kind not in "iufc" or not array.size:
        raise ValueError("must be a file name or a table of numbers")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    array.flags.writeable = False
    return array


def _pack(array: np.ndarray) -> dict[str, str]:
    stored = io.BytesIO()
    np.save(stored, array, allow_pickle=False)
    return {"npy_zlib_base64": base64.b64encode(zlib.compress(stored.getvalue(), 1)).decode()}


Array = Annotated[np.ndarray, PlainValidator(_unpack), PlainSerializer(_pack, when_used="json")]
