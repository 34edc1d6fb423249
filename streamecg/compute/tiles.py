"""The innermost loop of a convolution, as explicit vector code.

LLVM does not keep a block of sums in registers for plain nested loops, which costs several
times the speed. Its 16-float vectors are split to fit whatever the processor has.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 16
_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_FLOAT, LANES)
# Eight sums of 16 floats overflow the registers of anything narrower than AVX-512.
TILE_ROWS = 8 if binding.get_host_cpu_features().get("avx512f") else 4
TAP_MULTIPLE = 4


def _vector_at(builder: Any, floats: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(floats, [index]), _VECTOR.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _tile(rows: int, chains: int) -> Any:
    """Make the @kernel helper for `rows` outputs, each summed in `chains` independent parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arena, weights = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in range(2)
        )
        weight, taps, source, source_step, addend, addend_step, target, target_step, floor = (
            arguments[2:]
        )

        def row_start(first: Any, step: Any, row: int) -> Any:
            return builder.add(first, builder.mul(step, _INT64(row)))

        zero = ir.Constant(_VECTOR, None)
        sums = [[cgutils.alloca_once(builder, _VECTOR) for _ in range(chains)] for _ in range(rows)]
        for row_sums in sums:
            for total in row_sums:
                builder.store(zero, total)
        with cgutils.for_range(builder, builder.udiv(taps, _INT64(chains))) as loop:
            for chain in range(chains):
                tap = builder.add(builder.mul(loop.index, _INT64(chains)), _INT64(chain))
                at = builder.add(weight, builder.mul(builder.add(tap, _INT64(1)), _INT64(LANES)))
                column = builder.load(_vector_at(builder, weights, at), align=4)
                for row in range(rows):
                    index = builder.add(row_start(source, source_step, row), tap)
                    value = _broadcast(builder, builder.load(builder.gep(arena, [index])))
                    product = builder.fmul(value, column, flags=["contract"])
                    total = builder.load(sums[row][chain])
                    builder.store(
                        builder.fadd(total, product, flags=["contract"]), sums[row][chain]
                    )
        bias = builder.load(_vector_at(builder, weights, weight), align=4)
        floors = _broadcast(builder, floor)
        for row in range(rows):
            extra = _vector_at(builder, arena, row_start(addend, addend_step, row))
            total = builder.fadd(bias, builder.load(extra, align=4))
            for part in sums[row]:
                total = builder.fadd(total, builder.load(part))
            total = builder.select(builder.fcmp_ordered(">", total, floors), total, floors)
            output = _vector_at(builder, arena, row_start(target, target_step, row))
            builder.store(total, output, align=4)
        return context.get_dummy_value()

    def declare(  # type: ignore[no-untyped-def]
        context, arena, weights, weight, taps, source, s_step, addend, a_step, target, t_step, floor
    ):
        return types.void(arena, weights, *[types.int64] * 8, types.float32), generate

    return intrinsic(declare)


# target[row] = max(floor, bias + addend[row] + source[row, :taps] @ weights), for 16 channels.
multiply_tile = _tile(TILE_ROWS, 1)
multiply_row = _tile(1, TAP_MULTIPLE)
