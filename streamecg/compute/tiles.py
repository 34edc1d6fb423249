"""The innermost loop of a convolution, as explicit vector code.

LLVM does not keep a block of sums in registers for plain nested loops, which costs several
times the speed. Its 16-float vectors are split to fit whatever the processor has. Multiplying
pairs of 16-bit numbers doubles the speed, so factors are rounded to bfloat16 where the processor
has that, and to integers where it has only AVX2. Results therefore differ between machines in the
last decimals.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic

from streamecg.compute.kernels import COMPILED
from streamecg.compute.numba_private import cgutils

LANES = 16
_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_VECTOR, _WORDS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT32, LANES)
_FOR_THIS_MACHINE = config.CPU_NAME is None and config.CPU_FEATURES is None and config.ENABLE_AVX
_FEATURES = binding.get_host_cpu_features() if _FOR_THIS_MACHINE and COMPILED else {}
# Eight sums of 16 floats overflow the registers of anything narrower than AVX-512.
_WIDE = bool(_FEATURES.get("avx512f"))
TILE_ROWS = 8 if _WIDE else 6
INTEGER_FACTORS = bool(_FEATURES.get("avx2")) and not _WIDE
# Each 32-bit word of weights, and of the values that they multiply, holds this many taps.
TAPS_PER_WORD = 2 if INTEGER_FACTORS or _FEATURES.get("avx512bf16") else 1
HEADER_ROWS = 2  # before the words of 16 channels come their biases, and then their scales
_SUMS = _WORDS if INTEGER_FACTORS else _VECTOR


def _vector_at(builder: Any, floats: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(floats, [index]), _VECTOR.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.Constant(_WORDS, None))


def _lanes(first: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(_INT32, count), list(range(first, first + count)))


def _multiply_integer_pairs(builder: Any, values: Any, weights: Any) -> Any:
    half, shorts = LANES // 2, ir.VectorType(ir.IntType(16), LANES)
    signature = ir.FunctionType(ir.VectorType(_INT32, half), [shorts, shorts])
    instruction = cgutils.get_or_insert_function(
        builder.module, signature, "llvm.x86.avx2.pmadd.wd"
    )
    products = []
    for first in (0, half):
        factors = (builder.shuffle_vector(v, v, _lanes(first, half)) for v in (values, weights))
        products.append(builder.call(instruction, [builder.bitcast(v, shorts) for v in factors]))
    return builder.shuffle_vector(*products, _lanes(0, LANES))


def _multiply_add(builder: Any, total: Any, values: Any, weights: Any) -> Any:
    if INTEGER_FACTORS:
        return builder.add(total, _multiply_integer_pairs(builder, values, weights))
    if TAPS_PER_WORD == 1:
        product = builder.fmul(values, weights, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])
    signature = ir.FunctionType(_VECTOR, [_VECTOR, _WORDS, _WORDS])
    name = "llvm.x86.avx512bf16.dpbf16ps.512"
    instruction = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(
        instruction, [total, *(builder.bitcast(v, _WORDS) for v in (weights, values))]
    )


def _multiply_interpreted(rows: int, arena: Any, weights: Any, *task: Any) -> None:
    weight, taps, source, source_step, addend, addend_step, target, target_step, _, floor = task
    block = weights[weight : weight + (taps + HEADER_ROWS) * LANES].reshape(-1, LANES)
    for row in range(rows):
        total = block[0] + arena[source + row * source_step :][:taps] @ block[HEADER_ROWS:]
        total += arena[addend + row * addend_step :][:LANES]
        arena[target + row * target_step :][:LANES] = np.fmax(total, floor)


def _tile(rows: int, chains: int) -> Any:
    """Make the routine for `rows` outputs, each summed in `chains` independent parts."""
    if not COMPILED:
        return functools.partial(_multiply_interpreted, rows)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arena, weights = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in range(2)
        )
        weight, words, source, source_step, addend, addend_step = arguments[2:8]
        target, target_step, scale, floor = arguments[8:]

        def row_start(first: Any, step: Any, row: int) -> Any:
            return builder.add(first, builder.mul(step, _INT64(row)))

        def accumulate(word: Any, chain: int) -> None:
            at = builder.add(
                weight, builder.mul(builder.add(word, _INT64(HEADER_ROWS)), _INT64(LANES))
            )
            column = builder.load(_vector_at(builder, weights, at), align=4)
            for row in range(rows):
                index = builder.add(row_start(source, source_step, row), word)
                values = _broadcast(builder, builder.load(builder.gep(arena, [index])))
                total = sums[row][chain]
                builder.store(_multiply_add(builder, builder.load(total), values, column), total)

        sums = [[cgutils.alloca_once(builder, _SUMS) for _ in range(chains)] for _ in range(rows)]
        for row_sums in sums:
            for total in row_sums:
                builder.store(ir.Constant(_SUMS, None), total)
        with cgutils.for_range(builder, builder.udiv(words, _INT64(chains))) as loop:
            for chain in range(chains):
                accumulate(row_start(_INT64(chain), loop.index, chains), chain)
        left_over = builder.urem(words, _INT64(chains))
        with cgutils.for_range(builder, words, start=builder.sub(words, left_over)) as loop:
            accumulate(loop.index, 0)

        bias = builder.load(_vector_at(builder, weights, weight), align=4)
        scales = _vector_at(builder, weights, builder.add(weight, _INT64(LANES)))
        scales = builder.fmul(builder.load(scales, align=4), _broadcast(builder, scale))
        floors, add = _broadcast(builder, floor), builder.add if INTEGER_FACTORS else builder.fadd
        for row in range(rows):
            extra = _vector_at(builder, arena, row_start(addend, addend_step, row))
            total = functools.reduce(add, map(builder.load, sums[row]))
            if INTEGER_FACTORS:
                total = builder.fmul(builder.sitofp(total, _VECTOR), scales, flags=["contract"])
            total = builder.fadd(total, bias, flags=["contract"])
            total = builder.fadd(total, builder.load(extra, align=4))
            total = builder.select(builder.fcmp_ordered(">", total, floors), total, floors)
            output = _vector_at(builder, arena, row_start(target, target_step, row))
            builder.store(total, output, align=4)
        return context.get_dummy_value()

    def declare(  # type: ignore[no-untyped-def]
        context,
        arena,
        weights,
        weight,
        words,
        source,
        s_step,
        addend,
        a_step,
        target,
        t_step,
        scale,
        floor,
    ):
        return types.void(arena, weights, *[types.int64] * 8, *[types.float32] * 2), generate

    return intrinsic(declare)


def _copy_interpreted(arena: Any, source: int, target: int) -> None:
    arena[target : target + LANES] = arena[source : source + LANES]


def _copy_compiled(context, arena, source, target):  # type: ignore[no-untyped-def]
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        source, target = (_vector_at(builder, floats, index) for index in arguments[1:])
        builder.store(builder.load(source, align=4), target, align=4)
        return context.get_dummy_value()

    return types.void(arena, types.int64, types.int64), generate


# Of 16 floats. A plain loop spends longer on checking its bounds than on copying so few.
copy_vector: Any = intrinsic(_copy_compiled) if COMPILED else _copy_interpreted
# target[row] = max(floor, bias + addend[row] + scale * source[row] @ weights), for 16 channels.
multiply_tile = _tile(TILE_ROWS, 1)
multiply_four = _tile(4, 2 if _WIDE else 1)
multiply_pair = _tile(2, 4 if _WIDE else 1 if INTEGER_FACTORS else 2)
multiply_row = _tile(1, 8 if _WIDE else 2 if INTEGER_FACTORS else 4)
