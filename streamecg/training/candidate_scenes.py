"""The signals that the detector's networks learn from, and what a front end does to them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import wfdb
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, lfilter

from streamecg.arrays import Floats, Singles
from streamecg.detection.history import LABELS, NORMAL, UNKNOWN, VENTRICULAR
from streamecg.signal.conditioning import BRIDGE_S
from streamecg.signal.ring import RATE_HZ, samples_in
from streamecg.training import composing, distortion
from streamecg.training.annotations import UNLABELLED, Annotations, rhythm_changes
from streamecg.training.composing import Scene
from streamecg.training.corpus import Corpus, read_conditioned
from streamecg.training.distortion import log_uniform
from streamecg.training.pacing import brick_wall
from streamecg.training.strips import Strip, holter_strips, ludb_strips, rdb_strips

_LENGTH = 32 * RATE_HZ
_EPISODE = 10 * RATE_HZ
_NO_FOLD = -1


@dataclass(frozen=True)
class Recording:
    """A scene as a device delivers it."""

    scene: Scene
    noise: Floats  # its local RMS
    missing: NDArray[np.bool_]


def _stretch_of(
    random: Generator, strip: Strip, span: int, rare_share: float
) -> tuple[Singles, Annotations] | None:
    """That share of excerpts is built around a beat of one of the record's rarer classes."""
    marks, pool = strip.marks, strip.marks.peaks
    if random.random() < rare_share:
        counts = np.bincount(marks.classes[marks.classes != UNLABELLED], minlength=len(LABELS))
        odds = np.sqrt(np.minimum(counts, 100)) * (0.1, 1.3, 1, 0.3, 0.1)
        pool = pool[marks.classes == random.choice(len(LABELS), p=odds / odds.sum())]
    start = int(random.choice(pool) - random.uniform(0.1, 0.95) * span)
    start = max(0, min(start, strip.signals.shape[1] - span))
    if any(a < start + span and b > start for a, b in strip.unannotated):
        return None
    leads = strip.signals[:, start : start + span]
    return leads - np.median(leads[:, ::8], 1)[:, None], marks.between(start, start + span)


def _recorded(
    random: Generator, strip: Strip, rare_share: float = 0.7
) -> tuple[Floats, Annotations] | None:
    speed = float(np.exp(random.normal(0, 0.12)))
    span = int(_LENGTH * speed)
    first, second = (_stretch_of(random, strip, span, rare_share) for _ in range(2))
    if first is None or second is None:
        return None
    leads, marks = first
    if random.random() < 0.35 and min(len(marks.peaks), len(second[1].peaks)) > 8:
        # A cut to another time of the same record leaves the learnt shapes out of date.
        cut = int(marks.peaks[random.integers(3, len(marks.peaks) // 2)]) - 20
        resume = int(second[1].peaks[1]) - 20
        later = second[0][:, resume:] + (leads[:, cut] - second[0][:, resume])[:, None]
        leads = np.hstack([leads[:, :cut], later])[:, :span]
        parts = marks.between(0, cut), second[1].between(resume, span).moved(offset=cut)
        marks = Annotations.of_beats(
            np.concatenate([part.peaks for part in parts]),
            np.concatenate([part.classes for part in parts]),
        ).between(0, leads.shape[1])
    # Mixing the two leads shows the same heart from a new angle, which may change on the way.
    span = leads.shape[1]
    angles = np.full(
        span, random.choice([0, np.pi / 2, random.uniform(0, np.pi)], p=(0.4, 0.15, 0.45))
    )
    if random.random() < 0.15:
        angles += random.normal(0, 0.7) * _step(random, span)
    if random.random() < 0.2:  # with breathing
        angles += random.uniform(0.1, 0.5) * np.sin(np.arange(span) / random.uniform(100, 250))
    signal = np.cos(angles) * leads[0] + np.sin(angles) * leads[1]
    return distortion.resampled(signal, np.arange(0, span, speed)), marks.moved(1 / speed)


def _step(random: Generator, length: int) -> Floats:
    return np.clip((np.arange(length) - random.integers(length)) / random.uniform(10, 300), 0, 1)


def _paced_only_if_often(strip: Strip) -> Strip:
    """Elsewhere, Q is a beat that the experts could not classify."""
    classes = strip.marks.classes.copy()
    if (classes == UNKNOWN).mean() < 0.2:
        classes[classes == UNKNOWN] = UNLABELLED
    return replace(strip, marks=replace(strip.marks, classes=classes))


def _with_plain_beats_normal(strip: Strip) -> Strip:
    """RDB has no beat labels. A beat as narrow as the rest is N in fibrillation, or on time."""
    marks = strip.marks
    widths, rrs = marks.points[:, 4] - marks.points[:, 3], np.diff(marks.peaks, prepend=np.nan)
    on_time = np.abs(rrs / np.nanmedian(rrs) - 1) < 0.08
    plain = on_time if np.mean(marks.has_p != 0) > 0.3 else np.ones(len(rrs), bool)
    plain &= widths < min(np.nanmedian(widths) + samples_in(12), samples_in(120))
    return replace(strip, marks=replace(marks, classes=np.where(plain, NORMAL, UNLABELLED)))


def _resting(random: Generator, strip: Strip, gain: float, pacing_known: bool) -> Scene:
    start = int(max(0, strip.marks.peaks[0] - random.uniform(20, 70)))
    stop = int(strip.marks.peaks[-1]) + 70
    signal = gain * strip.signal[start:stop].astype(float)
    return Scene(signal, strip.marks.between(start, stop), pacing_known=pacing_known)


def _ventricular_episodes(corpus: Corpus) -> list[tuple[list[Singles], int]]:
    """For each record: the start of each fibrillation, flutter and tachycardia, and its fold."""
    records = []
    for record, fold in (*corpus.records("vfdb"), *corpus.records("cudb")):
        signals, fs = read_conditioned(record)
        changes = rhythm_changes(wfdb.rdann(str(record), "atr"))
        starts = [round(at * RATE_HZ / fs) for at, _ in changes]
        episodes = [
            signals[:, start + 100 : min(stop, start + 4 * _EPISODE)].copy()
            for (_, rhythm), start, stop in zip(
                changes, starts, [*starts[1:], signals.shape[1]], strict=True
            )
            if rhythm in ("VF", "VFIB", "VFL", "VT") and stop - start > 4 * RATE_HZ
        ]
        if episodes:
            records.append((episodes, fold))
    return records


def _arrest(random: Generator, waves: Floats, before: Strip | None) -> Scene:
    """Fibrillation from the first sample, or after some of a record's beats."""
    earlier = _recorded(random, before) if before and random.random() < 0.4 else None
    if earlier is None:
        return Scene(waves, fibrillation_from=0)
    cut = int(random.integers(3 * RATE_HZ, _EPISODE))
    signal = np.concatenate([earlier[0][:cut], waves - waves[0] + earlier[0][cut]])
    return Scene(signal, earlier[1].between(0, cut), fibrillation_from=cut)


def _composed(random: Generator, parts: composing.Parts) -> Scene:
    if parts.from_generator:
        scene = composing.with_runs(random, parts, _LENGTH)
        return replace(scene, signal=scene.signal * log_uniform(random, 0.4, 5))
    choice = random.random()
    if choice < 0.46:
        return composing.with_runs(random, parts, _LENGTH)
    if choice < 0.73:
        return composing.with_block(random, parts, _LENGTH // 2)
    return composing.with_pacing(random, parts, _LENGTH // 2)


def _holters(corpus: Corpus) -> list[list[Strip]]:
    return [
        [_paced_only_if_often(strip) for strip in holter_strips(corpus, database)]
        for database in ("svdb", "mitdb", "qtdb")
    ]


def _scenes(random: Generator, corpus: Corpus) -> Iterator[tuple[Scene, int]]:
    """Yield each scene with the fold of the records in it."""
    holters = _holters(corpus)
    ludb, episodes = ludb_strips(corpus), _ventricular_episodes(corpus)
    rdb = [strip for strip in rdb_strips(corpus) if len(strip.marks.peaks) > 4]
    everyone = [strip for group in holters for strip in group]
    ectopic = [strip for strip in everyone if (strip.marks.classes == VENTRICULAR).sum() > 5]
    while True:
        choice, group = random.random(), holters[random.choice(3, p=(0.5, 0.36, 0.14))]
        strip = group[random.integers(len(group))]
        if choice < 0.45:
            if recorded := _recorded(random, strip):
                yield Scene(*recorded), strip.fold
        elif choice < 0.55:
            strip = ludb[random.integers(len(ludb))]
            unpaced = bool(strip.marks.classes[0] == NORMAL)
            yield _resting(random, strip, log_uniform(random, 0.3, 2), unpaced), strip.fold
        elif choice < 0.67:
            strip = _with_plain_beats_normal(rdb[random.integers(len(rdb))])
            yield _resting(random, strip, 1.0, True), strip.fold
        elif choice < 0.85:
            donors = [strip, *(other for other in ectopic if other.fold == strip.fold)]
            if parts := composing.real_parts(random, strip, donors):
                yield _composed(random, parts), strip.fold
        elif choice < 0.935:
            yield _composed(random, composing.plain_parts(random)), _NO_FOLD
        elif choice < 0.965:
            pieces, fold = episodes[random.integers(len(episodes))]
            leads = pieces[random.integers(len(pieces))]
            start = random.integers(max(1, leads.shape[1] - _EPISODE))
            waves = leads[random.integers(len(leads)), start : start + _EPISODE].astype(float)
            yield _arrest(random, waves, strip if strip.fold == fold else None), fold
        elif choice < 0.985:
            waves = composing.fibrillation(random, _EPISODE) * log_uniform(random, 0.2, 1.2)
            yield _arrest(random, waves, strip), strip.fold
        elif choice < 0.993:
            yield composing.pulses_alone(random, _LENGTH // 2), _NO_FOLD
        else:
            yield Scene(np.zeros(_LENGTH), decoys=list(random.uniform(0, 1000, 3))), _NO_FOLD


def _late_start(random: Generator, scene: Scene, height: float) -> Scene:
    """A quiet line with a few blips, or a filter's swing, before the ECG begins."""
    start = np.zeros(int(log_uniform(random, 100, 1500)))
    if random.random() < 0.5:
        t_s = np.arange(len(start)) / RATE_HZ
        swing = np.cos(2 * np.pi * log_uniform(random, 0.5, 5) * t_s + random.uniform(0, 6))
        swing += random.normal(0, 0.2 * random.random() ** 2, len(start))
        start += (
            height * log_uniform(random, 1, 20) * swing * np.exp(-t_s / random.uniform(0.1, 0.7))
        )
    else:
        start += height * log_uniform(random, 0.005, 0.1) * distortion.artefacts(random, len(start))
    delay, blips = len(start), np.abs(np.diff(start, prepend=0)).argsort()[-2:]
    return replace(
        scene,
        signal=np.concatenate([start, scene.signal - scene.signal[0] + start[-1]]),
        marks=scene.marks.moved(offset=delay),
        decoys=[*blips, *random.uniform(0, delay, 2), *np.add(scene.decoys, delay)],
        lone_pulses=list(np.add(scene.lone_pulses, delay)),
        fibrillation_from=scene.fibrillation_from + delay,
    )


def _noise(random: Generator, corpus: Corpus, length: int, moving: bool) -> Floats:
    """In units of the QRS's height."""
    noise = random.normal(0, log_uniform(random, 0.002, 0.04), length)
    if random.random() < 0.52 or moving:
        kinds = dict(zip(("em", "ma", "bw"), random.dirichlet((1.0, 0.4, 0.4)), strict=True))
        added = distortion.recorded_noise(random, corpus.noises, length, **kinds)
        if random.random() < 0.6:
            added = random.uniform(0.2, 0.7) * added + 0.9 * distortion.motion(random, length)
        if moving and random.random() < 0.7:  # after a calm start, in which the beats are learnt
            added *= np.clip((np.arange(length) - random.uniform(0.1, 0.4) * length) / 100, 0, 1)
        elif random.random() < 0.65:
            added *= np.abs(_step(random, length) - _step(random, length) * (random.random() < 0.6))
        noise += added * (0.03 + 0.2 * moving + 1.1 * random.random() ** 2)
    if random.random() < 0.12:  # muscle
        band_hz = random.uniform(8, 30), random.uniform(40, 120)
        added = lfilter(*butter(2, band_hz, "band", fs=RATE_HZ), random.normal(size=length))
        onset = _step(random, length) if random.random() < 0.5 else 1
        noise += added / added.std() * random.uniform(0.03, 0.35) * onset
    if random.random() < 0.22:
        noise += distortion.artefacts(random, length)
    if random.random() < 0.08:
        noise += log_uniform(random, 0.03, 0.5) * distortion.hum(random, length)
    return noise


def _lose_packets(random: Generator, signal: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """As conditioning does: hold the last value, and after a long hole carry on from it."""
    size, share = int(log_uniform(random, 5, 140)), random.uniform(0.04, 0.25)
    lost = np.repeat(random.random(len(signal) // size + 1) < share, size)[: len(signal)]
    if size <= BRIDGE_S * RATE_HZ:
        held = np.maximum.accumulate(np.where(lost, 0, np.arange(len(signal))))
        return signal[held], np.zeros(len(signal), bool)
    steps = np.diff(signal, prepend=signal[0])
    return np.cumsum(np.where(lost | np.roll(lost, 1), 0, steps)), lost


def _record(random: Generator, corpus: Corpus, scene: Scene, moving: bool = False) -> Recording:
    """Add noise, and pass the scene through a front end of any kind."""
    some_peaks = np.array([*scene.marks.peaks[:12]] or [*scene.decoys[:12]], int)
    inside = some_peaks[(some_peaks >= 0) & (some_peaks < len(scene.signal))]
    heights = [np.ptp(scene.signal[max(0, at - 20) : at + 21]) for at in inside]
    height = float(np.median(heights) if heights else 3 * scene.signal.std()) or 1.0
    if len(scene.decoys) and random.random() < 0.5:  # else noise would hide most P waves
        height = min(height, 0.25)
    if random.random() < 0.08:
        scene = _late_start(random, scene, height)
    signal, length = scene.signal, len(scene.signal)
    if random.random() < 0.15:
        signal = signal * log_uniform(random, 0.08, 4) ** _step(random, length)
    noise = height * _noise(random, corpus, length, moving)
    ripple = noise - uniform_filter1d(noise, 125)
    level = np.sqrt(np.abs(uniform_filter1d(ripple**2, 180)))
    signal = distortion.through_a_device(random, signal + noise)
    if random.random() < 0.08:  # a hobby board's high-pass
        signal = lfilter(
            *butter(2, random.uniform(0.5, 2.2), "high", fs=RATE_HZ), signal - signal[0]
        )
    if random.random() < 0.1:
        taps = brick_wall(random, RATE_HZ)
        signal = np.convolve(np.pad(signal, len(taps) // 2, "edge"), taps, "valid")
    if random.random() < 0.09:  # its rails, or the edge of a bedside monitor's screen
        reach = height * random.uniform(0.3, 1.5, 2)
        signal = np.clip(signal, np.median(signal) - reach[0], np.median(signal) + reach[1])
    missing = np.zeros(length, bool)
    if random.random() < 0.1:
        signal, missing = _lose_packets(random, signal)
    # Small complexes must stay beats, although the height now speaks for a P wave.
    small = len(scene.marks.peaks) and not len(scene.decoys) and random.random() < 0.12
    gain = random.uniform(0.17, 0.5) / height if small else np.exp(random.normal(0, 0.15))
    signed = gain * (-1 if random.random() < 0.35 else 1)
    return Recording(replace(scene, signal=signal * signed), level * gain, missing)


def recordings(random: Generator, corpus: Corpus) -> Iterator[tuple[Recording, int]]:
    """Every kind of heart through every kind of front end, each with its fold."""
    for scene, fold in _scenes(random, corpus):
        yield _record(random, corpus, scene), fold


def _bench_signal(random: Generator) -> Scene:
    """Triangles, often on the steady drift that a monitor has to tolerate."""
    scene = composing.triangles(random, _LENGTH // 2)
    turns = np.arange(len(scene.signal)) / random.uniform(5, 20) / RATE_HZ + random.random()
    drift = np.abs(turns % 1 - 0.5) * random.uniform(0, 24) * (random.random() < 0.6)
    return replace(scene, signal=scene.signal + drift * scene.signal.max())


def look_alikes(random: Generator, corpus: Corpus) -> Iterator[tuple[Recording, int]]:
    """What passes for something else: motion and very wide beats for each other, sinus beats for
    S, and a generator's bare triangles for P waves.
    """
    holters = _holters(corpus)
    while True:
        choice, group = random.random(), holters[random.choice(3, p=(0.35, 0.45, 0.2))]
        strip = group[random.integers(len(group))]
        if choice < 0.62:
            if recorded := _recorded(random, strip, rare_share=0.25):
                yield _record(random, corpus, Scene(*recorded), moving=True), strip.fold
            continue
        if choice < 0.68:
            yield _record(random, corpus, _bench_signal(random)), _NO_FOLD
            continue
        real = random.random() < 0.75
        parts = (
            composing.real_parts(random, strip, [strip]) if real else composing.plain_parts(random)
        )
        if parts and not parts.from_generator:
            if choice < 0.87:
                scene = composing.with_block(random, parts, _LENGTH // 2, random.uniform(1.05, 2))
            else:
                scene = composing.with_changing_rate(random, parts, _LENGTH)
            yield _record(random, corpus, scene), strip.fold if real else _NO_FOLD
