"""All leads' readings, fused into one view of the last second."""

from __future__ import annotations

import numpy as np

from streamecg.alarms.waveform import (
    DEAD_S,
    FIBRILLATION,
    HEIGHT,
    LONGEST_DEAD_S,
    LOST_SHARE,
    MISSING_SHARE,
    NOISE,
    NOISE_BEFORE,
    QUIET_HEIGHT,
    STANDSTILL,
    VENTRICULAR,
)

OFF_AFTER_S = 2.0  # longer than a coarse converter stays constant between slow beats
_HIDES_A_BEAT_S = 0.4
_TOLERABLE_HOLES = 0.2


class Survey:
    """Each lead counts as far as it is clean, so a clean one overrules a noisy one."""

    def __init__(self, lead_count: int) -> None:
        self.lead_quality = np.ones(lead_count, np.float32)
        self.readings: list[list[float]] = []
        self.quality = 1.0  # of the best lead
        self.fibrillation = 0.0
        self.ventricular = 0.0
        self.standstill = 0.0
        self.off = False  # no lead has signal
        self.interrupted = False  # a beat could have passed unseen in every lead
        self.lost = False  # samples did not arrive
        self.missing = False  # samples arrived, marked as having no signal

    def update(self, readings: list[list[float]]) -> None:
        self.readings = readings
        best = fibrillation = ventricular = standstill = 0.0
        weights = active_weights = 1e-9
        off = interrupted = True
        for lead, reading in enumerate(readings):
            holes = reading[MISSING_SHARE]
            if holes > _TOLERABLE_HOLES or reading[DEAD_S] >= OFF_AFTER_S:
                self.lead_quality[lead] = 0.0
                continue
            off = False
            if not holes and reading[LONGEST_DEAD_S] < _HIDES_A_BEAT_S:
                interrupted = False
            quiet = reading[HEIGHT] < reading[QUIET_HEIGHT]
            quality = 1.0 if quiet else 1.0 - reading[NOISE]
            self.lead_quality[lead] = quality
            best = max(best, quality)
            weight = 0.02 + quality * (1.0 - reading[NOISE_BEFORE])
            weights += weight
            standstill += weight * (1.0 if quiet else reading[STANDSTILL])
            if not quiet:
                weight *= 1.02 - reading[STANDSTILL]
                active_weights += weight
                fibrillation += weight * reading[FIBRILLATION]
                ventricular += weight * reading[VENTRICULAR]
        self.quality, self.off, self.interrupted = best, off, interrupted
        self.fibrillation = fibrillation / active_weights
        self.ventricular = ventricular / active_weights
        self.standstill = standstill / weights
        self.lost = readings[0][LOST_SHARE] > 0
        self.missing = off and not self.lost and any(r[MISSING_SHARE] for r in readings)
