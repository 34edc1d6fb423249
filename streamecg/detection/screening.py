"""The first look at a candidate, and announcing it as a provisional QRS."""

from __future__ import annotations

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.network import run_network
from streamecg.detection.envelope import PROPOSAL_DELAY
from streamecg.detection.history import forget_unconfirmed
from streamecg.detection.networks import (
    HAS_PULSE,
    IS_BEAT,
    SCREEN,
    SCREEN_LEAST_SHARE,
    SCREEN_REACH,
    write_inputs,
)
from streamecg.detection.state import REFRACTORY, DetectorState
from streamecg.detection.templates import clear_template, match_candidate
from streamecg.signal.ring import samples_in

WORTH_VERIFYING = -4.0  # a logit
_FULL_BEAT_REACH = samples_in(3000)
_BEATS_STOPPED = samples_in(1500)
_PLAN, _OUTPUT = SCREEN.plan, SCREEN.offsets["verdict"]
_new_arena = SCREEN.stack_arena()


@kernel
def too_small(detector: Record) -> bool:
    """Under the standards' floor. A small beat among full-sized ones is still allowed."""
    alone = detector.match.position - detector.last_full_beat > _FULL_BEAT_REACH
    smallest = detector.smallest_qrs * (1.0 if alone else 0.3)
    return detector.match.smooth_height < smallest  # type: ignore[no-any-return]


@kernel
def _forget_if_out_of_scale(detector: Record, index: int, lead: Record, templates: Record) -> None:
    """Start afresh if the beats have stopped, and what comes now is of quite another size.

    Beside blips that were taken for beats, real ones pass for artefacts; beside a filter's
    swings, for ripples. A normal beat that has earned more trust holds out for longer.
    """
    match, earned = detector.match, templates[lead.dominant].normal_beats
    if match.position - detector.rhythm.last_beat < _BEATS_STOPPED:
        detector.towering[index] = 0
        return
    lead.activity = min(lead.activity, 20 * match.height)  # what is left of a huge artefact
    if 0 < 4 * lead.height < match.smooth_height and match.roughness < 0.1:
        detector.towering[index] += 1
    dwarfed = earned < 3 and match.height < 0.002 * lead.height
    if dwarfed or detector.towering[index] > 1 + earned / 2:
        for slot in range(len(templates)):
            clear_template(templates[slot])
        lead.height, lead.beat_count, detector.towering[index] = 0.0, 0, 0


@kernel
def screen(state: DetectorState, signal: Singles, index: int) -> tuple[bool, bool]:
    """Whether the envelope's latest peak in a lead is worth verifying, and is likely a QRS."""
    detector, lead, templates = state.detectors[0], state.leads[index], state.templates[index]
    now, match, scratch = detector.cursor, detector.match, detector.scratch
    forget_unconfirmed(lead, templates, now - detector.rhythm.last_beat)
    match_candidate(
        signal, now - PROPOSAL_DELAY, SCREEN_REACH, SCREEN_LEAST_SHARE, now, templates,
        lead.dominant, scratch, match,
    )  # fmt: skip
    _forget_if_out_of_scale(detector, index, lead, templates)
    small = too_small(detector)
    if small and match.height < detector.smallest_qrs:  # else it may be a pacing pulse
        return False, False
    arena, last_qrs = _new_arena(), detector.announced[0]
    write_inputs(
        False, signal, now, match, detector.smallest_qrs, last_qrs, detector.rhythm, lead,
        templates, scratch, arena,
    )  # fmt: skip
    run_network(_PLAN, state.screen_weights, arena)
    logit, pulse = arena[_OUTPUT + IS_BEAT], arena[_OUTPUT + HAS_PULSE] > -1
    if small:
        return pulse, False
    return logit > WORTH_VERIFYING or pulse, logit > 0


@kernel
def announce(detector: Record, position: int) -> bool:
    """Note a QRS, and return whether it is a new one."""
    announced = detector.announced
    for i in range(len(announced)):
        if abs(position - announced[i]) < REFRACTORY:
            return False
    slot = len(announced) - 1
    while slot and announced[slot - 1] < position:
        announced[slot] = announced[slot - 1]
        slot -= 1
    announced[slot] = position
    return True
