"""Where, around a candidate, the subject's normal QRS shows through the noise.

A lurch of the electrodes can look like a ventricular beat, but normal beats keep their time
through it. Slopes are compared, since a lurch is slower than a QRS.
"""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.detection.window import BEFORE
from streamecg.signal.ring import samples_in

LIKENESS_INPUTS = 6
_LAG = samples_in(8)
_QRS_BEFORE, _QRS_SAMPLES = samples_in(48), samples_in(96)
_OWN_REACH, _APART = samples_in(16), samples_in(140)
_ON_TIME = 0.1  # of RR


@kernel
def _best(likeness: Singles, first: int, last: int) -> tuple[int, float]:
    best, top = 0, 0.0
    for at in range(max(first, 0), min(last + 1, len(likeness))):
        if likeness[at] > top:
            best, top = at, float(likeness[at])
    return best, top


@kernel
def describe_likeness(
    window: Singles,
    centre: int,
    since: int,
    normal: Record,
    rr: float,
    planes: Singles,
    facts: Singles,
) -> None:
    """Fill `facts` for the candidate at `window[centre]`, `since` samples after the last beat.

    Likeness is 1 only where both shape and size are the normal beat's. `planes` is scratch.
    """
    slopes, likeness, energies, qrs = planes[0], planes[1], planes[2], planes[3]
    average, later = normal.average[BEFORE - _QRS_BEFORE :], window[_LAG:]
    gain, energy = np.float32(1 / max(normal.height, 1e-9)), np.float32(1e-9)
    for i in range(len(later)):
        slopes[i] = min(max(gain * (later[i] - window[i]), np.float32(-1e3)), np.float32(1e3))
    for i in range(_QRS_SAMPLES):
        qrs[i] = average[i + _LAG] - average[i]
        energy += qrs[i] * qrs[i]
    count = len(later) - _QRS_SAMPLES
    for i in range(count):
        likeness[i], energies[i] = 0.0, energy
    for tap in range(_QRS_SAMPLES):
        shifted, weight = slopes[tap:], np.float32(2) * qrs[tap]
        for i in range(count):
            likeness[i] += weight * shifted[i]
            energies[i] += shifted[i] * shifted[i]
    for i in range(count):
        likeness[i] /= energies[i]

    known, own = likeness[: count * (normal.count > 0)], centre - _QRS_BEFORE
    last = own - since
    following, top = _best(known, own + _APART, count)
    lateness = (following - last) / rr - 1 if rr and top else np.inf
    facts[0] = 2 * _best(known, own - _OWN_REACH, own + _OWN_REACH)[1] ** 2
    facts[1] = 2 * _best(known, last - _OWN_REACH, last + _OWN_REACH)[1] ** 2
    facts[2] = 2 * _best(known, last + _APART, own - _APART)[1] ** 2
    facts[3] = 2 * top**2
    facts[4] = 3 * top**2 / (1 + (lateness / _ON_TIME) ** 2)
    facts[5] = top**2 * (following - own) / _APART
