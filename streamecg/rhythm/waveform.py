"""What the last four seconds of each lead look like, judged without reference to beats."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamecg.arrays import Bytes, Floats, Record, Singles
from streamecg.compute.kernels import direct, kernel
from streamecg.compute.network import Architecture, Layer, compress, run_network, sigmoid
from streamecg.compute.stack import stack_floats
from streamecg.signal.ring import BRIDGED, FLAT, LOST, MISSING, RATE_HZ, Ring, read_window

WINDOW = 1024
ROWS = 256  # each stands for four samples: their mean, and their range
NETWORK = Architecture(
    "rhythm",
    {"trace": (ROWS, 2)},
    (
        Layer("a", "trace", 16, width=8, stride=2),
        Layer("b", "a", 16, width=6, stride=2),
        Layer("c", "b", 32, width=4, stride=2),
        Layer("d", "c", 32, width=4, stride=2),
        Layer("e", "d", 32, width=4, stride=2),
        Layer("f", "e", 32, width=3, add="e"),
        Layer("g", "f", 32),
        Layer("verdict", "g", 16, relu=False),
    ),
)


# Of one lead. The first `OUTPUTS` are the network's probabilities.
_READING = np.dtype(
    [
        ("fibrillation", "f8"),  # flutter or fibrillation fills the last three seconds
        ("ventricular", "f8"),  # the window holds a fast ventricular run
        ("noise", "f8"),  # artefact hides the rhythm in the last two seconds
        ("noise_before", "f8"),  # the same, in the two seconds before those
        ("standstill", "f8"),  # there is no QRS in the last three seconds
        ("no_heart", "f8"),  # nothing here comes from a heart or a pacemaker
        ("not_ecg", "f8"),  # it pulses, but not as a human ECG does
        (
            "small_beats",
            "f8",
        ),  # how plainly a small signal has shown beats of late, when it is magnified
        ("height", "f8"),  # from trough to peak, in the last three seconds
        (
            "quiet_height",
            "f8",
        ),  # anything smaller is a quiet baseline; 0 while the scale is unknown
        ("baseline_step", "f8"),  # the most that the baseline moved within one second of the window
        ("constant_s", "f8"),  # for how long the lead has been constant or missing
        ("longest_constant_s", "f8"),  # the most that this reached in the last second
        ("missing_share", "f8"),  # of the last second
        ("lost_share", "f8"),
        ("since_hole_s", "f8"),
        ("clean_s", "f8"),  # for how long there have been clean beats
        ("usual_height", "f8"),  # of those beats
        ("hum", "f8"),
        ("usual_hum", "f8"),  # what came with clean beats
        ("hum_rise", "f8"),  # the first over the second; 0 if it is too small to matter
        ("shows_ecg", "f8"),
        (
            "blank_s",
            "f8",
        ),  # quiet while another lead shows beats; `quality` keeps this and the next
        ("usable", "f8"),
    ]
)
OUTPUTS = 7
FIBRILLATION, VENTRICULAR, NOISE, NOISE_BEFORE, STANDSTILL, NO_HEART, NOT_ECG = range(OUTPUTS)
OUTPUT_COUNT_KEY = "rhythm.outputs"
_FIRST_MODELS_OUTPUTS = 5
_NEVER_LOGIT = -30

QUIET_MV = 0.1
_QUIET_SHARE = 0.1  # of the QRS, where the input is uncalibrated
_SMALL = 3.0  # quiet heights
_SILENT = 0.04  # quiet heights: 4 µV, which is less than any amplifier's own noise
_PROVEN_UNDER_HUM_S = 6
_HUM_SHARE = 0.15  # of the height; broadband noise has less than this near the mains
_BASELINE_REACH = 24  # rows on each side
_MAX_CONSTANT_S = 3.0
_CONSTANT_STEP_BACK = 25  # so a rail that flickers in up to 4% of its samples is still a rail
_PLAN, _TRACE, _VERDICT = NETWORK.plan, NETWORK.offsets["trace"], NETWORK.offsets["verdict"]
SCRATCH_SIZE = WINDOW + 2 * ROWS
_new_arena, _new_scratch = NETWORK.stack_arena(), stack_floats(SCRATCH_SIZE)


def pack_network(arrays: Mapping[str, NDArray[Any]]) -> Singles:
    """An output that an older model was never trained for always says no."""
    trained = (
        int(arrays[OUTPUT_COUNT_KEY][0]) if OUTPUT_COUNT_KEY in arrays else _FIRST_MODELS_OUTPUTS
    )
    weight, bias = arrays["rhythm.verdict.weight"].copy(), arrays["rhythm.verdict.bias"].copy()
    weight[..., trained:], bias[trained:] = 0, _NEVER_LOGIT
    return NETWORK.pack({**arrays, "rhythm.verdict.weight": weight, "rhythm.verdict.bias": bias})


class WaveformReader:
    """Takes one reading of each lead. `quiet_mv` is 0 for uncalibrated input."""

    def __init__(self, ring: Ring, weights: Singles, quiet_mv: float) -> None:
        self.readings = np.zeros(len(ring.signal), _READING)
        self.readings["quiet_height"] = quiet_mv
        table = self.readings.view(float).reshape(len(ring.signal), -1)
        self._state = (
            ring.signal, ring.flags, ring.mains, quiet_mv > 0, weights,
            self.readings, table,
        )  # fmt: skip
        self._read_leads = direct(_read_leads, 0, *self._state)

    def read(self, written: int) -> None:
        self._read_leads(written, *self._state)


@kernel
def make_trace(window: Singles, quiet_height: float, scratch: Singles, trace: Singles) -> float:
    """Fill the network's input from `WINDOW` samples, and return the recent height.

    `scratch` is left with each row's mean, and then the same less the baseline.
    """
    means, levels = scratch[:ROWS], scratch[ROWS : 2 * ROWS]
    for row in range(ROWS):
        a, b, c, d = window[4 * row], window[4 * row + 1], window[4 * row + 2], window[4 * row + 3]
        means[row] = np.float32(0.25) * (a + b + c + d)
        trace[2 * row + 1] = max(a, b, c, d) - min(a, b, c, d)
    total = 0.0
    for row in range(-_BASELINE_REACH, _BASELINE_REACH + 1):
        total += means[abs(row)]
    for row in range(ROWS):
        levels[row] = means[row] - total / (2 * _BASELINE_REACH + 1)
        ahead = row + _BASELINE_REACH + 1
        total += means[min(ahead, 2 * ROWS - 2 - ahead)] - means[abs(row - _BASELINE_REACH)]
    # The mean of each second's span, so that one artefact does not shrink all the rest.
    spans, height = 0.0, 0.0
    for quarter in range(4):
        part = levels[quarter * (ROWS // 4) :]
        low = high = part[0]
        for row in range(ROWS // 4):
            low, high = min(low, part[row]), max(high, part[row])
        spans += high - low
        if quarter:
            height = max(height, high - low)
    gain = np.float32(4.0 / max(spans / 4, 2 * quiet_height, 1e-12))
    for row in range(ROWS):
        trace[2 * row] = compress(gain * levels[row])
        trace[2 * row + 1] = compress(np.float32(2.0) * gain * trace[2 * row + 1])
    return height


@kernel
def _baseline_step(means: Singles, levels: Singles) -> float:
    most = 0.0
    for row in range(0, ROWS - ROWS // 4, 4):
        later = row + ROWS // 4
        most = max(most, abs(means[later] - levels[later] - means[row] + levels[row]))
    return most


@kernel
def _count_holes(flags: Bytes, written: int, reading: Record) -> None:
    constant = longest = int(reading.constant_s * RATE_HZ + 0.5)
    missing = lost = 0
    reading.since_hole_s += 1
    for n in range(written - RATE_HZ, written):
        flag = flags[n & (len(flags) - 1)]
        if flag & (MISSING | FLAT):
            constant += 1
            longest = max(longest, constant)
            missing += (flag & MISSING) != 0
            lost += (flag & LOST) != 0
        elif constant:
            constant = max(0, constant - _CONSTANT_STEP_BACK)
    reading.constant_s = min(constant / RATE_HZ, _MAX_CONSTANT_S)
    reading.longest_constant_s = longest / RATE_HZ
    reading.missing_share = missing / RATE_HZ
    reading.lost_share = lost / RATE_HZ
    if missing:
        reading.since_hole_s = 0


@kernel
def _read_around_holes(signal: Singles, flags: Bytes, written: int, window: Singles) -> None:
    """The latest samples that did arrive. Conditioning has made the two sides of a hole meet."""
    mask, wanted, in_hole = len(flags) - 1, WINDOW, False
    value = signal[(written - 1) & mask]
    for n in range(written - 1, written - 2 * WINDOW, -1):
        flag = flags[n & mask]
        in_hole = flag & MISSING != 0 or (in_hole and flag & BRIDGED != 0)
        if wanted and not in_hole:
            wanted -= 1
            window[wanted] = value = signal[n & mask]
    for i in range(wanted):
        window[i] = value


@kernel
def _clean_beats(arena: Singles) -> float:
    """The network's belief that it has just been shown an ECG with clean beats."""
    doubt = arena[_VERDICT + FIBRILLATION]
    for column in range(NOISE, OUTPUTS):
        doubt = max(doubt, arena[_VERDICT + column])
    return 1.0 - sigmoid(doubt)


@kernel
def _follow(usual: float, latest: float) -> float:
    """A running mean that rises by a fifth at most, so that a fault does not become usual."""
    return usual + 0.1 * (min(latest, 3 * usual) - usual) if usual else latest


@kernel
def _read_leads(
    written: int,
    signal: Singles,
    flags: Bytes,
    mains: Singles,
    calibrated: bool,
    weights: Singles,
    readings: Record,
    table: Floats,
) -> None:
    arena, scratch = _new_arena(), _new_scratch()
    window, rest = scratch[:WINDOW], scratch[WINDOW:]
    for lead in range(len(signal)):
        reading = readings[lead]
        _count_holes(flags[lead], written, reading)
        if reading.since_hole_s * RATE_HZ < WINDOW:
            _read_around_holes(signal[lead], flags[lead], written, window)
        else:
            read_window(signal[lead], written - WINDOW, written, window)
        quiet = reading.quiet_height
        reading.height = make_trace(window, quiet, rest, arena[_TRACE:])
        reading.baseline_step = _baseline_step(rest[:ROWS], rest[ROWS:])
        run_network(_PLAN, weights, arena)
        for column in range(OUTPUTS):
            table[lead, column] = sigmoid(arena[_VERDICT + column])
        reading.hum = hum = mains[lead]
        # Beats that have become quiet still count in counts, whose scale must follow them.
        clean = _clean_beats(arena) > 0.8 and reading.height > quiet * calibrated
        reading.clean_s = (reading.clean_s + 1) * clean
        small_beats = 0.0
        if calibrated and 0 < reading.height < _SMALL * quiet:
            make_trace(window, 0.0, rest, arena[_TRACE:])
            run_network(_PLAN, weights, arena)
            small_beats = _clean_beats(arena)
        reading.small_beats += 0.4 * (small_beats - reading.small_beats)
        silent = reading.height < _SILENT * quiet and reading.small_beats < 0.3
        if calibrated and silent and written >= WINDOW:
            reading.constant_s = _MAX_CONSTANT_S
        if reading.clean_s > 1 and written >= WINDOW:
            # Only clean beats set the scale, so it cannot sink until noise looks like signal.
            if hum < reading.height or reading.clean_s > _PROVEN_UNDER_HUM_S:
                reading.usual_hum = _follow(reading.usual_hum, hum)
            reading.usual_height = _follow(reading.usual_height, reading.height)
            if not calibrated:
                reading.quiet_height = _QUIET_SHARE * reading.usual_height
        doubt = max(reading.noise, reading.standstill, reading.no_heart, reading.not_ecg)
        reading.shows_ecg = (doubt < 0.3) & (reading.height > reading.quiet_height)
        loud = hum > max(reading.quiet_height / 3, _HUM_SHARE * reading.height)
        reading.hum_rise = hum / (reading.usual_hum + 1e-12) if loud else 0.0
