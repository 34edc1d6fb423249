"""The start of each beat: choosing its leads and template, and whether that needs the network."""

from __future__ import annotations

from streamecg.arrays import Record
from streamecg.compute.kernels import kernel
from streamecg.compute.network import sigmoid
from streamecg.compute.vectors import clip
from streamecg.delineation.fusion import weigh_leads
from streamecg.delineation.state import DelineatorState
from streamecg.delineation.template import (
    QRS,
    P,
    find_spline,
)
from streamecg.detection.window import (
    BEFORE,
    FOUND,
)
from streamecg.signal.ring import samples_in

_AFTER_LAST_R = samples_in(60)  # no P wave can start in this
_LEAST_ROOM = samples_in(48)  # before the beat's position
# A settled template marks this many beats by itself before the network anchors it again.
_MOST_UNANCHORED = 5
_SETTLED_BEATS, _SETTLED_MARK_BEATS = 16.0, 10.0
_SURELY_PRESENT = 2.0  # in log odds
_STEADY = 1.5  # a drift; by chance, each of the nine has an SD of about 0.5


@kernel
def begin_beat(beats: Record, own: int, state: DelineatorState) -> bool:
    """Return whether the template may mark this beat without the network, should it fit well."""
    marking, beat, leads = state.markings[0], beats[own], state.leads
    weigh_leads(beats, own, state.qualities, marking.fuse, leads)
    marking.used = 0
    for index in range(len(leads)):
        marking.used += leads[index].weight > 0
    after_last = max(BEFORE - int(beat.rr) + _AFTER_LAST_R, 0) if beat.rr else 0
    marking.earliest = min(after_last, BEFORE - _LEAST_ROOM)
    slot = marking.slot = find_spline(state.links, beats, own) if marking.adapt else -1
    marking.trust = clip(2.5 * beat.quality - 1, 0.0, 1.0) if slot >= 0 and beat.typical else 0.0
    if slot < 0:
        return False
    link = state.links[slot, 0]
    for kind in range(3 if link.idle_beats < 0 else 0):
        state.waves[slot, kind].age = state.waves[slot, kind].presence_age = 0.0
        for index in range(len(leads)):
            for knot in range(3):
                state.curves[slot, kind, index].biases[knot] = 0.0

    link.unanchored_beats += 1
    settled = link.unanchored_beats <= _MOST_UNANCHORED and marking.trust == 1
    settled &= beat.atrial_seen and beat.atrial_p_logit > 1 and not beat.dissociated
    for kind in range(3):
        wave, fit = state.waves[slot, kind], state.fits[kind]
        fit.present, fit.has_evidence = True, False
        settled &= wave.age > _SETTLED_BEATS and (kind == QRS or wave.presence > _SURELY_PRESENT)
        for knot in range(3):
            settled &= wave.mark_ages[knot] > _SETTLED_MARK_BEATS
            settled &= abs(wave.drifts[knot]) < _STEADY
    beat.p_state = beat.t_state = FOUND
    beat.p_probability = sigmoid(state.waves[slot, P].presence)
    return settled  # type: ignore[no-any-return]
