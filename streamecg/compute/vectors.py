"""Small array routines for kernels, which may not allocate."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Singles
from streamecg.compute.kernels import kernel

MEDIAN_SAMPLES = 32


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def sparse_median(values: Singles, step: int, scratch: Singles) -> float:
    """The median of 32 values, `step` apart, found by counting ranks, which needs no branches."""
    for i in range(MEDIAN_SAMPLES):
        scratch[i] = values[i * step + step // 2]
    lower, upper = np.float32(-np.inf), np.float32(np.inf)
    for i in range(MEDIAN_SAMPLES):
        value, below, above = scratch[i], np.float32(0), np.float32(0)
        for j in range(MEDIAN_SAMPLES):
            below += np.float32(1) if scratch[j] < value else np.float32(0)
            above += np.float32(1) if scratch[j] > value else np.float32(0)
        lower = max(lower, value if below < MEDIAN_SAMPLES // 2 else lower)
        upper = min(upper, value if above < MEDIAN_SAMPLES // 2 else upper)
    return float(lower + upper) / 2


@kernel
def peak_to_peak(values: Singles) -> float:
    low = high = values[0]
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
    return float(high - low)


@kernel
def highest(values: Singles, first: int, last: int, sign: float) -> int:
    """The index in `first` to `last`, inclusive, at which `sign * values` is greatest."""
    best = first
    for i in range(first + 1, last + 1):
        if sign * values[i] > sign * values[best]:
            best = i
    return best


@kernel
def mean_of(values: Singles, first: int, last: int) -> float:
    """The mean from `first` to `last`, inclusive, both moved inside the array."""
    first, last = min(max(first, 0), len(values) - 1), min(max(last, 0), len(values) - 1)
    total = 0.0
    for i in range(first, last + 1):
        total += values[i]
    return total / (last + 1 - first)


@kernel
def peak_fraction(values: Singles, index: int) -> float:
    """How far from `index` a parabola through it and its neighbours has its vertex."""
    left, right = values[index - 1], values[index + 1]
    curvature = left - 2.0 * values[index] + right
    return clip(0.5 * (left - right) / curvature, -0.5, 0.5) if curvature != 0 else 0.0
