"""The second look at a candidate: the verifier judges it in every lead, and the leads vote."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Bytes, Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.network import run_network, sigmoid
from streamecg.compute.vectors import clip
from streamecg.detection.history import LABELS, SUPRAVENTRICULAR, note_rejection
from streamecg.detection.labels import weigh_labels
from streamecg.detection.networks import (
    CLEAN,
    FIRST_CLASS,
    HAS_PULSE,
    IS_BEAT,
    VERIFIER,
    VERIFY_REACH,
    write_inputs,
)
from streamecg.detection.pulses import QRS_AFTER_PULSE, cut_pulses, mark_pulse
from streamecg.detection.screening import WORTH_VERIFYING, too_small
from streamecg.detection.state import REFRACTORY, DetectorState
from streamecg.detection.templates import follows_template, match_candidate
from streamecg.detection.window import BEFORE
from streamecg.signal.ring import FLAT, MISSING, RING_MASK, Ring, samples_in

_EARLY_PENALTY, _SMALL_PENALTY, _T_WAVE_PENALTY = 1.5, 1.5, 3.0  # in logits
_NOISY_S_PENALTY = 2.0
_TOO_TALL_BONUS, _TALLEST_P = 4.0, 2.5  # a logit, and a multiple of the smallest QRS
_ALONE = samples_in(1500)
_RIPPLE_SHARE = 0.03  # of the beats' height; counts have no other floor
_T_WAVE_REACH = samples_in(360)
_SHORTEST_PACED_RR = samples_in(320)  # so that a spike cannot hide a ventricular tachycardia
_PACED_T_REACH = samples_in(500)
_PLAINLY_NONE = -2.0  # a logit
_HOLE_STEP = samples_in(20)  # a shorter hole cannot hide a QRS
_SLOPE_REACH = samples_in(56)
_PLAN, _OUTPUT = VERIFIER.plan, VERIFIER.offsets["verdict"]
_new_arena = VERIFIER.stack_arena()


@kernel
def _steepness(signal: Singles, position: int) -> float:
    steepest = 0.0
    for at in range(position - _SLOPE_REACH, position + _SLOPE_REACH):
        steepest = max(steepest, abs(signal[(at + 2) & RING_MASK] - signal[at & RING_MASK]))
    return steepest


@kernel
def _follows_hole(flags: Bytes, position: int) -> bool:
    seen = 0
    for at in range(position - _T_WAVE_REACH, position, _HOLE_STEP):
        seen |= flags[at & RING_MASK]
    return seen & MISSING != 0


@kernel
def _p_or_t_penalty(detector: Record, signal: Singles, flags: Bytes, normal: Record) -> float:
    """Once a P or T wave is taken for a beat, the next is familiar; so they need more evidence."""
    position, last_beat = detector.match.position, detector.rhythm.last_beat
    if detector.match.smooth_height < detector.smallest_qrs:
        return _SMALL_PENALTY
    if position - last_beat <= _T_WAVE_REACH:
        qrs_steepness = _steepness(signal, last_beat)
    elif normal.count and _follows_hole(flags, position):  # which may have held its QRS
        qrs_steepness = normal.height * _steepness(normal.average[:], BEFORE)
    else:
        return 0.0
    return _T_WAVE_PENALTY if _steepness(signal, position) < 0.5 * qrs_steepness else 0.0


@kernel
def _too_tall_for_p(detector: Record, lead: Record) -> bool:
    """A bare complex of 0.5 mV looks like a P wave, but the monitor standards count it."""
    match = detector.match
    tall = 0 < _TALLEST_P * detector.smallest_qrs < match.smooth_height > 0.7 * lead.height
    alone = match.position - detector.rhythm.last_beat > _ALONE
    return tall and (alone or match.dominant_correlation > 0.95)  # type: ignore[no-any-return]


@kernel
def _move_off_pulse(state: DetectorState, ring: Ring, candidate: Record) -> None:
    """Place a paced beat on its QRS."""
    detector, index = state.detectors[0], candidate.lead
    now, lead, scratch = detector.cursor, state.leads[index], detector.scratch
    signal = ring.signal[index]
    if cut_pulses(signal, ring.flags[index], now, lead, scratch):
        signal = scratch.without_pulses[:]
    candidate.centre = candidate.pulse_end + QRS_AFTER_PULSE
    match_candidate(
        signal, candidate.centre, VERIFY_REACH, 0.0, now, state.templates[index], lead.dominant,
        scratch, detector.match,
    )  # fmt: skip
    candidate.position = detector.match.position


@kernel
def verify(state: DetectorState, ring: Ring, candidate: Record) -> bool:
    """Let the leads vote, each by its quality. Return whether the candidate stands."""
    detector = state.detectors[0]
    now, match, scratch = detector.cursor, detector.match, detector.scratch
    arena, rhythm = _new_arena(), detector.rhythm
    votes = logit = label_votes = best_preference = pulse_votes = sharpest = 0.0
    pulse_end = 0
    for label in range(len(LABELS)):
        candidate.class_logits[label] = 0.0
    for index in range(len(state.leads)):
        lead, templates = state.leads[index], state.templates[index]
        signal, flags = ring.signal[index], ring.flags[index]
        candidate.shown[index] = False
        if flags[candidate.centre & RING_MASK] & MISSING:
            continue
        match_candidate(
            signal, candidate.centre, VERIFY_REACH, 0.0, now, templates, lead.dominant, scratch,
            match,
        )  # fmt: skip
        if flags[match.position & RING_MASK] & MISSING:
            continue
        weight = state.lead_quality[index] ** 2 + 0.01
        least_share = _RIPPLE_SHARE if match.position - rhythm.last_beat < _ALONE else 1e-6
        small = too_small(detector) or match.height < least_share * lead.height
        if small:
            # A lead that never showed much, or has gone flat, does not vote.
            flat = flags[candidate.centre & RING_MASK] & FLAT and match.height < 1e-3
            if lead.height > 2 * detector.smallest_qrs and not flat:
                votes, logit = votes + weight, logit - 3 * weight
            if match.height <= detector.smallest_qrs or flat:  # else it may be a pacing pulse
                continue
        write_inputs(
            True, signal, now, match, detector.smallest_qrs, rhythm.last_beat, rhythm, lead,
            templates, scratch, arena,
        )  # fmt: skip
        run_network(_PLAN, state.verifier_weights, arena)
        output = arena[_OUTPUT:]
        cleanliness = sigmoid(output[CLEAN])
        weight *= cleanliness + 0.05
        is_beat = output[IS_BEAT] > 0
        sharpness = 0.0
        if output[HAS_PULSE] > 0:
            sharpness = mark_pulse(signal, flags, match.position, is_beat, lead)
        if small:
            continue
        if sharpness:
            pulse_votes += weight
            if sharpness > sharpest:
                sharpest, pulse_end = sharpness, lead.pulse_end
        elif cleanliness > 0.9 and output[HAS_PULSE] < -2 and _too_tall_for_p(detector, lead):
            output[IS_BEAT] += _TOO_TALL_BONUS
        apart = match.position - rhythm.last_beat >= REFRACTORY
        if output[IS_BEAT] < _PLAINLY_NONE and cleanliness > 0.7 and apart:
            note_rejection(match, lead, templates)
        own = output[IS_BEAT] - _p_or_t_penalty(detector, signal, flags, templates[lead.dominant])
        # Noise changes the look of the P wave, and hides or adds the beat before.
        output[FIRST_CLASS + SUPRAVENTRICULAR] -= _NOISY_S_PENALTY * (1 - cleanliness)
        votes, logit = votes + weight, logit + weight * clip(own, -6.0, 9.0)
        weigh_labels(output[FIRST_CLASS:], match, templates, rhythm)
        label_votes += weight
        for label in range(len(LABELS)):
            candidate.class_logits[label] += weight * output[FIRST_CLASS + label]
        candidate.shown[index] = output[IS_BEAT] > WORTH_VERIFYING
        preference = weight + (10.0 if index == detector.primary else 0.0)
        if candidate.shown[index] and preference > best_preference:
            best_preference, candidate.lead = preference, index
            candidate.position, candidate.cleanliness = match.position, cleanliness
            if follows_template(match):
                candidate.position += match.shift  # which may lie beyond the candidate's reach
            candidate.rank = 2 * np.log(match.height)
    since = candidate.position - rhythm.last_beat
    # In noise, an early candidate is more often false than the verifier believes.
    penalty = _EARLY_PENALTY * (1 - candidate.cleanliness) * (since < 0.8 * rhythm.usual_rr)
    if best_preference == 0 or logit <= penalty * votes or since < REFRACTORY:
        return False
    candidate.logit = logit / votes
    # A pulse is often too small to see in some of the leads.
    paced = pulse_votes > 0.25 * label_votes and since >= _SHORTEST_PACED_RR
    candidate.pulse_end = pulse_end if paced else 0
    if paced:
        if since < _PACED_T_REACH and sharpest < 0.3 * detector.pulse_sharpness:
            return False  # a corner of the last paced beat's T wave
        detector.pulse_sharpness = sharpest
        _move_off_pulse(state, ring, candidate)
    # Height counts too, or a P wave that was once taken for a beat could keep its QRS out.
    candidate.rank += min(candidate.logit, 5.0) + 0.01 * candidate.logit
    for label in range(len(LABELS)):
        candidate.class_logits[label] /= label_votes
    return candidate.position >= 0  # type: ignore[no-any-return]
