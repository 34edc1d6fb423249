"""What a queue that is filling up lets go first. Its last room is kept for alarms."""

from __future__ import annotations

# An event is refused once the queue is this full, as a share of its stated limit.
_REFUSED_FROM = {"qrs": 0.1, "vitals": 0.5, "beat": 1.0, "status": 1.0, "alarm": 2.0}
SHEDDING_FROM = min(_REFUSED_FROM.values())
RECOVERED_BELOW = SHEDDING_FROM / 2


def has_room(event_type: str, fill: float) -> bool:
    return fill < _REFUSED_FROM[event_type]
