"""Rhythms that the databases lack: a patient's P wave and QRS-T, pasted on separate clocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from streamecg.arrays import Floats
from streamecg.signal.ring import RATE_HZ, samples_in
from streamecg.training.atrial_tracks import (
    FIBRILLATION,
    P_OFF,
    P_ON,
    P_WAVE,
    QRS,
    QRS_OFF,
    QRS_ON,
    T_OFF,
    UNKNOWN,
    AtrialTrack,
)
from streamecg.training.composing import triangles
from streamecg.training.distortion import log_uniform, resampled, spike
from streamecg.training.reshaping import fibrillation_waves

_EDGE = 3  # samples of baseline before a wave's onset and after a P wave's end
_MARGIN = 3 * RATE_HZ  # composed before the track begins and after it ends
_RHYTHMS = {
    "sinus": 0.25,
    "dropped": 0.15,
    "wenckebach": 0.1,
    "complete": 0.17,
    "standstill": 0.06,
    "junctional": 0.1,
    "flutter": 0.08,
    "fibrillation": 0.07,
    "asystole": 0.02,
}


@dataclass(frozen=True)
class Complex:
    """A QRS of height 1 and what follows it. The QRS begins at index `_EDGE`."""

    samples: Floats
    qrs_length: int
    rr_s: float  # at which it was recorded

    def at_rate(self, rr_s: float) -> Floats:
        """Repolarisation shortens with the cycle; the QRS does not."""
        join, length = _EDGE + self.qrs_length, len(self.samples)
        end = join + (length - join) * np.clip((rr_s / self.rr_s) ** 0.5, 0.55, 1.3)
        return resampled(
            self.samples, np.interp(np.arange(int(end)), [0, join, end], [0, join, length])
        )


def _levelled(piece: Floats) -> Floats:
    return np.asarray(piece - np.linspace(piece[:2].mean(), piece[-2:].mean(), len(piece)))


def _bell(length: int, centre: float, width: float) -> Floats:
    return np.asarray(np.exp(-0.5 * ((np.arange(length) - centre) / width) ** 2))


def recorded_beat(
    random: Generator, track: AtrialTrack, lead: int
) -> tuple[Floats, Complex] | None:
    """A track's mean P wave, and one of its complexes with the U wave that may follow it."""
    signal = track.signals[lead].astype(float)
    whole = np.isfinite(track.waves.sum(axis=1))
    rows = np.flatnonzero(whole[1:-1] & whole[2:]) + 1
    if len(rows) < 2:
        return None
    waves, row = np.nan_to_num(track.waves).astype(int), random.choice(rows)
    onset, qrs_end, t_end = waves[row, [QRS_ON, QRS_OFF, T_OFF]]
    stop = min(waves[row + 1, P_ON] - 1, t_end + samples_in(260))
    p_length = int(np.median(waves[rows, P_OFF] - waves[rows, P_ON]))
    if stop < t_end or qrs_end < onset + 8 or t_end < qrs_end + 20 or p_length < 10:
        return None
    p_wave = signal[waves[rows[:8], P_ON, None] + np.arange(-_EDGE, p_length + _EDGE)].mean(axis=0)
    piece, height = _levelled(signal[onset - _EDGE : stop]), np.ptp(signal[onset:qrs_end])
    if not height:
        return None
    rr_s = (waves[row + 1, QRS_ON] - onset) / RATE_HZ
    return _levelled(p_wave) / height, Complex(piece / height, qrs_end - onset, rr_s)


def recorded_ventricular_beat(random: Generator, track: AtrialTrack) -> Complex | None:
    before, after = samples_in(100), samples_in(480)
    beats = track.ventricular_beats
    beats = beats[(beats > before) & (beats < track.signals.shape[1] - after)]
    if len(beats) < 10:
        return None
    # Averaging near copies takes out the P waves that lie in them.
    pieces = track.signals[random.integers(2)][
        random.choice(beats, 12)[:, None] + np.arange(-before, after)
    ]
    pieces = pieces - pieces.mean(axis=1, keepdims=True)
    nearest = np.argsort(np.square(pieces - pieces[0]).sum(axis=1))[:5]
    piece = _levelled(pieces[nearest].mean(axis=0).astype(float))
    return Complex(piece / (np.ptp(piece) + 1e-9), samples_in(170), 0.8)


def drawn_p_wave(random: Generator) -> Floats:
    """Round, notched or biphasic; now and then as narrow and sharp as a small QRS."""
    sharp = random.random() < 0.35
    width = random.uniform(1.6, 4) if sharp else random.uniform(4, 7.5)
    length = int(4.8 * width) + 2 * _EDGE
    wave = _bell(length, length / 2, width)
    if random.random() < 0.35:
        wave = _bell(length, 0.4 * length, 0.7 * width)
        wave += random.uniform(-1.2, 1) * _bell(length, 0.62 * length, 0.65 * width)
    height = log_uniform(random, 0.05, 0.5 if sharp else 0.3)
    return _levelled(wave) * height / float(np.abs(wave).max())


def drawn_complex(random: Generator, wide: bool) -> Complex:
    qrs = int(random.uniform(30, 48) if wide else random.uniform(17, 30))
    t_end = qrs + random.uniform(55, 95)
    length = int(t_end) + 60
    heights = np.array([-0.2, 1, -1]) * random.random(3) ** [1, 0.5, 2]
    if wide and random.random() < 0.6:
        heights = random.uniform([0.2, 0.5, -0.3], 1)
    widths = qrs * random.uniform(0.07, 0.15 if wide else 0.12, 3) * [0.8, 1.1, 1]
    wave = sum(
        height * _bell(length, _EDGE + share * qrs, width)
        for height, share, width in zip(heights, (0.22, 0.48, 0.74), widths, strict=True)
    ) + np.zeros(length)
    wave /= np.ptp(wave)
    t_height = -np.sign(wave.sum()) * random.uniform(0.1, 0.6) if wide else random.normal(0.2, 0.25)
    t_width = random.uniform(6, 13)
    wave += 0.7 * t_height * _bell(length, t_end - 2.3 * t_width, t_width)
    wave += 0.5 * t_height * _bell(length, t_end - 4 * t_width, 1.5 * t_width)
    if random.random() < 0.3:  # a U wave, or an overshoot at T's end
        wave += (
            random.uniform(-0.3, 0.25) * t_height * _bell(length, t_end + random.uniform(0, 22), 10)
        )
    return Complex(_levelled(wave), qrs, 0.9)


def generator_track(random: Generator, length: int) -> AtrialTrack:
    """A bench generator's triangles, which are QRS complexes however bare they are."""
    scene = triangles(random, length)
    track = AtrialTrack.unlabelled(np.array([scene.signal / scene.signal.max()], np.float32))
    track.labels[:] = 0
    for peak in scene.marks.peaks:
        track.label(QRS, peak - samples_in(44), peak + samples_in(44), 1)
    return track


class Composer:
    """Composes one track. Times are in seconds, and those of waves are their onsets."""

    def __init__(
        self, random: Generator, p_wave: Floats, normal: Complex, wide: Complex, length: int
    ) -> None:
        self._random, self._normal, self._wide = random, normal, wide
        self._track = AtrialTrack.unlabelled(np.zeros((1, length + 2 * _MARGIN), np.float32))
        self._track.labels[:] = 0
        self._signal = self._track.signals[0]
        size = np.ptp(p_wave) + 1e-9
        gain = log_uniform(random, 0.7, 3) if random.random() < 0.4 else 1
        self._p_wave = p_wave * np.clip(gain * size, 0.03, 0.7) / size
        self._wide_gain = random.choice((-1, 1)) * log_uniform(random, 0.6, 2.5)
        self._pp_s = log_uniform(random, 0.42, 1.3)
        self._pr_s = len(p_wave) / RATE_HZ + log_uniform(random, 0.01, 0.09)
        if random.random() < 0.2:
            self._pr_s = max(self._pr_s, min(random.uniform(0.2, 0.42), 0.45 * self._pp_s))
        self._pulse = _pacing_pulse(random) if random.random() < 0.13 else None
        self._last_qrs_s = -1.0

    def compose(self) -> AtrialTrack:
        random, end_s = self._random, (len(self._signal) - _MARGIN) / RATE_HZ + 0.5
        start_s, rhythm = (
            random.uniform(0.3, 1.8),
            random.choice([*_RHYTHMS], p=[*_RHYTHMS.values()]),
        )
        if random.random() < 0.25:
            start_s = self._conduct(start_s, random.uniform(5, end_s - 3), "sinus")
        if rhythm in ("sinus", "dropped", "wenckebach"):
            self._conduct(start_s, end_s, rhythm)
        elif rhythm in ("flutter", "fibrillation"):
            self._fibrillate(start_s, end_s, rhythm == "flutter")
        else:
            self._dissociate(start_s, end_s, rhythm)
        labels = self._track.labels
        labels[P_WAVE, (labels[QRS] == 1) & (labels[P_WAVE] == 1)] = UNKNOWN
        inside = slice(_MARGIN, -_MARGIN)
        return AtrialTrack(self._track.signals[:, inside], labels[:, inside])

    def _conduct(self, at_s: float, end_s: float, rhythm: str) -> float:
        random, pp_s, sinus = self._random, self._pp_s, rhythm == "sinus"
        swing = 0.2 * random.random() ** 2  # with breathing
        unsteadiness = 0.2 * random.random() ** (2 if sinus else 9)
        period = int(random.integers(2 if rhythm == "dropped" else 3, 7))  # P waves for each drop
        lengthening_s = random.uniform(0.06, 0.2) * (rhythm == "wenckebach")
        if rhythm == "dropped" and random.random() < 0.5:
            period = 2
        high_grade = rhythm == "dropped" and random.random() < 0.15
        ectopy = random.choice(
            ["", "ventricular", "atrial", "no p", "pause"], p=[0.3, 0.3, 0.25, 0.08, 0.07]
        )
        every, breath_s = random.choice((2, 2, 3, 5)), random.uniform(3, 7)
        ectopic_p = drawn_p_wave(random) * random.choice((-0.6, 0.6))
        paced_atria, wide = random.random() < 0.4, random.random() < 0.12
        count = int(random.integers(12))
        while at_s < end_s:
            count += 1
            odd, step = ectopy if sinus and count % every == 0 else "", count % period
            pr_s = self._pr_s + lengthening_s * (max(step - 1, 0) / max(period - 2, 1)) ** 0.7
            early_s = max(at_s + pr_s - pp_s * random.uniform(0.15, 0.45), self._last_qrs_s + 0.36)
            if odd == "ventricular":
                self._paste_complex(early_s, pp_s, wide=True)
                self._paste_p(at_s, self._p_wave, UNKNOWN if early_s < at_s + 0.1 else 1)
            elif odd == "atrial":
                at_s = early_s - pr_s
                self._paste_p(at_s, ectopic_p if wide or every > 2 else self._p_wave)
                self._paste_complex(early_s, pp_s, wide=False)
                at_s += 0.15 * pp_s
            elif odd == "pause":
                at_s += pp_s * random.uniform(0, 1.5)
            else:
                if odd != "no p":
                    self._paste_p(at_s, self._p_wave)
                    self._pace(at_s, paced_atria)
                if sinus or (step == 0) == high_grade:
                    paced = self._pace(at_s + pr_s, not paced_atria or wide)
                    self._paste_complex(at_s + pr_s, pp_s, paced or wide)
            change = swing * np.sin(2 * np.pi * at_s / breath_s) + random.normal(0, unsteadiness)
            at_s += max(pp_s * np.exp(change), 0.38)
        return at_s

    def _dissociate(self, start_s: float, end_s: float, rhythm: str) -> None:
        """Each of the atria and the ventricles keeps its own time, or is still."""
        random = self._random
        if rhythm in ("complete", "standstill"):
            for at_s in self._clock(
                start_s, end_s, min(self._pp_s, random.uniform(0.7, 1.1)), 0.02
            ):
                self._paste_p(at_s, self._p_wave)
        rr_s = log_uniform(random, *((0.27, 1.5) if rhythm == "junctional" else (0.95, 3.6)))
        wide, start_s = random.random() < 0.45, start_s + rr_s * random.random()
        for at_s in self._clock(start_s, end_s, rr_s, 0.01):
            paced = self._pace(at_s, True)
            if rhythm in ("complete", "junctional"):
                self._paste_complex(at_s, rr_s, paced or wide)

    def _fibrillate(self, start_s: float, end_s: float, flutter: bool) -> None:
        random, start = self._random, round(start_s * RATE_HZ)
        length, cycle_s = len(self._signal) - start, random.uniform(0.17, 0.28)
        wide = random.random() < 0.12
        if flutter:
            phase = 2 * np.pi * np.arange(length) / (cycle_s * RATE_HZ)
            shifts, fall = random.normal(0, 0.6, 4), random.uniform(1, 2.2)
            waves = sum(np.sin(k * phase + shifts[k - 1]) / k**fall for k in range(1, 5))
            ratios = random.choice((2, 2, 3, 4, 4, 5), 2 if random.random() < 0.4 else 1)
            intervals_s = cycle_s * random.choice(ratios, 60)
            size = random.choice((-1, 1)) * log_uniform(random, 0.03, 0.2)
        else:
            waves, size = fibrillation_waves(random, length), log_uniform(random, 0.01, 0.1)
            spread = random.uniform(0.12, 0.3) if random.random() < 0.85 or size < 0.03 else 0.01
            intervals_s = log_uniform(random, 0.36, 1.3) * np.exp(random.normal(0, spread, 60))
        self._signal[start:] += size * waves
        self._track.labels[FIBRILLATION, start:] = 1
        times_s = start_s + random.uniform(0, 0.3) + np.cumsum([0, *np.maximum(intervals_s, 0.28)])
        for at_s in times_s[times_s < end_s]:
            self._paste_complex(at_s, intervals_s.mean(), wide or random.random() < 0.03)

    def _clock(self, start_s: float, end_s: float, period_s: float, spread: float) -> Floats:
        times_s = start_s + np.cumsum([0, *period_s * np.exp(self._random.normal(0, spread, 70))])
        return np.asarray(times_s[times_s < end_s])

    def _paste(self, at_s: float, piece: Floats) -> int:
        onset = max(round(at_s * RATE_HZ), _EDGE)
        target = self._signal[onset - _EDGE :][: len(piece)]
        target += piece[: len(target)]
        return onset

    def _paste_p(self, at_s: float, wave: Floats, label: int = 1) -> None:
        onset = self._paste(at_s, wave * self._random.uniform(0.85, 1.15))
        self._track.label(P_WAVE, onset, onset + len(wave) - 2 * _EDGE, label)

    def _paste_complex(self, at_s: float, rr_s: float, wide: bool) -> None:
        shape, gain = (self._wide, self._wide_gain) if wide else (self._normal, 1)
        onset = self._paste(at_s, shape.at_rate(rr_s) * gain * self._random.uniform(0.92, 1.08))
        self._track.label(QRS, onset, onset + shape.qrs_length, 1)
        self._last_qrs_s = at_s

    def _pace(self, at_s: float, wanted: bool) -> bool:
        if self._pulse is None or not wanted:
            return False
        self._paste(at_s - 0.03, self._pulse * self._random.uniform(0.6, 1.2))
        return True


def _pacing_pulse(random: Generator) -> Floats:
    """A sharp spike, or the ringing that a monitor's filters leave of one."""
    pulse = spike(random, 60, 8)
    if random.random() < 0.4:
        pole, angle = random.uniform(0.7, 0.9), 2 * np.pi * random.uniform(25, 60) / RATE_HZ
        pulse = lfilter([1], [1, -2 * pole * np.cos(angle), pole**2], pulse)
    return np.asarray(pulse / np.ptp(pulse) * random.choice((-1, 1)) * log_uniform(random, 0.15, 3))
