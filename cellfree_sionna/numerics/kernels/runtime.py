"""Compiling kernels, and spreading their work over cores.

Kernels release the GIL and run in plain threads. numba's own thread pool is not used, because its
fallback aborts the process when two TensorFlow threads enter it at once.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import pairwise

import numba
import numpy as np

from .cache import keep_on_disk
from .numba_internals import Compiled, jit
from .simd import LANES, VECTOR_BYTES

#: An entry for each caller that fills the cores itself just now
_filling: list[None] = []
CORES: int = vars(numba.config)["NUMBA_NUM_THREADS"]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES, thread_name_prefix="cellfree-kernel")


# A forked child has none of its parent's threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def kernel(function: Callable[..., object], allocates: bool = True) -> Compiled:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable.

    A kernel that `allocates` nothing, and gets its room from `aligned`, compiles much faster.
    """
    compiled = jit(function, inner=False, allocates=allocates, nogil=True)
    keep_on_disk(compiled)
    return compiled


def inlined(function: Callable[..., object]) -> Compiled:
    """A step of a kernel, compiled into its caller. It cannot allocate, and so counts no references."""
    return jit(function, inner=True, allocates=False, forceinline=True)


@partial(jit, inner=True, allocates=True)
def vectors(count: int) -> np.ndarray:
    """Zeroed room for `count` vectors, each within one cache line."""
    room = np.zeros((count + 1) * LANES, np.float32)
    skip = (LANES - np.int64(room.ctypes.data) // 4 % LANES) % LANES
    return room[skip : skip + count * LANES]


def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """The same from Python, for `size` elements of any type."""
    room = np.zeros(size * dtype.itemsize + VECTOR_BYTES, np.uint8)
    skip = -room.ctypes.data % VECTOR_BYTES
    return room[skip : skip + size * dtype.itemsize].view(dtype)


@contextmanager
def one_thread_per_kernel() -> Iterator[None]:
    """For callers that fill the cores themselves. It is process-wide, since TensorFlow picks the thread."""
    _filling.append(None)
    try:
        yield
    finally:
        _filling.pop()


def in_parallel(work: Callable[[int, int], None], count: int, grain: int = 1) -> None:
    """Call `work(start, stop)` on ranges that cover `count` items and start at multiples of `grain`."""
    grains = -(-count // grain)
    parts = max(1, min(grains, 1 if _filling else CORES))
    first, *others = pairwise(min(count, grain * (grains * part // parts)) for part in range(parts + 1))
    pending = [_pool().submit(work, *span) for span in others]
    work(*first)
    for future in pending:
        future.result()
