"""The one kernel that a beat calls: every step of delineation, in order."""

from __future__ import annotations

from streamecg.arrays import Record
from streamecg.compute.kernels import kernel
from streamecg.delineation.fitting import fit_waves, learn_waves
from streamecg.delineation.marking import read_evidence, run_networks
from streamecg.delineation.points import place_points
from streamecg.delineation.state import DelineatorState
from streamecg.delineation.template_choice import begin_beat

# Another method may replace the network's marks between the second of these and the third.
WHOLE, UNTIL_MARKS, FROM_MARKS = range(3)


@kernel
def delineate(beats: Record, own: int, state: DelineatorState, part: int) -> bool:
    """Return False if it stopped at the network's marks. A settled template may need none."""
    if part == FROM_MARKS:
        fit_waves(beats, own, state)
    elif not (begin_beat(beats, own, state) and fit_waves(beats, own, state)):
        run_networks(beats, own, state)
        read_evidence(beats, own, state)
        if part == UNTIL_MARKS:
            return False
        fit_waves(beats, own, state)
    learn_waves(beats, own, state)
    place_points(beats, own, state)
    return True
