"""Robust trends of clean, normal beats: the intervals, QTc and each lead's ST."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, TypeAlias

from msgspec.structs import astuple

from streamecg.events import Beat, Intervals
from streamecg.rhythm.rounding import rounded

_BEATS = 15
_MIN_BEATS = 3
_STALE_S = 30.0
# The medians stop being true of the present after this long, or this many other beats in a row.
_CURRENT_S, _OTHER_BEATS = 10.0, 4
_REFRESH_S = 3.5
_FIRST_BASELINE_VALUES, _LATER_BASELINE_VALUES = 75, 8  # five minutes, and half of one
_MAX_QTC_BPM = 150.0


_Qtc: TypeAlias = dict[str, float]  # in ms, by formula


class BeatTrends:
    """Medians of the latest beats. A value is None unless most of those beats have it."""

    def __init__(self, leads: tuple[str, ...]) -> None:
        self.st_mv: float | None = None  # in the delineated lead
        self.st_of_lead_mv: dict[str, float | None] = dict.fromkeys(leads)
        self.qt_is_exact = False
        self._leads, self._lead = leads, leads[0]
        self._beats: deque[tuple[Beat, Sequence[float | None]]] = deque(maxlen=_BEATS)
        self._other_beats = 0
        self._medians: tuple[float | None, ...] = ()
        self._qtc: _Qtc | None = None  # or the least that it can be, where T is unfinished
        self._refreshed_s = -math.inf
        self._baseline = _QtcBaseline()

    def add(self, beat: Beat, st_of_lead_mv: Sequence[float | None]) -> None:
        self._beats.append((beat, st_of_lead_mv))
        self._other_beats = 0

    def add_other(self) -> None:
        """Note a beat that is not a normal one."""
        self._other_beats += 1

    def intervals(self, now_s: float, bpm: float | None, conducted: bool) -> Intervals:
        current = self._beats and now_s - self._beats[-1][0].t < _CURRENT_S
        if not (bpm and conducted and current and self._other_beats < _OTHER_BEATS):
            self._withhold()
        elif now_s - self._refreshed_s >= _REFRESH_S:
            self._refresh(now_s, bpm)
        return Intervals(rounded(60_000 / bpm, 10), *self._medians) if bpm else Intervals()

    def qtc_ms(self, formula: str) -> float | None:
        return self._qtc[formula] if self._qtc else None

    def qtc_rise_ms(self, formula: str) -> float | None:
        return self._baseline.rise_ms(self._lead, self._qtc, formula) if self._qtc else None

    def _withhold(self) -> None:
        self.st_mv = self._qtc = None
        self.st_of_lead_mv = dict.fromkeys(self._leads)
        self._medians, self._refreshed_s, self.qt_is_exact = (), -math.inf, False

    def _refresh(self, now_s: float, bpm: float) -> None:
        while now_s - self._beats[0][0].t > _STALE_S:
            self._beats.popleft()
        beats, levels_mv = zip(*self._beats, strict=True)
        if len(self._leads) > 1:
            latest = [beat.lead for beat in beats[-5:]]
            self._lead = max(latest, key=latest.count)
        lead = self._lead
        each = [astuple(beat.intervals_ms) for beat in beats if beat.lead == lead]
        if len(each) < _MIN_BEATS:
            self._withhold()
            return
        self._refreshed_s = now_s
        medians_mv = map(_median, zip(*levels_mv, strict=True))
        self.st_of_lead_mv = dict(zip(self._leads, medians_mv, strict=True))
        self.st_mv = self.st_of_lead_mv[lead]
        rrs, prs, ps, qrss, qts, least_qts, _, _ = zip(*each, strict=True)
        at_least = None
        if (qt := _median(qts)) is None:
            at_least = _median([a or b for a, b in zip(qts, least_qts, strict=True)])
        rr_s = (_median(rrs) or 60_000 / bpm) / 1000
        known_ms = qt or at_least
        self._qtc = None
        if known_ms and bpm <= _MAX_QTC_BPM:
            bazett, fridericia = known_ms / math.sqrt(rr_s), known_ms / math.cbrt(rr_s)
            self._qtc = {"bazett": bazett, "fridericia": fridericia}
        exact = self._qtc if qt else None
        self.qt_is_exact = exact is not None
        self._medians = (
            _median(prs),
            _median(ps),
            _median(qrss),
            qt,
            at_least,
            rounded(bazett, 10) if exact else None,
            rounded(fridericia, 10) if exact else None,
        )
        if exact:
            self._baseline.learn(lead, exact)


class _QtcBaseline:
    """QTc over the first five minutes in which it could be measured.

    Leads differ in QT, so each has its own. A lead that takes over later inherits the rise that
    had been reached, so that the change of lead neither makes a rise nor wipes one out.
    """

    def __init__(self) -> None:
        self._of_lead_ms: dict[str, dict[str, float]] = {}
        self._first_values: dict[str, list[_Qtc]] = {}
        self._known: deque[tuple[str, _Qtc]] = deque(maxlen=2 * _LATER_BASELINE_VALUES)

    def rise_ms(self, lead: str, qt: _Qtc, formula: str) -> float | None:
        baseline_ms = self._of_lead_ms.get(lead)
        return qt[formula] - baseline_ms[formula] if baseline_ms else None

    def learn(self, lead: str, qt: _Qtc) -> None:
        if lead in self._of_lead_ms:
            self._known.append((lead, qt))
            return
        values = self._first_values.setdefault(lead, [])
        values.append(qt)
        if len(values) >= (_LATER_BASELINE_VALUES if self._known else _FIRST_BASELINE_VALUES):
            self._of_lead_ms[lead] = {
                formula: (_median([value[formula] for value in values]) or 0)
                - (_median([self.rise_ms(*known, formula) for known in self._known]) or 0)
                for formula in qt
            }
            values.clear()


def _median(values: Sequence[Any]) -> float | None:
    try:
        known = sorted(values)
    except TypeError:  # quicker than looking for None first
        known = sorted([value for value in values if value is not None])
    return known[len(known) // 2] if 2 * len(known) > len(values) else None
