"""What the detector's kernels carry from one chunk to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamecg.arrays import Record, Singles
from streamecg.detection.history import LABELS, RHYTHM
from streamecg.detection.templates import MATCH, SCRATCH
from streamecg.signal.inputs import MAX_LEADS
from streamecg.signal.ring import samples_in

VERIFY_DELAY = samples_in(512)
REFRACTORY = samples_in(168)  # so that 300 bpm is still counted
FREE, SCREENED, VERIFIED = range(3)

CANDIDATE = np.dtype(
    [
        ("stage", "i8"),
        ("centre", "i8"),
        ("due", "i8"),
        ("position", "i8"),
        ("lead", "i8"),
        ("logit", "f8"),
        ("rank", "f8"),  # among rivals
        ("cleanliness", "f8"),
        ("pulse_end", "i8"),  # of the pacing pulse that set it off; 0 if none
        ("class_logits", "f8", (len(LABELS),)),
        ("shown", "u1", (MAX_LEADS,)),
    ],
    align=True,
)
DETECTOR = np.dtype(
    [
        ("cursor", "i8"),  # ring samples looked at; conditioning may be further on
        ("next_lead", "i8"),  # to be looked at for the newest sample
        ("next_due", "i8"),
        ("primary", "i8"),
        ("suspended", "?"),
        ("interrupted", "?"),  # beats were withheld since the last one
        ("uneven_rr", "?"),
        ("smallest_qrs", "f8"),
        ("last_full_beat", "i8"),
        ("pulse_sharpness", "f8"),  # of the pulse of the latest paced candidate
        ("towering", "i8", (MAX_LEADS,)),  # candidates far taller than the beats, since the last
        ("last_fraction", "f8"),
        ("announced", "i8", (4,)),  # newest first
        ("rhythm", RHYTHM),
        ("match", MATCH),
        ("scratch", SCRATCH),
    ],
    align=True,
)


class DetectorState(NamedTuple):
    detectors: Record  # one `DETECTOR`
    queue: Record  # of `CANDIDATE`
    leads: Record  # a `LEAD` for each
    templates: Record  # (leads, `MAX_TEMPLATES`)
    beats: Record  # the latest beat, as a `BEAT` for each lead
    lead_quality: Singles
    screen_weights: Singles
    verifier_weights: Singles
