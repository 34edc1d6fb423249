"""Causal convolutional networks that run along a stream, a block of rows at a time.

Each layer keeps the recent rows of its source in a circular buffer, so nothing is computed
twice. Rows before the stream's start are zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamecg.arrays import Integers, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.network import Architecture, Layer, run_network
from streamecg.compute.tiles import HEADER_ROWS, LANES, TAPS_PER_WORD, copy_vector


@dataclass(frozen=True)
class CausalLayer(Layer):
    """Its `width` taps are `dilation` rows apart, and the last is its source's newest row."""

    dilation: int = 1
    residual_tap: int | None = None  # the tap that is added to the result


class StreamingArchitecture(Architecture):
    """A chain of causal layers. Write a block at `offsets["block"]`; its result replaces it."""

    layers: tuple[CausalLayer, ...]

    def __init__(
        self, name: str, source: str, block: tuple[int, int], layers: tuple[CausalLayer, ...]
    ) -> None:
        super().__init__(name, {}, ())
        self.inputs, self.layers, self.shapes[source] = {source: block}, layers, block
        for layer in layers:
            self.shapes[layer.name] = self.shapes[layer.source][0] // layer.stride, layer.channels
        self._place("block", (1, max(rows * channels for rows, channels in self.shapes.values())))
        taps = max(self.shapes[layer.name][0] * self.weight_shape(layer)[0] for layer in layers)
        self._place("taps", (1, taps))
        self.plan = np.array([self._step(layer) for layer in layers], np.int64)
        self.buffers = np.array([self._buffer(layer) for layer in layers], np.int64)

    def _step(self, layer: CausalLayer) -> tuple[int, ...]:
        """To `run_network`, a layer is a dense product with each row's gathered taps."""
        rows, (taps, columns) = self.shapes[layer.name][0], self.weight_shape(layer)
        source, weight = self.offsets["taps"], self._weight_count
        self._weight_count += (taps // TAPS_PER_WORD + HEADER_ROWS) * columns
        self.multiply_adds += rows * taps * columns
        tap = layer.residual_tap
        addend = (0, 0) if tap is None else (source + tap * columns, taps)
        return rows, columns, weight, taps, source, taps, *addend, self.offsets["block"], layer.relu

    def _buffer(self, layer: CausalLayer) -> tuple[int, ...]:
        rows, channels = self.shapes[layer.source]
        if rows * channels % LANES or (channels > LANES and channels % LANES):
            raise ValueError(f"layer {layer.name} does not fit the vector kernel")
        kept = 1 << ((layer.width - 1) * layer.dilation + rows - 1).bit_length()
        start = self.arena_size
        self.arena_size += kept * channels
        return start, kept - 1, channels, layer.width, layer.dilation, layer.stride


@kernel
def run_block(
    plan: Integers, buffers: Integers, weights: Singles, arena: Singles, block: int
) -> None:
    """Run the stream's block number `block`. Blocks must come in order."""
    for index in range(len(plan)):
        rows, taps, result, buffer = plan[index, 0], plan[index, 4], plan[index, 8], buffers[index]
        start, mask, channels = buffer[0], buffer[1], buffer[2]
        width, dilation, stride = buffer[3], buffer[4], buffer[5]
        first = block * rows * stride
        newest = start + (first & mask) * channels
        for at in range(0, rows * stride * channels, LANES):
            copy_vector(arena, result + at, newest + at)
        # A narrow row's copy runs on into the next tap's place, which is filled afterwards.
        for at in range(0, channels, LANES):
            for row in range(rows):
                oldest = first + (row + 1) * stride - 1 - (width - 1) * dilation
                for tap in range(width):
                    source = start + ((oldest + tap * dilation) & mask) * channels
                    copy_vector(arena, source + at, taps + (row * width + tap) * channels + at)
        run_network(plan[index : index + 1], weights, arena)
