"""One subject's rhythm: beats and waveform in, vitals out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from streamecg.arrays import Singles
from streamecg.events import AnyEvent, Beat, LeadVitals, Status, Variability, Vitals
from streamecg.rhythm.atria import AtrialRhythm
from streamecg.rhythm.beatless import BeatlessTime
from streamecg.rhythm.fibrillation import VentricularFibrillationDetector
from streamecg.rhythm.heart_rate import HeartRate
from streamecg.rhythm.lost_beats import NO_HOLES, Holes, LostBeats
from streamecg.rhythm.quality import READABLE, SignalQuality
from streamecg.rhythm.rounding import rounded
from streamecg.rhythm.setup_check import SetupCheck
from streamecg.rhythm.trends import BeatTrends
from streamecg.rhythm.variability import RecentVariability
from streamecg.rhythm.ventricular import VentricularBeats
from streamecg.rhythm.waveform import QUIET_MV, WINDOW, WaveformReader
from streamecg.signal.ring import RATE_HZ, Ring
from streamecg.signal.timeline import Timeline

if TYPE_CHECKING:
    from streamecg.alarms.limits import AlarmLimits

_ST_PASSBAND_HZ = 0.05
_QUIET_SHARE = 0.6  # of the smallest QRS that is counted
_SURE_BEAT = 0.9
_CLEAN_BEAT = 0.5
# The network can take a lone escape beat among P waves for an artefact. Plain, slow beats overrule
# it until the next one is overdue.
_PLAIN_BEAT, _SLOW_RR_S, _OVERDUE, _SLOW_BEATS_QUALITY = 0.8, 1.5, 1.6, 0.6
_FORGET_RATE_S = 12.0
_WITHOUT_VARIABILITY = ("av_block", "supraventricular_tachycardia", "ventricular_tachycardia")
_LONGEST_HOLES_S = 2.5  # between two beats that still tell of the rate


class RhythmStage:
    """Gathers beats as they come, and judges them once a second, together with the waveform."""

    def __init__(
        self,
        timeline: Timeline,
        ring: Ring,
        weights: Singles,
        leads: tuple[str, ...],
        atria: AtrialRhythm,
        *,
        calibrated: bool,
        smallest_qrs_mv: float,
        highpass_hz: float | None,
        reports_lead_off: bool,
    ) -> None:
        self.fibrillation, self.ventricular = VentricularFibrillationDetector(), VentricularBeats()
        self.beatless, self.rate = BeatlessTime(self._holes_between), HeartRate()
        self.trends = BeatTrends(leads)
        self.bpm: float | None = None  # 0 in asystole
        self.rate_known_s = -math.inf  # when an interval last ended
        self.atria = atria
        self._timeline, self._leads = timeline, leads
        quiet_mv = max(0.01, min(QUIET_MV, _QUIET_SHARE * smallest_qrs_mv)) * calibrated
        self._reader, self._lost_beats = WaveformReader(ring, weights, quiet_mv), LostBeats(ring)
        self.signal = SignalQuality(self._reader.readings, hum_means_off=not reports_lead_off)
        self.carries_st = calibrated and (highpass_hz or 0) <= _ST_PASSBAND_HZ
        self._variability, self._setup = RecentVariability(), SetupCheck(calibrated)
        self._was_normal = self._was_plain = False
        self._plain_until_s = 0.0
        self._hum_s = -math.inf  # when there was last nothing but hum
        self._confidence = 0.0  # the detector's, over the last few beats
        self._hole_s = -math.inf  # the end of the last second in which every lead had one

    @property
    def lethal(
        self,
    ) -> Literal["ventricular_fibrillation", "asystole", "ventricular_tachycardia"] | None:
        if self.fibrillation.present:
            return None if self.signal.off else "ventricular_fibrillation"
        if self.beatless.asystole:
            return "asystole"
        return "ventricular_tachycardia" if self.ventricular.tachycardia else None

    @property
    def counted(self) -> bool:
        """Beats can often be counted through noise that would hide a change of rhythm."""
        return bool(self.bpm) and self.signal.quality > READABLE

    def qrs(self, t_s: float) -> None:
        self.beatless.qrs_s = t_s
        self.atria.qrs(t_s)

    def beat(
        self,
        limits: AlarmLimits,
        beat: Beat,
        confidence: float,  # that it is a beat at all
        ventricular_probability: float,
        unusual: float,  # 1 if it is unlike the subject's normal beat, and else 0
        st_of_lead_mv: Sequence[float | None],
    ) -> None:
        t_s, rr_ms = beat.t, beat.intervals_ms.rr
        clean = beat.quality > _CLEAN_BEAT and self.signal.quality > 0.5
        self._confidence += 0.3 * (confidence - self._confidence)
        self._lost_beats.note_beat(t_s)
        plain, since_s = beat.quality > _PLAIN_BEAT, t_s - self.beatless.beat_s
        slow = plain and self._was_plain and _SLOW_RR_S < since_s < limits.asystole_s + 1
        self._plain_until_s, self._was_plain = (t_s + _OVERDUE * since_s if slow else 0.0), plain
        if self.beatless.beat_s < self._hum_s:  # confirmed late, and no beat after all
            rr_ms = None
        if rr_ms is not None:
            self.rate.intervals_s.appendleft(rr_ms / 1000)
        if rr_ms is not None or self._add_across_holes(self.beatless.beat_s, t_s):
            self.rate_known_s = t_s
        self.beatless.beat(t_s, limits.pause_s)
        rr_s = self.rate.intervals_s[0] if self.rate_known_s == t_s else None
        self.ventricular.add(t_s, rr_s, ventricular_probability, clean, clean and unusual > 0)
        self.atria.beat(beat, ventricular_probability > 0.5)
        normal = beat.label == "N" and clean
        steady = normal and self._was_normal and not self.atria.fibrillation.present
        self._variability.add(t_s, rr_ms if steady else None)
        self._was_normal = normal
        if normal:
            self.trends.add(beat, st_of_lead_mv)
        elif beat.label != "N":
            self.trends.add_other()

    def second(self, written: int, limits: AlarmLimits, events: list[AnyEvent]) -> None:
        timeline, signal, trends = self._timeline, self.signal, self.trends
        now_s = timeline.seconds(timeline.samples_seen)
        self._reader.read(written)
        signal.update(_SLOW_BEATS_QUALITY * (now_s < self._plain_until_s))
        self._lost_beats.synchronise(now_s, written)
        self._judge(now_s, False, True, limits)
        self.atria.second(written, self.fibrillation.present, events)
        bpm, conducted = self.bpm, not self.ventricular.tachycardia
        intervals = trends.intervals(now_s, bpm, conducted)
        leads = {}
        for index, quality in enumerate(signal.lead_quality.tolist()):
            lead = self._leads[index]
            st_mv = trends.st_of_lead_mv[lead] if quality else None
            leads[lead] = LeadVitals(rounded(quality, 100), st_mv)
        variability = self._variability.at(now_s)
        numbers = bpm and rounded(bpm, 10), intervals, trends.st_mv, rounded(signal.quality, 100)
        name = self.lethal or (self.atria.name(bpm) if bpm and self.counted else None)
        if not bpm or name in _WITHOUT_VARIABILITY or self.atria.fibrillation.present:
            variability = Variability()
        events.append(Vitals(*timeline.stamp_now(), *numbers, name, leads, variability))
        if not self._setup.done and (problem := self._setup.problem(self._reader.readings)):
            events.append(Status(*timeline.stamp_now(), "check_setup", problem))

    def finish(self, written: int, limits: AlarmLimits) -> None:
        """Judge the stream's last beats and its last part of a second."""
        if written % RATE_HZ:
            self._reader.read(written)
            self.signal.update()
        now_s = self._timeline.seconds(self._timeline.samples_seen)
        self._judge(now_s, True, written % RATE_HZ > RATE_HZ // 2, limits)

    def _judge(self, now_s: float, final: bool, new_waveform: bool, limits: AlarmLimits) -> None:
        signal, intervals_s = self.signal, self.rate.intervals_s
        if signal.hum_alone and signal.off:
            self._hum_s = now_s
        if signal.missing:
            self._hole_s = now_s
        if new_waveform and (signal.long_off or not signal.off):
            holed = now_s - self._hole_s < WINDOW / RATE_HZ and signal.quality > READABLE
            self.fibrillation.update(signal.fibrillation, signal.quality > 0.5, holed)
        self.beatless.update(now_s, final, signal, self.fibrillation.present, limits)
        age_s = now_s - self.rate_known_s
        unreadable = signal.quality < 0.5 and self._confidence < _SURE_BEAT and not signal.off
        no_beats = self.fibrillation.present or self._hum_s == now_s
        if unreadable or no_beats or self.beatless.doubts_beats or age_s > _FORGET_RATE_S:
            intervals_s.clear()
        stale = age_s > limits.asystole_s + 1
        off = signal.long_off or (signal.off and not signal.missing)
        self.bpm = None if off or stale else self.rate.bpm()
        if self.beatless.asystole and not self.fibrillation.present:
            self.bpm = 0.0
        beating = not (self.fibrillation.present or self.beatless.asystole)
        self.ventricular.update(now_s, beating, self.bpm, signal, limits)

    def _add_across_holes(self, start_s: float, stop_s: float) -> bool:
        if stop_s - start_s > _FORGET_RATE_S:
            return False
        holes = self._find_holes(start_s, stop_s)
        if holes is NO_HOLES or holes.unseen_s > _LONGEST_HOLES_S:  # broken by something else
            return False
        return self.rate.add_across_holes(start_s, stop_s, holes)

    def _holes_between(self, start_s: float, stop_s: float) -> Holes:
        return self._find_holes(start_s, stop_s) if self._hole_s > start_s else NO_HOLES

    def _find_holes(self, start_s: float, stop_s: float) -> Holes:
        now_s = self._timeline.seconds(self._timeline.samples_seen)
        lead = int(self.signal.lead_quality.argmax())
        return self._lost_beats.between(start_s, stop_s, now_s, lead)
