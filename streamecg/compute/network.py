"""Small 1-D convolutional networks: declared once, trained elsewhere, run without allocating.

Every tensor is (rows, channels) and lives at a fixed offset of one float32 arena. To run a
network, write its inputs into `architecture.new_arena()`, call
`run_network(architecture.plan, weights, arena)` with `weights` from `architecture.pack`, and
read the outputs. `architecture.offsets` and `plan` can be used in kernels as module constants.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamecg.arrays import Integers, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.stack import stack_floats
from streamecg.compute.tiles import (
    HEADER_ROWS,
    INTEGER_FACTORS,
    LANES,
    TAPS_PER_WORD,
    TILE_ROWS,
    multiply_four,
    multiply_pair,
    multiply_row,
    multiply_tile,
)

DENSE = 0  # as a layer's `width`: it sees every row and gives one
_MARGIN = 128  # zeros around each tensor, which serve as padding and as an empty addend
_LARGEST_SOURCE = 3072  # the arena starts with room for one layer's source in 16 bits
_LARGEST_FACTOR = 8191  # a layer's largest value, where factors are integers
_LARGEST_SUM = 2**31 - 1


@dataclass(frozen=True)
class Layer:
    """relu(convolution(source) + add), padded by (width - stride) / 2 rows on each side."""

    name: str
    source: str
    channels: int  # times `upsample`, a multiple of 16
    width: int = DENSE
    stride: int = 1
    upsample: int = 1  # each computed row is split into this many
    add: str | None = None  # a tensor of the output's shape, or one row that is added to all
    relu: bool = True


class Architecture:
    """A network's layers and its arena's layout. Arrays are named `NAME.LAYER.weight`, `.bias`."""

    def __init__(
        self, name: str, inputs: Mapping[str, tuple[int, int]], layers: tuple[Layer, ...]
    ) -> None:
        self.name, self.inputs, self.layers = name, dict(inputs), layers
        self.shapes: dict[str, tuple[int, int]] = {}
        self.offsets: dict[str, int] = {}
        self.arena_size = 2 * _MARGIN + _LARGEST_SOURCE // 2
        self.multiply_adds = 0
        self._weight_count = 0
        for input_name, shape in inputs.items():
            self._place(input_name, shape)
        self.plan: Integers = np.array([self._lay_out(layer) for layer in layers], np.int64)

    def weight_shape(self, layer: Layer) -> tuple[int, int]:
        """Return (width × input channels, output channels × upsample)."""
        rows, channels = self.shapes[layer.source]
        return (layer.width or rows) * channels, layer.channels * layer.upsample

    def pack(self, arrays: Mapping[str, NDArray[Any]]) -> Singles:
        """Order the weights for the kernel: for each 16 channels, bias, scale and taps."""
        blocks = []
        for layer in self.layers:
            weight, bias = (arrays[f"{self.name}.{layer.name}.{key}"] for key in ("weight", "bias"))
            if weight.shape != self.weight_shape(layer) or bias.shape != weight.shape[1:]:
                raise ValueError(f"{self.name}.{layer.name} has the wrong shape")
            rows = np.vstack([bias.astype(np.float32), *_as_words(weight.astype(np.float32))])
            blocks.append(rows.reshape(len(rows), -1, LANES).transpose(1, 0, 2).ravel())
        packed = _aligned_zeros(self._weight_count)
        packed[:] = np.concatenate(blocks)
        return packed

    def new_arena(self) -> Singles:
        return _aligned_zeros(self.arena_size)

    def stack_arena(self) -> Callable[[], Singles]:
        """A kernel's `new_arena`. Only the margins are zero, so it must write every input."""
        starts = [_MARGIN, *self.offsets.values(), self.arena_size]
        ends = [self.offsets[name] + math.prod(shape) for name, shape in self.shapes.items()]
        margins = map(range, [0, starts[1] - _MARGIN, *ends], starts)
        return stack_floats(self.arena_size, list(margins))

    def view(self, arena: Singles, name: str) -> Singles:
        rows, channels = self.shapes[name]
        start = self.offsets[name]
        return arena[start : start + rows * channels].reshape(rows, channels)

    def _place(self, name: str, shape: tuple[int, int]) -> None:
        self.shapes[name], self.offsets[name] = shape, self.arena_size
        self.arena_size += -(-shape[0] * shape[1] // LANES) * LANES + _MARGIN

    def _lay_out(self, layer: Layer) -> tuple[int, ...]:
        source_rows, source_channels = self.shapes[layer.source]
        taps, columns = self.weight_shape(layer)
        rows = source_rows // layer.stride if layer.width else 1
        padding = (layer.width - layer.stride) // 2 * source_channels if layer.width else 0
        uneven = layer.width and ((layer.width - layer.stride) % 2 or source_rows % layer.stride)
        too_large = (
            padding > _MARGIN or source_rows * source_channels + 2 * padding > _LARGEST_SOURCE
        )
        if uneven or too_large or source_channels % 2 or columns % LANES:
            raise ValueError(f"layer {layer.name} does not fit the vector kernel")
        self._place(layer.name, (rows * layer.upsample, layer.channels))
        addend, addend_step = 0, 0
        if layer.add is not None:
            addend = self.offsets[layer.add]
            if self.shapes[layer.add] == self.shapes[layer.name]:
                addend_step = columns
            elif self.shapes[layer.add] != (1, columns):
                raise ValueError(f"layer {layer.name} cannot add {layer.add}")
        weight = self._weight_count
        self._weight_count += (taps // TAPS_PER_WORD + HEADER_ROWS) * columns
        self.multiply_adds += rows * taps * columns
        source = self.offsets[layer.source] - padding
        source_step = layer.stride * source_channels
        target = self.offsets[layer.name]
        return (
            rows, columns, weight, taps, source, source_step, addend, addend_step, target,
            layer.relu,
        )  # fmt: skip


def _aligned_zeros(count: int) -> Singles:
    """A vector that straddles two cache lines loads at half the speed."""
    padded = np.zeros(count + LANES, np.float32)
    start = -padded.ctypes.data % (4 * LANES) // 4
    return padded[start : start + count]


def _as_words(weight: Singles) -> tuple[Singles, Singles]:
    """Each channel's scale, and its taps as the processor multiplies them."""
    scales = np.ones(weight.shape[1], np.float32)
    if TAPS_PER_WORD == 1:
        return scales, weight
    if INTEGER_FACTORS:  # as fine as they can be, given that no sum may overflow
        sizes, room = np.abs(weight) + 1e-20, _LARGEST_SUM // _LARGEST_FACTOR - len(weight)
        scales = np.maximum(sizes.max(axis=0) / 32_000, sizes.sum(axis=0) / room)
        halves = np.rint(weight / scales).astype(np.int16).view(np.uint16).astype(np.uint32)
    else:
        halves = (weight.view(np.uint32) + 0x8000) >> 16
    return scales, np.ascontiguousarray(halves[0::2] | halves[1::2] << 16).view(np.float32)


@kernel
def _to_bfloat16(values: Singles, words: Singles) -> None:
    """It is the upper half of a float32."""
    bits, halves = values.view(np.uint32), words.view(np.uint16)
    for i in range(len(bits)):
        halves[i] = np.uint32(bits[i] + np.uint32(0x8000)) >> np.uint32(16)


@kernel
def _to_integers(values: Singles, words: Singles) -> np.float32:
    """Return what 1 stands for."""
    # Floats are ordered as their bits are, and only the search among integers vectorises.
    bits, halves, top = values.view(np.int32), words.view(np.int16), np.int32(1 << 28)
    for i in range(len(bits)):
        top = max(top, np.int32(bits[i] & 0x7FFFFFFF))
    words.view(np.int32)[0] = top
    gain = np.float32(_LARGEST_FACTOR) / words[0]
    for i in range(len(values)):
        halves[i] = np.int32(np.rint(gain * values[i]))
    return np.float32(1) / gain  # type: ignore[no-any-return]


@kernel
def run_network(plan: Integers, weights: Singles, arena: Singles) -> None:
    for index in range(len(plan)):
        step = plan[index]
        rows, columns, taps, first = step[0], step[1], step[3], step[4]
        words, source_step, addend_step = taps // TAPS_PER_WORD, step[5] // TAPS_PER_WORD, step[7]
        floor = np.float32(0.0 if step[9] else -np.inf)
        scale = np.float32(1)
        if TAPS_PER_WORD == 2:
            values, first = arena[first : first + (rows - 1) * step[5] + taps], _MARGIN
            if INTEGER_FACTORS:
                scale = _to_integers(values, arena[first:])
            else:
                _to_bfloat16(values, arena[first:])
        for block in range(columns // LANES):
            weight = step[2] + block * (words + HEADER_ROWS) * LANES
            row = 0
            while row < rows:
                source = first + row * source_step
                addend = step[6] + row * addend_step + (block * LANES if step[6] else 0)
                target = step[8] + row * columns + block * LANES
                task = (weight, words, source, source_step, addend, addend_step, target, columns)
                if row + TILE_ROWS <= rows:
                    multiply_tile(arena, weights, *task, scale, floor)
                    row += TILE_ROWS
                elif row + 4 <= rows:
                    multiply_four(arena, weights, *task, scale, floor)
                    row += 4
                elif row + 2 <= rows:
                    multiply_pair(arena, weights, *task, scale, floor)
                    row += 2
                else:
                    multiply_row(arena, weights, *task, scale, floor)
                    row += 1


@kernel
def compress(value: float) -> float:
    """Linear near zero and a square root beyond 1, so that small waves survive a tall QRS."""
    single = np.float32(value)
    return single / np.sqrt(np.float32(1.0) + abs(single))  # type: ignore[no-any-return]


@kernel
def sigmoid(logit: float) -> float:
    return 1.0 / (1.0 + np.exp(-logit))  # type: ignore[no-any-return]
