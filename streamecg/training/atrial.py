"""Examples for the atrial network, and its training."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from streamecg.arrays import Bytes, Floats, Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.rhythm import atrial_network as network
from streamecg.rhythm.atrial_network import (
    BLOCK,
    CHANNELS,
    FRAME,
    FRAMES_IN_ROW,
    ROW,
    present_block,
)
from streamecg.signal.ring import MISSING, RATE_HZ, samples_in
from streamecg.training import atrial_composing as composing
from streamecg.training import atrial_tracks as tracks
from streamecg.training import distortion
from streamecg.training.atrial_tracks import UNKNOWN, AtrialTrack, Library
from streamecg.training.corpus import FOLDS, Corpus
from streamecg.training.distortion import log_uniform
from streamecg.training.reshaping import scale_waves

Arrays = dict[str, NDArray[Any]]

EXAMPLES, STEPS = 50_000, 9000
_LENGTH = 80 * BLOCK
_SHARES = {
    "composed": 0.27,
    "ludb": 0.12,
    "rdb sinus": 0.11,
    "rdb other": 0.12,
    "qtdb": 0.06,
    "holter with peaks": 0.04,
    "holter": 0.09,
    "holter fibrillation": 0.015,
    "ventricular": 0.01,
    "handheld normal": 0.055,
    "handheld fibrillation": 0.05,
    "handheld other": 0.05,
    "handheld noisy": 0.01,
}
# The RMS of added noise in the P wave's band, as a share of the QRS's height.
_QUIET, _NOISY = 0.018, 0.032
_P_BEFORE = network.NOISY + 1  # the column of targets for `tracks.P_JUST_BEFORE`
_LOSS_WEIGHTS = (*[0.5] * FRAMES_IN_ROW, 0.25, 0.3, 0.1, 2.0)  # for each column


def make_examples(corpus: Corpus, seed: int, count: int = EXAMPLES) -> Arrays:
    random, library = np.random.default_rng(seed), tracks.read_library(corpus)
    makers = [_ExampleMaker(library, fold, corpus, random) for fold in range(FOLDS)]
    frames = np.zeros((count, _LENGTH // FRAME, CHANNELS), np.float16)
    targets = np.zeros((count, _LENGTH // ROW, _P_BEFORE + 1), np.int8)
    folds = random.integers(FOLDS, size=count)
    for index, kind in enumerate(random.choice([*_SHARES], count, p=[*_SHARES.values()])):
        while kind != "composed" and not makers[folds[index]].records[kind]:
            folds[index] = random.integers(FOLDS)
        frames[index], targets[index] = makers[folds[index]].make(kind)
    return {"frames": frames, "target": targets, "fold": folds}


def fit(examples: Arrays, without_fold: int | None, seed: int, steps: int = STEPS) -> Arrays:
    import torch
    from torch.nn import functional

    from streamecg.training.fitting import fit_network

    weights = torch.tensor(_LOSS_WEIGHTS)

    def loss(tensors: dict[str, Any], batch: dict[str, Any]) -> Any:
        logits = tensors["logits"][:, network.DELAY // ROW :, :_P_BEFORE].float()
        target = batch["target"][:, : logits.shape[1]].float()
        # Where only the rhythm is known, some 64 ms before the QRS must be a P wave.
        rows, search = logits[..., :FRAMES_IN_ROW].mean(dim=2), tracks.P_SEARCH // ROW - 1
        pairs = functional.pad(rows[:, 1:] + rows[:, :-1], (search, 0), value=-10.0) / 2
        likeliest = functional.max_pool1d(pairs, search, stride=1)
        logits = torch.cat([logits, likeliest[..., None]], dim=2)
        errors = functional.binary_cross_entropy_with_logits(
            logits, 0.0005 + 0.999 * target.clamp(min=0), reduction="none"
        )
        return (errors * ((target >= 0) * weights)).mean()

    rows = np.flatnonzero(examples["fold"] != without_fold)
    return fit_network(
        network.ATRIAL_NETWORK, examples, rows, loss, steps=steps, seed=seed, batch_size=16
    )


class _ExampleMaker:
    """Each example is the start of a stream, from the records of one fold."""

    def __init__(self, library: Library, fold: int, corpus: Corpus, random: Generator) -> None:
        self.records = {
            kind: [found for own, found in records if own == fold]
            for kind, records in library.items()
        }
        self._noises, self._random = corpus.noises, random

    def make(self, kind: str) -> tuple[Singles, NDArray[np.int8]]:
        random = self._random
        if kind == "composed":
            track = self._composed()
            signal, labels, height = track.signals[0].astype(float), track.labels, 1.0
        else:
            signal, labels = self._excerpt(*self._pick(kind))
            blocks = signal[: len(signal) // 500 * 500].reshape(-1, 500)
            height = float(np.median(np.ptp(blocks - uniform_filter1d(blocks, 50), axis=1))) + 1e-6
        if random.random() < (0.25 if kind.startswith("handheld") else 0.55):
            noise = self._noise(len(signal))
            band = uniform_filter1d(noise, 4) - uniform_filter1d(noise, 60)
            size = uniform_filter1d(band**2, RATE_HZ // 2)
            labels[tracks.NOISE, size > _QUIET**2] = UNKNOWN
            labels[tracks.NOISE, size > _NOISY**2] = 1
            signal += height * noise
        signal = distortion.through_a_device(random, signal)
        if random.random() < 0.06:  # an amplifier that saturates
            signal = np.clip(signal, *np.percentile(signal, random.uniform([0, 95], [4, 100])))
        return self._presented(signal * (-1 if random.random() < 0.3 else 1), labels)

    def _pick(self, kind: str) -> tuple[AtrialTrack, int]:
        random, records = self._random, self.records[kind]
        found = records[random.integers(len(records))]
        track = found[random.integers(len(found))]
        return track, int(random.integers(len(track.signals))) if random.random() < 0.5 else 0

    def _composed(self) -> AtrialTrack:
        random, beat, wide = self._random, None, None
        while beat is None and random.random() < 0.85:
            kind = random.choice(["ludb", "rdb sinus", "rdb sinus", "qtdb"])
            beat = composing.recorded_beat(random, *self._pick(kind))
        while wide is None and random.random() < 0.8:
            wide = composing.recorded_ventricular_beat(random, self._pick("holter")[0])
        p_wave, normal = beat or (
            composing.drawn_p_wave(random),
            composing.drawn_complex(random, False),
        )
        if random.random() < 0.12:
            p_wave = composing.drawn_p_wave(random)
        wide = wide or composing.drawn_complex(random, True)
        track = composing.Composer(random, p_wave, normal, wide, _LENGTH).compose()
        if random.random() < 0.025:
            track = composing.generator_track(random, _LENGTH)
        # The floor of a real recording, lest its absence give composed rhythms away.
        floor = distortion.recorded_noise(random, self._noises, _LENGTH, ma=1, bw=2, em=0.3)
        track.signals[0] += floor * log_uniform(random, 0.002, 0.04) * (random.random() < 0.85)
        track.signals[0] += random.normal(0, log_uniform(random, 0.001, 0.015), _LENGTH)
        return track

    def _excerpt(self, track: AtrialTrack, lead: int) -> tuple[Floats, NDArray[np.int8]]:
        """A stretch of a track, a little faster or slower. A short track gives a short one."""
        random, signal, labels = self._random, track.signals[lead], track.labels
        if np.isfinite(track.waves[:, tracks.P_ON]).sum() > 3 and random.random() < 0.25:
            signal, labels = self._with_waves_removed(track, lead)
        speed = np.exp(random.normal(0, 0.09))
        start = random.uniform(0, max(len(signal) - _LENGTH * speed, RATE_HZ / 2))
        positions = (
            np.arange(start, len(signal) - 2, speed)[:_LENGTH]
            if len(signal) < 4 * _LENGTH
            else start + speed * np.arange(_LENGTH)
        )
        nearest = np.minimum(positions.round().astype(int), len(signal) - 1)
        return distortion.resampled(signal, positions), labels[:, nearest]

    def _with_waves_removed(self, track: AtrialTrack, lead: int) -> tuple[Any, NDArray[np.int8]]:
        """Take P waves, or the complexes after them, out of a real recording."""
        random, waves = self._random, track.waves
        edited = AtrialTrack(track.signals[lead].astype(float)[None], track.labels.copy())
        signal, whole = edited.signals[0], np.isfinite(waves).all(axis=1)
        every, choice = random.choice((2, 2, 3, 4)), random.random()
        chosen = whole & (np.arange(len(waves)) % every == random.integers(every))
        if choice < 0.4:
            chosen = np.isfinite(waves[:, :3]).all(axis=1) if choice < 0.25 else chosen
            p_on, p_off, qrs_on = waves[chosen, :3].T
            scale_waves(signal, p_on - 3, np.minimum(p_off + 3, qrs_on), np.zeros(len(p_on)))
            for start, stop in zip(p_on, p_off, strict=True):
                edited.label(tracks.P_WAVE, start, stop + 1, 0)
            return signal, edited.labels
        noise = np.median(np.abs(np.diff(signal, 2)))
        for row in np.flatnonzero(chosen[:-1]):
            start = int(waves[row, tracks.QRS_ON]) - 2
            stop = int(np.fmin(waves[row + 1, tracks.P_ON] - 2, waves[row, tracks.T_OFF] + 12))
            if 0 < start < stop < len(signal):
                signal[start:stop] = np.linspace(signal[start], signal[stop], stop - start)
                signal[start:stop] += lfilter(
                    [0.5], [1, -0.6], random.normal(0, noise, stop - start)
                )
                edited.label(tracks.QRS, start - 8, stop, 0)
        return signal, edited.labels

    def _noise(self, length: int) -> Floats:
        random, choice = self._random, self._random.random()
        shares = random.random(3) ** 2 + 0.01
        noise = distortion.recorded_noise(
            random, self._noises, length, ma=shares[0], bw=2 * shares[1], em=0.6 * shares[2]
        )
        if choice < 0.15:
            noise = distortion.motion(random, length)
        elif choice < 0.3:  # muscle, up to the highest frequencies
            noise = lfilter([1], [1, -random.uniform(0, 0.7)], random.normal(0, 0.8, length))
        elif choice < 0.34:
            noise = distortion.hum(random, length)
        noise *= log_uniform(random, 0.01, 0.25)
        if random.random() < 0.3:  # in bursts
            knots = random.random(length // 300 + 2) ** 3
            noise *= 2 * np.interp(np.arange(length) / 300, np.arange(len(knots)), knots)
        if random.random() < 0.08:
            noise += 0.4 * distortion.artefacts(random, length)
        return noise

    def _presented(
        self, signal: Floats, labels: NDArray[np.int8]
    ) -> tuple[Singles, NDArray[np.int8]]:
        random, short = self._random, (0, _LENGTH - len(signal))
        missing = np.pad(np.zeros(len(signal), bool), short, constant_values=True)
        signal, labels = np.pad(signal, short), np.pad(labels, ((0, 0), short))
        if random.random() < 0.12:
            for start in random.integers(_LENGTH, size=random.integers(1, 6)):
                stop = start + samples_in(log_uniform(random, 20, 1200))
                signal[start:stop] = signal[start]
                missing[start + samples_in(40) : stop] = True
                labels[tracks.P_WAVE, start : stop + tracks.P_SEARCH] = np.minimum(
                    labels[tracks.P_WAVE, start : stop + tracks.P_SEARCH], 1
                )
        labels[:, missing] = UNKNOWN
        frames = np.zeros(_LENGTH // FRAME * CHANNELS, np.float32)
        flags = (missing * MISSING).astype(np.uint8)
        _present_whole(signal.astype(np.float32), flags, np.zeros(1, network.SCALING), frames)

        p_wave = labels[tracks.P_WAVE]
        just_before = (
            (p_wave == tracks.P_JUST_BEFORE)[::FRAME].reshape(-1, FRAMES_IN_ROW).any(axis=1)
        )
        just_before[: tracks.P_SEARCH // ROW] = False
        p_wave[p_wave == tracks.P_JUST_BEFORE] = UNKNOWN
        targets = np.column_stack(
            [
                p_wave[1::FRAME].reshape(-1, FRAMES_IN_ROW),
                labels[tracks.QRS :, ROW // 2 :: ROW].T,
                np.where(just_before, 1, UNKNOWN),
            ]
        )
        return frames.reshape(-1, CHANNELS), targets


@kernel
def _present_whole(signal: Singles, flags: Bytes, scalings: Record, frames: Singles) -> None:
    for start in range(0, len(signal), BLOCK):
        present_block(
            signal[start:], flags[start:], scalings[0], frames[start // FRAME * CHANNELS :]
        )
