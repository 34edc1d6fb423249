"""Following the atrial network along the ring: its P waves, and its view of each beat."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Bytes, Floats, Record, Singles
from streamecg.compute.kernels import direct, kernel
from streamecg.compute.network import sigmoid
from streamecg.compute.streaming import run_block
from streamecg.compute.vectors import clip
from streamecg.detection.window import AFTER, BEAT, BEFORE
from streamecg.rhythm.atrial_network import (
    ATRIAL_NETWORK,
    BLOCK,
    DELAY,
    FIBRILLATING,
    FRAME,
    FRAMES_IN_ROW,
    IN_QRS,
    NOISY,
    OUTPUTS,
    ROW,
    SCALING,
    present_block,
)
from streamecg.signal.conditioning import to_input
from streamecg.signal.ring import BRIDGED, MISSING, PULSE, RATE_HZ, RING_MASK, Ring, samples_in

# By then the detector has announced any QRS that a P wave led to. Reports are a second apart,
# so a P wave is told of within 2 s.
_REPORT_AGE = samples_in(920)
_SHORTEST_P, _LONGEST_P = samples_in(24), samples_in(240)
_SHORTEST_PR, _LONGEST_PR = samples_in(48), samples_in(416)  # from P's peak to R's
_NOISE_LEAD = samples_in(160)  # noise is read this long before a beat
_PULSE_REACH = samples_in(20)
_SURELY_P, _SURELY_NO_QRS = 2.5, -2.5  # logits
_FRAMES_KEPT, _MOST_WAVES = 256, 16
_FIBRILLATION_RATE = ROW / samples_in(4000)
_PLAN, _BUFFERS, _BLOCK_AT = (
    ATRIAL_NETWORK.plan,
    ATRIAL_NETWORK.buffers,
    ATRIAL_NETWORK.offsets["block"],
)

_WAVE = np.dtype(
    [
        ("onset", "i8"),
        ("peak", "i8"),
        ("end", "i8"),
        ("logit", "f8"),
        ("noise", "f8"),
        ("after_qrs", "?"),  # or after a hole, which may hide one, since the last P wave
        ("before_qrs", "?"),
    ],
    align=True,
)
WAVE_NUMBERS = len(_WAVE.names or ())
_ACTIVITY = np.dtype(
    [
        ("scaling", SCALING),
        ("blocks", "i8"),
        ("lead", "i8"),
        ("p_logits", "f4", (_FRAMES_KEPT,)),
        ("noise", "f4", (_FRAMES_KEPT // FRAMES_IN_ROW,)),
        ("qrs_logits", "f4", (_FRAMES_KEPT // FRAMES_IN_ROW,)),
        ("p_frames", "i8"),  # of the P wave that is under way
        ("p_top", "f8"),
        ("after_qrs", "?"),
        ("found", "i8"),  # P waves so far
        ("reported", "i8"),
        ("fibrillation", "f8"),  # its probability over the last few seconds
        ("readable_rows", "f8"),  # since the last report
        ("fibrillating_rows", "f8"),
    ],
    align=True,
)


class AtrialActivity:
    """The network's state for one subject. It is advanced at each beat and each second."""

    def __init__(self, ring: Ring, clocks: Record, weights: Singles) -> None:
        self.lead = 0
        self._report = np.zeros(2 + _MOST_WAVES * WAVE_NUMBERS)
        self._activities, self._no_beat = np.zeros(1, _ACTIVITY), np.zeros(0, BEAT)
        self._state = (
            self._activities, np.zeros(_MOST_WAVES, _WAVE), ring.signal, ring.flags, clocks,
            weights, ATRIAL_NETWORK.new_arena(), self._report,
        )  # fmt: skip
        self._follow = direct(_follow, 0, self._no_beat, 0, False, *self._state)

    def use_lead(self, lead: int) -> None:
        self.lead = self._activities["lead"] = lead
        self._activities["scaling"] = np.zeros(1, SCALING)

    def describe(self, beats: Record, lead: int, dissociated: bool) -> tuple[int, float]:
        """Fill in a beat's `atrial_` fields. Return 1 if it is plainly a P wave, and its height."""
        return self._follow(0, beats, lead, dissociated, *self._state)

    def report(self, written: int) -> list[float]:
        """The readable and the fibrillating seconds since the last report, then its P waves.

        Each wave takes the seven numbers of `_WAVE`, with positions in input samples.
        """
        count = self._follow(written, self._no_beat, 0, False, *self._state)[0]
        return self._report[:count].tolist()  # type: ignore[no-any-return]


@kernel
def _peak(signal: Singles, onset: int, end: int) -> int:
    """Where the smoothed signal lies furthest from the line between a wave's ends.

    Only the middle is searched, since on a T wave the ground itself is curved.
    """
    first, last = signal[onset & RING_MASK], signal[end & RING_MASK]
    peak, furthest = (onset + end) // 2, 0.0
    for at in range(onset + (end - onset) // 4, end - (end - onset) // 4):
        total = 0.0
        for near in range(at - 2, at + 3):
            total += signal[near & RING_MASK]
        distance = abs(total / 5 - first - (last - first) * (at - onset) / (end - onset))
        if distance > furthest:
            peak, furthest = at, distance
    return peak


@kernel
def _is_pulse(flags: Bytes, peak: int) -> bool:
    """The ringing of a pacing pulse that captures nothing can pass for a sharp P wave."""
    near = 0
    for at in range(peak - _PULSE_REACH, peak + _PULSE_REACH + 1):
        near |= flags[at & RING_MASK]
    return near & PULSE != 0


@kernel
def _take_row(
    activity: Record, waves: Record, signal: Singles, flags: Bytes, logits: Singles, start: int
) -> None:
    missing, lost = flags[(start + ROW // 2) & RING_MASK] & MISSING != 0, 0
    for at in range(start, start + ROW):
        lost += flags[at & RING_MASK] & (BRIDGED | MISSING) != 0
    noise = 1.0 if missing else sigmoid(logits[NOISY])
    activity.noise[start // ROW % len(activity.noise)] = noise
    activity.qrs_logits[start // ROW % len(activity.qrs_logits)] = logits[IN_QRS]
    fibrillation, readable = sigmoid(logits[FIBRILLATING]), 1 - noise
    activity.readable_rows += readable
    activity.fibrillating_rows += readable * fibrillation
    activity.fibrillation += _FIBRILLATION_RATE * readable * (fibrillation - activity.fibrillation)
    for frame in range(FRAMES_IN_ROW):
        at, logit = start + FRAME * frame, -10.0 if missing else logits[frame]
        activity.p_logits[at // FRAME % _FRAMES_KEPT] = logit
        if logit > 0:
            activity.p_frames, activity.p_top = activity.p_frames + 1, max(activity.p_top, logit)
            continue
        length = FRAME * activity.p_frames
        if _SHORTEST_P <= length <= _LONGEST_P and not missing:
            wave = waves[activity.found % _MOST_WAVES]
            wave.onset, wave.peak, wave.end = at - length, _peak(signal, at - length, at), at
            wave.logit, wave.noise = activity.p_top, noise
            wave.after_qrs, wave.before_qrs = activity.after_qrs, False
            activity.found, activity.after_qrs = activity.found + 1, False
        activity.p_frames, activity.p_top = 0, 0.0
    if missing or lost > ROW // 2 or logits[IN_QRS] > 0:  # even a bridged hole can hide a QRS
        activity.after_qrs = True
        latest = waves[(activity.found - 1) % _MOST_WAVES]
        latest.before_qrs |= start - latest.peak < _LONGEST_PR


@kernel
def _describe(activity: Record, beat: Record) -> None:
    """Choose the last P wave before the beat or, failing one, the nearest thing to it."""
    logits, origin = activity.p_logits, beat.position - BEFORE
    best, top = 0, -np.inf
    latest = (beat.position - _SHORTEST_PR) // FRAME
    for frame in range(latest, max((beat.position - _LONGEST_PR) // FRAME, 0), -1):
        logit = logits[frame % _FRAMES_KEPT]
        if logit > top:
            best, top = frame, logit
        elif top > 1 and logit < -1:
            break
    first = last = best
    edge = min(0.0, top - 1.5)
    while FRAME * first > origin and logits[(first - 1) % _FRAMES_KEPT] > edge:
        first -= 1
    while last < latest and logits[(last + 1) % _FRAMES_KEPT] > edge:
        last += 1
    beat.atrial_p_logit = clip(top, -8.0, 8.0)
    beat.atrial_p_on, beat.atrial_p_off = FRAME * first - origin, FRAME * (last + 1) - origin
    beat.atrial_noise = activity.noise[(beat.position - _NOISE_LEAD) // ROW % len(activity.noise)]
    beat.atrial_fibrillation = activity.fibrillation


@kernel
def _is_p_wave(activity: Record, beat: Record) -> bool:
    """A second opinion that needs no normal beat, for the detector may have learnt a P wave."""
    position, qrs_logits = beat.position, activity.qrs_logits
    return (  # type: ignore[no-any-return]
        beat.lead == activity.lead
        and activity.fibrillation < 0.5
        and activity.p_logits[position // FRAME % _FRAMES_KEPT] > _SURELY_P
        and qrs_logits[position // ROW % len(qrs_logits)] < _SURELY_NO_QRS
    )


@kernel
def _follow(
    written: int,
    beats: Record,
    own: int,
    dissociated: bool,
    activities: Record,
    waves: Record,
    signals: Singles,
    flags: Bytes,
    clocks: Record,
    weights: Singles,
    arena: Singles,
    report: Floats,
) -> tuple[int, float]:
    """Catch up with the ring, and then do the work of `describe` or, without a beat, `report`."""
    activity, block = activities[0], arena[_BLOCK_AT:]
    signal, lead_flags = signals[activity.lead], flags[activity.lead]
    if len(beats):
        written = beats[own].position + AFTER
    while (activity.blocks + 1) * BLOCK <= written:
        start = activity.blocks * BLOCK
        slot = start & RING_MASK
        present_block(signal[slot:], lead_flags[slot:], activity.scaling, block)
        run_block(_PLAN, _BUFFERS, weights, arena, activity.blocks)
        activity.blocks += 1
        for row in range(BLOCK // ROW if start >= DELAY else 0):
            at = start - DELAY + row * ROW
            _take_row(activity, waves, signal, lead_flags, block[row * OUTPUTS :], at)
    if len(beats):
        beat = beats[own]
        _describe(activity, beat)
        beat.atrial_seen = not lead_flags[(beat.position - _NOISE_LEAD) & RING_MASK] & MISSING
        beat.dissociated = dissociated
        return 1 if _is_p_wave(activity, beat) else 0, beat.height
    row_s, count = ROW / RATE_HZ, 2
    report[0], report[1] = activity.readable_rows * row_s, activity.fibrillating_rows * row_s
    activity.readable_rows = activity.fibrillating_rows = 0.0
    activity.reported = max(activity.reported, activity.found - _MOST_WAVES)
    while activity.reported < activity.found:
        wave = waves[activity.reported % _MOST_WAVES]
        if written - wave.peak < _REPORT_AGE:
            break
        activity.reported += 1
        if _is_pulse(lead_flags, wave.peak):
            continue
        for index, position in enumerate((wave.onset, wave.peak, wave.end)):
            report[count + index] = to_input(clocks[0], float(position))
        report[count + 3], report[count + 4] = wave.logit, wave.noise
        report[count + 5], report[count + 6] = wave.after_qrs, wave.before_qrs
        count += WAVE_NUMBERS
    return count, 0.0
