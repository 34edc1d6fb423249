"""Second- and third-degree block: P waves that come on time and are not conducted."""

from __future__ import annotations

from collections import deque
from itertools import pairwise
from statistics import median
from typing import Literal, TypeAlias

import msgspec

from streamecg.events import Beat

BlockKind: TypeAlias = Literal[
    "wenckebach", "mobitz_2", "two_to_one", "high_grade", "complete", "standstill"
]

_SURE_LOGIT = 1.5
_NOISY = 0.5
_SHORTEST_PP_S, _LONGEST_PP_S = 0.38, 1.6  # a healthy node blocks faster atria too
_ON_TIME = 0.2  # of the PP interval, which shortens a little around a QRS
_REFRACTORY_S = 0.65  # after an early beat, a healthy node need not conduct
_MEMORY_S, _HOLD_S = 30.0, 15.0  # in which two P waves must be blocked, and the last one
_SHORTEST_PR_S = 0.05
_STEADY_PR_S, _WANDERING_PR_S, _LENGTHENING_S = 0.05, 0.12, 0.03
_REGULAR_RR = 1.1  # the longest over the shortest
_STANDSTILL_S = 4.5


class SeenP(msgspec.Struct, frozen=True, gc=False):
    t_s: float  # of its peak
    logit: float
    noise: float
    after_qrs: bool  # the network saw a QRS, or a hole, since the P wave before


class AVConduction:
    """`block` is the kind of block that stands. While `dissociated`, no beat has a PR interval."""

    def __init__(self, beats: deque[Beat]) -> None:
        self.block: BlockKind | None = None
        self.dissociated = False
        self._beats = beats
        self._p_waves: deque[SeenP] = deque(maxlen=40)
        self._blocked_s: deque[float] = deque(maxlen=8)
        self._without_beat_s: deque[float] = deque(maxlen=3)
        self._dissociated_s = 0.0

    def add(self, p_wave: SeenP, without_beat: bool) -> None:
        waves = self._p_waves
        waves.append(p_wave)
        if without_beat:
            self._without_beat_s.append(p_wave.t_s)
        if not p_wave.after_qrs and len(waves) > 2 and self._blocked(waves[-3], waves[-2], p_wave):
            self._blocked_s.append(waves[-2].t_s)

    def update(self, known_s: float) -> None:
        """Judge, given all P waves and beats up to `known_s`."""
        blocked_s, without_beat_s = self._blocked_s, self._without_beat_s
        while blocked_s and known_s - blocked_s[0] > _MEMORY_S:
            blocked_s.popleft()
        if not (blocked_s or (without_beat_s and known_s - without_beat_s[-1] < _HOLD_S)):
            self.block, self.dissociated = None, False
            return
        beats_s = [beat.t for beat in self._beats if beat.t < known_s]
        pp_s = self._pp_s()
        if pp_s is not None:
            self._judge_dissociation(known_s, beats_s, pp_s)
        self.dissociated &= known_s - self._dissociated_s < _HOLD_S
        if self.dissociated and sum(known_s - t_s < _HOLD_S for t_s in without_beat_s) > 2:
            self.block = "complete"
        elif len(blocked_s) < 2 or known_s - blocked_s[-1] > _HOLD_S:
            self.block = None
        elif known_s - max(beats_s, default=blocked_s[0]) > _STANDSTILL_S:
            self.block = "standstill"
        elif pp_s is not None and not self.dissociated:
            self.block = self._second_degree(beats_s, pp_s) or self.block

    def _pp_s(self) -> float | None:
        """The atria's period, if they keep time. A QRS or a T wave may hide any of their waves."""
        times_s = [wave.t_s for wave in self._p_waves][-9:]
        intervals_s = sorted(b - a for a, b in pairwise(times_s))
        for guess_s in intervals_s[:3] if len(intervals_s) > 2 else ():
            periods_s = [
                each_s / count
                for each_s in intervals_s
                if (count := round(each_s / guess_s)) and abs(each_s / guess_s - count) < _ON_TIME
            ]
            if guess_s > _SHORTEST_PP_S and len(periods_s) >= 0.75 * len(intervals_s):
                return sum(periods_s) / len(periods_s)
        return None

    def _blocked(self, before: SeenP, wave: SeenP, after: SeenP) -> bool:
        pp_s = after.t_s - wave.t_s
        if not (
            _SHORTEST_PP_S < pp_s < _LONGEST_PP_S
            and abs(wave.t_s - before.t_s - pp_s) < _ON_TIME * pp_s
            and min(wave.logit, after.logit) > _SURE_LOGIT
            and max(wave.noise, after.noise) < _NOISY
        ):
            return False
        for beat in reversed(self._beats):
            if wave.t_s + _SHORTEST_PR_S < beat.t < after.t_s + _SHORTEST_PR_S:
                return False
            if beat.t < wave.t_s + _SHORTEST_PR_S:
                rr_s = (beat.intervals_ms.rr or 0) / 1000
                early = rr_s < (1.3 if beat.label in "VF" else 0.88) * pp_s
                return not (early and wave.t_s - beat.t < _REFRACTORY_S)
        return True

    def _delay_s(self, beat_s: float, pp_s: float) -> float | None:
        """From the last P wave to a beat, counting a hidden P wave where one was due."""
        for wave in reversed(self._p_waves):
            if (delay_s := beat_s - wave.t_s - _SHORTEST_PR_S) > 0:
                return delay_s % pp_s + _SHORTEST_PR_S if delay_s < 3 * pp_s else None
        return None

    def _pr_spread_s(self, beats_s: list[float], pp_s: float) -> float | None:
        delays_s = [d for t_s in beats_s if (d := self._delay_s(t_s, pp_s)) is not None]
        if len(delays_s) < max(len(beats_s) - 1, 3):
            return None
        # On a circle: a beat just before a P wave is close to one just after it.
        around = [*sorted(delays_s), min(delays_s) + pp_s]
        return pp_s - max(b - a for a, b in pairwise(around))

    def _judge_dissociation(self, known_s: float, beats_s: list[float], pp_s: float) -> None:
        """The ventricles keep a slower, steady time of their own while PR wanders."""
        for count in (3, 6):
            latest_s = beats_s[-count:]
            if len(latest_s) < count or (spread_s := self._pr_spread_s(latest_s, pp_s)) is None:
                continue
            rr_s = [b - a for a, b in pairwise(latest_s)]
            regular = max(rr_s) < _REGULAR_RR * min(rr_s)
            if regular and spread_s > _WANDERING_PR_S and min(rr_s) > 1.15 * pp_s:
                self.dissociated, self._dissociated_s = True, known_s
                return
            if spread_s < _STEADY_PR_S and (count == 6 or max(rr_s) < 1.15 * pp_s):
                self.dissociated = False

    def _second_degree(self, beats_s: list[float], pp_s: float) -> BlockKind | None:
        """None until enough beats have come to tell it from complete block."""
        cycles = [(a, b) for a, b in pairwise(beats_s) if b > self._blocked_s[0]][-8:]
        pauses = [(a, b) for a, b in cycles if any(a - 0.1 < t_s < b for t_s in self._blocked_s)]
        if len(cycles) < 3 or not pauses:
            return None
        rr_s = [b - a for a, b in cycles]
        if min(rr_s[-3:]) > 1.7 * pp_s:
            return "two_to_one" if median(rr_s[-3:]) < 2.5 * pp_s else "high_grade"
        if max(rr_s) < _REGULAR_RR * min(rr_s):
            return None
        delays_s = [(self._delay_s(a, pp_s), self._delay_s(b, pp_s)) for a, b in pauses]
        shortenings_s = [before - after for before, after in delays_s if before and after]
        if not shortenings_s:
            return None
        return "wenckebach" if median(shortenings_s) > _LENGTHENING_S else "mobitz_2"
