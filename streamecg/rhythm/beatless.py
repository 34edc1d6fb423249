"""Time without a beat. It counts only while a beat would have been seen, but across holes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamecg.rhythm.lost_beats import REACH_S, Holes
from streamecg.rhythm.quality import SignalQuality

if TYPE_CHECKING:
    from streamecg.alarms.limits import AlarmLimits

_QRS_DELAY_S = 0.45  # the latest that a QRS is announced
_BEAT_DELAY_S = 0.7  # the latest that it is confirmed
_BENEFIT_OF_DOUBT_S = 3.0  # for a clean waveform that seems to hold a QRS which was not counted
# Where every beat could have been lost, it takes longer and the waveform must keep agreeing.
_UNLUCKY_S, _UNLUCKY_STILL_S = 1.5, 3
_STILL_FROM_THE_START_S = 4  # amplifiers and people take a moment to settle
_OVERDUE = 1.25  # of the last RR
_LONGEST_ORDINARY_RR_S = 1.4
# The waveform overrules the detector if it is this sure, for this long, that no wave is a QRS.
_SURELY_NO_QRS, _STILL_NO_QRS, _OVERRULES_AFTER_S = 0.8, 0.65, 3
_WAVEFORM_SPAN_S = 2.5
# Noise or fine fibrillation cannot excuse the lack of beats that would tower over it. The wait lets
# fibrillation be named first.
_COLLAPSED_FOR_S = 4


class Stretch(NamedTuple):
    """Some time without a beat."""

    length_s: float
    asystole: bool
    clear_s: float  # since a beat, in which not even one could have been missed


class BeatlessTime:
    def __init__(self, holes_between: Callable[[float, float], Holes]) -> None:
        self.qrs_s = self.beat_s = -math.inf
        self.stretches: list[Stretch] = []  # one that has just ended, and one that is going on
        self.asystole = False  # just now
        self.doubts_beats = False  # those being counted look like P waves or pacing pulses
        self._holes_between = holes_between
        self._ended: tuple[float, float] | None = None  # the last two beats, if far apart
        self._rr_s = _LONGEST_ORDINARY_RR_S
        self._blind_s = 0.0  # when nothing could last be seen
        self._doubtful_s = 0.0  # when a single beat could last have been missed
        self._still_s = -math.inf  # when the waveform last showed no QRS
        self._still_for_s = self._no_qrs_for_s = self._collapsed_for_s = 0

    def beat(self, t_s: float, shortest_s: float) -> None:
        """A long interval may begin and end between two updates."""
        interval_s = t_s - self.beat_s
        if shortest_s <= interval_s < math.inf:
            self._ended = self.beat_s, t_s
        else:
            self._rr_s = min(interval_s, _LONGEST_ORDINARY_RR_S)
        self.beat_s = t_s

    def update(
        self,
        now_s: float,
        final: bool,
        signal: SignalQuality,
        fibrillating: bool,
        limits: AlarmLimits,
    ) -> None:
        pause_s, asystole_s = limits.pause_s, limits.asystole_s
        self._note(now_s, signal, fibrillating)
        self.stretches, self.asystole = [], False
        ended, self._ended = self._ended, None
        if ended is not None:
            self.stretches.append(self._stretch(*ended, asystole_s))
        stop_s = now_s if final else now_s - _QRS_DELAY_S
        if not final and self.qrs_s > max(self.beat_s + 0.1, now_s - _BEAT_DELAY_S):
            stop_s = min(stop_s, self.qrs_s)
        overruled_s = self._no_qrs_for_s + _WAVEFORM_SPAN_S - 1
        if signal.off or signal.flat:
            return
        if self.doubts_beats and self._no_qrs_for_s >= _OVERRULES_AFTER_S:
            self.stretches.append(Stretch(overruled_s, overruled_s >= asystole_s, 0.0))
        elif self._collapsed_for_s >= _COLLAPSED_FOR_S and (
            stop_s - self.beat_s >= asystole_s + _BENEFIT_OF_DOUBT_S
        ):
            self.stretches.append(Stretch(stop_s - self.beat_s, True, 0.0))
        elif stop_s - max(self.beat_s, self._blind_s) >= pause_s:
            self.stretches.append(self._stretch(self.beat_s, stop_s, asystole_s))
        else:
            return
        self.asystole = self.stretches[-1].asystole

    def _note(self, now_s: float, signal: SignalQuality, fibrillating: bool) -> None:
        collapsed = signal.collapsed and signal.ecg_seen and not fibrillating
        excused = signal.off or signal.blocked or signal.small_beats or signal.interrupted
        self._collapsed_for_s = self._collapsed_for_s + 1 if collapsed and not excused else 0
        if signal.off and signal.missing and (signal.lost or not signal.long_off):
            return  # a hole says nothing either way
        if signal.off or signal.blocked or signal.small_beats or signal.fibrillation > 0.5:
            self._doubtful_s = now_s
            if not signal.small_beats:
                self._blind_s = now_s
        elif signal.interrupted or signal.quality < 0.5 or signal.ventricular > 0.9:
            self._doubtful_s = now_s
        still = signal.standstill > 0.5 and signal.quality > 0.5 and not signal.small_beats
        self._still_for_s = (self._still_for_s + 1) * still
        if still and (signal.ecg_seen or self._still_for_s >= _STILL_FROM_THE_START_S):
            self._still_s = now_s
        enough = _STILL_NO_QRS if self._no_qrs_for_s else _SURELY_NO_QRS
        self._no_qrs_for_s = (self._no_qrs_for_s + 1) * (still and signal.no_qrs > enough)
        self.doubts_beats = self._no_qrs_for_s > 0 and now_s - self.beat_s < _WAVEFORM_SPAN_S

    def _stretch(self, beat_s: float, stop_s: float, limit_s: float) -> Stretch:
        length_s = stop_s - max(beat_s, self._blind_s)
        start_s = stop_s - min(length_s, REACH_S)
        possible_s, unseen_s, _ = self._holes_between(start_s, stop_s)
        unbroken_s = float(np.diff([start_s, *possible_s, stop_s]).max())
        seen_s, undoubted_s = stop_s - start_s - unseen_s, stop_s - max(start_s, self._doubtful_s)
        still = self._still_s > stop_s - 1
        if not len(possible_s) or min(unbroken_s, seen_s) > _OVERDUE * self._rr_s:
            agreed = still and seen_s >= limit_s
            asystole = agreed or undoubted_s - unseen_s >= limit_s + _BENEFIT_OF_DOUBT_S
        else:
            asystole = self._still_for_s >= _UNLUCKY_STILL_S and seen_s >= limit_s + _UNLUCKY_S
        clear_s = min(unbroken_s, undoubted_s, seen_s) * (beat_s > self._blind_s)
        return Stretch(length_s, asystole, clear_s)
