"""Ventricular beats: runs of them, and how many there are in a minute."""

from __future__ import annotations

from collections import deque

from streamecg.alarms.board import Finding, Findings
from streamecg.alarms.limits import AlarmLimits
from streamecg.alarms.survey import Survey

_RUN_STAYS_S = 2.0
_CONFIRMING = 0.3


class Ectopy:
    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=128)
        self._run_s: deque[float] = deque(maxlen=32)
        self._tachycardia: tuple[float, float] | None = None  # when it was last seen; its rate

    def add(self, t_s: float, ventricular: bool, clean: bool, limits: AlarmLimits) -> None:
        run = self._run_s
        if not ventricular:
            run.clear()
            return
        if clean:
            self._times_s.append(t_s)
        run.append(t_s)
        beats = limits.ventricular_tachycardia_beats
        if len(run) >= beats:
            bpm = 60 * (beats - 1) / max(t_s - run[-beats], 1e-3)
            if bpm > limits.ventricular_tachycardia_bpm:
                self._tachycardia = t_s, bpm

    def find(self, now_s: float, survey: Survey, limits: AlarmLimits, findings: Findings) -> None:
        if self._tachycardia is not None:
            seen_s, bpm = self._tachycardia
            if now_s - seen_s > _RUN_STAYS_S:
                self._tachycardia = None
            elif survey.quality > 0.5:
                findings["ventricular_tachycardia"] = Finding(
                    f"Ventricular tachycardia at {bpm:.0f} bpm",
                    round(bpm, 1),
                    limits.ventricular_tachycardia_bpm,
                )
        times = self._times_s
        while times and now_s - times[0] > 60:
            times.popleft()
        if len(times) > limits.pvcs_per_min:
            message = f"{len(times)} ventricular beats in a minute, over {limits.pvcs_per_min}"
            findings["frequent_pvcs"] = Finding(message, len(times), limits.pvcs_per_min)
