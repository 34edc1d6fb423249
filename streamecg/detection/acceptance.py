"""Turning a verified candidate into a beat: its window in each lead, its RR and its classes."""

from __future__ import annotations

from streamecg.arrays import Bytes, Record
from streamecg.compute.kernels import kernel
from streamecg.compute.network import sigmoid
from streamecg.detection.history import note_beat, note_interval
from streamecg.detection.labels import class_probabilities
from streamecg.detection.networks import VERIFY_REACH
from streamecg.detection.pulses import cut_pulses
from streamecg.detection.state import REFRACTORY, DetectorState
from streamecg.detection.templates import match_candidate
from streamecg.detection.window import BEFORE, WINDOW_SAMPLES
from streamecg.signal.ring import BRIDGED, FLAT, MISSING, RING_MASK, RING_SAMPLES, Ring, samples_in

_FLAT_IS_OFF = samples_in(1500)
_QRS_REACH = samples_in(60)
_LONGEST_RR = RING_SAMPLES - samples_in(2000)


@kernel
def _unbroken(flags: Bytes, start: int, stop: int) -> bool:
    """Whether some lead had signal all the while, so that no beat can have gone unseen."""
    if stop - start > _LONGEST_RR:
        return False
    flat_run = 0
    for at in range(start, stop):
        common, dead = MISSING, True
        for lead in range(len(flags)):
            common &= flags[lead, at & RING_MASK]
            dead = dead and flags[lead, at & RING_MASK] & (MISSING | FLAT) != 0
        flat_run = flat_run + 1 if dead else 0
        if common or flat_run > _FLAT_IS_OFF:
            return False
    return True


@kernel
def _cut_flags(flags: Bytes, position: int, written: int, beat: Record) -> float:
    """Fill in the beat's `flags`, and return how whole it is, from 0 to 1."""
    holes, whole_qrs = 0, True
    for i in range(WINDOW_SAMPLES):
        beat.flags[i] = flags[min(position - BEFORE + i, written - 1) & RING_MASK]
        holes += beat.flags[i] & (BRIDGED | MISSING) != 0
    for i in range(BEFORE - _QRS_REACH, BEFORE + _QRS_REACH):
        whole_qrs = whole_qrs and not beat.flags[i] & MISSING
    return (1 - holes / WINDOW_SAMPLES) * (1.0 if whole_qrs else 0.5)


@kernel
def accept(state: DetectorState, ring: Ring, candidate: Record) -> None:
    """Fill `state.beats`. Positions are each lead's own; RR and classes are the same in all."""
    detector = state.detectors[0]
    now, match, scratch = detector.cursor, detector.match, detector.scratch
    rhythm, position = detector.rhythm, candidate.position
    unbroken = not detector.interrupted and _unbroken(ring.flags, rhythm.last_beat, position)
    rr = float(position - rhythm.last_beat) if unbroken else 0.0

    for index in range(len(state.leads)):
        beat, lead, templates = state.beats[index], state.leads[index], state.templates[index]
        beat.lead, beat.shown = index, candidate.shown[index] != 0
        if not beat.shown:
            continue
        signal = ring.signal[index]
        if cut_pulses(signal, ring.flags[index], now, lead, scratch):
            signal = scratch.without_pulses[:]
        # The beat's own lead keeps its position: the deadline was counted from it.
        centre, reach = (
            (position, 0) if index == candidate.lead else (candidate.centre, VERIFY_REACH)
        )
        match_candidate(signal, centre, reach, 0.0, now, templates, lead.dominant, scratch, match)
        if match.smooth_height >= detector.smallest_qrs:
            detector.last_full_beat = position
        beat.rr, beat.confidence = rr, sigmoid(candidate.logit)
        beat.paced = candidate.pulse_end > 0
        beat.pulse_end = (candidate.pulse_end - match.position + BEFORE) * beat.paced
        wholeness = _cut_flags(ring.flags[index], match.position, now, beat)
        beat.quality = beat.confidence * candidate.cleanliness * wholeness
        class_probabilities(candidate, detector.uneven_rr, beat.classes[:])
        if match.height < 0.1 * lead.height and templates[lead.dominant].normal_beats < 3:
            lead.height = match.height  # the first beats were a jolt, and would hide the next
        # Left to decay, the memory of a huge artefact would pass for noise for many seconds.
        lead.activity = min(lead.activity, 1.5 * max(lead.height, match.height))
        note_beat(signal, now, match, rhythm, lead, templates, scratch, beat)

    own = state.beats[candidate.lead]
    note_interval(rhythm, own)
    rr, next_rr = rr + own.fraction - detector.last_fraction if rr else 0.0, 0.0
    detector.last_fraction, detector.interrupted = own.fraction, False
    for i in range(len(detector.announced)):
        if detector.announced[i] >= position + REFRACTORY:
            next_rr = detector.announced[i] - position
    for index in range(len(state.beats)):
        beat = state.beats[index]
        beat.rr, beat.next_rr = rr, next_rr
        beat.jitter, beat.jitter_count = own.jitter, own.jitter_count
