"""The beat window that a delineator is given, and the marks that it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamecg.arrays import Floats, Singles
from streamecg.events import Points, WaveState
from streamecg.signal.ring import samples_in

# Around the beat's position. The resampler is left 60 ms of the 700 ms deadline.
BEFORE = samples_in(448)
AFTER = samples_in(640)
WINDOW_SAMPLES = BEFORE + AFTER

POINT_NAMES = Points.__struct_fields__
P_ON, P_PEAK, P_OFF, QRS_ON, Q_PEAK, R_PEAK, S_PEAK, R_PRIME, QRS_OFF, T_ON, T_PEAK, T_OFF = range(
    len(POINT_NAMES)
)
WAVE_STATES: tuple[WaveState, ...] = ("found", "absent", "unreadable", "unfinished")
FOUND, ABSENT, UNREADABLE, UNFINISHED = range(len(WAVE_STATES))

MAX_TEMPLATES = 6  # beat templates remembered for each lead

# The kernels' form of a beat in one lead. Detection fills the first part and CCM the second.
BEAT = np.dtype(
    [
        ("shown", "?"),  # in this lead; if not, the rest is left from an earlier beat
        ("raw", "f4", (WINDOW_SAMPLES,)),
        ("signal", "f4", (WINDOW_SAMPLES,)),  # less its baseline, divided by `height`
        ("average", "f4", (WINDOW_SAMPLES,)),  # likewise, of this template's earlier beats
        ("flags", "u1", (WINDOW_SAMPLES,)),
        ("position", "i8"),
        ("fraction", "f8"),  # of a sample, from `position` to the true peak
        ("sign", "f8"),  # of the deflection at `position`
        ("height", "f8"),  # of the QRS, peak to peak
        ("lead", "i8"),
        ("rr", "f8"),  # in samples; 0 when unknown
        ("next_rr", "f8"),
        ("jitter", "f8"),  # of recent RR intervals
        ("jitter_count", "i8"),
        ("slot", "i8"),  # where its template is kept
        ("identity", "i8"),  # tells apart the templates that have used that slot
        ("shift", "i8"),  # of the template's own centre from `position`
        ("depth", "i8"),  # beats in `average`
        ("correlation", "f8"),
        ("typical", "?"),  # of its template, so that the template's priors apply
        ("unusual", "?"),  # of another template than the subject's well-known normal beat
        ("paced", "?"),
        ("pulse_end", "i8"),  # in the window, of the pulse that set it off; 0 if none
        ("confidence", "f8"),
        ("quality", "f8"),
        ("classes", "f8", (5,)),
        ("atrial_seen", "?"),  # the atrial network had signal, and the next five are its view
        ("atrial_p_logit", "f8"),
        ("atrial_p_on", "i8"),
        ("atrial_p_off", "i8"),
        ("atrial_noise", "f8"),  # the probability that noise could hide a P wave
        ("atrial_fibrillation", "f8"),  # its probability over the last few seconds
        ("dissociated", "?"),  # the atria and the ventricles keep separate time
        ("points", "f8", (len(POINT_NAMES),)),
        ("margins", "f8", (len(POINT_NAMES),)),  # half-widths of 90% intervals, in samples
        ("p_state", "i8"),
        ("t_state", "i8"),
        ("p_probability", "f8"),
    ],
    align=True,
)


@dataclass(frozen=True)
class BeatWindow:
    """One lead around one beat, at 250 Hz. The beat's position is `signal[BEFORE]`."""

    signal: Singles  # mV or counts, less a straight baseline
    position: int  # of the beat, in 250 Hz samples since the stream began
    rr_s: float | None  # since the previous beat, unless a gap lies between
    next_rr_s: float | None  # until the next QRS, if that is inside the window
    template: int | None = 0  # the same for beats that look alike; None if noise hides which


@dataclass(frozen=True)
class Marks:
    """Fractional indices into a window, in the order of `POINT_NAMES`; NaN where there is none."""

    points: Floats
    p: WaveState
    t: WaveState


class Delineator(Protocol):
    """Gets one subject's beats in order, and may learn from them. None keeps CCM's marks."""

    def delineate(self, window: BeatWindow) -> Marks | None: ...
