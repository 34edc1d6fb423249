"""How kernels are compiled: cached, without the GIL, and unable to allocate."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning; everything else may be reordered into vector code.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_PACKAGE = Path(__file__).resolve().parents[1]


@functools.cache
def _digest(folder: Path) -> bytes:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"@kernel" in s)).digest()


# The folders whose kernels a folder's kernels may call, besides `compute` and its own.
_CALLS_INTO = {"analysis": ("delineation",), "training": ("delineation", "analysis")}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It has no allocator, so it can only fill given arrays.

    From Python, a record costs microseconds to pass, and an array of one record almost nothing.
    """
    compiled: Any = numba.njit(
        cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", _nrt=False
    )(function)
    # Numba checks only a function's own file, and would keep stale copies of its callees.
    own = Path(function.__code__.co_filename).resolve().parent
    callees = (_PACKAGE / name for name in ("compute", *_CALLS_INTO.get(own.name, ())))
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = tuple(_digest(folder) for folder in (own, *callees))
    return cast(Function, compiled)


_entries: dict[object, Any] = {}


def direct(compiled: Function, *example: object) -> Function:
    """The kernel without Numba's check of its arguments, which costs more than a short push.

    Every call, from every caller, must pass the types and array layouts of `example`.
    """
    if compiled not in _entries:
        _entries[compiled] = cast(Any, compiled).compile(tuple(map(numba.typeof, example)))
    return cast(Function, _entries[compiled])
