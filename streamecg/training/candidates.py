"""Examples and losses for the detector's two networks, the screen and the verifier."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from streamecg.arrays import Floats, Integers, Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.detection.detector import SMALLEST_QRS_MV
from streamecg.detection.envelope import PROPOSAL_DELAY, follow_envelope
from streamecg.detection.history import LABELS, NEVER, NORMAL, UNKNOWN, VENTRICULAR
from streamecg.detection.networks import (
    CLEAN,
    FIRST_CLASS,
    HAS_PULSE,
    IS_BEAT,
    SCREEN,
    SCREEN_LEAST_SHARE,
    SCREEN_REACH,
    VERIFIER,
    VERIFY_REACH,
    write_inputs,
)
from streamecg.detection.state import REFRACTORY, VERIFY_DELAY
from streamecg.detection.window import AFTER
from streamecg.signal.ring import RATE_HZ, RING_SAMPLES, samples_in
from streamecg.training.annotations import UNLABELLED
from streamecg.training.candidate_scenes import Recording, look_alikes, recordings
from streamecg.training.corpus import Corpus
from streamecg.training.distortion import log_uniform
from streamecg.training.guided_detector import GuidedDetector

if TYPE_CHECKING:
    from streamecg.training.fitting import Arrays, Tensors

EXAMPLES = 640_000  # and two thirds as many again of look-alikes
STEPS = 13_000  # for the verifier; the screen takes fewer
# From an annotated beat; what lies between is not judged. A paced beat begins with its pulse.
_HIT, _MISS, _PACED_EXTRA = samples_in(80), samples_in(108), samples_in(60)
_ON_PULSE = samples_in(40)
_HALF_CLEAN = 0.13  # noise, as a share of the QRS's height, at which cleanliness is a half
# Added to the logits of `LABELS`, for the best F1 of each class on folds 0 to 3.
_CLASS_OFFSETS = np.array([0, 0.4, 0.3, 0, 0], np.float16)
_SCREENING, _VERIFYING, _ACCEPTING = range(3)


@kernel
def _trace_envelope(signal: Singles, lead: Record, peaks: Floats, activity: Floats) -> None:
    for written in range(1, len(peaks)):
        peaks[written] = follow_envelope(lead, signal, written)
        activity[written] = lead.activity


def _nearest(centres: Integers, positions: Sequence[float] | Floats) -> tuple[Integers, Floats]:
    """For each centre, the index and the position of the nearest; `NEVER` if there is none."""
    padded = np.append(positions, NEVER)
    rows = np.abs(centres[:, None] - padded).argmin(axis=1)
    return rows, padded[rows]


def _mistakes(
    random: Generator, recording: Recording, centres: Integers, sizes: Floats, to_beat: Floats
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which candidates are taken although they are no beats, and which beats are missed.

    `sizes` are in units of a typical beat's. The networks must learn to recover from both.
    """
    scene, count = recording.scene, len(centres)
    noise = recording.noise[centres] / (np.percentile(np.abs(np.diff(scene.signal)), 99) * 6 + 1e-9)
    error_rate = random.random() ** 2 * np.clip(0.08 + 2 * noise, 0, 0.6)
    mistaken = (sizes > 0.6) & (random.random(count) < error_rate)
    if random.random() < 0.12:  # the P wave before each beat
        mistaken |= (to_beat > _MISS) & (to_beat < samples_in(260)) & (sizes > 0.12)
    if random.random() < 0.5:
        mistaken |= np.abs(centres - _nearest(centres, scene.decoys)[1]) < _HIT
    mistaken |= (centres > scene.fibrillation_from) & (sizes > random.uniform(0.5, 1.5))
    missed = random.random(count) < 0.06 * random.random() ** 2
    if random.random() < 0.22:  # or having no history would come to mean that nothing is a beat
        start = random.uniform(0, len(scene.signal)) * (random.random() < 0.4)
        missed |= (centres >= start) & (centres < start + log_uniform(random, 2, 14) * RATE_HZ)
    return mistaken, missed


def _detect_guided(
    random: Generator, recording: Recording, arenas: list[Singles]
) -> Iterator[tuple[int, float, int, float, float]]:
    """Play the detector with the annotations deciding, and with mistakes like its own.

    Each yield leaves one network's inputs in its arena: (network, is a beat, class, clean, has a
    pulse). NaN is not known.
    """
    scene, noise, missing = recording.scene, recording.noise, recording.missing
    length, guided = len(scene.signal), GuidedDetector(scene.signal)
    peaks, activity = np.zeros(length), np.zeros(length)
    _trace_envelope(guided.signal, guided.lead, peaks, activity)
    centres = np.flatnonzero(peaks[PROPOSAL_DELAY:] * ~missing[:-PROPOSAL_DELAY])
    if len(centres) == 0:
        return
    rows, beats = _nearest(centres, scene.marks.peaks)
    classes = np.append(scene.marks.classes, UNLABELLED)[rows]
    extra = _PACED_EXTRA * (classes == UNKNOWN)
    near, fibrillating = (
        np.abs(centres - beats) <= _MISS + 4 + extra,
        centres > scene.fibrillation_from,
    )
    pulses, sizes = _nearest(centres, scene.lone_pulses)[1], peaks[centres + PROPOSAL_DELAY]
    on_pulse = np.abs(centres - pulses) <= _HIT
    typical = np.median(sizes[near]) if near.any() else np.percentile(sizes, 70)
    sizes /= typical
    mistaken, missed = _mistakes(random, recording, centres, sizes, beats - centres)
    chance = np.where(sizes > 0.4, 0.38, np.where(sizes > 0.06, 0.08, 0.015))
    chance[(sizes > 0.4) & (recording.noise[centres] > 0.07 * typical)] = 0.55
    chance[mistaken | (np.abs(centres - _nearest(centres, scene.decoys)[1]) < _HIT)] = 0.7
    chance[near] = np.where(classes[near] > NORMAL, 1.0, 0.5)
    chance[near & (classes == UNKNOWN)] = 0.4
    shown = random.random(len(centres)) < chance
    # Labels that are all N, or V for whatever is new, leave the wrong template dominant at times.
    all_normal = random.random() < (0.5 if fibrillating.any() or len(scene.decoys) else 0.06)
    new_is_v, smallest_qrs = random.random() < 0.4, SMALLEST_QRS_MV * (random.random() < 0.6)

    # The screen's turn matters only where it is shown; elsewhere the centre is announced.
    wanted = np.flatnonzero(near | shown | mistaken | on_pulse).tolist()
    steps = [(int(centres[i]) + PROPOSAL_DELAY, _SCREENING, i) for i in wanted]
    columns = centres, beats, classes, extra, pulses, shown, mistaken, missed, fibrillating
    table = list(zip(*(column.tolist() for column in columns), strict=True))
    announced = NEVER
    while steps:
        now, stage, i = heapq.heappop(steps)
        if now >= length:
            break
        centre, beat, label, leeway, pulse_at, show, is_mistaken, is_missed, in_arrest = table[i]
        position = centre
        if stage == _SCREENING and show:
            position = guided.locate(centre, SCREEN_REACH, now, SCREEN_LEAST_SHARE)
            heapq.heappush(steps, (centre + VERIFY_DELAY, _VERIFYING, i))
        elif stage != _ACCEPTING and (near[i] or on_pulse[i] or is_mistaken):
            heapq.heappush(steps, (centre + AFTER, _ACCEPTING, i))
        if stage != _SCREENING:
            position = guided.locate(centre, VERIFY_REACH, now)
        distance = abs(position - beat) - leeway
        lone_pulse = abs(position - pulse_at) <= _ON_PULSE
        hit = distance <= _HIT and not lone_pulse
        height = float(guided.match["height"]) or 1.0
        clean = 1 / (1 + (float(noise[centre]) / height / _HALF_CLEAN) ** 2)
        last = guided.last_beat if stage else announced
        cut_off = distance <= _MISS and missing[min(max(int(beat), 0), length - 1)]
        unsure = (
            (_HIT < distance <= _MISS and not lone_pulse) or cut_off or (in_arrest and not stage)
        )
        if stage != _ACCEPTING and show and not unsure and not missing[min(position, length - 1)]:
            guided.lead["activity"] = activity[now]
            write_inputs(
                stage == _VERIFYING, guided.signal, now, guided.match, smallest_qrs, last,
                guided.rhythm, guided.lead, guided.templates, guided.scratch, arenas[stage],
            )  # fmt: skip
            pulse = float(lone_pulse or (hit and label == UNKNOWN))
            if not scene.pacing_known or (pulse and clean < 0.5):
                pulse = np.nan
            if in_arrest:
                yield stage, np.nan, VENTRICULAR, clean, 0.0
            else:
                yield stage, float(hit), label if hit else UNLABELLED, clean, pulse
        if (is_missed if hit else not is_mistaken) or position - last < REFRACTORY:
            if lone_pulse and stage == _ACCEPTING:
                guided.mark_pulse(position, captured=False)
        elif stage == _SCREENING:
            announced = position
        elif stage == _ACCEPTING:
            strange = new_is_v and 0 < guided.match["dominant_correlation"] < 0.85
            paced = hit and label == UNKNOWN
            label = VENTRICULAR if strange or not hit else label
            if paced and random.random() < 0.9:
                centre, label = guided.mark_pulse(position, captured=True), UNKNOWN
            elif all_normal or random.random() < 0.08:
                label = NORMAL
            broken = missing[max(last, 0) : position].any()
            guided.accept(centre, label, clean, 0 if broken else RING_SAMPLES)


def make_examples(corpus: Corpus, seed: int, count: int = EXAMPLES) -> Arrays:
    """Return the screen's arrays under "screen.NAME" and the verifier's under "verifier.NAME"."""
    first, second = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    general = _examples(first, recordings(first, corpus), count)
    extra = _examples(second, look_alikes(second, corpus), 2 * count // 3)
    return {name: np.concatenate([general.pop(name), extra[name]]) for name in extra}


def _examples(random: Generator, source: Iterator[tuple[Recording, int]], count: int) -> Arrays:
    networks = (SCREEN, VERIFIER)
    arenas = [network.new_arena() for network in networks]
    views = [
        {n: net.view(a, n) for n in net.inputs} for net, a in zip(networks, arenas, strict=True)
    ]
    pools: list[Arrays] = [
        {name: np.zeros((count, *shape), np.float16) for name, shape in network.inputs.items()}
        | {"truth": np.zeros((count, 4), np.float32), "fold": np.zeros(count, np.int8)}
        for network in networks
    ]
    made = [0, 0]
    for recording, fold in source:
        for which, *truth in _detect_guided(random, recording, arenas):
            row, pool = made[which], pools[which]
            if row < count:
                for name, view in views[which].items():
                    pool[name][row] = view
                pool["truth"][row], pool["fold"][row] = truth, fold
                made[which] += 1
        if min(made) == count:
            break
    return {
        f"{network.name}.{name}": values
        for network, pool in zip(networks, pools, strict=True)
        for name, values in pool.items()
    }


def fit(examples: Arrays, without_fold: int | None, seed: int, steps: int = STEPS) -> Arrays:
    from torch.nn import functional

    from streamecg.training.fitting import fit_network

    def detection_loss(tensors: Tensors, batch: Tensors) -> Any:
        logits = tensors["verdict"][:, 0, [IS_BEAT, HAS_PULSE]].float()
        truth = batch["truth"][:, [0, 3]]
        losses = functional.binary_cross_entropy_with_logits(
            logits, truth.nan_to_num(), weight=truth.isfinite().float(), reduction="none"
        ).mean(0)
        return losses[0] + 0.5 * losses[1]

    def whole_loss(tensors: Tensors, batch: Tensors) -> Any:
        verdict, (_, label, clean, _) = tensors["verdict"][:, 0].float(), batch["truth"].T
        labelling = functional.cross_entropy(
            verdict[:, FIRST_CLASS : FIRST_CLASS + len(LABELS)],
            label.long(),
            ignore_index=UNLABELLED,
            reduction="sum",
        )
        rating = functional.binary_cross_entropy_with_logits(verdict[:, CLEAN], clean)
        return detection_loss(tensors, batch) + 0.8 * labelling / len(label) + 0.3 * rating

    arrays: Arrays = {}
    for network, loss, share in ((SCREEN, detection_loss, 0.45), (VERIFIER, whole_loss, 1.0)):
        prefix = f"{network.name}."
        own = {k.removeprefix(prefix): v for k, v in examples.items() if k.startswith(prefix)}
        rows = np.flatnonzero(own["fold"] != without_fold)
        arrays |= fit_network(
            network, own, rows, loss, steps=int(share * steps), seed=seed, batch_size=256,
            learning_rate=0.012, weight_decay=0.08,
        )  # fmt: skip
    arrays[f"{VERIFIER.name}.verdict.bias"][FIRST_CLASS : FIRST_CLASS + len(LABELS)] += (
        _CLASS_OFFSETS
    )
    return arrays
