"""All that the kernels use of numba's private parts. A test names the one that a new version has moved."""

import pickle
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from numba.core import compiler, serialize
from numba.extending import is_jitted

#: numba states no types for a compiled function, the result for one signature, or its target's context.
Compiled: TypeAlias = Any
Result: TypeAlias = Any
Context: TypeAlias = Any


def jit(function: Callable[..., object], *, inner: bool, allocates: bool, **options: bool) -> Compiled:
    """`numba.njit`, without the parts that a function does not need, and that take time to compile.

    Python cannot call an `inner` function, and one that `allocates` nothing counts no references.
    """
    private: dict[str, Any] = {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner, "_nrt": allocates}
    return numba.njit(error_model="numpy", **private, **options)(function)  # type: ignore[call-overload]


def set_cache(compiled: Compiled, cache: object) -> None:
    """numba will use the cache's `load_overload`, `save_overload`, `flush` and `cache_path`."""
    compiled._cache = cache


def cache_of(compiled: Compiled) -> object:
    return compiled._cache


def identity(compiled: Compiled, signature: object) -> str:
    """What machine code depends on, beside the sources: the signature, the processor and the closure."""
    function = compiled.py_func
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    # A compiled function's pickle differs in every process, so its name stands for it.
    closure = [(c.__module__, c.py_func.__qualname__) if is_jitted(c) else serialize.dumps(c) for c in cells]
    processor = compiled.targetctx.codegen().magic_tuple()
    return repr((signature, processor, function.__code__.co_firstlineno, closure))


def machine_code(result: Result) -> bytes:
    if result.lifted or result.library.has_dynamic_globals:
        raise ValueError("This code holds addresses, which another process cannot use.")
    return serialize.dumps(result._reduce())


def restored(code: bytes, context: Context) -> Result:
    """The inverse of `machine_code`."""
    context.refresh()
    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
