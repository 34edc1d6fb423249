"""Ventricular beats: runs of them, and how many there are in a minute."""

from __future__ import annotations

from collections import deque

from streamecg.alarms.board import Finding, Findings
from streamecg.alarms.limits import AlarmLimits
from streamecg.alarms.survey import Survey

_RUN_STAYS_S = 2.5
_LIKELY = 0.5
_CONFIRMING = 0.3


class Ectopy:
    def __init__(self) -> None:
        self._counted_s: deque[float] = deque(maxlen=100)
        self._beats: deque[tuple[float, float]] = deque(maxlen=48)  # time; the chance of class V

    def add(self, t_s: float, unbroken: bool, chance: float, counts: bool) -> None:
        if not unbroken:
            self._beats.clear()
        self._beats.append((t_s, chance))
        if counts:
            self._counted_s.append(t_s)

    def find(self, now_s: float, survey: Survey, limits: AlarmLimits, findings: Findings) -> None:
        if survey.ventricular > _CONFIRMING and (bpm := self._fastest_run(now_s, limits)):
            findings["ventricular_tachycardia"] = Finding(
                f"Ventricular tachycardia at {bpm:.0f} bpm",
                round(bpm, 1),
                limits.ventricular_tachycardia_bpm,
            )
        times = self._counted_s
        while times and now_s - times[0] > 60:
            times.popleft()
        if len(times) > limits.pvcs_per_min:
            message = f"{len(times)} ventricular beats in a minute, over {limits.pvcs_per_min}"
            findings["frequent_pvcs"] = Finding(message, len(times), limits.pvcs_per_min)

    def _fastest_run(self, now_s: float, limits: AlarmLimits) -> float | None:
        beats, count = list(self._beats), limits.ventricular_tachycardia_beats
        for stop in range(len(beats), count - 1, -1):
            run = beats[stop - count : stop]
            if now_s - run[-1][0] > _RUN_STAYS_S:
                break
            bpm = 60 * (count - 1) / (run[-1][0] - run[0][0])
            if bpm > limits.ventricular_tachycardia_bpm and min(p for _, p in run) > _LIKELY:
                return bpm
        return None
