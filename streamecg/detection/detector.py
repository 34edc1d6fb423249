"""The online QRS detector: propose, screen, verify, and hand over the beat window.

Every candidate is judged at fixed delays after it, so nothing ever searches back:

    +108 ms  an envelope peak in any lead is screened, and announced if it is likely a QRS
    +512 ms  the verifier judges it in every lead, and the leads vote
    +640 ms  its window is complete; it is a beat unless a likelier one lies close by
"""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.detection.acceptance import accept
from streamecg.detection.envelope import PROPOSAL_DELAY, follow_envelope, worth_screening
from streamecg.detection.history import LEAD, NEVER
from streamecg.detection.pending import (
    QUEUE_LENGTH,
    enqueue,
    first_due,
    outranks_rivals,
    put_rival_first,
)
from streamecg.detection.screening import announce, screen
from streamecg.detection.state import CANDIDATE, DETECTOR, FREE, VERIFIED, DetectorState
from streamecg.detection.templates import TEMPLATE
from streamecg.detection.verification import verify
from streamecg.detection.window import AFTER, BEAT, MAX_TEMPLATES
from streamecg.signal.ring import MISSING, RING_MASK, Ring

SMALLEST_QRS_MV = 0.168  # monitors must not count 0.15 mV, and noise adds to that
NOTHING, QRS, BEAT_READY = range(3)  # what `detect` found


class Detector:
    """Makes the state for `detect`, and changes it between calls."""

    def __init__(
        self, smallest_qrs: float, lead_quality: Singles, screen: Singles, verifier: Singles
    ) -> None:
        detectors, lead_count = np.zeros(1, DETECTOR), len(lead_quality)
        self._own = own = detectors[0]
        own["smallest_qrs"], own["next_lead"] = smallest_qrs, lead_count
        own["announced"] = own["last_full_beat"] = own["rhythm"]["last_beat"] = NEVER
        self._leads, self.beats = np.zeros(lead_count, LEAD), np.zeros(lead_count, BEAT)
        self.templates = np.zeros((lead_count, MAX_TEMPLATES), TEMPLATE)
        self.state = DetectorState(
            detectors, np.zeros(QUEUE_LENGTH, CANDIDATE), self._leads, self.templates, self.beats,
            lead_quality, screen, verifier,
        )  # fmt: skip

    def prefer(self, lead: int) -> None:
        self._own["primary"] = lead

    def suspend(self, suspended: bool) -> None:
        self._own["suspended"] = suspended
        self._own["interrupted"] |= suspended

    def expect_uneven_rr(self, uneven: bool) -> None:
        self._own["uneven_rr"] = uneven

    def adopt_templates(self) -> None:
        """Carry on from templates that were loaded or cleared."""
        self._leads["dominant"] = self.templates["normal_share"].argmax(axis=1)
        rhythm = self._own["rhythm"]
        rhythm["template_count"] = max(rhythm["template_count"], self.templates["identity"].max())

    def templates_in_order(self, lead: int) -> list[Record]:
        templates, dominant = self.templates[lead], self._leads["dominant"][lead]
        slots = sorted(range(MAX_TEMPLATES), key=lambda i: (i != dominant, -templates[i]["share"]))
        return [templates[slot] for slot in slots if templates[slot]["count"]]


@kernel
def detect(state: DetectorState, ring: Ring, written: int) -> tuple[int, int, int]:
    """Go on towards ring sample `written`. Return what was found, its lead and its position."""
    detector, queue, quality = state.detectors[0], state.queue, state.lead_quality
    while True:
        now = detector.cursor
        while detector.next_lead < len(state.leads):
            index = detector.next_lead
            detector.next_lead += 1
            lead, signal = state.leads[index], ring.signal[index]
            peak = follow_envelope(lead, signal, now)
            if not peak or not worth_screening(peak, lead, now - detector.announced[0]):
                continue
            centre = now - PROPOSAL_DELAY
            if ring.flags[index, centre & RING_MASK] & MISSING or detector.suspended:
                continue
            worth_verifying, likely = screen(state, signal, index)
            if worth_verifying:
                enqueue(detector, queue, centre)
            trusted = index == detector.primary or quality[index] >= quality[detector.primary] + 0.2
            if likely and trusted and announce(detector, detector.match.position):
                return QRS, index, detector.match.position

        while detector.next_due <= now:
            candidate = queue[first_due(detector, queue)]
            if detector.next_due > now:
                break
            if candidate.stage == VERIFIED and put_rival_first(queue, candidate):
                continue
            stage, candidate.stage = candidate.stage, FREE
            if detector.suspended:
                continue
            if stage == VERIFIED:
                if outranks_rivals(detector, queue, candidate):
                    accept(state, ring, candidate)
                    return BEAT_READY, candidate.lead, candidate.position
            elif verify(state, ring, candidate):
                candidate.stage, candidate.due = VERIFIED, candidate.position + AFTER
                if announce(detector, candidate.position):
                    return QRS, candidate.lead, candidate.position

        if now == written:
            return NOTHING, 0, now
        detector.cursor, detector.next_lead = now + 1, 0
