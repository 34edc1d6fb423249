"""What devices and moving patients do to a signal, at random."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from streamecg.arrays import Floats, Singles
from streamecg.signal.ring import RATE_HZ


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def resampled(signal: Floats | Singles, positions: Floats) -> Floats:
    """Catmull-Rom interpolation: a linear one would blunt the QRS."""
    positions = np.clip(positions, 1, len(signal) - 2.001)
    index = positions.astype(np.int64)
    t = positions - index
    a, b, c, d = signal[index - 1], signal[index], signal[index + 1], signal[index + 2]
    cubic = t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))
    return np.asarray(b + 0.5 * t * (c - a + cubic), float)


def recorded_noise(
    random: Generator, noises: Mapping[str, Singles], length: int, **shares: float
) -> Floats:
    """A mix of the named noises with an SD of about 1, at another speed, sign and direction."""
    total = np.zeros(length)
    for name, share in shares.items():
        span = int(length * log_uniform(random, 0.6, 1.9)) + 4
        start = random.integers(len(noises[name]) - span)
        source = noises[name][start : start + span][:: random.choice((-1, 1))]
        piece = np.interp(np.linspace(0, span - 1, length), np.arange(span), source)
        total += (piece - piece.mean()) * (random.choice((-1, 1)) * share / (piece.std() + 1e-6))
    return total / float(np.linalg.norm(list(shares.values())))


def motion(random: Generator, length: int) -> Floats:
    """Lurches of the baseline with an SD of 1, often in step with walking.

    One recording of electrode motion is too little: a network would learn it by heart.
    """
    spacing, regularity = log_uniform(random, 50, 400), log_uniform(random, 1.5, 30)
    times = np.cumsum(
        random.gamma(regularity, spacing / regularity, int(length / spacing * 1.5) + 3)
    )
    total, usual_width = np.zeros(length), log_uniform(random, 5, 28)
    # The same step, taken again, pulls at an electrode in much the same way.
    lopsided, variety, same_sign = (
        random.normal(0.4, 0.6),
        random.uniform(0.15, 0.7),
        random.random(),
    )
    for at in times[times < length - 2]:
        rise, fall = usual_width * np.exp(random.normal((-lopsided / 2, lopsided / 2), variety))
        offsets = np.arange(max(0, int(at - 6 * rise)), min(length, int(at + 6 * fall) + 2))
        distance = np.abs(offsets - at) / np.where(offsets < at, rise, fall)
        size = np.exp(random.normal(0, variety)) * (
            1 if random.random() < 0.6 + same_sign / 2 else -1
        )
        total[offsets] += size * np.exp(-(distance ** random.uniform(1.2, 2.2)))
    pole = random.uniform(0.9, 0.99)
    rumble = lfilter([1], np.poly([pole, random.uniform(0.5, 0.85)]), random.normal(size=length))
    rumble *= 1 + np.abs(total) / (total.std() + 1e-9)
    total += rumble * random.uniform(0.15, 0.8) * (total.std() + 1e-3) / rumble.std()
    return np.asarray((total - total.mean()) / total.std() * random.choice((-1, 1)))


def hum(random: Generator, length: int) -> Floats:
    """What the notches leave of mains that is off frequency, or that has only just begun."""
    t = np.arange(length) / RATE_HZ
    wave = np.sin(2 * np.pi * (random.choice((40, 50, 60)) + random.normal(0, 0.5)) * t)
    return np.asarray(wave * (0.1 + 8 * random.random() * np.exp(-t / 0.106)))


def through_a_device(random: Generator, signal: Floats) -> Floats:
    """A wearable's high-pass, which bends ST and T, and its narrow band."""
    if random.random() < 0.4:
        corner_hz = random.uniform(0.3, 1.0) if random.random() < 0.9 else random.uniform(1, 2)
        pole = np.exp(-2 * np.pi * corner_hz / RATE_HZ)
        signal = lfilter([(1 + pole) / 2, -(1 + pole) / 2], [1, -pole], signal - signal[0])
    if random.random() < 0.35:
        taps = np.sinc(2 * random.uniform(30, 70) / RATE_HZ * np.arange(-8, 9)) * np.hamming(17)
        signal = np.convolve(np.pad(signal, 8, "edge"), taps / taps.sum(), "valid")
    return signal


def artefacts(random: Generator, length: int) -> Floats:
    """A few steps, electrode pops and spikes, about as tall as 1."""
    total = np.zeros(length)
    for at in random.integers(length - 20, size=random.integers(1, 8)):
        size, kind = random.choice((-1, 1)) * log_uniform(random, 0.3, 8), random.random()
        after = np.arange(length - at)
        if kind < 0.55:
            rise, fall = log_uniform(random, 0.3, 8), log_uniform(random, 20, 3000)
            total[at:] += size * (1 - np.exp(-(after + 1) / rise)) * np.exp(-after / fall)
        else:
            total += size * spike(random, length, at)
    return total


def spike(random: Generator, length: int, at: float) -> Floats:
    """A pulse of 10 ms or less, as the resampler leaves it."""
    offsets = np.arange(length) - at - random.random()
    near = np.abs(offsets) < 8
    shape = np.zeros(length)
    for part in np.linspace(0, random.uniform(0, 2.5), 4):
        shape[near] += np.sinc(0.88 * (offsets[near] - part)) * np.cos(offsets[near] / 5.2) ** 2
    return shape / float(shape.max() or 1)
