"""The beat templates that one lead has shown: placing a QRS, matching it, and learning from it."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.vectors import MEDIAN_SAMPLES, clip, peak_to_peak, sparse_median
from streamecg.detection.window import BEFORE, WINDOW_SAMPLES
from streamecg.signal.ring import read_window, samples_in

SAME_TEMPLATE = 0.88  # QRS correlation
_SAME_IN_NOISE = 0.65
ESTABLISHED_BEATS = 40
_QRS_BEFORE, _QRS_SAMPLES = samples_in(80), samples_in(192)  # the part of a beat that is correlated
_MAX_SHIFT = samples_in(48)
_FLANK = samples_in(80)  # how far from a peak its feet are looked for
_CENTRE = samples_in(256)
_SMALLEST_R = 0.4  # of the deepest trough; below this the trough is the beat's position
_PULSE_SHARE = 0.6  # of its height, that a pulse of 10 ms keeps at most in a mean over 16 ms
_MEDIAN_TAPS = samples_in(28)
_SMOOTHING = np.bartlett(samples_in(44))[1:-1].astype(np.float32)
_SMOOTHING /= _SMOOTHING.sum()
_ROUGH = 0.1  # noise of about 6% of the height, above which single samples mislead
_LARGEST_LEVEL = np.float32(100)  # in QRS heights
_AVERAGE_RATE = 0.25
_SHARE_RATE = 0.03

TEMPLATE = np.dtype(
    [
        ("average", "f4", (WINDOW_SAMPLES,)),  # in units of QRS height
        ("count", "i8"),
        ("identity", "i8"),
        ("sign", "f8"),
        ("height", "f8"),
        ("share", "f8"),  # of recent beats
        ("normal_share", "f8"),  # the same, with ventricular beats counting little
        ("prematurity", "f8"),  # mean log of RR over the usual RR
        ("normal_beats", "f8"),  # seen with confidence, up to `ESTABLISHED_BEATS`
        ("mismatch", "f8"),  # usual shortfall of a beat's correlation from 1
        ("residual", "f8"),  # usual mean square between a beat and `average`
        ("classes", "f8", (5,)),
    ],
    align=True,
)
# What one lead shows of one candidate.
MATCH = np.dtype(
    [
        ("position", "i8"),
        ("sign", "f8"),
        ("height", "f8"),
        ("smooth_height", "f8"),  # which neither noise nor a pacing pulse inflates
        ("roughness", "f8"),  # fast noise just before it, over its height
        ("slot", "i8"),  # of the most similar template; -1 if there is none yet
        ("shift", "i8"),
        ("correlation", "f8"),
        ("familiar_correlation", "f8"),  # the best among templates seen three times or more
        ("dominant_shift", "i8"),
        ("dominant_correlation", "f8"),
    ],
    align=True,
)
SCRATCH = np.dtype(
    [
        ("near", "f4", (2 * _CENTRE,)),
        ("smoothed", "f4", (2 * _CENTRE,)),
        ("without_pulses", "f4", (512,)),
        ("wide", "f4", (384,)),
        ("planes", "f4", (4, 384)),
        ("qrs", "f4", (_QRS_SAMPLES,)),
        ("scales", "f4", (2 * _MAX_SHIFT + 1,)),
        ("median", "f4", (MEDIAN_SAMPLES,)),
    ],
    align=True,
)


@kernel
def _most_prominent(near: Singles, first: int, last: int, sign: float) -> tuple[int, float]:
    """Prominence needs no baseline, so wander and ST shifts do not move the choice."""
    best, best_prominence = (first + last) // 2, 0.0
    for i in range(first, last + 1):
        top = sign * near[i]
        if top > sign * near[i - 1] and top >= sign * near[i + 1]:
            left = right = top
            for j in range(1, _FLANK + 1):
                if sign * near[i - j] > top:
                    break
                left = min(left, sign * near[i - j])
            for j in range(1, _FLANK + 1):
                if sign * near[i + j] > top:
                    break
                right = min(right, sign * near[i + j])
            if top - max(left, right) > best_prominence:
                best, best_prominence = i, top - max(left, right)
    return best, best_prominence


@kernel
def _sliding_scales(span: Singles, scales: Singles) -> None:
    """For each shift, one over the distance of a QRS's worth of samples from their mean."""
    total = squares = 0.0
    for i in range(_QRS_SAMPLES):
        total, squares = total + span[i], squares + float(span[i]) ** 2
    for shift in range(len(scales)):
        scales[shift] = squares - total * total * (1 / _QRS_SAMPLES)
        leaving, entering = float(span[shift]), float(span[shift + _QRS_SAMPLES])
        total, squares = total + entering - leaving, squares + entering**2 - leaving**2
    for shift in range(len(scales)):
        scales[shift] = np.float32(1) / np.sqrt(max(scales[shift], np.float32(1e-24)))


@kernel
def _correlate(
    average: Singles, span: Singles, scales: Singles, centred: Singles
) -> tuple[float, int]:
    qrs, total, squares = average[BEFORE - _QRS_BEFORE :], np.float32(0), np.float32(0)
    for i in range(_QRS_SAMPLES):
        total += qrs[i]
    for i in range(_QRS_SAMPLES):
        centred[i] = qrs[i] - total * np.float32(1 / _QRS_SAMPLES)
        squares += centred[i] * centred[i]
    best, best_shift = -np.inf, 0
    for shift in range(2 * _MAX_SHIFT + 1):
        shifted, product = span[shift:], np.float32(0.0)
        for i in range(_QRS_SAMPLES):
            product += centred[i] * shifted[i]
        correlation = product * scales[shift]
        if correlation > best:
            best, best_shift = correlation, shift - _MAX_SHIFT
    return clip(best / np.sqrt(squares + 1e-24), -1.0, 1.0), best_shift


def qrs_correlation(average: Singles, window: Singles) -> float:
    """How alike the QRS complexes of two beat windows are, at their best alignment."""
    scratch, span = np.zeros(1, SCRATCH)[0], window[BEFORE - _QRS_BEFORE - _MAX_SHIFT :]
    _sliding_scales(span, scratch["scales"])
    return _correlate(average, span, scratch["scales"], scratch["qrs"])[0]


@kernel
def smooth(values: Singles, smoothed: Singles) -> None:
    """Keep what lies under about 20 Hz. The few samples at either end are left as they are."""
    reach = len(_SMOOTHING) // 2
    for i in range(len(values)):
        smoothed[i] = values[i]
    inner = smoothed[reach : len(values) - reach]
    for i in range(len(inner)):
        total = np.float32(0.0)
        for tap in range(len(_SMOOTHING)):
            total += _SMOOTHING[tap] * values[i + tap]
        inner[i] = total


@kernel
def _fast_noise(values: Singles) -> float:
    """The mean second difference, in the calmer of the first two stretches of 80 ms."""
    early = late = np.float32(0.0)
    rest = values[_FLANK:]
    for i in range(_FLANK):
        early += abs(values[i] + values[i + 4] - values[i + 2] - values[i + 2])
        late += abs(rest[i] + rest[i + 4] - rest[i + 2] - rest[i + 2])
    return float(min(early, late)) / _FLANK


@kernel
def _smooth_height(values: Singles) -> float:
    low, high = np.float32(np.inf), np.float32(-np.inf)
    for i in range(len(values) - 3):
        total = values[i] + values[i + 1] + values[i + 2] + values[i + 3]
        low, high = min(low, total), max(high, total)
    return float(high - low) / 4


@kernel
def _height_without_pulses(values: Singles) -> float:
    """The span of a running median, which a pulse of up to 12 ms does not move."""
    low, high = np.inf, -np.inf
    for start in range(len(values) - _MEDIAN_TAPS + 1):
        part, median = values[start : start + _MEDIAN_TAPS], -np.inf
        for value in part:
            below = 0
            for other in part:
                below += other < value
            if below <= _MEDIAN_TAPS // 2:
                median = max(median, value)
        low, high = min(low, median), max(high, median)
    return high - low


@kernel
def follows_template(match: Record) -> bool:
    """In noise the highest sample may be a muscle's spike, so the whole QRS gives the position."""
    return match.roughness > _ROUGH and match.correlation >= _SAME_IN_NOISE  # type: ignore[no-any-return]


@kernel
def match_candidate(
    signal: Singles,
    centre: int,
    reach: int,
    least_share: float,
    written: int,
    templates: Record,
    dominant: int,
    scratch: Record,
    match: Record,
) -> None:
    """Find the main deflection within `reach` of `centre`, and compare it with the templates.

    Those rarer than `least_share` are left out, to save time.
    """
    near = scratch.near
    read_window(signal, centre - _CENTRE, written, near)
    level = near[_CENTRE]
    for i in range(len(near)):
        near[i] -= level
    first, last = _CENTRE - reach, _CENTRE + reach
    height = peak_to_peak(near[_CENTRE - _FLANK : _CENTRE + _FLANK + 1])
    match.roughness = min(_fast_noise(near[:]) / max(height, 1e-12), 1.0)
    noisy, outline, smallest_r = match.roughness > _ROUGH, near[:], _SMALLEST_R
    if noisy:
        outline, smallest_r = scratch.smoothed[:], 1.0
        smooth(near[:], outline)
    peak, rise = _most_prominent(outline, first, last, 1.0)
    trough, fall = _most_prominent(outline, first, last, -1.0)
    main, sign = (peak, 1.0) if rise >= smallest_r * fall else (trough, -1.0)

    span = near[main - _QRS_BEFORE - _MAX_SHIFT :]
    _sliding_scales(span, scratch.scales[:])
    match.slot, best_score, best_at, dominant_at = -1, -np.inf, main, main
    match.correlation = match.familiar_correlation = match.dominant_correlation = 0.0
    for turn in range(len(templates)):
        slot = (dominant + turn) % len(templates)
        if (
            templates[slot].count == 0
            or (turn and templates[slot].share < least_share)
            or best_score > 1
        ):
            continue
        correlation, shift = _correlate(
            templates[slot].average[:], span, scratch.scales[:], scratch.qrs[:]
        )
        if templates[slot].count >= 3:
            match.familiar_correlation = max(match.familiar_correlation, correlation)
        score = correlation
        if slot == dominant:
            match.dominant_correlation, dominant_at = correlation, main + shift
            # Without this bonus, a near copy would take turns with the dominant template.
            bonus = 0.1 if noisy else min(0.04, 0.006 + 3 * templates[slot].mismatch)
            score += bonus if correlation >= (_SAME_IN_NOISE if noisy else SAME_TEMPLATE) else 0.0
        if score > best_score:
            best_score, best_at = score, main + shift
            match.slot, match.correlation = slot, correlation

    if follows_template(match):
        main, sign = min(max(best_at, first), last), templates[match.slot].sign
    elif match.correlation >= SAME_TEMPLATE and abs(best_at - main) > 2:
        # Keep to the deflection that this template has always used, where R and S are alike.
        usual_sign = templates[match.slot].sign
        usual, size = _most_prominent(
            outline, max(first, best_at - 3), min(last, best_at + 3), usual_sign
        )
        if size > 0.15 * max(rise, fall):
            main, sign = usual, usual_sign
    match.position, match.sign = centre - _CENTRE + main, sign
    around = near[main - _FLANK : main + _FLANK + 1]
    match.height = max(peak_to_peak(around), 1e-12)
    match.smooth_height = _smooth_height(around)
    if match.smooth_height < _PULSE_SHARE * match.height:
        match.smooth_height = min(match.smooth_height, _height_without_pulses(around))
    match.shift, match.dominant_shift = best_at - main, dominant_at - main


@kernel
def level_window(raw: Singles, height: float, scratch: Record, window: Singles) -> None:
    """Subtract the line through the medians of the window's two halves, and scale to the QRS."""
    early = sparse_median(raw[4:], 4, scratch.median)
    late = sparse_median(raw[WINDOW_SAMPLES // 2 + 4 :], 4, scratch.median)
    slope = np.float32((late - early) / (WINDOW_SAMPLES // 2))
    start, gain = np.float32(early - slope * (WINDOW_SAMPLES // 4)), np.float32(1 / height)
    for i in range(WINDOW_SAMPLES):
        level = (raw[i] - start - slope * np.float32(i)) * gain
        window[i] = min(max(level, -_LARGEST_LEVEL), _LARGEST_LEVEL)


@kernel
def copy_shifted(source: Singles, shift: int, target: Singles) -> None:
    """Move a window `shift` samples later, repeating its edge."""
    for i in range(WINDOW_SAMPLES):
        target[i] = source[min(max(i - shift, 0), WINDOW_SAMPLES - 1)]


@kernel
def is_new_template(templates: Record, match: Record, quality: float) -> bool:
    """A template whose beats were all very alike does not take in one that is merely similar."""
    if match.roughness > _ROUGH and quality < 0.85:
        return match.correlation < _SAME_IN_NOISE  # type: ignore[no-any-return]
    if match.correlation < SAME_TEMPLATE:
        return True
    template, mismatch = templates[match.slot], 1 - match.correlation
    return quality > 0.85 and template.count >= 8 and mismatch > 0.02 + 5 * template.mismatch


@kernel
def clear_template(template: Record) -> None:
    template.count = 0
    template.share = template.normal_share = template.residual = template.normal_beats = 0.0


@kernel
def start_template(templates: Record, dominant: int, identity: int, match: Record) -> None:
    """Give an unfamiliar beat the slot of the template that has been seen least of late."""
    slot, least = 0, np.inf
    for other in range(len(templates)):
        spare = other != dominant or templates[other].count == 0
        worth = templates[other].share + 0.05 * templates[other].normal_beats / ESTABLISHED_BEATS
        if spare and worth < least:
            slot, least = other, worth
    template = templates[slot]
    clear_template(template)
    template.identity, template.sign = identity, match.sign
    match.slot, match.shift = slot, 0


@kernel
def learn_template(
    template: Record, window: Singles, shift: int, trust: float, scratch: Record
) -> None:
    """Blend a beat into its template, by less if it is an outlier."""
    aligned = scratch.wide
    # One sample short of full alignment, or over hours the average would wander off centre.
    copy_shifted(window, np.sign(shift) - shift, aligned)
    if template.count:
        squares = np.float32(0.0)
        for i in range(WINDOW_SAMPLES):
            squares += (aligned[i] - template.average[i]) ** 2
        residual = max(float(squares) / WINDOW_SAMPLES, 2e-4)
        usual = template.residual or residual
        trust *= min(1.0, 4 * usual / residual)
        # The usual residual rises slowly, so a burst of noise stays an outlier while it lasts.
        template.residual = usual * clip(residual / usual, 0.25, 2.5) ** 0.25
    template.count += 1
    rate = np.float32(max(1 / template.count, _AVERAGE_RATE) * trust if template.count > 1 else 1.0)
    for i in range(WINDOW_SAMPLES):
        template.average[i] += rate * (aligned[i] - template.average[i])


@kernel
def count_template(templates: Record, slot: int, normality: float) -> int:
    """Record one more beat of a template, and return the dominant one: the subject's normal beat.

    Ventricular beats count little, so that bigeminy or a long run does not become the norm.
    """
    for other in range(len(templates)):
        template, seen = templates[other], 1.0 if other == slot else 0.0
        template.share += _SHARE_RATE * (seen - template.share)
        template.normal_share += _SHARE_RATE * normality * (seen - template.normal_share)
    return dominant_template(templates, slot)


@kernel
def dominant_template(templates: Record, favoured: int) -> int:
    dominant = favoured
    for other in range(len(templates)):
        if templates[other].normal_share > templates[dominant].normal_share:
            dominant = other
    return dominant
