"""What the atria are doing: P waves without a beat, block, fibrillation, and the rhythm's name."""

from __future__ import annotations

import math
from collections import deque
from itertools import islice

from streamecg.arrays import Record
from streamecg.events import AnyEvent, Beat, PWave, PWavePoints, Rhythm
from streamecg.rhythm.atrial_activity import WAVE_NUMBERS, AtrialActivity
from streamecg.rhythm.atrial_fibrillation import AtrialFibrillationDetector
from streamecg.rhythm.conduction import AVConduction, SeenP
from streamecg.signal.timeline import Timeline

_KNOWN_AFTER_S = 1.0  # by then P waves and beats have both been reported
_SHORTEST_PR_S, _LONGEST_PR_S = 0.03, 0.45  # from P's peak to R's
_SURE_LOGIT, _SURE_LOGIT_IN_BLOCK = 2.0, 0.5
_NOISY, _READABLE_BEAT = 0.5, 0.3
_TALLEST_P_MV, _TALLEST_P_SHARE, _HEIGHT_KEPT = 0.42, 0.45, 0.9
_NAMING_BEATS = 8
_MOST_UNREADABLE_BEATS = 30  # in a row, before what earlier P waves said is given up
_SUPRAVENTRICULAR_BPM = 140


class AtrialRhythm:
    def __init__(
        self, activity: AtrialActivity, timeline: Timeline, leads: tuple[str, ...], calibrated: bool
    ) -> None:
        self.activity, self._timeline, self._leads = activity, timeline, leads
        self._beats: deque[Beat] = deque(maxlen=24)
        self._qrs_s: deque[float] = deque(maxlen=8)
        self.conduction, self.fibrillation = AVConduction(self._beats), AtrialFibrillationDetector()
        self.paced = False
        self._qrs_height, self._tallest_p = 0.0, _TALLEST_P_MV if calibrated else math.inf
        self._rr_to_p_wave: float | None = None  # from the last beat, in samples; 0 if unknown
        self._paced_beats: deque[bool] = deque(maxlen=_NAMING_BEATS)
        self._with_p: deque[bool] = deque(maxlen=_NAMING_BEATS)
        self._was_conducted, self._unreadable_beats = False, 0

    def qrs(self, t_s: float) -> None:
        self._qrs_s.append(t_s)

    def confirm(self, beats: Record, lead: int) -> bool:
        """Give a beat the atrial network's view of it. False if the detector took a P wave."""
        is_p_wave, height = self.activity.describe(beats, lead, self.conduction.dissociated)
        # A blunt QRS without a T wave looks the same, so it must also be small for a QRS.
        is_p_wave = is_p_wave and height < min(_TALLEST_P_SHARE * self._qrs_height, self._tallest_p)
        if not is_p_wave:
            kept = _HEIGHT_KEPT * self._qrs_height
            self._qrs_height = height if height > kept else kept
        if is_p_wave or self._rr_to_p_wave is not None:
            rr, earlier = float(beats["rr"][lead]), self._rr_to_p_wave
            if earlier is not None:
                beats["rr"][lead] = rr = earlier + rr if earlier and rr else 0.0
            self._rr_to_p_wave = rr if is_p_wave else None
        return not is_p_wave

    def beat(self, beat: Beat, ventricular: bool) -> None:
        self._beats.append(beat)
        self._paced_beats.append(beat.paced)
        conducted, rr_ms = not (ventricular or beat.paced), beat.intervals_ms.rr
        usable = conducted and self._was_conducted and beat.quality > _READABLE_BEAT
        self.fibrillation.add_beat(beat.t, beat.waves.p, rr_ms / 1000 if usable and rr_ms else None)
        self._unreadable_beats = self._unreadable_beats + 1 if beat.waves.p == "unreadable" else 0
        if self._unreadable_beats > _MOST_UNREADABLE_BEATS:
            self._with_p.clear()
        elif not self._unreadable_beats and (conducted or not self._was_conducted):
            self._with_p.append(conducted and beat.waves.p == "found")
        self._was_conducted = conducted

    def second(self, written: int, ventricles_fibrillate: bool, events: list[AnyEvent]) -> None:
        timeline, report = self._timeline, self.activity.report(written)
        now_s = timeline.seconds(timeline.samples_seen)
        self.paced = 2 * self._paced_beats.count(True) > len(self._paced_beats)
        if self.paced or ventricles_fibrillate:
            self.fibrillation.reset()
        else:
            self.fibrillation.update(now_s, report[0], report[1])
        if not ventricles_fibrillate:
            for start in range(2, len(report), WAVE_NUMBERS):
                self._take_p_wave(report[start : start + WAVE_NUMBERS], events)
        self.conduction.update(now_s - _KNOWN_AFTER_S)

    def name(self, bpm: float) -> Rhythm:
        """Of a rhythm that can be judged, and is not lethal."""
        if self.paced:
            return "paced"
        if self.conduction.block:
            return "av_block"
        if self.fibrillation.present:
            return "atrial_fibrillation"
        with_p = 2 * self._with_p.count(True) > len(self._with_p)
        if bpm >= _SUPRAVENTRICULAR_BPM:
            labels = [beat.label for beat in islice(reversed(self._beats), _NAMING_BEATS)]
            without_p = self._with_p and not with_p and labels.count("V") < 2
            if without_p or 2 * labels.count("S") > len(labels):
                return "supraventricular_tachycardia"
        return "sinus" if with_p else "other"

    def _take_p_wave(self, numbers: list[float], events: list[AnyEvent]) -> None:
        onset, peak, end, logit, noise, after_qrs, before_qrs = numbers
        t_s, conduction = self._timeline.seconds(peak), self.conduction
        for beat in reversed(self._beats):
            if beat.sample < onset:
                break
            if beat.sample <= end:  # a blunt QRS
                return
        led_to_qrs = before_qrs or any(
            _SHORTEST_PR_S < at_s - t_s < _LONGEST_PR_S for at_s in self._qrs_s
        )
        sure = logit > (_SURE_LOGIT_IN_BLOCK if conduction.block else _SURE_LOGIT)
        sure = sure and noise < _NOISY and not self.fibrillation.present
        conduction.add(SeenP(t_s, logit, noise, bool(after_qrs)), sure and not led_to_qrs)
        if led_to_qrs and conduction.dissociated:  # unless its beat came before that was known
            peaks = (beat.points.p_peak for beat in self._beats)
            led_to_qrs = any(at is not None and abs(at - peak) < end - onset for at in peaks)
        if sure and not led_to_qrs:
            points = PWavePoints(round(onset, 2), round(peak, 2), round(end, 2))
            lead = self._leads[self.activity.lead]
            events.append(PWave(*self._timeline.stamp(points.p_peak), lead, points))
