"""What the detector remembers of the beats so far, and how an accepted beat changes it."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.vectors import clip, peak_fraction
from streamecg.detection.templates import (
    ESTABLISHED_BEATS,
    SAME_TEMPLATE,
    clear_template,
    copy_shifted,
    count_template,
    dominant_template,
    is_new_template,
    learn_template,
    level_window,
    start_template,
)
from streamecg.detection.window import BEFORE, WINDOW_SAMPLES
from streamecg.events import Label
from streamecg.signal.ring import RATE_HZ, read_window, samples_in

LABELS: tuple[Label, ...] = ("N", "S", "V", "F", "Q")
NORMAL, SUPRAVENTRICULAR, VENTRICULAR, FUSION, UNKNOWN = range(len(LABELS))
NEVER = -(10**9)  # a position
ENVELOPE_TAPS = samples_in(96)
_LEAST_QUALITY = 0.55  # for a new template
_KEPT_RRS = 8
_UNCONFIRMED_LIFE = samples_in(4000)
_FAST_RR = samples_in(500)

RHYTHM = np.dtype(
    [
        ("last_beat", "i8"),
        ("last_rr", "f8"),  # in samples, as are all intervals; 0 when unknown
        ("recent_rrs", "f8", (_KEPT_RRS,)),  # the known ones, newest first
        ("usual_rr", "f8"),  # a mean over about 7 beats
        ("slow_rr", "f8"),  # over about 30
        ("median_rr", "f8"),
        ("rr_before_run", "f8"),  # of early beats, while one lasts
        ("run_length", "i8"),
        ("irregularity", "f8"),  # mean distance of log RR from the usual
        ("jitter", "f8"),  # the same from one RR to the next, capped so that ectopy counts little
        ("jitter_count", "i8"),
        ("template_count", "i8"),
    ],
    align=True,
)
LEAD = np.dtype(
    [
        ("slopes", "f4", (2 * ENVELOPE_TAPS,)),
        ("envelope", "f8"),
        ("peak", "f8"),
        ("peak_at", "i8"),
        ("activity", "f8"),  # the envelope's mean over about two seconds
        ("height", "f8"),  # of recent beats; 0 before the first
        ("beat_count", "i8"),
        ("pulse_end", "i8"),  # of the latest pacing pulse; 0 before the first
        ("dominant", "i8"),
        ("last_was_dominant", "?"),
    ],
    align=True,
)


@kernel
def _learning_weight(beat: Record) -> float:
    """How much to learn from a beat. In noise some are false, and would make way for more."""
    return clip(2 * beat.quality - 0.6, 0.05, 1.0)


@kernel
def _note_rr(rhythm: Record, rr: float, weight: float) -> None:
    """Keep what tells a run of early beats, or bigeminy, from the rhythm underneath."""
    if rr >= 0.85 * rhythm.rr_before_run:
        rhythm.run_length, rhythm.rr_before_run = 0, 0.0
    if not rhythm.rr_before_run and rr < 0.8 * rhythm.median_rr:
        rhythm.rr_before_run = rhythm.median_rr
    rhythm.run_length += rhythm.rr_before_run > 0
    recent, known = rhythm.recent_rrs, 1
    for i in range(_KEPT_RRS - 1, 0, -1):
        recent[i] = recent[i - 1]
        known += recent[i] > 0
    recent[0], rhythm.median_rr = rr, 0.0
    for i in range(known):
        shorter = 0
        for j in range(known):
            shorter += recent[j] < recent[i]
        if shorter <= known // 2:
            rhythm.median_rr = max(rhythm.median_rr, recent[i])
    rate = max(1 / (rhythm.jitter_count + 1), 0.03 * weight)
    rhythm.slow_rr += rate * (min(rr, 2.0 * RATE_HZ) - rhythm.slow_rr)


@kernel
def note_interval(rhythm: Record, beat: Record) -> None:
    """Update the rhythm with a beat, and the beat with the rhythm."""
    position, rr, weight = beat.position, beat.rr, _learning_weight(beat)
    if rr and rhythm.last_rr:
        rhythm.jitter_count += 1
        step = min(abs(np.log(rr / rhythm.last_rr)), 0.15)
        rhythm.jitter += max(1 / rhythm.jitter_count, 0.15 * weight) * (step - rhythm.jitter)
    rhythm.last_beat, rhythm.last_rr = position, rr
    if rr:
        _note_rr(rhythm, rr, weight)
    if rr and rhythm.usual_rr:
        change = clip(np.log(rr / rhythm.usual_rr), -0.7, 0.7)
        rhythm.usual_rr *= np.exp(max(0.15, 1 / (rhythm.jitter_count + 2)) * weight * change)
        rhythm.irregularity += 0.1 * weight * (abs(change) - rhythm.irregularity)
    elif rr:
        rhythm.usual_rr = min(rr, 2.0 * RATE_HZ)
    beat.jitter, beat.jitter_count = rhythm.jitter, rhythm.jitter_count


@kernel
def note_beat(
    signal: Singles,
    written: int,
    match: Record,
    rhythm: Record,
    lead: Record,
    templates: Record,
    scratch: Record,
    beat: Record,
) -> None:
    """Cut one lead's window into `beat`, and learn its template. Call before `note_interval`.

    `beat` must already hold its `rr`, `classes` and `quality`.
    """
    read_window(signal, match.position - BEFORE, written, beat.raw)
    level_window(beat.raw, match.height, scratch, beat.signal)
    beat.position, beat.sign, beat.height = match.position, match.sign, match.height
    beat.fraction = peak_fraction(beat.raw, BEFORE)
    if is_new_template(templates, match, beat.quality):
        if beat.quality < _LEAST_QUALITY and templates[lead.dominant].count >= 8:
            # Once an artefact had a template of its own, the next one would look familiar.
            beat.slot, beat.shift, beat.typical, beat.unusual = 0, 0, False, False
            lead.last_was_dominant = False
            forget_average(beat)
            return
        rhythm.template_count += 1
        start_template(templates, lead.dominant, rhythm.template_count, match)
    template = templates[match.slot]
    beat.slot, beat.identity, beat.shift = match.slot, template.identity, match.shift
    beat.depth, beat.correlation = template.count, match.correlation
    if template.count:
        copy_shifted(template.average, match.shift, beat.average)
    else:
        forget_average(beat)

    prematurity = np.log(beat.rr / rhythm.usual_rr) if beat.rr and rhythm.usual_rr else 0.0
    prematurity = clip(prematurity, -1.0, 1.0)
    ectopic = beat.classes[SUPRAVENTRICULAR] + beat.classes[VENTRICULAR] + beat.classes[FUSION]
    beat.typical = template.count == 0 or match.slot != lead.dominant or ectopic < 0.5
    # A little is learnt even from an odd beat, so that a lasting change is adopted in the end.
    trust = _learning_weight(beat) if beat.typical else 0.05
    learn_template(template, beat.signal, match.shift, trust, scratch)
    rate = max(1 / template.count, 0.15)
    template.height += rate * (match.height - template.height)
    template.mismatch += rate * ((1 - match.correlation) * (template.count > 1) - template.mismatch)
    normal_beats = template.normal_beats + beat.quality * (1 - 3 * beat.classes[VENTRICULAR])
    template.normal_beats = clip(normal_beats, 0.0, float(ESTABLISHED_BEATS))
    template.prematurity += rate * (prematurity - template.prematurity)
    for label in range(len(LABELS)):
        template.classes[label] += rate * (beat.classes[label] - template.classes[label])
    normality = 1.0 - 0.95 * min(1.0, beat.classes[VENTRICULAR] + beat.classes[FUSION])
    if template.share > 0.3 and template.prematurity > -0.08 and rhythm.usual_rr > _FAST_RR:
        # Common, on time and not fast: more likely a new posture or block than ectopy.
        normality = max(normality, 0.4)
    lead.dominant = count_template(templates, match.slot, normality * _learning_weight(beat))
    lead.last_was_dominant = match.slot == lead.dominant
    beat.unusual = match.slot != lead.dominant and templates[lead.dominant].normal_beats >= 8
    lead.beat_count += 1
    if lead.beat_count <= 3:  # the first may have been a blip or a jolt
        lead.height = np.sqrt(lead.height * match.height) or match.height
    else:
        # Bounded steps: one huge artefact must not hide the beats after it.
        lead.height *= clip(match.height / lead.height, 0.4, 2.0) ** (0.25 * _learning_weight(beat))


@kernel
def note_rejection(match: Record, lead: Record, templates: Record) -> None:
    """A template whose own kind is plainly no beat loses its standing, and at last its slot."""
    if match.correlation < SAME_TEMPLATE:
        return
    template = templates[match.slot]
    if not 0.67 * template.height < match.height < 1.5 * template.height:
        return
    template.share *= 0.7
    template.normal_share *= 0.7
    template.normal_beats *= 0.7
    if template.share < 0.01:
        clear_template(template)
    if match.slot == lead.dominant:
        lead.dominant = dominant_template(templates, lead.dominant)
        if templates[lead.dominant].count == 0:
            lead.height, lead.beat_count = 0.0, 0
        elif lead.dominant != match.slot:
            lead.height = templates[lead.dominant].height


@kernel
def forget_unconfirmed(lead: Record, templates: Record, since_beat: int) -> None:
    """Start afresh if the first beats were never repeated: they were probably artefacts."""
    if lead.height and since_beat > _UNCONFIRMED_LIFE and templates[lead.dominant].count < 3:
        for slot in range(len(templates)):
            if templates[slot].count < 3:
                clear_template(templates[slot])
        lead.dominant = dominant_template(templates, lead.dominant)
        lead.height, lead.beat_count = 0.0, 0


@kernel
def forget_average(beat: Record) -> None:
    """Leave the beat to be delineated on its own."""
    beat.depth, beat.correlation = 0, 0.0
    for i in range(WINDOW_SAMPLES):
        beat.average[i] = beat.signal[i]
