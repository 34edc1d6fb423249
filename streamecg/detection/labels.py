"""Weighing the verifier's labels against the beat's template, the rhythm and pacing."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Floats, Record, Singles
from streamecg.compute.kernels import kernel
from streamecg.compute.vectors import clip
from streamecg.detection.history import LABELS, NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from streamecg.detection.templates import ESTABLISHED_BEATS, SAME_TEMPLATE
from streamecg.signal.ring import samples_in

# In logits. Training shows the verifier far more ventricular beats than life does.
_V_BIAS = 0.6
_HISTORY_SHARE = 0.3
_ESTABLISHED_PULL = _PREVAILING_PULL = 2.5
_RESTING_RRS = samples_in(600), samples_in(1200)
_DISORDERED_PULL, _DISORDERED, _FASTEST_DISORDER = 4.0, 0.08, samples_in(400)


@kernel
def _total_share(templates: Record) -> float:
    total = 0.0
    for slot in range(len(templates)):
        total += templates[slot].share
    return total


@kernel
def weigh_labels(logits: Singles, match: Record, templates: Record, rhythm: Record) -> None:
    """Adjust the class logits in place. The verifier sees seconds; a template has a history."""
    others = 0.0
    for label in range(len(LABELS)):
        if label != VENTRICULAR:
            others += np.exp(clip(logits[label] - logits[VENTRICULAR], -30.0, 30.0))
    odds = -np.log(others)
    weighed = odds - _V_BIAS
    if match.correlation >= SAME_TEMPLATE:
        template = templates[match.slot]
        similarity = min((match.correlation - SAME_TEMPLATE) / (0.98 - SAME_TEMPLATE), 1.0)
        usual = clip(template.classes[VENTRICULAR], 0.02, 0.98)
        share = _HISTORY_SHARE * similarity * min(template.count / 4, 1.0)
        weighed += share * (np.log(usual / (1 - usual)) - weighed)
        weighed -= _ESTABLISHED_PULL * similarity * template.normal_beats / ESTABLISHED_BEATS
        # Nearly every beat, at a resting rate: bundle branch block, which would else stay V.
        prevails = template.share > 0.75 * _total_share(templates)
        if (
            prevails
            and template.count >= 12
            and _RESTING_RRS[0] < rhythm.usual_rr < _RESTING_RRS[1]
        ):
            weighed -= _PREVAILING_PULL * similarity * usual
        # One ventricular focus keeps time. Beats of one shape that do not are conducted ones.
        disordered = rhythm.jitter > _DISORDERED and rhythm.jitter_count >= 4
        if prevails and disordered and template.count >= 5 and rhythm.usual_rr > _FASTEST_DISORDER:
            weighed -= _DISORDERED_PULL * similarity
    logits[VENTRICULAR] += weighed - odds


@kernel
def class_probabilities(candidate: Record, uneven_rr: bool, classes: Floats) -> None:
    """A paced beat is Q. In atrial fibrillation or block, a short RR is no sign of an S beat."""
    logits, top, total = candidate.class_logits, -np.inf, 0.0
    for label in range(len(LABELS)):
        top = max(top, logits[label])
    for label in range(len(LABELS)):
        odds = np.exp(logits[label] - top)
        classes[label] = 1.0 * (label == UNKNOWN) if candidate.pulse_end else odds
        total += classes[label]
    for label in range(len(LABELS)):
        classes[label] /= total
    if uneven_rr:
        classes[NORMAL] += classes[SUPRAVENTRICULAR]
        classes[SUPRAVENTRICULAR] = 0.0
