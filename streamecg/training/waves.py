"""Examples and loss for the evidence network."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from streamecg.arrays import Floats, Record
from streamecg.delineation.evidence import JITTER_INPUTS, MARKED_COUNT, UNET, present_beat
from streamecg.detection.history import forget_average
from streamecg.detection.window import BEFORE, WINDOW_SAMPLES
from streamecg.signal.ring import RATE_HZ
from streamecg.training import distortion
from streamecg.training.annotations import Annotations
from streamecg.training.corpus import Corpus
from streamecg.training.guided_detector import GuidedDetector
from streamecg.training.reshaping import resize_waves, retime
from streamecg.training.strips import Strip, holter_strips, ludb_strips, qtdb_strips, rdb_strips

if TYPE_CHECKING:
    from streamecg.training.fitting import Arrays, Tensors

EXAMPLES = 700_000
STEPS = 7_000
_GROUP_SHARES = (0.12, 0.32, 0.19, 0.07, 0.04, 0.03, 0.14, 0.09)
_EXCERPT = 10 * RATE_HZ
_LAST_T_OFF = WINDOW_SAMPLES - 6  # a T wave that ends later than this is unfinished
_TARGET_SPREADS = (1.2, 1.0, 1.2, 0.8, 0.9, 2.0, 1.0, 1.8)  # samples, for each marked point


def excerpt(
    random: Generator, strip: Strip, length: int = _EXCERPT
) -> tuple[Floats, Annotations, int]:
    """Return a copy of the signal around a marked beat, its marks, and where it starts."""
    marks = strip.marks
    marked = marks.peaks[np.isfinite(marks.has_p) | np.isfinite(marks.points[:, 3])]
    start = int(random.choice(marked) - random.uniform(0.2, 0.85) * length)
    start = max(0, min(start, len(strip.signal) - length))
    piece = strip.signal[start : start + length].astype(float)
    inside = marks.between(start + 40, start + len(piece) - 130).moved(offset=40)
    return piece, inside, start


def with_noise(random: Generator, corpus: Corpus, signal: Floats) -> Floats:
    length, size = len(signal), float(signal.std())
    signal = signal + random.normal(0, size * distortion.log_uniform(random, 0.003, 0.04), length)
    if random.random() < 0.6:
        shares = {"ma": 1.0, "bw": random.uniform(0, 2), "em": random.random() ** 3}
        noise = distortion.recorded_noise(random, corpus.noises, length, **shares)
        signal += size * distortion.log_uniform(random, 0.06, 0.6) * noise
    if random.random() < 0.12:
        noise = distortion.recorded_noise(random, corpus.noises, length, bw=1.0)
        signal += size * random.uniform(0.3, 1.5) * noise
    if random.random() < 0.04:
        signal += 0.5 * size * distortion.hum(random, length)
    signal = distortion.through_a_device(random, signal)
    if random.random() < 0.04:  # an amplifier that clips the QRS
        signal = np.clip(signal, *np.quantile(signal, random.uniform((0, 0.985), (0.015, 1))))
    return signal


def rehearse(signal: Floats, marks: Annotations) -> Iterator[tuple[Record, int]]:
    """Yield the window and the row of each beat that has something marked."""
    if len(marks.peaks) == 0:
        return
    detector = GuidedDetector(signal)
    # Where only some beats are listed, a long interval spans others.
    longest_rr = 1.7 * np.median(np.diff(marks.peaks)) if len(marks.peaks) > 1 else 0
    marked = np.isfinite(marks.has_p) | np.isfinite(marks.points[:, 3])
    bounds = marks.points[:, 3:5]
    centres = np.where(np.isfinite(bounds).all(axis=1), bounds.mean(axis=1), marks.peaks)
    for row, centre in enumerate(centres.round().astype(int).tolist()):
        beat = detector.accept(centre, marks.classes[row], 1.0, longest_rr)
        on, off = bounds[row]
        if marked[row] and not (beat["position"] < on or beat["position"] > off):
            yield beat, row


def make_examples(corpus: Corpus, seed: int, count: int = EXAMPLES) -> Arrays:
    random = np.random.default_rng(seed)
    ludb, qtdb, rdb = ludb_strips(corpus), qtdb_strips(corpus), rdb_strips(corpus)
    holter = [s for s in holter_strips(corpus, "mitdb") if np.isfinite(s.marks.has_p).any()]
    # Monitors and wearables mostly show something like lead II, or a Holter's first lead.
    groups = (
        [s for s in ludb if s.lead == 1],
        [s for s in ludb if s.lead != 1],
        [s for s in qtdb if s.lead == 0],
        [s for s in qtdb if s.lead == 1],
        holter,
        [s for s in (*ludb, *qtdb) if (s.marks.has_p == 0).sum() > (s.marks.has_p == 1).sum()],
        [s for s in rdb if s.lead == 0],
        [s for s in rdb if s.lead != 0],
    )
    examples: Arrays = {name: np.zeros((count, *s), np.float16) for name, s in UNET.inputs.items()}
    points = np.zeros((count, MARKED_COUNT), np.float32)
    waves, folds = np.zeros((count, 3), np.float32), np.zeros(count, np.int8)
    arena = UNET.new_arena()
    views = {name: UNET.view(arena, name) for name in UNET.inputs}
    made = 0
    while made < count:
        group = groups[random.choice(len(groups), p=_GROUP_SHARES)]
        strip = group[random.integers(len(group))]
        signal, marks, start = excerpt(random, strip)
        if len(marks.peaks) == 0:
            continue
        if random.random() < 0.3:
            other = strip.signals[random.integers(len(strip.signals)), start : start + len(signal)]
            signal += other * random.uniform(-0.45, 0.45) * signal.std() / (other.std() + 1e-9)
        fibrillating = resize_waves(random, signal, marks)
        signal, marks = retime(random, signal, marks, fibrillating)
        signal = with_noise(random, corpus, signal) * (-1 if random.random() < 0.25 else 1)
        for beat, row in rehearse(signal, marks):
            if made == count:
                break
            if random.random() < 0.08:
                forget_average(beat)
            present_beat(beat, arena)
            for name, view in views.items():
                examples[name][made] = view
            points[made] = marks.points[row] - (beat["position"] - BEFORE)
            waves[made, :2], folds[made] = (marks.has_p[row], marks.has_t[row]), strip.fold
            made += 1
    waves[:, 2] = np.where(np.isfinite(points[:, -1]), points[:, -1] > _LAST_T_OFF, np.nan)
    waves[waves[:, 1] == 0, 2] = 0
    waves[points[:, 1] < 4, 0] = np.nan  # a P wave from before the window
    points[:, -2:] = np.minimum(points[:, -2:], WINDOW_SAMPLES - 2)
    points[(points < 0) | (points >= WINDOW_SAMPLES)] = np.nan
    examples["context"][:, JITTER_INPUTS] = 0
    return examples | {"marks": points, "presence": waves, "fold": folds}


def fit(examples: Arrays, without_fold: int | None, seed: int, steps: int = STEPS) -> Arrays:
    import torch
    from torch.nn import functional

    from streamecg.training.fitting import fit_network

    reach = torch.arange(-5, 6)[:, None]
    spreads = torch.tensor(_TARGET_SPREADS)

    def loss(tensors: Tensors, batch: Tensors) -> Any:
        known = batch["marks"].isfinite()
        marks = batch["marks"].nan_to_num()[:, None]
        near = (marks.round() + reach).clamp(0, WINDOW_SAMPLES - 1)
        target = torch.softmax(-0.5 * ((near - marks) / spreads) ** 2, dim=1) * known[:, None]
        logits = torch.log_softmax(tensors["points"].transpose(1, 2).float().contiguous(), dim=2)
        placing = -(target.transpose(1, 2) * logits.gather(2, near.long().transpose(1, 2))).sum()
        presence = functional.binary_cross_entropy_with_logits(
            tensors["waves"][:, 0, :3].float(),
            batch["presence"].nan_to_num(),
            batch["presence"].isfinite() * torch.tensor([4.0, 1.5, 1.0]),
            reduction="sum",
        )
        return (placing + presence) / len(marks)

    rows = np.flatnonzero(examples["fold"] != without_fold)
    arrays = fit_network(
        UNET,
        examples,
        rows,
        loss,
        steps=steps,
        seed=seed,
        batch_size=192,
        learning_rate=0.016,
        weight_decay=0.13,
    )
    arrays["evidence.facts.weight"][JITTER_INPUTS] = 0
    return arrays
