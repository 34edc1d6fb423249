"""From a marked beat to its event: what could not be seen, intervals and amplitudes."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from streamecg.arrays import Floats, Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.vectors import mean_of
from streamecg.delineation.constants import POINT_COUNT
from streamecg.delineation.presence import can_deny_p
from streamecg.detection.history import LABELS, UNKNOWN, VENTRICULAR
from streamecg.detection.window import (
    ABSENT,
    BEFORE,
    FOUND,
    P_OFF,
    P_ON,
    P_PEAK,
    Q_PEAK,
    QRS_OFF,
    QRS_ON,
    R_PEAK,
    S_PEAK,
    T_OFF,
    T_ON,
    T_PEAK,
    UNFINISHED,
    UNREADABLE,
    WAVE_STATES,
    WINDOW_SAMPLES,
)
from streamecg.events import Amplitudes, Beat, Intervals, Points, Waves
from streamecg.signal.conditioning import to_input
from streamecg.signal.ring import MISSING, RATE_HZ, samples_in
from streamecg.signal.timeline import Timeline

_SAMPLE_MS = 1000 / RATE_HZ
_ST_DELAY = samples_in(60)  # after the J point
_TOO_NOISY_TO_DENY = 0.5  # below this quality, a wave that was not found may still be there
_TOO_NOISY_TO_READ = 0.2
# A P wave that cannot be placed within 50 ms is often another bump, and would give a false PR.
# T has no such limit: an unsure QT, with its uncertainty, is safer than none.
_VAGUEST_P = 50 / _SAMPLE_MS
_SURE_P, _VAGUE_P, _FLAT_P = 0.9, 20 / _SAMPLE_MS, 0.012  # the last in QRS heights

# The layout of a reading: one beat event's numbers, then each lead's ST. NaN is none.
# With 16 leads it is 64 long, which is as many as `measure` has bits for.
_MARGINS = POINT_COUNT
_INTERVALS = _MARGINS + POINT_COUNT
_AMPLITUDES = _INTERVALS + len(Intervals.__struct_fields__)
_REST = _AMPLITUDES + len(Amplitudes.__struct_fields__)
READING_LENGTH = _REST + 10
_WAVES = [[Waves(p, t) for t in WAVE_STATES] for p in WAVE_STATES]

# For each lead. The last beat's isoelectric level, with this beat's, gives the baseline's slope.
BASELINE = np.dtype([("position", "i8"), ("level", "f8"), ("st", "f8")], align=True)


@kernel
def _hole_in(beat: Record, start: float, stop: float) -> bool:
    for i in range(max(int(start), 0), min(int(stop) + 2, WINDOW_SAMPLES)):
        if beat.flags[i] & MISSING:
            return True
    return False


@kernel
def _withhold(beat: Record, state: int, first: int, start: float, stop: float) -> int:
    """Return a wave's state, given the span that had to be seen to find or deny it."""
    bar = _TOO_NOISY_TO_DENY if state == ABSENT else _TOO_NOISY_TO_READ
    if state == UNREADABLE or beat.quality < bar or _hole_in(beat, start, stop):
        state = UNREADABLE
    if state in (ABSENT, UNREADABLE):
        for point in range(first, first + 3):
            beat.points[point] = np.nan
    return state


@kernel
def _is_guessed_p(beat: Record) -> bool:
    """Experts mark P in leads that hide it, so the networks may put one on a flat line."""
    if beat.p_probability > _SURE_P or min(beat.margins[P_ON], beat.margins[P_OFF]) < _VAGUE_P:
        return False
    first, last = int(beat.points[P_ON]), int(beat.points[P_OFF])
    signal = beat.signal[:]
    start, end = mean_of(signal, first - 3, first + 3), mean_of(signal, last - 3, last + 3)
    for at in range(first, last, 2):
        ground = start + (end - start) * (at - first) / (last - first)
        if abs(mean_of(signal, at - 3, at + 3) - ground) > _FLAT_P:
            return False
    return True


@kernel
def _height(beat: Record, at: float, reach: int, level: float, slope: float) -> float:
    if at != at:
        return np.nan
    index = int(at + 0.5)
    return mean_of(beat.raw[:], index - reach, index + reach) - level - slope * at


@kernel
def _rounded(value: float, parts: float) -> float:
    return np.rint(value * parts) / parts  # type: ignore[no-any-return]


@kernel
def _measure_st(beat: Record, own: Record, last: Record) -> tuple[float, float]:
    """Read one lead at the boundaries of the beat's own lead. Return its baseline's line."""
    offset, qrs_on = beat.position - own.position, own.points[QRS_ON]
    if not 0 < qrs_on - offset < WINDOW_SAMPLES:
        return np.nan, 0.0
    at, slope = int(qrs_on) - offset - 3, 0.0
    level, position = mean_of(beat.raw[:], at - 2, at + 2), beat.position - BEFORE + at
    if beat.rr and 0 < position - last.position < 2 * RATE_HZ:
        slope = (level - last.level) / (position - last.position)
    last.position, last.level = position, level
    st_at = own.points[QRS_OFF] + _ST_DELAY
    # Every lead's flags lie on the own lead's time axis.
    if st_at == st_at and not _hole_in(beat, qrs_on - 2, st_at + 3):
        last.st = _rounded(_height(beat, st_at - offset, 2, level - slope * at, slope), 1000.0)
    return level - slope * at, slope


@kernel
def measure(
    beats: Record,
    own: int,
    clocks: Record,
    baselines: Record,
    calibrated: bool,
    carries_st: bool,
    qualities: Singles,
    reading: Floats,
) -> int:
    """Fill `reading` from the beat of lead `own`. Return a bit for each NaN in it."""
    beat, clock = beats[own], clocks[0]
    points = beat.points
    start, stop = (
        (points[P_ON] - 3, points[P_OFF])
        if beat.p_state == FOUND
        else (BEFORE - 60.0, BEFORE - 15.0)
    )
    if beat.margins[P_ON] > _VAGUEST_P or beat.margins[P_OFF] > _VAGUEST_P:
        beat.p_state = UNREADABLE
    if beat.p_state == FOUND and len(beats) == 1 and _is_guessed_p(beat):
        beat.p_state = UNREADABLE
    if beat.p_state == ABSENT and not can_deny_p(beat):
        beat.p_state = UNREADABLE
    beat.p_state = _withhold(beat, beat.p_state, P_ON, start, stop)
    # The margin after T also covers the 40 ms for which the start of a long hole is bridged.
    stop = points[T_OFF] + 14 if beat.t_state == FOUND else float(WINDOW_SAMPLES)
    beat.t_state = _withhold(beat, beat.t_state, T_ON, BEFORE + 15.0, stop)
    for point in range(QRS_ON, QRS_OFF + 1):
        at = points[point]
        reach = 2 if point in (QRS_ON, QRS_OFF) else 0
        if at == at and _hole_in(beat, min(at - reach, BEFORE), max(at + reach, BEFORE) - 1):
            points[point] = np.nan

    origin = beat.position - BEFORE
    for point in range(POINT_COUNT):
        found = points[point] == points[point]
        reading[point] = _rounded(to_input(clock, origin + points[point]), 100.0)
        margin_ms = _rounded(beat.margins[point] * _SAMPLE_MS, 10.0)
        reading[_MARGINS + point] = margin_ms if found else np.nan

    rr = beat.rr or np.nan
    qt = points[T_OFF] - points[QRS_ON]
    intervals = (
        rr,
        points[QRS_ON] - points[P_ON],
        points[P_OFF] - points[P_ON],
        points[QRS_OFF] - points[QRS_ON],
        qt,
        WINDOW_SAMPLES - 12 - points[QRS_ON] if beat.t_state == UNFINISHED else np.nan,
        qt / np.sqrt(rr / RATE_HZ),
        qt / (rr / RATE_HZ) ** (1 / 3),
    )
    for i in range(len(intervals)):
        reading[_INTERVALS + i] = _rounded(intervals[i] * _SAMPLE_MS, 10.0)

    level, slope = np.nan, 0.0
    for lead in range(len(beats)):
        baselines[lead].st = np.nan
        if calibrated and beats[lead].shown:
            line = _measure_st(beats[lead], beat, baselines[lead])
            level, slope = line if lead == own else (level, slope)
        trusted = carries_st and qualities[lead] > 0.5
        reading[READING_LENGTH + lead] = baselines[lead].st if trusted else np.nan
    amplitudes = (
        _height(beat, points[P_PEAK], 1, level, slope),
        _height(beat, points[Q_PEAK], 0, level, slope),
        _height(beat, points[R_PEAK], 0, level, slope),
        _height(beat, points[S_PEAK], 0, level, slope),
        _height(beat, points[T_PEAK], 2, level, slope),
        baselines[own].st,
    )
    for i in range(len(amplitudes)):
        reading[_AMPLITUDES + i] = _rounded(amplitudes[i], 1000.0)

    label = 0
    for other in range(len(LABELS)):
        if beat.classes[other] > beat.classes[label]:
            label = other
    if beat.quality < _TOO_NOISY_TO_READ and beat.classes[label] < 0.9:
        label = UNKNOWN
    rest = (
        _rounded(max(to_input(clock, beat.position + beat.fraction), 0.0), 100.0),
        float(beat.lead),
        float(beat.p_state),
        float(beat.t_state),
        float(label),
        _rounded(beat.quality, 100.0),
        beat.confidence,
        beat.classes[VENTRICULAR],
        1.0 * (beat.unusual and not beat.paced),
        1.0 * beat.paced,
    )
    for i in range(len(rest)):
        reading[_REST + i] = rest[i]
    unknown = 0
    for i in range(len(reading)):
        unknown |= (1 if reading[i] != reading[i] else 0) << i
    return unknown


@functools.lru_cache(maxsize=1024)
def _set_bits(bits: int, count: int) -> list[int]:
    return [index for index in range(count) if bits >> index & 1]


def beat_event(
    reading: Floats,
    unknown: int,
    timeline: Timeline,
    leads: tuple[str, ...],
    leads_used: tuple[str, ...],
) -> tuple[Beat, float, float, float, list[float | None]]:
    """Return the event, and what else `RhythmStage.beat` takes."""
    numbers: list[Any] = reading.tolist()
    for index in _set_bits(unknown, len(numbers)):
        numbers[index] = None
    rest = numbers[_REST:READING_LENGTH]
    sample, lead, p_state, t_state, label, quality, real, ventricular, unusual, paced = rest
    beat = Beat(
        *timeline.stamp(sample),
        leads[int(lead)],
        Points(*numbers[:_MARGINS]),
        _WAVES[int(p_state)][int(t_state)],
        Intervals(*numbers[_INTERVALS:_AMPLITUDES]),
        Amplitudes(*numbers[_AMPLITUDES:_REST]),
        Points(*numbers[_MARGINS:_INTERVALS]),
        LABELS[int(label)],
        quality,
        bool(paced),
        leads_used,
    )
    return beat, real, ventricular, unusual, numbers[READING_LENGTH:]
