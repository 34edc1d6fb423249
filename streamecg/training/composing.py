"""Rhythms that the databases are short of, built from real beats or from plain shapes.

Atrial and ventricular runs, tall T waves, block and standstill with P waves of any shape,
pacing with and without capture, and fibrillation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from streamecg.arrays import Floats
from streamecg.detection.history import NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from streamecg.signal.ring import RATE_HZ
from streamecg.training.annotations import UNLABELLED, Annotations
from streamecg.training.distortion import log_uniform, resampled
from streamecg.training.pacing import Pacemaker
from streamecg.training.strips import Strip

_P_SAMPLES, _BEFORE_R, _AFTER_R = 55, 24, 116
_T_START = _BEFORE_R + 20
_TIMES_MS = (np.arange(_BEFORE_R + _AFTER_R) - _BEFORE_R) * 1000 / RATE_HZ
_MARGIN = 400


def no_beats() -> Annotations:
    return Annotations.of_beats(np.zeros(0), np.zeros(0, np.int64))


@dataclass(frozen=True)
class Scene:
    """A signal in mV and what it holds. A beat of class Q is one that a pulse set off."""

    signal: Floats
    marks: Annotations = field(default_factory=no_beats)
    decoys: Sequence[float] = ()  # what is easily taken for a beat, such as a P wave alone
    lone_pulses: Sequence[float] = ()  # atrial ones, and those that capture nothing
    fibrillation_from: float = np.inf  # ventricular; its waves are V, if they are beats at all
    pacing_known: bool = True


@dataclass(frozen=True)
class Parts:
    """A P wave, and complexes with their T waves whose peaks are at index `_BEFORE_R`."""

    p_wave: Floats
    normal: Floats
    ventricular: tuple[Floats, ...]
    label: int = NORMAL
    from_generator: bool = False


def _bump(centre_ms: float, width_ms: float) -> Floats:
    return np.exp(-0.5 * ((_TIMES_MS - centre_ms) / width_ms) ** 2)


def _levelled(piece: Floats) -> Floats:
    return piece - np.linspace(piece[:2].mean(), piece[-2:].mean(), len(piece))


def _real_beat(random: Generator, strip: Strip, label: int, least_rr: int = 0) -> Floats | None:
    """A beat that the next one does not overlap, with the P wave's stretch before it."""
    peaks = strip.marks.peaks.astype(int)
    gaps = np.diff(peaks, prepend=peaks[0], append=peaks[-1])
    usable = (gaps[1:] > _AFTER_R + 30) & (gaps[:-1] > least_rr) & (strip.marks.classes == label)
    at = random.choice(peaks[usable]) if usable.any() else 0
    start, signal = at - _BEFORE_R - _P_SAMPLES, strip.signals[int(random.random() < 0.3)]
    return signal[start : at + _AFTER_R].astype(float) if start >= 0 else None


def _wide_beat(random: Generator) -> Floats:
    """A made-up ventricular beat of height 1: smooth or notched, with an opposed T wave."""
    width_ms = random.uniform(18, 42)
    wide = np.exp(-0.5 * np.abs(_TIMES_MS / width_ms) ** random.uniform(1.7, 3.5))
    wide -= random.uniform(-0.4, 0.8) * _bump(random.uniform(-50, 80), random.uniform(15, 34))
    wide -= random.uniform(0.15, 0.7) * _bump(random.uniform(170, 300), random.uniform(40, 75))
    return _levelled(wide) / float(np.ptp(wide))


def real_parts(random: Generator, strip: Strip, donors: Sequence[Strip]) -> Parts | None:
    """Ventricular beats also come from `donors`, since few patients have any in runs."""
    normal = _real_beat(random, strip, NORMAL, least_rr=150)
    if normal is None:
        return None
    height, shapes = np.ptp(normal[_P_SAMPLES:]), []
    for _ in range(3):
        source = strip if random.random() < 0.4 else donors[int(random.integers(len(donors)))]
        beat = _real_beat(random, source, VENTRICULAR) if random.random() < 0.8 else None
        shape = _wide_beat(random) if beat is None else _levelled(beat[_P_SAMPLES:])
        if beat is None or source is not strip:
            widened = _BEFORE_R + (np.arange(len(shape)) - _BEFORE_R) / random.uniform(0.95, 1.35)
            shape = _levelled(resampled(shape, widened)) * random.choice((-1, 1))
            shape *= height * log_uniform(random, 0.5, 2.8) / np.ptp(shape)
        shapes.append(shape)
    return Parts(_levelled(normal[:_P_SAMPLES]), _levelled(normal[_P_SAMPLES:]), tuple(shapes))


def plain_parts(random: Generator) -> Parts:
    """Triangles and half sines, as signal generators make, or sums of Gaussians."""
    p_ms = (np.arange(_P_SAMPLES) - _P_SAMPLES + random.uniform(10, 22)) * 1000 / RATE_HZ
    p_wave = _levelled(
        random.uniform(0.04, 0.25) * np.exp(-0.5 * (p_ms / random.uniform(14, 26)) ** 2)
    )
    if random.random() < 0.5:
        width_ms, t_width_ms = random.uniform(40, 130), random.uniform(150, 220)
        normal = np.maximum(0, 1 - np.abs(_TIMES_MS) / (width_ms / 2))
        phase = np.clip((_TIMES_MS - random.uniform(170, 280)) / t_width_ms, -0.5, 0.5)
        normal += np.cos(np.pi * phase) * random.uniform(0, 1.5) * (random.random() < 0.55)
        label = NORMAL if width_ms < 110 else UNLABELLED
        return Parts(p_wave * (random.random() < 0.3), normal, (), label, from_generator=True)
    width_ms = random.uniform(7, 13)
    normal = random.uniform(0.1, 1) * _bump(0, width_ms) - random.random() ** 2 * _bump(
        2.4 * width_ms, width_ms
    )
    normal -= random.uniform(0, 0.2) * _bump(-2.4 * width_ms, 0.7 * width_ms)
    normal /= np.ptp(normal)
    normal += random.uniform(-0.3, 0.7) * _bump(random.uniform(200, 310), random.uniform(30, 55))
    wide = (
        _wide_beat(random) * random.choice((-1, 1)) * random.uniform(0.7, 2.5) for _ in range(3)
    )
    return Parts(p_wave, _levelled(normal), tuple(wide))


def _any_p_wave(random: Generator, parts: Parts) -> Floats:
    """Of height 1: the subject's own, or a round, pointed, notched or biphasic one."""
    own = np.convolve(parts.p_wave, np.ones(4) / 4, "same")
    if random.random() < 0.25 and np.ptp(own) > 0.07 * np.ptp(parts.normal):
        return own / float(np.ptp(own))
    times_ms = (np.arange(_P_SAMPLES) - 25) * 1000 / RATE_HZ
    width_ms, second = log_uniform(random, 11, 30), 0.0
    if random.random() < 0.45:
        width_ms, second = log_uniform(random, 9, 20), random.uniform(-1.1, 0.7)
    rise, power = np.exp(random.normal(0, 0.15)), random.uniform(1.8, 2.6)
    wave = np.exp(-0.5 * np.abs(times_ms / (width_ms * rise ** np.sign(times_ms))) ** power)
    apart_ms = random.uniform(28, 55)
    wave += second * np.exp(-0.5 * ((times_ms - apart_ms) / (width_ms * rise)) ** 2)
    return _levelled(wave) / float(np.ptp(wave))


class _Trace:
    """A signal that waves are added to, and the beats among them."""

    def __init__(self, random: Generator, length: int) -> None:
        self._random, self._signal = random, np.zeros(length + 2 * _MARGIN)
        self._beats: list[tuple[float, int]] = []
        self.signal = self._signal[_MARGIN:-_MARGIN]

    def add(self, wave: Floats, start: float) -> None:
        first = int(start) + _MARGIN
        if 0 <= first <= len(self._signal) - len(wave):
            self._signal[first : first + len(wave)] += wave

    def add_beat(
        self,
        piece: Floats,
        at: float,
        label: int,
        rr: float,
        adaptation: float = 0.75,
        widening: float = 1.0,
    ) -> None:
        """Repolarisation shortens with the cycle; the QRS does not."""
        knee = _T_START - 8
        end = knee + (len(piece) - knee) * min(1.15, (rr / 190) ** adaptation)
        source = np.interp(
            (np.arange(int(end * widening)) - at % 1) / widening,
            [0, knee, end],
            [0, knee, len(piece)],
        )
        self.add(
            resampled(piece, source) * self._random.uniform(0.9, 1.1),
            at - round(_BEFORE_R * widening),
        )
        self._beats.append((at, label))

    def add_p_wave(self, wave: Floats, qrs_at: float) -> None:
        self.add(wave, qrs_at - _BEFORE_R - _P_SAMPLES)

    def marks(self) -> Annotations:
        peaks, classes = np.array(sorted(self._beats)).reshape(-1, 2).T
        return Annotations.of_beats(peaks, classes.astype(np.int64)).between(0, len(self.signal))


def _rhythm(random: Generator, parts: Parts, length: int) -> list[tuple[float, int, float]]:
    """Return (position, class, RR that sets the T wave)."""
    events: list[tuple[float, int, float]] = []
    at = random.uniform(20, 250)
    usual_rr = log_uniform(random, 48 if parts.from_generator else 105, 480)
    kind = "usual" if random.random() < 0.85 else "any"
    kinds = ["usual", "fast", "ventricular", "ventricular", "atrial", "bigeminy", "still"]
    while at < length:
        if kind == "any":
            kind = random.choice(kinds)
        rr, label, count = usual_rr, parts.label, int(random.integers(3, 14))
        unsteadiness, has_atria = 0.02, not parts.from_generator and usual_rr > 140
        if kind == "fast":
            rr, count = log_uniform(random, 50, 125), int(random.integers(6, 50))
        elif kind == "ventricular" and parts.ventricular:
            rr, label = log_uniform(random, 60, 160), VENTRICULAR
            count = int(log_uniform(random, 1, 45))
            unsteadiness += 0.3 * random.random() ** 2
        elif kind in ("atrial", "bigeminy") and has_atria:
            rr, label = min(usual_rr, 280) * random.uniform(0.5, 0.78), SUPRAVENTRICULAR
            count = int(log_uniform(random, 1, 25))
        elif kind == "still":
            at, count = at + random.uniform(500, 3000), 0
        # Unless fast runs of the usual shape are labelled too, speed alone comes to mean V.
        if kind == "fast" and has_atria and events:
            label = SUPRAVENTRICULAR
        pause = usual_rr * random.uniform(1.0, 1.3)
        for _ in range(count):
            events.append((at, label, rr))
            at += max(min(rr, 56), rr * np.exp(random.normal(0, unsteadiness)))
            if kind == "bigeminy" and has_atria:
                events.append((at, parts.label, pause))
                at += pause
        kind = "any" if kind == "usual" else "usual"
    # A run starts early, and the usual rhythm comes back late.
    rrs = [rr for _, _, rr in events]
    shift = 0.0
    for i in range(1, len(events)):
        if rrs[i] != rrs[i - 1]:
            shift += (rrs[i] - rrs[i - 1]) * random.uniform(0.8, 1.0)
        events[i] = (events[i][0] + shift, *events[i][1:])
    return events


def _irregular_rhythm(random: Generator, length: int) -> list[tuple[float, int, float]]:
    usual_rr = log_uniform(random, 95, 300)
    rrs = np.maximum(68, usual_rr * np.exp(random.normal(0, random.uniform(0.12, 0.3), 150)))
    return [(at, NORMAL, rr) for at, rr in zip(np.cumsum(rrs), rrs, strict=True) if at < length]


def with_runs(random: Generator, parts: Parts, length: int) -> Scene:
    """Runs, bigeminy and pauses, or else atrial fibrillation; some with tall P or T waves."""
    trace, height = _Trace(random, length), np.ptp(parts.normal[:_T_START])
    t_gain = log_uniform(random, 1, 4) if random.random() < 0.3 and not parts.from_generator else 1
    normal = parts.normal.copy()
    t_wave = _levelled(np.convolve(normal, np.ones(7) / 7, "same")[_T_START:])
    normal[_T_START:] += (min(t_gain, max(1, 1.5 * height / (np.ptp(t_wave) + 1e-9))) - 1) * t_wave
    p_wave = parts.p_wave
    if random.random() < 0.25 and not parts.from_generator:
        p_wave = _any_p_wave(random, parts) * random.uniform(0.15, 0.9) * height
    ectopic_p_wave = _any_p_wave(random, parts) * random.uniform(-1, 1) * np.ptp(p_wave)
    rhythm = _rhythm(random, parts, length)
    if random.random() < 0.15 and not parts.from_generator:
        rhythm, p_wave = _irregular_rhythm(random, length), 0 * p_wave
        trace.signal += height * log_uniform(random, 0.01, 0.12) * fibrillation(random, length)
    # Where a ventricular T wave hardly shortens, the next beat lands on it.
    focus, fickleness, adaptation = 0, random.random() ** 3, random.uniform(0.2, 0.8)
    for at, label, rr in rhythm:
        if label == VENTRICULAR:
            if random.random() < fickleness:
                focus = int(random.integers(len(parts.ventricular)))
            piece = parts.ventricular[focus] * np.exp(random.normal(0, 0.4 * fickleness))
            trace.add_beat(piece, at, label, rr, adaptation)
        else:
            if rr > 85:
                trace.add_p_wave(ectopic_p_wave if label == SUPRAVENTRICULAR else p_wave, at)
            trace.add_beat(normal, at, label, rr)
    return Scene(trace.signal, trace.marks())


def with_changing_rate(random: Generator, parts: Parts, length: int) -> Scene:
    """Sinus rhythm that follows the breath, and speeds up or slows down. No beat is premature."""
    trace, at = _Trace(random, length), random.uniform(60, 250)
    first_rr, last_rr = log_uniform(random, 110, 330), log_uniform(random, 100, 330)
    change_at, change_for = random.uniform(0, length), log_uniform(random, 400, 4000)
    depth, breath = 0.22 * random.random(), random.uniform(800, 2200)
    while at < length:
        progress = np.clip((at - change_at) / change_for, 0, 1)
        rr = first_rr * (last_rr / first_rr) ** progress
        rr *= np.exp(depth * rr / 300 * (np.sin(2 * np.pi * at / breath) + random.normal(0, 0.3)))
        trace.add_p_wave(parts.p_wave, at)
        trace.add_beat(parts.normal, at, parts.label, rr)
        at += rr
    return Scene(trace.signal, trace.marks())


def with_block(random: Generator, parts: Parts, length: int, widening: float = 1.0) -> Scene:
    """P waves on their own clock: conducted, or not, with or without an escape rhythm.

    With `widening`, there is always a ventricular one, as wide as a failing heart's.
    """
    trace, decoys = _Trace(random, length), []
    p_height = min(log_uniform(random, 0.1, 0.5), 0.8 * np.ptp(parts.normal))
    p_wave, pp = _any_p_wave(random, parts) * p_height, log_uniform(random, 100, 290)
    start = 0 if random.random() < 0.6 else random.uniform(0, 0.5 * length)
    stop = length if random.random() < 0.7 else start + random.uniform(500, 4000)
    conducts_every, pr = random.choice([0, 0, 0, 0, 2, 3]), random.uniform(-10, 25)
    failing = widening > 1
    conducts_every *= not failing
    times = np.cumsum(pp * np.exp(random.normal(0, 0.02, int(length / pp) + 2))) - 80
    for index, at in enumerate(times):
        trace.add_p_wave(p_wave * random.uniform(0.9, 1.1), at - pr)
        decoys.append(at - pr - _BEFORE_R - _P_SAMPLES + np.abs(p_wave).argmax())
        if not start <= at < stop or (conducts_every and index % conducts_every == 0):
            trace.add_beat(parts.normal, at, NORMAL, pp)
    if failing or (not conducts_every and random.random() < 0.65):
        rr, wide = log_uniform(random, 280, 1100), random.random() < 0.65 or failing
        piece, label = (parts.ventricular[0], VENTRICULAR) if wide else (parts.normal, NORMAL)
        for at in np.arange(start + rr * random.uniform(0.3, 1.5), stop - 150, rr):
            trace.add_beat(piece, at, label, rr, widening=widening)
    return Scene(trace.signal, trace.marks(), decoys)


def with_pacing(random: Generator, parts: Parts, length: int) -> Scene:
    """Atrial, ventricular or dual pacing, which gives way to own beats, or loses capture."""
    trace, lone = _Trace(random, length), []
    piece = parts.ventricular[0] if random.random() < 0.8 else parts.normal
    height, rr = float(np.ptp(piece)), log_uniform(random, 110, 320)
    pacemaker = Pacemaker(random, height * log_uniform(random, 0.25, 8))
    onset = np.argmax(np.abs(piece) > 0.12 * height) - _BEFORE_R - random.uniform(-1, 9)
    paces_atria, av_delay = random.random() < 0.4, random.uniform(30, 55)
    atrial_gain, has_p_waves = (
        random.uniform(0.3, 1.2) * random.choice((-1, 1)),
        random.random() < 0.6,
    )
    conducted = paces_atria and random.random() < 0.35
    at, kind, left = random.uniform(60, 250), "", 0
    while at < length:
        if left == 0:
            kind = random.choice(["captured", "lost", "own"], p=(0.55, 0.3, 0.15))
            left = int(log_uniform(random, 1, 30)) + 4 * (not kind.startswith("o"))
        left -= 1
        pulse_at = at + (-10 if conducted else onset)
        if has_p_waves or kind == "own":
            trace.add_p_wave(parts.p_wave, at)
        if paces_atria and kind != "own":
            lone.append(pulse_at - av_delay)
            pacemaker.fire(lone[-1], atrial_gain)
        if kind == "own" or (conducted and kind == "captured"):
            trace.add_beat(parts.normal, at, NORMAL, rr)
        elif not conducted:
            pacemaker.fire(pulse_at)
            if kind == "captured":
                trace.add_beat(piece, at, UNKNOWN, rr, 0.4)
            else:
                lone.append(pulse_at)
        at += rr * (random.uniform(0.75, 1) if kind == "own" else 1)
    signal = trace.signal + pacemaker.signal(length)
    return Scene(signal, trace.marks(), lone, lone)


def triangles(random: Generator, length: int) -> Scene:
    """A bench generator's beats, whose straight sides are all that tells them from P waves."""
    trace, half_ms = _Trace(random, length), random.uniform(25, 62)
    triangle = np.maximum(0, 1 - np.abs(_TIMES_MS) / half_ms) * log_uniform(random, 0.4, 5)
    rr = log_uniform(random, 60, 520)
    for at in np.arange(random.uniform(30, 250), length, rr):
        trace.add_beat(triangle, at, NORMAL, rr, adaptation=0.2)
    return Scene(trace.signal, trace.marks())


def pulses_alone(random: Generator, length: int) -> Scene:
    """A pacemaker's or a generator's pulses, with no beat ever."""
    pacemaker = Pacemaker(random, log_uniform(random, 0.3, 6))
    times = list(np.arange(random.uniform(0, 250), length, random.uniform(100, 400)))
    for at in times:
        pacemaker.fire(at)
    return Scene(pacemaker.signal(length), decoys=times, lone_pulses=times)


def fibrillation(random: Generator, length: int, slowest_hz: float = 2.6) -> Floats:
    """Waves that wax and wane up to about 1, since recorded ones come from few patients."""
    centre_hz, spread_hz = log_uniform(random, slowest_hz, 8.5), random.uniform(0.1, 0.8)
    band = np.exp(-0.5 * ((np.fft.fftfreq(length, 1 / RATE_HZ) - centre_hz) / spread_hz) ** 2)
    wave = np.fft.ifft(band * (random.normal(size=length) + 1j * random.normal(size=length)))
    size, phase = np.abs(wave) ** random.uniform(0.4, 1.3), np.angle(wave)
    size /= np.percentile(size, 95)
    shape, angles = np.sin(phase), random.uniform(0, 2 * np.pi, 3)
    for overtone in (2, 3):
        shape += random.uniform(0, 0.7 / overtone) * np.sin(overtone * phase + angles[overtone - 1])
    if random.random() < 0.3:  # coarse waves are blunt
        shape = np.tanh(random.uniform(1, 2.5) * shape)
    if random.random() < 0.6:  # and the taller ones may be notched
        offset = np.angle(np.exp(1j * (phase - angles[0]))) / random.uniform(0.1, 0.45)
        notch = np.exp(-0.5 * offset**2) * (offset if random.random() < 0.5 else 1)
        shape += random.uniform(-1.6, 1.6) * notch * (size > random.uniform(0, 0.7))
    return np.asarray(size * shape)
