"""The average beat of each shape over a whole recording.

The analyzer's own averages will not do: they follow the latest beats, and forget a shape that
has not come for a while.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import astuple

from streamecg.arrays import Floats
from streamecg.events import Beat, Label, Points

SHAPE_FS = 500.0
BEFORE_S, AFTER_S = 0.44, 0.66
OFFSETS_S: Floats = np.arange(-BEFORE_S * SHAPE_FS, AFTER_S * SHAPE_FS, dtype=np.float64) / SHAPE_FS
_QRS = np.abs(OFFSETS_S) <= 0.1
_ALIKE, _SAME = 0.88, 0.92  # correlations: of a beat with an average, and of two averages
_SHAPES_PER_LABEL = 12
_STRAY_BEATS = 2
_POINTS = len(Points.__struct_fields__)


@dataclass
class Shape:
    label: Label
    lead: str
    count: int = 0
    _sum: Floats = field(default_factory=lambda: np.zeros(len(OFFSETS_S)))
    _offset_sums_s: Floats = field(default_factory=lambda: np.zeros(_POINTS))
    _offset_counts: Floats = field(default_factory=lambda: np.zeros(_POINTS))

    @property
    def signal(self) -> Floats:
        """At `OFFSETS_S` from the beat, in the stream's unit."""
        return self._sum / self.count

    @property
    def points_s(self) -> Points:
        """The mean offset of each point that most of the beats have."""
        pairs = zip(self._offset_sums_s, self._offset_counts, strict=True)
        return Points(*(float(total / n) if 2 * n > self.count else None for total, n in pairs))

    def likeness(self, other: Shape) -> float:
        own, theirs = (qrs - qrs.mean() for qrs in (self._sum[_QRS], other._sum[_QRS]))
        return float(own @ theirs / max(np.sqrt((own @ own) * (theirs @ theirs)), 1e-300))

    def absorb(self, other: Shape) -> None:
        self.count += other.count
        self._sum += other._sum
        self._offset_sums_s += other._offset_sums_s
        self._offset_counts += other._offset_counts


class Shapes:
    def __init__(self) -> None:
        self._groups: dict[tuple[str, str], list[Shape]] = {}

    def add(self, beat: Beat, signal: Floats, fs: float) -> None:
        """`signal` is the beat's lead at `OFFSETS_S`, without holes."""
        offsets_s = (np.array(astuple(beat.points), np.float64) - beat.sample) / fs
        found = np.isfinite(offsets_s)
        sums_s = np.where(found, offsets_s, 0.0)
        single = Shape(beat.label, beat.lead, 1, signal - signal.mean(), sums_s, found * 1.0)
        group = self._groups.setdefault((beat.label, beat.lead), [])
        if _join(group, single, _ALIKE):
            return
        if len(group) < _SHAPES_PER_LABEL:
            group.append(single)
        elif group[-1].count <= _STRAY_BEATS:
            group[-1] = single

    def finish(self) -> list[Shape]:
        """The commonest first. Shapes that began apart and grew alike are joined."""
        shapes: list[Shape] = []
        for group in self._groups.values():
            distinct: list[Shape] = []
            for shape in group:
                if not _join(distinct, shape, _SAME):
                    distinct.append(shape)
            shapes += distinct
        return sorted(shapes, key=lambda shape: -shape.count)


def _join(group: list[Shape], newcomer: Shape, least_likeness: float) -> bool:
    """Add it to the commonest shape that it resembles, and keep the commonest first."""
    for shape in group:
        if shape.likeness(newcomer) >= least_likeness:
            shape.absorb(newcomer)
            group.sort(key=lambda shape: -shape.count)
            return True
    return False
