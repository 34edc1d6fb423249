"""The two networks that judge a QRS candidate in one lead, and what they are shown.

The screen sees 100 ms past the candidate and decides whether to announce it. The verifier sees
460 ms past it, decides whether it is a beat, labels it and rates how clean it is. Both see the
signal scaled by the candidate's own height, beside the subject's normal beat, so both work
in counts. Where the input is calibrated they are also told the height, since P waves are small.
Both also say whether the candidate is a pacing pulse, or a beat that one set off.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.network import Architecture, Layer, compress
from streamecg.compute.vectors import MEDIAN_SAMPLES, clip, sparse_median
from streamecg.detection.likeness import LIKENESS_INPUTS, describe_likeness
from streamecg.detection.templates import ESTABLISHED_BEATS
from streamecg.detection.window import BEFORE, WINDOW_SAMPLES
from streamecg.signal.ring import read_window, samples_in

SCREEN_BEFORE, SCREEN_ROWS = samples_in(432), samples_in(512)
VERIFY_BEFORE, VERIFY_ROWS = samples_in(1072), samples_in(1536)
# How far from a candidate's centre its main deflection is looked for.
SCREEN_REACH, VERIFY_REACH = samples_in(56), samples_in(80)
SCREEN_LEAST_SHARE = 0.02
_RESTING_RR = float(samples_in(800))
_P_FROM, _P_TO = samples_in(260), samples_in(60)  # before the candidate
_LARGEST_INPUT = np.float32(400)
_CHANNELS, _CONTEXT, _FORMAT_1_CONTEXT = 4, 38, 24
# Columns of a `verdict`.
IS_BEAT, CLEAN, FIRST_CLASS, HAS_PULSE = 0, 1, 2, 7

SCREEN = Architecture(
    "screen",
    {"signal": (SCREEN_ROWS, _CHANNELS), "context": (1, _CONTEXT)},
    (
        Layer("fine", "signal", 16, width=8, stride=4),
        Layer("middle", "fine", 32, width=4, stride=2),
        Layer("coarse", "middle", 32, width=4, stride=2),
        Layer("facts", "context", 48),
        Layer("hint", "facts", 48, relu=False),
        Layer("summary", "coarse", 48, add="hint"),
        Layer("verdict", "summary", 16, relu=False),
    ),
)
VERIFIER = Architecture(
    "verifier",
    {"signal": (VERIFY_ROWS, _CHANNELS), "context": (1, _CONTEXT + LIKENESS_INPUTS)},
    (
        Layer("fine", "signal", 16, width=8, stride=4),
        Layer("middle", "fine", 32, width=4, stride=2),
        Layer("coarse", "middle", 32, width=4, stride=2),
        Layer("refined", "coarse", 32, width=3, add="coarse"),
        Layer("broad", "refined", 32, width=5, stride=3),
        Layer("neighbours", "broad", 32, width=3, add="broad"),
        Layer("facts", "context", 64),
        Layer("hint", "facts", 96, relu=False),
        Layer("summary", "neighbours", 96, add="hint"),
        Layer("weighed", "summary", 96, add="summary"),
        Layer("thought", "weighed", 64),
        Layer("verdict", "thought", 16, relu=False),
    ),
)
_SCREEN_SIGNAL, _SCREEN_CONTEXT = SCREEN.offsets["signal"], SCREEN.offsets["context"]
_VERIFY_SIGNAL, _VERIFY_CONTEXT = VERIFIER.offsets["signal"], VERIFIER.offsets["context"]


def migrated(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Let a format 1 model's networks skip the newer inputs and layers, and never see a pulse."""
    result = dict(arrays)
    for network in (SCREEN, VERIFIER):
        name, facts = network.name, arrays[f"{network.name}.facts.weight"]
        if facts.ndim == 2 and len(facts) == _FORMAT_1_CONTEXT:
            newer = network.inputs["context"][1] - len(facts)
            result[f"{name}.facts.weight"] = np.pad(facts, ((0, newer), (0, 0)))
            for layer in (layer for layer in network.layers if layer.add == layer.source):
                weight = np.zeros(network.weight_shape(layer))
                result[f"{name}.{layer.name}.weight"] = weight
                result[f"{name}.{layer.name}.bias"] = weight[0]
            for key, value in ((f"{name}.verdict.weight", 0), (f"{name}.verdict.bias", -9)):
                result[key] = arrays[key].copy()
                result[key][..., HAS_PULSE : HAS_PULSE + 1] = value
    return result


@kernel
def _bounded(value: float) -> float:
    return compress(min(max(np.float32(value), -_LARGEST_INPUT), _LARGEST_INPUT))  # type: ignore[arg-type]


@kernel
def _compare_p_waves(own: Singles, normal: Singles) -> tuple[float, float]:
    """The correlation of two stretches, and the log of their sizes' ratio, less their slopes."""
    count = len(own)
    own_slope, normal_slope = (own[-1] - own[0]) / count, (normal[-1] - normal[0]) / count
    a = b = aa = bb = ab = np.float32(0.0)
    for i in range(count):
        x, y = np.float32(own[i] - own_slope * i), np.float32(normal[i] - normal_slope * i)
        a, b, aa, bb, ab = a + x, b + y, aa + x * x, bb + y * y, ab + x * y
    own_size = max(float(aa - a * a / count), 1e-3)
    normal_size = max(float(bb - b * b / count), 1e-3)
    correlation = (ab - a * b / count) / np.sqrt(own_size * normal_size)
    return clip(correlation, -1.0, 1.0), clip(np.log(own_size / normal_size), -4.0, 4.0)


@kernel
def _draw(average: Singles, start: int, gain: float, plane: Singles) -> None:
    for row in range(len(plane)):
        plane[row] = 0.0
    first = max(start, 0)
    source, target = average[min(first - start, WINDOW_SAMPLES) :], plane[first:]
    for i in range(min(len(source), len(target))):
        target[i] = compress(np.float32(gain) * source[i])


@kernel
def _log_ratio(value: float, reference: float, limit: float) -> float:
    return clip(np.log(value / reference), -limit, limit) if value > 0 and reference > 0 else 0.0


@kernel
def _similarity(correlation: float) -> float:
    """Stretch the top of the scale, where the difference between beats lies."""
    return -np.log(1.01 - correlation) / 3  # type: ignore[no-any-return]


@kernel
def write_inputs(
    verifying: bool,
    signal: Singles,
    written: int,
    match: Record,
    smallest_qrs: float,
    last_beat: int,
    rhythm: Record,
    lead: Record,
    templates: Record,
    scratch: Record,
    arena: Singles,
) -> None:
    """Write the inputs of the verifier or of the screen into its arena."""
    before, rows = (VERIFY_BEFORE, VERIFY_ROWS) if verifying else (SCREEN_BEFORE, SCREEN_ROWS)
    inputs = arena[_VERIFY_SIGNAL if verifying else _SCREEN_SIGNAL :]
    context = arena[_VERIFY_CONTEXT if verifying else _SCREEN_CONTEXT :]
    window = scratch.wide[:rows]
    read_window(signal, match.position - before, written, window)
    step = 6 if verifying else 4
    level = np.float32(sparse_median(window[rows - step * MEDIAN_SAMPLES :], step, scratch.median))
    gain = np.float32(3 / match.height)
    planes = scratch.planes
    for row in range(rows):
        planes[0, row] = _bounded(gain * (window[row] - level))
    planes[1, 0] = 0.0
    for row in range(rows - 1):
        planes[1, row + 1] = _bounded(np.float32(4) * gain * (window[row + 1] - window[row]))

    # The normal beat is drawn twice: over the candidate, and over the last beat with its T wave.
    normal = templates[lead.dominant]
    known, since = normal.count > 0, match.position - last_beat
    aligned = match.dominant_shift if match.dominant_correlation > 0.7 else 0
    _draw(normal.average, before - BEFORE + aligned, 3.0 * known, planes[2][:rows])
    last_gain = known * 3 * min(normal.height / match.height, 20.0)
    _draw(normal.average, before - BEFORE - max(since, 0), last_gain, planes[3][:rows])
    for row in range(rows):
        for channel in range(_CHANNELS):
            inputs[row * _CHANNELS + channel] = planes[channel, row]

    nearest = templates[max(match.slot, 0)]
    alike = match.correlation > 0.8
    context[0] = min(normal.count, 8) / 8
    context[1] = _log_ratio(match.height, lead.height, 3.0)
    context[2] = _log_ratio(match.height, normal.height * known, 3.0)
    context[3] = _log_ratio(match.height, nearest.height * alike, 3.0)
    context[4] = _log_ratio(lead.activity, match.height, 4.0) / 2
    context[5] = match.dominant_correlation
    context[6] = _similarity(match.dominant_correlation)
    context[7] = _similarity(match.familiar_correlation)
    shares, tallest = 1e-9, 0.0
    for slot in range(len(templates)):
        shares += templates[slot].share
        tallest = max(tallest, templates[slot].height * (templates[slot].share > 0.015))
    context[8] = np.sqrt(nearest.share / shares) * alike
    context[9] = alike and match.slot == lead.dominant
    context[10] = 3 * nearest.prematurity * alike
    context[11] = 3 * normal.prematurity * known
    context[12] = _log_ratio(max(since, 1), _RESTING_RR, 2.0)
    context[13] = _log_ratio(max(since, 1), rhythm.usual_rr, 2.0)
    context[14] = 4 * _log_ratio(max(since, 1), rhythm.usual_rr, 0.4)
    context[15] = 2 * _log_ratio(rhythm.last_rr, rhythm.usual_rr, 1.0)
    context[16] = _log_ratio(rhythm.usual_rr, _RESTING_RR, 2.0)
    context[17] = 4 * rhythm.irregularity
    context[18] = rhythm.usual_rr > 0
    context[19] = lead.last_was_dominant
    context[20] = np.sqrt(normal.share / shares)
    context[21] = 8 * rhythm.jitter
    context[22] = _similarity(match.correlation)
    context[23] = _log_ratio(normal.residual, 0.003, 4.0) / 2
    # Under the floor, the question is whether it would be a beat at any gain.
    calibrated = 0 < smallest_qrs <= match.height
    context[24] = calibrated
    context[25] = _log_ratio(match.height, 3 * smallest_qrs * calibrated, 1.2)
    context[26] = 4 * match.roughness
    context[27] = np.sqrt(normal.normal_beats / ESTABLISHED_BEATS)
    context[28] = _log_ratio(match.height, tallest, 3.0)
    for i in range(3):
        context[29 + i] = 3 * _log_ratio(rhythm.recent_rrs[i + 1], rhythm.median_rr, 0.7)
    context[32] = 4 * _log_ratio(since, rhythm.last_rr, 0.6)
    context[33] = 4 * _log_ratio(since, rhythm.slow_rr, 0.6)
    context[34] = 4 * _log_ratio(since, rhythm.rr_before_run or rhythm.median_rr, 0.6)
    context[35] = np.log(1.0 + min(rhythm.run_length, 40)) / 2
    first, last = before - _P_FROM, before - _P_TO
    p_correlation, p_size = _compare_p_waves(planes[0][first:last], planes[2][first:last])
    context[36], context[37] = p_correlation, p_size / 2 * known
    if verifying:
        facts = context[_CONTEXT:]
        describe_likeness(window, before, since, normal, rhythm.median_rr, planes[:], facts)
