"""Running the evidence network on a beat, and reading from it which waves are there, and where."""

from __future__ import annotations

from streamecg.arrays import Record
from streamecg.compute.kernels import kernel
from streamecg.compute.network import sigmoid
from streamecg.delineation.evidence import HAS_P, HAS_T, T_RUNS_ON, UNET, weigh_evidence
from streamecg.delineation.evidence_marks import find_places, mark_wave, remove_biases
from streamecg.delineation.fusion import fuse_evidence
from streamecg.delineation.presence import weigh_p
from streamecg.delineation.state import DelineatorState
from streamecg.delineation.template import (
    QRS,
    P,
    T,
    learn_presence,
)
from streamecg.detection.window import (
    ABSENT,
    FOUND,
    UNFINISHED,
)

_new_arena = UNET.stack_arena()


@kernel
def run_networks(beats: Record, own: int, state: DelineatorState) -> None:
    arena = _new_arena()
    for index in range(len(beats)):
        if state.leads[index].weight:
            weigh_evidence(beats[index], state.weights, arena, state.leads[index].evidence)


@kernel
def read_evidence(beats: Record, own: int, state: DelineatorState) -> None:
    """Decide which waves are there, and give each the network's marks."""
    marking, beat, leads, fits = state.markings[0], beats[own], state.leads, state.fits
    slot, trust = marking.slot, marking.trust
    if slot >= 0:
        state.links[slot, 0].unanchored_beats = 0
    evidence = marking.evidence if marking.used > 1 else leads[own].evidence
    if marking.used > 1:
        fuse_evidence(leads, own, evidence)

    weigh_p(beat, evidence)

    room_for_p = find_places(evidence, marking.earliest, beat.pulse_end, marking.places[:])
    runs_on = evidence.waves[T_RUNS_ON] > 0
    for kind in range(3):
        fit = fits[kind]
        fit.present = fit.has_evidence = True
        if kind != QRS:
            column = HAS_P if kind == P else HAS_T
            wave, weights = state.waves[max(slot, 0), kind], state.merits[0].presence[column]
            usual = wave.presence if slot >= 0 and beat.typical and wave.presence_age else 0.0
            chance = sigmoid(weights[0] * evidence.waves[column] + weights[1] * usual + weights[2])
            fit.present = chance > 0.5 and room_for_p if kind == P else chance > 0.5 or runs_on
            if kind == P:
                beat.p_probability = chance
            if trust:
                learn_presence(wave, evidence.waves[column], trust)
        if fit.present:
            mark_wave(kind, evidence, marking.places[:], leads, marking.used, fit)
            if slot >= 0 and len(leads) > 1:
                remove_biases(kind, leads, state.curves[slot, kind], fit, trust)
    beat.p_state = FOUND if fits[P].present else ABSENT
    beat.t_state = UNFINISHED if runs_on else FOUND if fits[T].present else ABSENT
