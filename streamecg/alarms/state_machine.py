"""The state machine that turns findings into alarms.

    quiet ──finding──▶ waiting ──`delay_s` passes, not covered──▶ active ◀──returns──┐
      ▲                   │                                         │                │
      ├──── no finding for `release_s` ◀────────────────────────────┴──▶ held ───────┘
      ├──── no finding for `hold_s` ◀─────────────────────────────────────┘
      └──acknowledged── latched ◀── either end, if of high priority and unacknowledged

A finding that lapses for no more than `release_s` neither restarts the delay nor clears the alarm.
A lesser alarm is then held for a while, and for longer once it has come back, so that an episode
which comes and goes is one alarm. Time in which a condition cannot be measured does not count.
A covered alarm waits while a graver one is active. One that was already raised stays until its
own condition ends, because that is what `cleared` tells a consumer.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from msgspec.structs import replace

from streamecg.alarms.kinds import GRAVITY, KINDS
from streamecg.alarms.limits import AlarmLimits
from streamecg.errors import InputError
from streamecg.events import Alarm, AlarmKind, AlarmState, AnyEvent, Priority, Status
from streamecg.signal.timeline import Timeline

MAX_PAUSE_S = 120.0


class Finding(NamedTuple):
    """A condition that holds now."""

    message: str
    value: float | None = None
    limit: float | None = None
    priority: Priority | None = None  # in place of the kind's own
    delay_s: float = 0.0  # if longer than the kind's own
    grade: int = 0  # a higher one is another diagnosis, and raises the alarm again


Findings: TypeAlias = dict[AlarmKind, Finding]

UNMEASURED = Finding("")  # nothing says whether the condition holds: it raises and clears nothing

_SLACK_S = 0.05  # seconds of signal are whole only to within a sample
_SAME_EPISODE_S = 300.0


@dataclass(slots=True)
class _Episode:
    """Of one kind's condition, from its first finding."""

    since_s: float
    last_s: float  # of the latest finding
    excess: float = 0.0  # how far the latest value was beyond its limit
    known_excess: float = 0.0  # the most when it was raised or acknowledged
    grade: int = 0  # the highest that was raised
    new_limits: bool = False  # since the latest finding


def is_standing(alarm: Alarm) -> bool:
    """Whether an alarm is active, or has ended unseen and is of high priority."""
    return alarm.active or (alarm.priority == "high" and not alarm.acknowledged)


class AlarmStateMachine:
    """The alarms of one subject. In a monitor, they outlive its streams and their analyzers."""

    def __init__(self, timeline: Timeline, limits: AlarmLimits) -> None:
        self.timeline, self.limits = timeline, _checked(limits)
        self.reported: Findings = {}  # by a caller who has a clock
        self.outage_ended = False  # a reported one, of which the analyzer has yet to hear
        self.active: dict[AlarmKind, Alarm] = {}
        self._latched: dict[AlarmKind, Alarm] = {}
        self._episodes: dict[AlarmKind, _Episode] = {}
        self._ended: dict[AlarmKind, tuple[float, int]] = {}  # when, and after how many returns
        self._paused_until_s: float | None = None

    @property
    def standing(self) -> tuple[Alarm, ...]:
        """The latest event of each alarm that is active or latched, gravest first."""
        alarms = (self._latched | self.active).values()
        return tuple(sorted(alarms, key=lambda a: (a.priority != "high", GRAVITY[a.kind])))

    @property
    def pause_left_s(self) -> float:
        if self._paused_until_s is None:
            return 0.0
        return max(0.0, self._paused_until_s - self._now_s())

    def settle(
        self, findings: Findings, now_s: float, events: list[AnyEvent], rhythm_known: bool = True
    ) -> None:
        """Take, once a second, everything that holds; whatever is not among it is lapsing."""
        if self._paused_until_s is not None and now_s >= self._paused_until_s:
            self.resume("The pause ran out", events)
        for kind, episode in tuple(self._episodes.items()) if self._episodes else ():
            finding, alarm = findings.get(kind), self.active.get(kind)
            if finding is not None and finding is not UNMEASURED:
                continue
            if alarm is not None and (finding is UNMEASURED or not rhythm_known):
                episode.last_s = min(now_s, episode.last_s + 1)
            elif (absent_s := now_s - episode.last_s - _SLACK_S) > KINDS[kind].release_s:
                self._hold_or_drop(kind, absent_s, now_s, events)
        if findings:
            self.find_all(findings, now_s, events)

    def find_all(self, findings: Findings, now_s: float, events: list[AnyEvent]) -> None:
        """Raise the alarms that are due, gravest first, so that they cover the others."""
        found = [kind for kind, finding in findings.items() if finding is not UNMEASURED]
        for kind in sorted(found, key=GRAVITY.__getitem__) if len(found) > 1 else found:
            self._find(kind, findings[kind], now_s, events)

    def set_limits(self, limits: AlarmLimits) -> list[AnyEvent]:
        events: list[AnyEvent] = []
        if _checked(limits) != self.limits:
            for episode in self._episodes.values():
                episode.new_limits = True
        self.limits = limits
        for kind in KINDS:
            if kind in limits.disabled:
                self.drop(kind, "switched off", events)
        return events

    def report(
        self, kind: Literal["no_data", "overload"], message: str | None, until_known: bool = False
    ) -> list[AnyEvent]:
        """Raise an alarm that only a caller with a clock can know of.

        None clears it: at once, or with `until_known` when the rhythm is known again.
        """
        if kind not in ("no_data", "overload"):
            raise InputError(f"Only no_data and overload can be reported, not {kind!r}")
        events: list[AnyEvent] = []
        if message is not None:
            self.reported[kind] = Finding(message)
            self.find_all(self.reported, self._now_s(), events)
            self._end_pause_without_data(events)
        elif self.reported.pop(kind, None):
            self.outage_ended |= kind == "no_data"
            if not until_known:
                self.drop(kind, "over", events)
        return events

    def move_to(self, timeline: Timeline) -> list[AnyEvent]:
        """Go on in a new stream. Alarms stand until its analyzer finds that they have ended."""
        events: list[AnyEvent] = []
        self.timeline, self._ended = timeline, {}
        self._episodes = {kind: self._episodes[kind] for kind in self.active}
        for episode in self._episodes.values():
            episode.since_s = episode.last_s = 0.0
        self.resume("A new stream began", events)
        return events

    def adopt(self, alarms: Iterable[Alarm]) -> None:
        """Start with the alarms that stood when a recorded stream began."""
        for alarm in alarms:
            if alarm.active:
                excess = _excess(alarm)
                self.active[alarm.kind] = alarm
                self._episodes[alarm.kind] = _Episode(0.0, 0.0, excess, excess)
            else:
                self._latched[alarm.kind] = alarm

    def clear(self, kind: AlarmKind | None, reason: str) -> list[AnyEvent]:
        """End one condition, or all, because nothing is left to judge it."""
        events: list[AnyEvent] = []
        for alarm in self.standing:
            if kind in (None, alarm.kind):
                self.reported.pop(alarm.kind, None)
                self.drop(alarm.kind, reason, events)
        return events

    def closing_events(self, reason: str) -> list[Alarm]:
        """End each active alarm for a consumer that hears of nothing else. Here it still stands."""
        return [
            self._restamp(replace(a, active=False, message=f"{a.message} ({reason})"), "cleared")
            for a in self.standing
            if a.active
        ]

    def discharge(self, reason: str) -> list[AnyEvent]:
        """End and acknowledge every alarm, for the patient has gone."""
        events: list[AnyEvent] = []
        for alarm in self.standing:
            message = _closing_message(alarm, reason)
            closed = replace(alarm, active=False, acknowledged=True, held=False, message=message)
            events.append(self._restamp(closed, "cleared" if alarm.active else "acknowledged"))
        self.active, self._latched, self.reported = {}, {}, {}
        self._episodes, self._ended, self._paused_until_s = {}, {}, None
        return events

    def _find(
        self, kind: AlarmKind, finding: Finding, now_s: float, events: list[AnyEvent]
    ) -> None:
        if kind in self.limits.disabled:
            return
        rule, current, message = KINDS[kind], self.active.get(kind), finding.message
        episode = self._episodes.get(kind) or self._episodes.setdefault(
            kind, _Episode(now_s, now_s)
        )
        episode.last_s, episode.excess = now_s, _excess(finding)
        new_limits, episode.new_limits = episode.new_limits, False
        if current is None:
            delay_s = getattr(self.limits, rule.delay_limit) if rule.delay_limit else rule.delay_s
            if now_s - episode.since_s + _SLACK_S < max(delay_s, finding.delay_s):
                return
            ended_s, returns = self._ended.get(kind, (-math.inf, 0))
            returns = returns + 1 if episode.since_s - ended_s < _SAME_EPISODE_S else 0
        else:
            returns = current.returns + current.held
            if new_limits or (current.value is None and not episode.known_excess):
                episode.known_excess = episode.excess  # neither is a worsening
            if current.held:
                self.active[kind] = replace(current, returns=returns, held=False)
            if current.acknowledged and episode.excess >= episode.known_excess + rule.worse_by:
                message += ", and worse than when it was acknowledged"
            elif finding.grade <= episode.grade and (
                finding.priority != "high" or current.priority == "high"
            ):
                return
        if not self.active.keys().isdisjoint(rule.covered_by):
            return
        episode.known_excess, episode.grade = episode.excess, max(episode.grade, finding.grade)
        stamp = self.timeline.stamp_now()
        _, stream, seq, *_ = stamp
        new_id = f"{kind}-{seq}" if stream is None else f"{stream}-{kind}-{seq}"
        self._latched.pop(kind, None)
        self.active[kind] = alarm = Alarm(
            *stamp,
            id=new_id if current is None else current.id,
            kind=kind,
            priority=finding.priority or rule.priority,
            state="raised",
            active=True,
            acknowledged=False,
            value=None if finding.value is None else round(float(finding.value), 3),
            limit=None if finding.limit is None else float(finding.limit),
            message=message,
            returns=returns,
        )
        events.append(alarm)

    def _hold_or_drop(
        self, kind: AlarmKind, absent_s: float, now_s: float, events: list[AnyEvent]
    ) -> None:
        alarm = self.active.get(kind)
        if alarm is not None and alarm.priority != "high" and not self._episodes[kind].new_limits:
            superseded = not self.active.keys().isdisjoint(KINDS[kind].covered_by)
            if absent_s <= KINDS[kind].hold_s[alarm.returns > 0] and not superseded:
                self.active[kind] = replace(alarm, held=True)
                return
            self._ended[kind] = now_s, alarm.returns
        self.drop(kind, "no longer found", events)

    def drop(self, kind: AlarmKind, reason: str, events: list[AnyEvent]) -> None:
        """End a condition at once."""
        self._episodes.pop(kind, None)
        if (alarm := self.active.pop(kind, None)) is not None:
            message = _closing_message(alarm, reason)
            alarm = self._restamp(
                replace(alarm, active=False, held=False, message=message), "cleared"
            )
            if is_standing(alarm):
                self._latched[kind] = alarm
            events.append(alarm)

    def acknowledge(self, kind: str | None) -> list[AnyEvent]:
        events: list[AnyEvent] = []
        if kind is not None and kind not in KINDS:
            raise InputError(f"There is no alarm kind {kind!r}; use one of {', '.join(KINDS)}")
        for alarm in self.standing:
            if kind in (None, alarm.kind) and not alarm.acknowledged:
                alarm = self._restamp(replace(alarm, acknowledged=True), "acknowledged")
                if alarm.active:
                    self.active[alarm.kind], episode = alarm, self._episodes[alarm.kind]
                    episode.known_excess = max(episode.known_excess, episode.excess)
                else:
                    del self._latched[alarm.kind]
                events.append(alarm)
        return events

    def pause(self, duration_s: float) -> list[AnyEvent]:
        """Ask displays for silence. Alarms are still raised and delivered."""
        if not (isinstance(duration_s, int | float) and 0 <= duration_s <= MAX_PAUSE_S):
            raise InputError(
                f"Alarms cannot be paused for {duration_s!r} s; give 0 (resume) to {MAX_PAUSE_S:g}"
            )
        events: list[AnyEvent] = []
        if duration_s == 0:
            self.resume("The pause was ended", events)
            return events
        self._paused_until_s = self._now_s() + duration_s
        detail = f"Alarm sounds are paused for {duration_s:g} s"
        events.append(Status(*self.timeline.stamp_now(), "alarms_paused", detail))
        self._end_pause_without_data(events)
        return events

    def resume(self, reason: str, events: list[AnyEvent]) -> None:
        if self._paused_until_s is not None:
            self._paused_until_s = None
            events.append(Status(*self.timeline.stamp_now(), "alarms_resumed", reason))

    def _end_pause_without_data(self, events: list[AnyEvent]) -> None:
        # A pause is timed by the samples, so without any it would never run out.
        if "no_data" in self.reported:
            self.resume("Alarms cannot stay paused while no data arrives", events)

    def _now_s(self) -> float:
        return self.timeline.seconds(self.timeline.samples_seen)

    def _restamp(self, alarm: Alarm, state: AlarmState) -> Alarm:
        subject, stream, seq, sample, t, time = self.timeline.stamp_now()
        alarm = replace(alarm, subject=subject, stream=stream, seq=seq)
        return replace(alarm, sample=sample, t=t, time=time, state=state)


def _excess(found: Finding | Alarm) -> float:
    return 0.0 if found.value is None or found.limit is None else abs(found.value - found.limit)


def _closing_message(alarm: Alarm, reason: str) -> str:
    times = "once" if alarm.returns == 1 else f"{alarm.returns} times"
    return f"{alarm.message} ({f'came back {times}; ' if alarm.returns else ''}{reason})"


def _checked(limits: AlarmLimits) -> AlarmLimits:
    if not isinstance(limits, AlarmLimits):
        raise InputError(f"limits must be an AlarmLimits, not {type(limits).__name__}")
    return limits
