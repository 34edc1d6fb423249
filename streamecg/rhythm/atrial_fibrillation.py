"""Atrial fibrillation and flutter, from the atria's activity together with RR."""

from __future__ import annotations

import math
from collections import deque
from itertools import islice
from operator import sub

from streamecg.events import WaveState

_WINDOW_S = 25
_LEAST_READABLE_S = 3.0
_BEATS, _FEWEST_INTERVALS = 32, 6
_STALE_S = 40.0
# Log odds of fibrillation: a logistic fit on folds 0 to 3, by networks that had not seen them.
_SHARE_WEIGHT, _DISORDER_WEIGHT, _RESTLESSNESS_WEIGHT = 0.66, 0.99, 0.93
_RR_WEIGHT, _P_WEIGHT, _BIAS = -1.07, -3.71, -0.09
_BEGINS, _ENDS = 0.8, -0.7
_LEAST_SHARE = 0.08  # of the readable time: RR alone is never enough
# A regular rhythm may be flutter, but then the waveform alone has to show it nearly all the time.
_FLUTTER_SHARE, _FLUTTER_LASTS_SHARE, _FLUTTER_AFTER_S = 0.9, 0.75, 8.0
_REGULAR = 0.03
_RECENT_S, _ENDED_SHARE = 6, 0.08  # so that an end shows before the whole window has turned


class AtrialFibrillationDetector:
    def __init__(self) -> None:
        self.present = False
        self.measured = False  # in this second; if not, `present` is what was last known
        self.readable = self.regular = False
        self._readable_s: deque[float] = deque(maxlen=_WINDOW_S)
        self._fibrillating_s: deque[float] = deque(maxlen=_WINDOW_S)
        self._intervals: deque[tuple[float, float]] = deque(maxlen=_BEATS)
        self._p_states: deque[WaveState] = deque(maxlen=_BEATS)

    def add_beat(self, t_s: float, p_state: WaveState, rr_s: float | None) -> None:
        """Give `rr_s` only between two readable beats, of which neither is ventricular or paced."""
        self._p_states.append(p_state)
        if rr_s is not None:
            self._intervals.append((t_s, rr_s))

    def update(self, now_s: float, readable_s: float, fibrillating_s: float) -> None:
        self._readable_s.append(readable_s)
        self._fibrillating_s.append(fibrillating_s)
        readable_s = sum(self._readable_s)
        self.measured = self.readable = readable_s >= _LEAST_READABLE_S
        if not self.measured:
            return
        share = sum(self._fibrillating_s) / readable_s
        if share < _LEAST_SHARE or self._has_just_ended():
            self.present = False
            return
        intervals_s = [rr_s for t_s, rr_s in self._intervals if now_s - t_s < _STALE_S]
        self.measured = len(intervals_s) >= _FEWEST_INTERVALS
        if self.measured:
            self._judge(share, readable_s, intervals_s)

    def reset(self) -> None:
        self._readable_s.clear()
        self._fibrillating_s.clear()
        self.present, self.measured = False, True

    def _judge(self, share: float, readable_s: float, intervals_s: list[float]) -> None:
        rr_s = sorted(intervals_s)[len(intervals_s) // 2]
        steps = [sorted(map(abs, map(sub, intervals_s, intervals_s[lag:]))) for lag in (1, 2, 3)]
        # The typical change of RR, at whichever lag repeats best, as bigeminy does.
        disorder = min(each[len(each) // 2] for each in steps) / rr_s
        # Among ectopic beats some neighbours still agree; in fibrillation few do.
        restlessness = steps[0][len(steps[0]) // 4] / rr_s
        found = self._p_states.count("found")
        log_odds = (
            _SHARE_WEIGHT * math.log((share + 0.02) / (1.02 - share))
            + _DISORDER_WEIGHT * math.log(min(max(disorder, 0.015), 0.15) / 0.05)
            + _RESTLESSNESS_WEIGHT * math.log(min(max(restlessness, 0.008), 0.08) / 0.03)
            + _RR_WEIGHT * math.log(rr_s / 0.7)
            + _P_WEIGHT * found / (found + self._p_states.count("absent") + 2)
            + _BIAS
        )
        if self.present:
            self.present = log_odds > _ENDS or share > _FLUTTER_LASTS_SHARE
        else:
            flutters = share > _FLUTTER_SHARE and readable_s > _FLUTTER_AFTER_S
            self.present = log_odds > _BEGINS or flutters
        self.regular = disorder < _REGULAR

    def _has_just_ended(self) -> bool:
        readable_s = sum(islice(reversed(self._readable_s), _RECENT_S))
        fibrillating_s = sum(islice(reversed(self._fibrillating_s), _RECENT_S))
        return readable_s > 0.7 * _RECENT_S and fibrillating_s < _ENDED_SHARE * readable_s
