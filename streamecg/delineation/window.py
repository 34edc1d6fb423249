"""The beat window that a delineator is given, and the marks that it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from streamecg.arrays import Floats, Singles
from streamecg.events import Points, WaveState

# At 250 Hz: 448 ms before the beat's position and 640 ms after it, which leaves the
# resampler 60 ms of the 700 ms deadline.
BEFORE = 112
AFTER = 160
WINDOW_SAMPLES = BEFORE + AFTER

POINT_NAMES = Points.__struct_fields__
P_ON, P_PEAK, P_OFF, QRS_ON, Q_PEAK, R_PEAK, S_PEAK, R_PRIME, QRS_OFF, T_ON, T_PEAK, T_OFF = range(
    len(POINT_NAMES)
)
WAVE_STATES: tuple[WaveState, ...] = ("found", "absent", "unreadable", "unfinished")
FOUND, ABSENT, UNREADABLE, UNFINISHED = range(len(WAVE_STATES))


@dataclass(frozen=True)
class BeatWindow:
    """One lead around one beat, at 250 Hz. The beat's position is `signal[BEFORE]`."""

    signal: Singles  # mV or counts, less a straight baseline; reused for the next beat
    position: int  # of the beat, in 250 Hz samples since the stream began
    rr_s: float | None  # since the previous beat, unless a gap lies between
    next_rr_s: float | None  # until the next QRS, if that is inside the window


@dataclass(frozen=True)
class Marks:
    """Fractional indices into a window, in the order of `POINT_NAMES`; NaN where there is none."""

    points: Floats
    p: WaveState
    t: WaveState


class Delineator(Protocol):
    """Gets one subject's beats in order, and may learn from them."""

    def delineate(self, window: BeatWindow) -> Marks: ...
