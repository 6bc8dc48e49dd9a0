"""Arrays as settings: read-only, and stored whole inside a scenario's JSON."""

import base64
import hashlib
import io
import zlib
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from ..errors import InputError
from .limits import check_array, check_npy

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


def _unpack(value: object) -> np.ndarray:
    if isinstance(value, dict) and set(value) == {"npy_zlib_base64"}:
        value = _inflate(value["npy_zlib_base64"])
    if isinstance(value, np.ndarray) and _is_frozen(value):
        return value
    try:
        array = np.array(value, order="C")
    except ValueError:
        raise ValueError("its rows differ in length") from None
    if array.dtype.kind not in "iufc" or not array.size:
        raise ValueError("must be a file name or a table of numbers")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    array.flags.writeable = False
    return array


def _is_frozen(array: np.ndarray) -> bool:
    """Whether `_unpack` could have returned it. The scenarios of a sweep then share one copy."""
    flags = array.flags
    is_own = type(array) is np.ndarray and flags.owndata and flags.c_contiguous and not flags.writeable
    return is_own and array.size > 0 and array.dtype in (np.float64, np.complex128)


def _pack(array: np.ndarray) -> dict[str, str]:
    stored = io.BytesIO()
    np.save(stored, array, allow_pickle=False)
    return {"npy_zlib_base64": base64.b64encode(zlib.compress(stored.getvalue(), 1)).decode()}


Array = Annotated[np.ndarray, PlainValidator(_unpack), PlainSerializer(_pack, when_used="json")]


class ChannelArray:
    """Channels that were given as an array: a read-only copy in their own precision, compared by content."""

    def __init__(self, values: object) -> None:
        if hasattr(values, "shape"):
            check_array(values.shape, 8)
        try:
            array = np.array(values, order="C")
        except ValueError:
            raise InputError("network.channels: its arrays differ in shape.") from None
        if array.dtype.kind not in "iufc" or not array.size or not array.ndim:
            raise InputError("network.channels must be a file name, a pattern or an array of numbers.")
        if isinstance(values, np.ma.MaskedArray) and values.mask.any():
            array = np.where(values.mask, np.nan, array)
        array.flags.writeable = False
        self.array = array

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(f"{self.array.dtype.str} {self.array.shape}".encode())
        digest.update(self.array.data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChannelArray) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"an array of shape {list(self.array.shape)}"


def as_channels(value: object) -> "str | ChannelArray":
    """The name of a file, or else an array."""
    if isinstance(value, dict) and set(value) == {"npy_zlib_base64"}:
        value = _inflate(value["npy_zlib_base64"])
    return value if isinstance(value, str | ChannelArray) else ChannelArray(value)


def _pack_channels(channels: "str | ChannelArray") -> str | dict[str, str]:
    return channels if isinstance(channels, str) else _pack(channels.array)


ArrayOfChannels = Annotated[
    str | ChannelArray, PlainValidator(as_channels), PlainSerializer(_pack_channels, when_used="json")
]
