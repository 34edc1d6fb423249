"""The analyzer: one subject's samples in, events out."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from datetime import datetime
from numbers import Integral
from os import PathLike
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamecg.alarms.limits import AlarmLimits
from streamecg.alarms.stage import AlarmStage
from streamecg.alarms.state_machine import AlarmStateMachine
from streamecg.analyzer_kernel import BEAT_READY, EXHAUSTED, QRS, advance
from streamecg.arrays import Floats
from streamecg.compute.kernels import direct
from streamecg.delineation.measurement import BASELINE, READING_LENGTH, beat_event, measure
from streamecg.delineation.profile import Profile, capture, restore
from streamecg.delineation.stage import AverageBeat, DelineationStage
from streamecg.delineation.state import DelineatorState
from streamecg.detection.detector import SMALLEST_QRS_MV, Detector
from streamecg.detection.window import Delineator
from streamecg.errors import InputError
from streamecg.events import Alarm, AlarmKind, AnyEvent, DelineatorName, Qrs, Status, Unit
from streamecg.first_start import first_start
from streamecg.methods.choice import linear_spline, other_delineator
from streamecg.model import Model, load_model
from streamecg.rhythm.atria import AtrialRhythm
from streamecg.rhythm.atrial_activity import AtrialActivity
from streamecg.rhythm.stage import RhythmStage
from streamecg.rhythm.waveform import WINDOW
from streamecg.signal import inputs
from streamecg.signal.conditioning import Conditioner
from streamecg.signal.gaps import GapReports
from streamecg.signal.ring import RATE_HZ, Ring
from streamecg.signal.strip import Strip, cut_strip
from streamecg.signal.timeline import Timeline

_LONGEST_PLAYED_GAP_S = 20  # longer than the ring; the rest of a gap only moves the clock
_FLUSH_S = 0.9
_FAILING_LEAD, _GOOD_LEAD = 0.3, 0.6
_RETURN_AFTER_S = 5
# Until its window is full, the rhythm network can take a start for an artefact.
_SETTLING_S = WINDOW // RATE_HZ


class Analyzer:
    """Detects, delineates and watches one subject's ECG. It does no I/O and has no clock.

    The same samples give the same events however they are cut into chunks.

    Args:
        fs: Samples a second, 100 to 2000.
        leads: A name for each column. The first is delineated while it is usable.
        unit: With "counts" the input is uncalibrated, and amplitudes are None.
        subject: Carried by every event.
        adapt: Delineate with the subject's own average beats and priors.
        delineator: "ccm", "gaussian" or "kalman".
        model: A file that `streamecg train` wrote.
        limits: Alarm limits.
        highpass_hz: The device's lower corner, if known. Above 0.05 Hz, ST is withheld.
        reports_lead_off: The device flags loose electrodes, which are then given as NaN.
        start_time: Of the first sample, with a time zone.
        stream: Carried by every event.
        profile: What an earlier analyzer learnt about this subject.
        smallest_qrs_mv: Smaller complexes are not counted. Lower it for small signals, such as
            an armband's. It has no effect on counts.
        fuse_leads: With False, only the beat's own lead places its boundaries.
        alarm_state: For a `Monitor`, whose subjects keep their alarms and number their events
            from one analyzer to the next. It replaces `subject`, `stream`, `start_time`, `limits`.
    """

    def __init__(
        self,
        fs: float,
        *,
        leads: Sequence[str] | None = None,
        unit: Unit = "mV",
        subject: str = "default",
        adapt: bool = True,
        delineator: DelineatorName | Delineator = "ccm",
        model: str | PathLike[str] | Model | None = None,
        limits: AlarmLimits | None = None,
        highpass_hz: float | None = None,
        reports_lead_off: bool = False,
        start_time: datetime | None = None,
        stream: str | None = None,
        profile: Profile | None = None,
        smallest_qrs_mv: float = SMALLEST_QRS_MV,
        fuse_leads: bool = True,
        alarm_state: AlarmStateMachine | None = None,
    ) -> None:
        inputs.check_rate(fs, inputs.LOWEST_RATE_HZ, inputs.HIGHEST_RATE_HZ)
        inputs.check_smallest_qrs(smallest_qrs_mv)
        if unit not in inputs.MILLIVOLTS_PER_UNIT:
            raise InputError(f"unit must be mV, uV, V or counts, not {unit!r}")
        if start_time is not None and start_time.tzinfo is None:
            raise InputError("start_time needs a time zone, such as datetime.UTC")
        self._stated_fs = fs = float(fs)
        self._leads, self._unit = inputs.lead_names(leads), unit
        self._calibrated = unit != "counts"
        count, loaded = len(self._leads), model if isinstance(model, Model) else load_model(model)
        self._alarm_state = alarm_state or AlarmStateMachine(
            Timeline(fs, subject, stream, start_time), limits or AlarmLimits()
        )
        self._timeline = self._alarm_state.timeline
        self._gaps, self._ring = GapReports(self._timeline), Ring.empty(count)
        self._conditioner = Conditioner.at_rate(fs, count, inputs.MILLIVOLTS_PER_UNIT[unit])
        with first_start():
            self._make_stages(loaded, smallest_qrs_mv, highpass_hz, reports_lead_off)
        qualities = self._rhythm.signal.lead_quality
        state = DelineatorState.new(
            loaded.evidence, loaded.merit, qualities, adapt=adapt, fuse=fuse_leads
        )
        self._delineation = DelineationStage(
            state, self._detector.beats, self._leads, linear_spline(loaded.merit),
            functools.partial(other_delineator, delineator),
        )  # fmt: skip
        self._lock = threading.RLock()  # so that another thread reads between pushes
        self._seconds = self._primary = self._first_lead_good_s = 0
        self._suspended = self._uneven_rr = self._ended = False
        self._pending: list[AnyEvent] = []
        if profile is not None:
            restore(profile, self._detector.templates, self._delineation.state)
            self._detector.adopt_templates()

    def push(self, samples: ArrayLike) -> list[AnyEvent]:
        """Take samples of shape (n,) or (n, leads), and return the events that they complete.

        NaN and infinity mean that there is no signal.
        """
        self._run(inputs.as_block(samples, len(self._leads)), False, self._pending)
        return self.take_pending()

    def skip(self, n: int) -> list[AnyEvent]:
        """Note that `n` samples were lost. Up to 40 ms is bridged; no RR spans a longer gap."""
        if not isinstance(n, Integral) or not 0 <= n < 2**48:
            raise InputError(f"skip takes a count of samples, not {n!r}")
        self._require_open()
        if n == 0:
            return []
        n = int(n)
        events = self._pending
        self._gaps.note(n, n <= self._clock["bridge"], events)
        played = min(n, math.ceil(_LONGEST_PLAYED_GAP_S * self.fs))
        self._run(np.full((played, len(self._leads)), np.nan), True, events)
        if n > played:
            self._conditioner.jump(n - played)
            self._timeline.samples_seen += n - played
        return self.take_pending()

    def flush(self) -> list[AnyEvent]:
        """End the stream, and return the events still pending."""
        if self._ended:
            return []
        timeline, written = self._timeline, int(self._clock["written"])
        seen = timeline.samples_seen
        self._conditioner.stop_bridging()
        padding = np.full((math.ceil(_FLUSH_S * self.fs), len(self._leads)), np.nan)
        events = self._run(padding, True, self._pending, last_sample=seen)
        timeline.samples_seen, self._ended = seen, True
        self._gaps.tell(events, at_once=True)
        if written >= RATE_HZ:
            self._rhythm.finish(written, self.limits)
            self._atria.second(int(self._clock["written"]), self._suspended, events)
            self._alarms.finish(events)
        return self.take_pending()

    def take_pending(self) -> list[AnyEvent]:
        """The events that a call had found before it raised. The next call returns them too."""
        events, self._pending = self._pending, []
        return events

    def set_rate(self, fs: float) -> list[AnyEvent]:
        """Use a measured sampling rate, within 25% of the stated one, from the next sample on."""
        inputs.check_rate(fs, 0.75 * self._stated_fs, 1.25 * self._stated_fs)
        self._conditioner.set_rate(float(fs))
        self._timeline.change_rate(float(fs))
        return self.report_status("rate_changed", f"{fs:.3f} Hz, stated {self._stated_fs:g} Hz")

    def acknowledge(self, kind: AlarmKind | None = None) -> list[AnyEvent]:
        """Acknowledge one standing alarm, or all."""
        return self._alarm_state.acknowledge(kind)

    def pause_alarms(self, duration_s: float) -> list[AnyEvent]:
        return self._alarm_state.pause(duration_s)

    def set_limits(self, limits: AlarmLimits) -> list[AnyEvent]:
        return self._alarm_state.set_limits(limits)

    def report_status(self, state: str, detail: str) -> list[AnyEvent]:
        """Number a status event from outside, such as a source's, into this stream."""
        return [Status(*self._timeline.stamp_now(), state, detail)]

    def report_equipment(
        self, kind: Literal["no_data", "overload"], message: str | None
    ) -> list[AnyEvent]:
        """Raise an alarm that only a caller with a clock can know of; None clears it."""
        return self._alarm_state.report(kind, message)

    @property
    def subject(self) -> str:
        return self._timeline.subject

    @property
    def fs(self) -> float:
        return self._timeline.fs

    @property
    def unit(self) -> Unit:
        return self._unit

    @property
    def leads(self) -> tuple[str, ...]:
        return self._leads

    @property
    def lead(self) -> str:
        """The lead that is being delineated."""
        return self._leads[self._primary]

    @property
    def samples_seen(self) -> int:
        return self._timeline.samples_seen

    @property
    def limits(self) -> AlarmLimits:
        return self._alarm_state.limits

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The latest event of each alarm that is active or latched."""
        return self._alarm_state.standing

    @property
    def alarm_pause_left_s(self) -> float:
        return self._alarm_state.pause_left_s

    def strip(self, duration_s: float = 10) -> Strip:
        """The most recent signal, up to 16 s of it."""
        unit: Unit = "mV" if self._calibrated else "counts"
        with self._lock:
            return cut_strip(self._ring, self._clock, duration_s, self._leads, unit)

    def average_beats(self, lead: str | None = None) -> list[AverageBeat]:
        """Each beat template of a lead; the normal one first, then by recent share.

        By default it is the lead that is being delineated.
        """
        if lead is not None and lead not in self._leads:
            raise InputError(f"there is no lead {lead!r}; use one of {', '.join(self._leads)}")
        with self._lock:
            index = self._primary if lead is None else self._leads.index(lead)
            templates = [template.copy() for template in self._detector.templates_in_order(index)]
        return [self._delineation.average_beat(each, self._leads[index]) for each in templates]

    def profile(self) -> Profile:
        with self._lock:
            return capture(self._detector.templates, self._delineation.state)

    def reset_profile(self) -> None:
        """Forget the subject's templates and priors."""
        self._detector.templates.fill(0)
        self._detector.adopt_templates()
        self._delineation.forget_subject()

    def _make_stages(
        self,
        model: Model,
        smallest_qrs_mv: float,
        highpass_hz: float | None,
        reports_lead_off: bool,
    ) -> None:
        """All but delineation, which another process may be compiling meanwhile."""
        count = len(self._leads)
        activity = AtrialActivity(self._ring, self._conditioner.clocks, model.atrial)
        self._atria = AtrialRhythm(activity, self._timeline, self._leads, self._calibrated)
        self._rhythm = RhythmStage(
            self._timeline, self._ring, model.rhythm, self._leads, self._atria,
            calibrated=self._calibrated, smallest_qrs_mv=smallest_qrs_mv, highpass_hz=highpass_hz,
            reports_lead_off=reports_lead_off,
        )  # fmt: skip
        self._alarms = AlarmStage(self._alarm_state, self._rhythm, self._leads)
        self._detector = Detector(
            float(smallest_qrs_mv) * self._calibrated,
            self._rhythm.signal.lead_quality,
            model.screen,
            model.verifier,
        )
        self._clocks, self._clock = self._conditioner.clocks, self._conditioner.clocks[0]
        self._reading = np.zeros(READING_LENGTH + count)
        self._state = self._conditioner, self._ring, self._detector.state
        self._advance = direct(advance, np.zeros((0, len(self._leads))), 0, False, *self._state)
        self._measured = (
            self._clocks, np.zeros(count, BASELINE), self._calibrated, self._rhythm.carries_st,
            self._rhythm.signal.lead_quality, self._reading,
        )  # fmt: skip
        self._measure = direct(measure, self._detector.beats, 0, *self._measured)

    def _require_open(self) -> None:
        if self._ended:
            raise InputError("flush() ended this stream; make a new Analyzer for more samples")

    def _run(
        self, block: Floats, lost: bool, events: list[AnyEvent], last_sample: int | None = None
    ) -> list[AnyEvent]:
        if self._ended:
            self._require_open()
        timeline, row = self._timeline, 0
        with self._lock:
            while True:
                reason, row, lead, sample, seen = self._advance(block, row, lost, *self._state)
                timeline.samples_seen = seen if last_sample is None else last_sample
                if reason == EXHAUSTED:
                    return events
                if reason == QRS:
                    qrs = Qrs(*timeline.stamp(sample))
                    events.append(qrs)
                    self._rhythm.qrs(qrs.t)
                elif reason == BEAT_READY:
                    if not self._atria.confirm(self._detector.beats, lead):
                        continue
                    leads_used = self._delineation.mark(lead)
                    unknown = self._measure(self._detector.beats, lead, *self._measured)
                    measured = beat_event(self._reading, unknown, timeline, self._leads, leads_used)
                    events.append(measured[0])
                    self._rhythm.beat(self._alarm_state.limits, *measured)
                elif last_sample is None:
                    self._second(events)

    def _second(self, events: list[AnyEvent]) -> None:
        self._seconds += 1
        self._rhythm.second(self._seconds * RATE_HZ, self._alarm_state.limits, events)
        self._alarms.second(events)
        uneven_rr = self._atria.fibrillation.present or self._atria.conduction.block is not None
        if uneven_rr != self._uneven_rr:
            self._uneven_rr = uneven_rr
            self._detector.expect_uneven_rr(uneven_rr)
        if self._rhythm.fibrillation.present != self._suspended:
            self._suspended = self._rhythm.fibrillation.present
            self._detector.suspend(self._suspended)
        if self._gaps.untold_gaps:
            self._gaps.tell(events)
        if len(self._leads) > 1:
            self._choose_lead(events)

    def _choose_lead(self, events: list[AnyEvent]) -> None:
        quality = self._rhythm.signal.lead_quality.tolist()
        self._first_lead_good_s = self._first_lead_good_s + 1 if quality[0] > _GOOD_LEAD else 0
        own = quality[self._primary]
        failed = own < _FAILING_LEAD and (own == 0 or self._seconds > _SETTLING_S)
        if self._primary and self._first_lead_good_s >= _RETURN_AFTER_S:
            chosen, reason = 0, "it is usable again"
        elif failed and max(quality) > _GOOD_LEAD:
            chosen, reason = quality.index(max(quality)), f"{self.lead} has failed"
        else:
            return
        self._primary = chosen
        self._detector.prefer(chosen)
        self._atria.activity.use_lead(chosen)
        self._delineation.restart_other()
        events += self.report_status("lead_changed", f"delineating {self.lead}: {reason}")


@functools.cache
def warm_up(delineator: DelineatorName = "ccm") -> None:
    """Compile or load every kernel, so that the first real beat is not late."""
    analyzer = Analyzer(RATE_HZ, delineator=delineator)
    t_s = np.arange(3 * RATE_HZ) / RATE_HZ
    analyzer.push(np.exp(-(((t_s % 0.8 - 0.4) / 0.015) ** 2)) + 0.01 * np.sin(9 * t_s))
    analyzer.strip()
    analyzer.flush()
