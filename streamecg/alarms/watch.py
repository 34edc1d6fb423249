"""One subject's watch: beats and waveform in; vitals and alarms out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import NDArray

from streamecg.alarms.atrial import Atria
from streamecg.alarms.board import Board, Finding, Findings
from streamecg.alarms.limits import AlarmLimits
from streamecg.alarms.rates import Rates
from streamecg.alarms.survey import Survey
from streamecg.alarms.trends import Trends
from streamecg.alarms.ventricular import Ectopy
from streamecg.alarms.waveform import Reader
from streamecg.compute.ring import Ring
from streamecg.events import Alarm, AnyEvent, Beat, Vitals
from streamecg.timeline import Timeline

_ST_PASSBAND_HZ = 0.05
_QRS_DELAY_S = 0.45
_BEAT_DELAY_S = 0.8
_TELL_AFTER_S = 6.0


class Watch:
    def __init__(
        self,
        timeline: Timeline,
        ring: Ring,
        weights: Mapping[str, NDArray[Any]],
        limits: AlarmLimits,
        *,
        leads: tuple[str, ...],
        calibrated: bool,
        highpass_hz: float | None,
        reports_lead_off: bool,
    ) -> None:
        self.fibrillating = False
        self._timeline = timeline
        self._board = Board(timeline, limits)
        self._reader = Reader(ring, weights, calibrated)
        self._survey = Survey(len(leads))
        self.lead_quality = self._survey.lead_quality
        self._rates, self._ectopy, self._atria = Rates(), Ectopy(), Atria()
        self._trends = Trends(calibrated and (highpass_hz or 0) <= _ST_PASSBAND_HZ)
        self._reported: Findings = {}
        self._qrs_s = self._beat_s = -math.inf
        self._interrupted_s = self._informed_s = 0.0
        self._was_ventricular = False

    @property
    def limits(self) -> AlarmLimits:
        return self._board.limits

    @property
    def standing(self) -> tuple[Alarm, ...]:
        return self._board.standing

    @property
    def pause_left_s(self) -> float:
        return self._board.pause_left_s

    def qrs(self, t_s: float) -> None:
        self._qrs_s = t_s

    def beat(
        self,
        beat: Beat,
        p_probability: float,
        confidence: float,
        ventricular_probability: float,
        events: list[AnyEvent],
    ) -> None:
        self._beat_s = beat.t
        rr, ventricular = beat.intervals_ms.rr, beat.label == "V"
        clean = self._survey.quality > 0.5
        self._ectopy.add(beat.t, ventricular, clean, self._board.limits)
        if rr is not None and clean:
            self._rates.intervals_s.appendleft(rr / 1000)
            if not (ventricular or self._was_ventricular):
                self._atria.add(rr / 1000, p_probability)
        if beat.label == "N" and clean:
            self._trends.beats.append(beat)
        self._was_ventricular = ventricular

    def second(self, written: int, lead: int, events: list[AnyEvent]) -> None:
        timeline, survey, board = self._timeline, self._survey, self._board
        now_s, limits = timeline.seconds(timeline.samples_seen), board.limits
        survey.update(self._reader.read(written))
        findings = dict(self._reported)
        if survey.interrupted:
            self._interrupted_s = now_s
        last_s = self._qrs_s if now_s - self._qrs_s < _BEAT_DELAY_S else self._beat_s
        silence_s = now_s - _QRS_DELAY_S - max(last_s, self._interrupted_s)
        bpm = None
        if silence_s >= limits.asystole_s:
            findings["asystole"] = Finding("Asystole", silence_s, limits.asystole_s)
            self._rates.intervals_s.clear()
            bpm = 0.0
        elif survey.off or survey.quality < 0.5:
            self._rates.intervals_s.clear()
        else:
            if silence_s >= limits.pause_s:
                findings["pause"] = Finding("Pause", silence_s, limits.pause_s)
            if bpm := self._rates.heart_rate_bpm():
                self._rates.find(bpm, limits, board.active, findings)
                if self._atria.finding:
                    findings["atrial_fibrillation"] = self._atria.finding
        self._ectopy.find(now_s, survey, limits, findings)
        intervals = self._trends.intervals(now_s, bpm)
        self._trends.find(limits, board.active, findings)
        if bpm is not None:
            self._informed_s = now_s
        elif survey.off and not survey.lost:
            findings["lead_off"] = Finding("Lead off")
        elif now_s - self._informed_s > _TELL_AFTER_S:
            findings["no_data" if survey.lost else "noisy_signal"] = Finding("Cannot analyse")
        rate = bpm and round(bpm, 1)
        quality = round(survey.quality, 2)
        events.append(Vitals(*timeline.stamp_now(), rate, intervals, self._trends.st_mv, quality))
        board.settle(findings, now_s, events)

    def finish(self, written: int, lead: int, events: list[AnyEvent]) -> None:
        """Judge what came after the last whole second."""

    def acknowledge(self, kind: str | None = None) -> list[AnyEvent]:
        events: list[AnyEvent] = []
        self._board.acknowledge(kind, events)
        return events

    def pause(self, duration_s: float) -> list[AnyEvent]:
        events: list[AnyEvent] = []
        self._board.pause(duration_s, events)
        return events

    def set_limits(self, limits: AlarmLimits) -> list[AnyEvent]:
        self._board.limits = limits
        return []

    def report_equipment(
        self, kind: Literal["no_data", "overload"], message: str | None
    ) -> list[AnyEvent]:
        events: list[AnyEvent] = []
        if message is None:
            self._reported.pop(kind, None)
            self._board.drop(kind, "ended", events)
        else:
            self._reported[kind] = finding = Finding(message)
            now_s = self._timeline.seconds(self._timeline.samples_seen)
            self._board.find(kind, finding, now_s, events)
        return events
