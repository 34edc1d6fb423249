"""Ventricular beats: runs of them, and how many there are in a minute."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from streamecg.rhythm.heart_rate import FASTEST_BPM
from streamecg.rhythm.quality import READABLE, SignalQuality

if TYPE_CHECKING:
    from streamecg.alarms.limits import AlarmLimits

_LASTING_S = 3.5
_LONGEST_BREAK_S = 1.5  # within a run, where beats were lost
_RUN_STAYS_S = 2.5
# A run may hold fusion beats and a wrong label.
_LEAST_MEAN_CHANCE = 0.6
_LEAST_CHANCE = 0.5  # for all but one beat in five
# A plainly normal beat among them means two couplets, unless it is inside a sure, fast run.
_PLAINLY_NORMAL = 0.05
_SURE, _SURELY_FAST_BPM = 0.9, 130
# The waveform must agree, the more so the weaker the labels are.
_LEAST_AGREEMENT = 0.25
_LEAST_TOGETHER = 1.15
_SURE_LABEL = 0.8  # a whole run of such beats, clean and of a new shape, needs no agreement
# Where the waveform clearly shows a run, a fusion beat or any other new shape belongs to it.
_CLEARLY_SHOWN, _UNUSUAL_CHANCE = 0.8, 0.6
_AGREEMENT_FADES = 0.8  # each second; the last beat is confirmed after the waveform showed it
# Without clean beats to go by, the waveform alone must give this sum of chances over a half.
_ENOUGH_UNCOUNTED = 1.7
_CLEAN_BEATS_IN_5_S = 3


class VentricularBeats:
    """Finds ventricular tachycardia, and counts the other ventricular beats."""

    def __init__(self) -> None:
        self.tachycardia = False
        self.tachycardia_bpm: float | None = None  # None also where it cannot be counted
        self.in_last_minute = 0
        self._counted_s: deque[float] = deque(maxlen=100)
        # Each beat's time, its RR where that is known, its chance of class V, and `unusual`.
        self._beats: deque[tuple[float, float | None, float, bool]] = deque(maxlen=48)
        self._agreement = 0.0
        self._clean_s: deque[float] = deque(maxlen=_CLEAN_BEATS_IN_5_S)
        self._uncounted, self._sure_beats = 0.0, 0
        self._tachycardia_s = -math.inf

    def add(
        self, t_s: float, rr_s: float | None, chance: float, clean: bool, unusual: bool
    ) -> None:
        """An `unusual` beat is clean, and unlike the subject's normal beat."""
        if rr_s is None and self._beats and t_s - self._beats[-1][0] > _LONGEST_BREAK_S:
            self._beats.clear()
        self._beats.append((t_s, rr_s, chance, unusual))
        self._sure_beats = (self._sure_beats + 1) * (unusual and chance > _SURE_LABEL)
        if clean:
            self._clean_s.append(t_s)
            if chance > 0.5:
                self._counted_s.append(t_s)

    def update(
        self,
        now_s: float,
        beating: bool,
        bpm: float | None,
        signal: SignalQuality,
        limits: AlarmLimits,
    ) -> None:
        times, rate, uncounted = self._counted_s, None, False
        if signal.off and signal.hum_alone:
            self._beats.clear()  # they were no beats
        shown = signal.ventricular if signal.quality > READABLE else 0.0
        if beating and (signal.long_off or not signal.off):
            self._agreement = max(shown, _AGREEMENT_FADES * self._agreement)
            self._uncounted = min(max(0.0, self._uncounted + shown - 0.5), _ENOUGH_UNCOUNTED + 0.3)
        if self._sure_beats >= limits.ventricular_tachycardia_beats and signal.quality > _SURE:
            self._agreement = max(self._agreement, _LEAST_TOGETHER - _SURE_LABEL)
        if beating and self._agreement > _LEAST_AGREEMENT:
            rate = self._latest_run(now_s, limits)
            # A lasting tachycardia becomes the subject's usual shape, and its labels fade.
            if not rate and now_s - self._tachycardia_s < _LASTING_S + 1 and shown > 0.5:
                rate = bpm if bpm and bpm > limits.ventricular_tachycardia_bpm else None
            while rate and times and now_s - times[-1] < _RUN_STAYS_S + 2:
                times.pop()  # the run has its own alarm
            uncounted = self._is_uncounted(now_s) and signal.fibrillation < _SURE
            if uncounted and bpm and signal.missing:  # holes spoil ordinary beats too
                uncounted = any(
                    chance > 0.5 for t_s, _, chance, _ in self._beats if now_s - t_s < 4
                )
        self.tachycardia, self.tachycardia_bpm = bool(rate) or uncounted, rate
        if self.tachycardia:
            self._tachycardia_s = now_s
        while times and now_s - times[0] > 60:
            times.popleft()
        self.in_last_minute = len(times) * beating

    def _latest_run(self, now_s: float, limits: AlarmLimits) -> float | None:
        """The rate of a run that has only just ended or is going on, if it is fast enough."""
        beats, count = list(self._beats), limits.ventricular_tachycardia_beats
        least_mean = max(_LEAST_MEAN_CHANCE, _LEAST_TOGETHER - self._agreement)
        for stop in range(len(beats), count - 1, -1):
            times_s, intervals_s, chances, unusual = zip(*beats[stop - count : stop], strict=True)
            if now_s - times_s[-1] > _RUN_STAYS_S:
                break
            known_s = [rr_s for rr_s in intervals_s[1:] if rr_s]
            if 2 * len(known_s) < count - 1:
                continue
            if self._agreement > _CLEARLY_SHOWN:
                pairs = zip(chances, unusual, strict=True)
                chances = tuple(max(chance, _UNUSUAL_CHANCE * odd) for chance, odd in pairs)
            bpm, ordered = 60 * len(known_s) / sum(known_s), sorted(chances)
            beyond_doubt = self._agreement > _SURE and bpm > _SURELY_FAST_BPM
            if (min(chances[0], chances[-1]) if beyond_doubt else ordered[0]) < _PLAINLY_NORMAL:
                continue
            ventricular = ordered[count // 5] > _LEAST_CHANCE and sum(chances) > count * least_mean
            if ventricular and bpm > limits.ventricular_tachycardia_bpm:
                return float(min(bpm, FASTEST_BPM))
        return None

    def _is_uncounted(self, now_s: float) -> bool:
        """Whether the waveform keeps showing a run in which few clean beats are found."""
        counted = len(self._clean_s) == _CLEAN_BEATS_IN_5_S and now_s - self._clean_s[0] < 5
        return self._uncounted > _ENOUGH_UNCOUNTED and not counted
