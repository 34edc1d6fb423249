"""Rhythms that the databases are short of, built from real beats or from plain shapes.

Fast runs, ventricular tachycardia, tall T waves, standstill with and without P waves, and
pacemaker spikes that capture nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from streamecg.analysis.history import NORMAL, SUPRAVENTRICULAR, VENTRICULAR
from streamecg.arrays import Floats
from streamecg.compute.ring import RATE_HZ
from streamecg.training.annotations import UNLABELLED, Annotations
from streamecg.training.distortion import log_uniform, resampled, spike
from streamecg.training.strips import Strip

_P_SAMPLES, _BEFORE_R, _AFTER_R = 55, 24, 116
_T_START = _BEFORE_R + 20


@dataclass(frozen=True)
class Parts:
    """A P wave, and complexes with their T waves whose peaks are at index `_BEFORE_R`."""

    p_wave: Floats
    normal: Floats
    ventricular: Floats | None
    label: int = NORMAL
    from_generator: bool = False


def _levelled(piece: Floats) -> Floats:
    return piece - np.linspace(piece[:2].mean(), piece[-2:].mean(), len(piece))


def real_parts(random: Generator, strip: Strip) -> Parts | None:
    peaks, classes = strip.marks.peaks.astype(int), strip.marks.classes
    gaps = np.diff(peaks, prepend=peaks[0], append=peaks[-1])
    clear = gaps[1:] > _AFTER_R + 30
    signal = strip.signals[int(random.random() < 0.3)]
    pieces: list[Floats | None] = []
    for usable in (
        clear & (classes == NORMAL) & (gaps[:-1] > 150),
        clear & (classes == VENTRICULAR),
    ):
        at = random.choice(peaks[usable]) if usable.any() else 0
        start = at - _BEFORE_R - _P_SAMPLES
        pieces.append(signal[start : at + _AFTER_R].astype(float) if start >= 0 else None)
    normal, ventricular = pieces
    if normal is None:
        return None
    return Parts(
        _levelled(normal[:_P_SAMPLES]),
        _levelled(normal[_P_SAMPLES:]),
        None if ventricular is None else _levelled(ventricular[_P_SAMPLES:]),
    )


def plain_parts(random: Generator) -> Parts:
    """Triangles and half sines, as signal generators make, or sums of Gaussians."""
    t_ms = (np.arange(_BEFORE_R + _AFTER_R) - _BEFORE_R) * 1000 / RATE_HZ

    def bump(centre_ms: float, width_ms: float) -> Floats:
        return np.exp(-0.5 * ((t_ms - centre_ms) / width_ms) ** 2)

    p_ms = (np.arange(_P_SAMPLES) - _P_SAMPLES + random.uniform(10, 22)) * 1000 / RATE_HZ
    p_wave = _levelled(
        random.uniform(0.04, 0.25) * np.exp(-0.5 * (p_ms / random.uniform(14, 26)) ** 2)
    )
    if random.random() < 0.5:
        width_ms, t_width_ms = random.uniform(40, 130), random.uniform(150, 220)
        normal = np.maximum(0, 1 - np.abs(t_ms) / (width_ms / 2))
        phase = np.clip((t_ms - random.uniform(170, 280)) / t_width_ms, -0.5, 0.5)
        normal += np.cos(np.pi * phase) * random.uniform(0, 1.5) * (random.random() < 0.55)
        label = NORMAL if width_ms < 110 else UNLABELLED
        return Parts(p_wave * (random.random() < 0.3), normal, None, label, from_generator=True)
    width_ms = random.uniform(7, 13)
    normal = random.uniform(0.1, 1) * bump(0, width_ms) - random.random() ** 2 * bump(
        2.4 * width_ms, width_ms
    )
    normal -= random.uniform(0, 0.2) * bump(-2.4 * width_ms, 0.7 * width_ms)
    normal /= np.ptp(normal)
    normal += random.uniform(-0.3, 0.7) * bump(random.uniform(200, 310), random.uniform(30, 55))
    width_ms = random.uniform(18, 34)
    wide = bump(0, width_ms) - random.uniform(0, 0.8) * bump(random.uniform(35, 80), width_ms)
    wide -= random.uniform(0.15, 0.6) * bump(random.uniform(200, 300), random.uniform(40, 65))
    wide *= random.choice((-1, 1)) * random.uniform(0.6, 2)
    return Parts(p_wave, _levelled(normal), _levelled(wide))


def _rhythm(random: Generator, parts: Parts, length: int) -> list[tuple[float, int, float]]:
    """Return (position, class, RR that sets the T wave); class -2 is a P wave alone."""
    events, at = [], random.uniform(20, 250)
    usual_rr = log_uniform(random, 48 if parts.from_generator else 105, 480)
    kind = "usual" if random.random() < 0.85 else "any"
    while at < length:
        if kind == "any":
            kind = random.choice(["usual", "fast", "ventricular", "ventricular", "block", "still"])
        rr, label, count = usual_rr, parts.label, int(random.integers(3, 14))
        if kind == "fast":
            rr, count = log_uniform(random, 50, 125), int(random.integers(6, 50))
        elif kind == "ventricular" and parts.ventricular is not None:
            rr, label = log_uniform(random, 56, 170), VENTRICULAR
            count = int(random.integers(1, 3) if random.random() < 0.4 else random.integers(4, 45))
        elif kind == "block":
            label, rr = -2, min(rr, 250)
        elif kind == "still":
            at, count = at + random.uniform(500, 3000), 0
        for i in range(count):
            # Unless fast runs of the usual shape are labelled too, speed alone comes to mean V.
            hurried = kind == "fast" and label == NORMAL and i < 6 and rr < 0.8 * usual_rr
            events.append((at, SUPRAVENTRICULAR if hurried else label, rr))
            at += rr * (1 + random.normal(0, 0.02))
        kind = "any" if kind == "usual" else "usual"
    # A run starts early, and the usual rhythm comes back late.
    rrs = [rr for _, _, rr in events]
    shift = 0.0
    for i in range(1, len(events)):
        if rrs[i] != rrs[i - 1]:
            shift += (rrs[i] - rrs[i - 1]) * random.uniform(0.7, 1.0)
        events[i] = (events[i][0] + shift, *events[i][1:])
    return [event for event in events if event[0] < length]


def compose(random: Generator, parts: Parts, length: int) -> tuple[Floats, Annotations]:
    margin = 200
    signal, beats = np.zeros(length + 2 * margin), []
    t_gain = log_uniform(random, 1, 4) if random.random() < 0.3 and not parts.from_generator else 1
    normal = parts.normal.copy()
    t_wave = _levelled(np.convolve(normal, np.ones(7) / 7, "same")[_T_START:])
    t_gain = min(t_gain, max(1, 1.5 * np.ptp(normal[:_T_START]) / (np.ptp(t_wave) + 1e-9)))
    normal[_T_START:] += (t_gain - 1) * t_wave
    p_wave = parts.p_wave
    if (
        random.random() < 0.25
        and not parts.from_generator
        and np.ptp(p_wave) > 0.05 * np.ptp(normal)
    ):
        p_wave = np.convolve(p_wave, np.ones(3) / 3, "same")
        p_wave *= random.uniform(0.3, 0.9) * np.ptp(normal[:_T_START]) / np.ptp(p_wave)
    spikes = np.ptp(normal) * log_uniform(random, 0.2, 6) * (random.random() < 0.25)
    for at, label, rr in _rhythm(random, parts, length):
        start = int(at) + margin - _BEFORE_R
        if label != VENTRICULAR and rr > 85:
            signal[start - _P_SAMPLES : start] += parts.p_wave if label == -2 else p_wave
        if label == -2:
            signal[start : start + 2 * _BEFORE_R] += spikes * spike(
                random, 2 * _BEFORE_R, _BEFORE_R
            )
            continue
        piece = (
            parts.ventricular if label == VENTRICULAR and parts.ventricular is not None else normal
        )
        # Repolarisation shortens with the cycle; the QRS does not.
        squeeze = min(1.15, (rr / 190) ** 0.75)
        end = _T_START - 8 + (len(piece) - _T_START + 8) * squeeze
        source = np.interp(
            np.arange(int(end)) - at % 1, [0, _T_START - 8, end], [0, _T_START - 8, len(piece)]
        )
        signal[start : start + len(source)] += resampled(piece, source) * random.uniform(0.9, 1.1)
        beats.append((at, label))
    peaks, classes = np.array(beats).reshape(-1, 2).T
    return signal[margin:-margin], Annotations.of_beats(peaks, classes.astype(np.int64))
