"""Windows to learn rhythms from: real stretches, spliced, stretched and spoilt with noise."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.signal import lfilter

from streamecg.arrays import Floats, Singles
from streamecg.rhythm.waveform import WINDOW
from streamecg.signal.conditioning import condition_whole
from streamecg.signal.ring import RATE_HZ
from streamecg.synthetic import Patient
from streamecg.training import composing
from streamecg.training.distortion import artefacts, log_uniform, motion
from streamecg.training.rhythm_tracks import (
    FIBRILLATING,
    NO_HEART,
    NOISY,
    NOT_ECG,
    STILL,
    UNKNOWN,
    VENTRICULAR,
    Marks,
    Track,
    TrackLibrary,
    blank_marks,
    in_band,
)

_SPARE = WINDOW // 4  # at the start, to make up for what holes take out
LENGTH = WINDOW + _SPARE
Window = tuple[Floats, Marks]  # one lead of `LENGTH` samples, and its marks
_SAMPLES = np.arange(LENGTH)
_FREQUENCIES_HZ = np.fft.rfftfreq(LENGTH, 1 / RATE_HZ)
_ORDINARY = ("ordinary", "ordinary", "holter", "holter", "resting", "handheld")


def height(signal: Floats) -> float:
    return float(np.median(np.ptp(in_band(signal).reshape(2, -1), axis=1))) + 1e-6


def synthetic_library(random: np.random.Generator, count: int) -> TrackLibrary:
    library, uniform = TrackLibrary(), random.uniform
    rhythms = ["sinus"] * 5 + ["atrial_fibrillation", "ventricular_standstill"]
    rhythms += ["ventricular_tachycardia", "ventricular_fibrillation", "ventricular_flutter"]
    for index in range(count):
        rhythm = rhythms[index % len(rhythms)]
        bpm = np.exp(uniform(np.log(28), np.log(130 if "standstill" in rhythm else 280)))
        patient = Patient(
            leads=("II", str(random.choice(["V1", "V2", "V5", "I"]))),
            seed=int(random.integers(1000, 1 << 30)),
            rhythm=rhythm,
            heart_rate_bpm=bpm,
            vt_rate_bpm=uniform(105, 220),
            qrs_ms=uniform(70, 130 if bpm < 130 else 100),
            pvc_every=int(random.choice([0, 0, 2, 3, 5])) if bpm < 120 else 0,
            p_mv=uniform(0.05, 0.3),
            t_mv=uniform(-0.5, 1.4) if index % 3 == 0 else 0.3,
            st_mv=uniform(-0.4, 0.4) if index % 4 == 0 else 0.0,
        )
        track = Track.plain(condition_whole(patient.read(12 * RATE_HZ), RATE_HZ).signal)
        track.marks[STILL] = "standstill" in rhythm
        track.marks[VENTRICULAR] = rhythm in rhythms[-3:]
        track.marks[FIBRILLATING] = rhythm in rhythms[-2:]
        library.add("synthetic", [track])
    return library


class WindowMaker:
    """Draws windows from the material of one fold, so that no window mixes folds."""

    def __init__(
        self, library: TrackLibrary, noises: Mapping[str, Singles], random: np.random.Generator
    ) -> None:
        self._library, self._noises, self._random = library, list(noises.values()), random

    def cut(self, kind: str, speeds: tuple[float, float] = (0.82, 1.22)) -> Window:
        """A random window of a random mixture of leads, played a little faster or slower."""
        random = self._random
        track = self._library.pick(kind, random)
        if track is None:  # a fold may lack a rare kind
            return self.pulses()
        length = track.signal.shape[1]
        speed = min(np.exp(random.uniform(*np.log(speeds))), (length - 2) / LENGTH)
        positions = random.uniform(0, length - 2 - speed * (LENGTH - 1)) + speed * _SAMPLES
        first, whole = int(positions[0]), positions.astype(np.int64)
        signal = self._one_lead(track.signal[:, first : whole[-1] + 2])
        return np.interp(positions - first, np.arange(len(signal)), signal), track.marks[:, whole]

    def ordinary(self) -> Window:
        return self.cut(_ORDINARY[self._random.integers(len(_ORDINARY))])

    def onset(self, kind: str) -> Window:
        """A stretch of `kind` that breaks into an ordinary rhythm."""
        signal, marks = self.cut(kind)
        return self._splice(signal, marks, *self._span())

    def run(self) -> Window:
        """Wide beats in a row: real ectopic beats, or smooth random shapes."""
        random = self._random
        shape = self._wide_beat()
        interval = RATE_HZ * 60 / random.uniform(105, 230)
        count = random.choice([1, 2, 4, 5, 5, 6, 7, 9, 24])
        latest = max(300, 900 - count * interval)
        start = _SPARE + int(random.integers(-450 if count > 6 else 0, latest))
        span = np.arange(len(shape)) * min(1.0, (interval / 125) ** 0.6)
        signal, at = np.zeros(LENGTH), float(start)
        unsteady = random.uniform(0, 0.12)
        other = self._wide_beat() * random.choice([0, 0.2, 0.6])
        for _ in range(count):
            beat = (shape + random.normal() * other) * random.normal(1, 1.5 * unsteady)
            signal += np.interp(_SAMPLES - at, span, beat, 0, 0)
            at += interval * random.normal(1, unsteady)
        marks = blank_marks(LENGTH)
        marks[VENTRICULAR] = count > 2
        marks[FIBRILLATING] = UNKNOWN if interval < 75 else 0
        return self._splice(signal, marks, max(0, start), min(LENGTH, int(at) + 20))

    def supraventricular_run(self) -> Window:
        """A rhythm whose own beats suddenly come fast, which is not a ventricular run."""
        random = self._random
        signal, marks = self.ordinary() if random.random() < 0.8 else self.pulses()
        peak = 30 + int(np.abs(in_band(signal))[30:400].argmax())
        interval = RATE_HZ * 60 / random.uniform(125, 260)
        shape = _levelled(signal[peak - 30 : peak + 100])
        # Only the T wave moves closer: the QRS keeps its width.
        span = np.arange(-30.0, 100.0)
        span[span > 18] = 18 + (span[span > 18] - 18) * min(1.0, interval / 170)
        start = int(random.integers(peak + 60, _SPARE + 750))
        stop = min(LENGTH, start + int(random.integers(400, 1400)))
        times = start + 20 + np.cumsum([0, *random.normal(interval, random.uniform(0, 8), 22)])
        fast = sum(np.interp(_SAMPLES - at, span, shape, 0, 0) for at in times)
        share = _fade(start, stop)
        return share * fast + (1 - share) * (signal - np.median(signal)), marks

    def fibrillation(self) -> Window:
        marks = blank_marks(LENGTH)
        marks[[FIBRILLATING, VENTRICULAR]] = 1
        return composing.fibrillation(self._random, LENGTH, slowest_hz=3.2), marks

    def coarse_fibrillation(self) -> Window:
        """Built wave by wave, as a simulator does: each has its own length, height and notch."""
        random, uniform = self._random, self._random.uniform
        count, period = 64, RATE_HZ / log_uniform(random, 3.1, 7)
        starts = np.cumsum(period * np.exp(random.normal(0, uniform(0.04, 0.22), count)))
        turns = np.interp(_SAMPLES + starts[0] + uniform(0, period), starts, np.arange(count))
        swell = np.sin(2 * np.pi * np.arange(count) / uniform(3, 14) + self._angle())
        sizes = np.exp(uniform(0, 0.8) * swell + random.normal(0, uniform(0.05, 0.45), count))
        sizes = np.minimum(sizes, np.quantile(sizes, uniform(0.6, 1)))
        size = np.interp(turns, np.arange(count) + 0.5, sizes / sizes.max())
        phase = 2 * np.pi * turns
        shape = np.sin(phase) + uniform(0, 0.4) * np.sin(2 * phase + self._angle())
        shape = np.tanh((bluntness := uniform(0.3, 2.2)) * shape) / np.tanh(bluntness)
        offset = ((turns + uniform()) % 1 - 0.5) * period / uniform(1.2, 4)
        notch = np.exp(-0.5 * offset**2) * (uniform(-1, 1) + uniform(-1.5, 1.5) * offset)
        notched = (random.random(count) < uniform(0, 1.3))[turns.astype(np.int64)]
        marks = blank_marks(LENGTH)
        marks[[FIBRILLATING, VENTRICULAR]] = 1
        return size * (shape + notch * notched * (size > uniform(0, 0.6))), marks

    def interference(self) -> Window:
        """A small tone too fast for a heart, such as a harmonic of the mains. In mV."""
        random, marks = self._random, blank_marks(LENGTH)
        marks[[STILL, NO_HEART]] = 1
        tone = np.sin(2 * np.pi * log_uniform(random, 14, 125) * _SAMPLES / RATE_HZ)
        return tone * log_uniform(random, 0.005, 0.3), marks

    def standstill(self) -> Window:
        """A quiet baseline, P waves or pacing pulses alone, perhaps after the last beats. In mV."""
        random = self._random
        signal, marks, choice = np.zeros(LENGTH), blank_marks(LENGTH), random.random()
        marks[STILL], marks[NO_HEART] = 1, choice > 0.8
        if choice < 0.6:
            signal += self._train(self._p_wave(), random.uniform(45, 150))
        if 0.5 < choice < 0.8:
            signal += self.pacing() * log_uniform(random, 0.2, 3)
        if random.random() < 0.3:
            before, before_marks = self.ordinary()
            stop = _SPARE + int(random.integers(50, 900))
            signal[:stop] += (before[:stop] - before[stop]) / height(before)
            marks[:, :stop] = before_marks[:, :stop]
        return signal, marks

    def nobody(self) -> Window:
        """What loose electrodes pick up: sway, steps and noise. In mV."""
        random = self._random
        choice = random.random()
        if choice < 0.55:
            centre_hz = log_uniform(random, 0.2, 2.6)
            spread_hz = max(0.1, centre_hz * log_uniform(random, 0.05, 0.6))
            band = np.exp(-0.5 * ((_FREQUENCIES_HZ - centre_hz) / spread_hz) ** 2)
            signal = np.fft.irfft(np.fft.rfft(random.normal(size=LENGTH)) * band)
        else:
            signal = self.artefact() if choice < 0.9 else artefacts(random, LENGTH)
        marks = blank_marks(LENGTH)
        marks[[STILL, NO_HEART]] = 1
        return signal * log_uniform(random, 0.03, 3) / (np.ptp(signal) + 1e-9), marks

    def other_signal(self) -> Window:
        """A pulse or pressure wave, or an ECG as fast as a mouse's."""
        random, marks = self._random, blank_marks(LENGTH)
        marks[NOT_ECG], marks[[NOISY, STILL, NO_HEART]] = 1, UNKNOWN
        if random.random() < 0.2:
            marks[:NOISY] = UNKNOWN
            return self.cut("ordinary", speeds=(6, 10))[0], marks
        bpm, uniform = random.uniform(45, 140), random.uniform
        t_s = np.arange(2 * RATE_HZ) / RATE_HZ / (70 / bpm) ** 0.4
        peak_s, skew = uniform(0.1, 0.24), log_uniform(random, 1.5, 9)
        shape = (t_s / peak_s) ** skew * np.exp(skew * (1 - t_s / peak_s))
        dicrotic = (t_s - peak_s - uniform(0.18, 0.32)) / uniform(0.05, 0.13)
        shape += uniform(0, 0.6) * np.exp(-0.5 * dicrotic**2)
        shape += (
            uniform(0, 0.7)
            * np.exp(-t_s / uniform(0.25, 0.6))
            * (1 - np.exp(-((t_s / peak_s) ** 3)))
        )
        marks[VENTRICULAR] = UNKNOWN if bpm > 115 else 0
        return self._train(_levelled(shape), bpm), marks

    def pacing(self) -> Floats:
        """Pulses of height 1: sharp, or ringing as a monitor's filters leave them."""
        random = self._random
        t_s = np.arange(-25 + random.random(), 75) / RATE_HZ
        corner_hz = log_uniform(random, 32, 120)
        if random.random() < 0.5:
            shape = np.sinc(2 * corner_hz * t_s) * np.exp(-np.abs(t_s) / random.uniform(0.01, 0.05))
        else:
            decay = np.exp(-np.abs(t_s) * corner_hz * random.uniform(1, 4))
            shape = np.where(t_s > 0, np.sin(2 * np.pi * min(corner_hz, 70) * t_s) * decay, 0.0)
        shape /= np.abs(shape).max()
        shape -= (t_s > 0.008) * max(0, random.uniform(-0.2, 0.15)) * np.exp(-np.abs(t_s) / 0.04)
        if random.random() < 0.25:  # both chambers
            shape += random.uniform(-1, 1) * np.roll(shape, random.integers(30, 55))
        return self._train(shape, random.uniform(50, 110), 0.002)

    def pulses(self) -> Window:
        """The triangles of a bench generator, which are beats at any rate."""
        random = self._random
        interval = RATE_HZ * 60 / np.exp(random.uniform(np.log(28), np.log(320)))
        phase = (_SAMPLES + random.uniform(0, interval)) % interval
        half = random.uniform(8, 16)
        signal = np.maximum(0, 1 - np.abs(phase - half) / half)
        if interval > 110 and random.random() < 0.4:
            t_wave = np.sin(np.pi * np.clip((phase - 42) / 45, 0, 1))
            signal += random.uniform(0, 1.3) * t_wave
        return signal, blank_marks(LENGTH)

    def artefact(self) -> Floats:
        """Recorded or made-up noise whose in-band RMS is 1 where it is strongest."""
        random = self._random
        choice = random.random()
        if choice < 0.4:
            source = self._noises[random.integers(len(self._noises))]
            positions = random.uniform(0.7, 1.6) * _SAMPLES
            start = int(random.integers(len(source) - 2 * LENGTH))
            noise = np.interp(positions, np.arange(2 * LENGTH), source[start : start + 2 * LENGTH])
        elif choice < 0.62 and self._library.tracks["artefact"]:
            noise = self.cut("artefact")[0]
        elif choice < 0.7:
            noise = motion(random, LENGTH)
        elif choice < 0.92:
            low_hz = np.exp(random.uniform(np.log(0.3), np.log(10)))
            high_hz = max(12, low_hz * np.exp(random.uniform(2, 5)))
            band = (low_hz <= _FREQUENCIES_HZ) & (high_hz >= _FREQUENCIES_HZ)
            slope = (_FREQUENCIES_HZ + 0.1) ** -random.uniform(0, 0.9)
            noise = np.fft.irfft(np.fft.rfft(random.normal(size=LENGTH)) * band * slope)
        else:  # an electrode that pops
            pops = random.normal(size=LENGTH) * (
                random.random(LENGTH) < random.uniform(0.002, 0.02)
            )
            noise = lfilter([1], [1, -random.uniform(0.9, 0.998)], pops)
        noise = noise - noise.mean()
        if random.random() < 0.5:
            start, stop = self._span()
            noise = noise * np.clip(np.minimum(_SAMPLES - start, stop - _SAMPLES) / 40, 0, 1)
        strongest = in_band(noise).reshape(2, -1).std(axis=1).max()
        return np.asarray(noise / (strongest + 1e-9))

    def tremor(self) -> Floats:
        """A rhythmic artefact of height 1, which the true beats march through."""
        random = self._random
        wander = np.cumsum(random.normal(0, random.uniform(0, 0.04), LENGTH))
        phase = 2 * np.pi * random.uniform(2.5, 9) * _SAMPLES / RATE_HZ + wander
        return np.asarray(0.5 * np.sin(phase) + random.uniform(0, 0.2) * np.sin(2 * phase + 1))

    def _angle(self) -> float:
        return self._random.uniform(0, 2 * np.pi)

    def _train(self, shape: Floats, bpm: float, unsteady: float = 0.02) -> Floats:
        random, interval = self._random, RATE_HZ * 60 / bpm
        count = int((LENGTH + len(shape)) / interval) + 2
        times = np.cumsum(random.normal(interval, unsteady * interval, count))
        impulses = np.zeros(LENGTH + len(shape) - 1)
        at = (times - random.uniform(0, interval)).astype(np.int64)
        impulses[at[(at >= 0) & (at < len(impulses))]] = 1
        return np.convolve(impulses, shape, "valid")

    def _p_wave(self) -> Floats:
        """Recorded, or made of one or two humps. Too small to be counted, it may be a triangle."""
        random, track = self._random, self._library.pick("p wave", self._random)
        choice, size = random.random(), random.uniform(0.05, 0.35)
        if track is not None and choice < 0.45:
            shape = _levelled(self._one_lead(track.signal))
        elif choice < 0.88:
            t, width = np.arange(-30.0, 30.0), random.uniform(4, 7.5)
            shape = np.exp(-0.5 * (t / width) ** random.choice([2, 2, 4]))
            second = (t - random.uniform(1, 2.2) * width) / (random.uniform(0.5, 1) * width)
            shape += random.uniform(-0.7, 0.9) * np.exp(-0.5 * second**2)
        else:
            shape, size = np.bartlett(random.integers(17, 32)), random.uniform(0.05, 0.16)
        return np.asarray(shape * size / (np.ptp(shape) + 1e-6))

    def _one_lead(self, signal: Singles) -> Floats:
        random = self._random
        lead = random.integers(len(signal))
        mixed = signal[lead].astype(np.float64)
        if len(signal) > 1 and random.random() < 0.4:
            mixed += random.uniform(-0.7, 0.7) * signal[1 - lead]
        return np.asarray(mixed)

    def _wide_beat(self) -> Floats:
        random = self._random
        track = self._library.pick("wide beat", random)
        if track is not None and random.random() < 0.6:
            shape = _levelled(self._one_lead(track.signal))
        else:
            samples, uniform = np.arange(140), random.uniform
            waves = (
                (30, uniform(6, 13), 1.0),
                (uniform(15, 48), uniform(4, 11), uniform(-0.9, 0.6)),
                (uniform(72, 95), uniform(13, 22), uniform(-0.7, -0.15)),
            )
            shape = np.sum([h * np.exp(-0.5 * ((samples - c) / w) ** 2) for c, w, h in waves], 0)
        return np.asarray(_levelled(shape) * random.choice([-1, 1]) / (np.ptp(shape) + 1e-6))

    def _span(self) -> tuple[int, int]:
        start = _SPARE + int(self._random.integers(-200, 750))
        return start * (start > _SPARE), min(LENGTH, start + int(self._random.integers(350, 1300)))

    def _splice(self, signal: Floats, marks: Marks, start: int, stop: int) -> Window:
        ordinary, ordinary_marks = self.ordinary()
        share = _fade(start, stop)
        gain = np.exp(self._random.uniform(-0.9, 0.8)) * height(ordinary)
        gain /= np.ptp(in_band(signal)[start:stop]) + 1e-6
        mixed = share * gain * (signal - np.median(signal)) + (1 - share) * (
            ordinary - np.median(ordinary)
        )
        mixed_marks = np.where(share > 0.5, marks, ordinary_marks)
        mixed_marks[NOISY] = np.maximum(marks[NOISY], ordinary_marks[NOISY])
        return mixed, mixed_marks


def _fade(start: int, stop: int) -> Floats:
    return np.asarray(np.clip(np.minimum(_SAMPLES - start, stop - _SAMPLES) / 12 + 0.5, 0, 1))


def _levelled(shape: Floats) -> Floats:
    return shape - np.linspace(shape[0], shape[-1], len(shape))
