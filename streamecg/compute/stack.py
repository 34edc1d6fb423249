"""Scratch on the stack. All subjects of a thread share it, so it stays in the processor's cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamecg.arrays import Singles
from streamecg.compute.kernels import COMPILED
from streamecg.compute.numba_private import cgutils

_FLOAT_BYTES, _CACHE_LINE_BYTES = 4, 64


def stack_floats(count: int, zeroed: Sequence[range] = ()) -> Callable[[], Singles]:
    """Make a routine that gives a kernel `count` floats, which last until that kernel returns.

    Those outside the `zeroed` spans must be written before they are read.
    """

    def interpreted() -> Singles:
        floats = np.full(count, np.nan, np.float32)
        for span in zeroed:
            floats[span] = 0
        return floats

    if not COMPILED:
        return interpreted

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            floats = builder.alloca(ir.FloatType(), count)
        floats.align = _CACHE_LINE_BYTES
        for span in zeroed:
            first, size = map(cgutils.intp_t, (span.start, len(span) * _FLOAT_BYTES))
            cgutils.memset(builder, builder.gep(floats, [first]), size, 0)
        length, step = map(cgutils.intp_t, (count, _FLOAT_BYTES))
        array = context.make_array(signature.return_type)(context, builder)
        context.populate_array(
            array, data=floats, shape=[length], strides=[step], itemsize=step, meminfo=None
        )
        return array._getvalue()

    return cast(Callable[[], Singles], intrinsic(lambda context: (types.float32[::1](), generate)))
