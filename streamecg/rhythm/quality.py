"""All leads' readings, fused into one view of the last second."""

from __future__ import annotations

import numpy as np

from streamecg.arrays import Record, Singles
from streamecg.compute.kernels import direct, kernel

READABLE = 0.35  # with less quality than this in every lead, the rhythm cannot be judged
_OFF_AFTER_S = 2.0  # longer than a coarse converter stays constant between slow beats
_HIDES_A_BEAT_S = 0.4
_TOLERABLE_HOLES = 0.2  # of a second, in one lead over the others
_MOST_HOLES, _HOLES_OVER_S = 0.6, 4  # in every lead
_NEW_HUM = 4.0
_BLANK_AFTER_S = 4
_ECG_AFTER_S, _FORGET_ECG_AFTER_S = 2, 5
_QUIET_COUNTS = 30  # 0.1 mV on a typical converter
# In quiet heights, of 0.1 mV.
_BLOCKING_STEP = 22  # far more than wander covers in a second
_SWAY_STEP = 1.5
_SWAY_HEIGHT = 4
_FAINT, _COUNTABLE = 1.5, 2.2  # under the first, the line can hold no QRS that would count
_COLLAPSED = 0.3  # of the usual beats' height
_SMALLEST_P, _TALLEST_P = 0.4, 3.6
_TALL_WAVE_POWER = 5.5  # by shape alone, a bench generator's QRS is much like a P wave

_HISTORY = np.dtype(
    [
        ("hum_means_off", "?"),  # unless the device would have said so
        ("seconds", "i8"),
        ("ecg_s", "i8"),
        ("off_s", "i8"),
        ("holes", "f8", (_HOLES_OVER_S,)),
    ],
    align=True,
)
_Presence = tuple[bool, bool, int, bool, bool, bool]
_Fused = tuple[float, float, float, float, float, bool, bool, bool, bool, bool]


class SignalQuality:
    """Each lead counts as far as it is clean, so a clean one overrules a noisy one."""

    def __init__(self, readings: Record, hum_means_off: bool) -> None:
        self.lead_quality = np.ones(len(readings), np.float32)
        self.quality = 1.0  # of the best lead
        self.fibrillation = 0.0
        self.ventricular = 0.0
        self.standstill = 0.0
        self.no_qrs = 0.0  # the least that any lead gives for waves that are not QRS complexes
        self.small_beats = False  # there are plain beats, but they may be too small to count
        self.off = False  # no lead has had signal in this second, or little of late
        self.long_off = False  # nor for longer
        self.off_leads = 0  # a bit for each lead of which that is true
        self.hum_alone = False  # a lead is off because it holds nothing but hum
        self.flat = False  # every lead is constant just now, and may turn out to be off
        self.interrupted = False  # in every lead, hum or a constant stretch could hide a beat
        self.blocked = False  # every lead is blank while its amplifier recovers from a large step
        self.collapsed = False  # whatever every lead shows is far smaller than its beats were
        self.lost = False  # samples did not arrive
        self.missing = False  # every lead has a hole, whether lost or marked as having no signal
        self.ecg_seen = False  # a heart has shown itself since the electrodes went on
        histories = np.zeros(1, _HISTORY)
        histories["hum_means_off"] = hum_means_off
        self._state = readings, histories, self.lead_quality
        self._update = direct(_update, 0.0, *self._state)

    def update(self, least_quality: float = 0.0) -> None:
        """Take the readings as they are now."""
        presence, fused, self.ecg_seen = self._update(least_quality, *self._state)
        self.off, self.long_off, self.off_leads, self.hum_alone, self.lost, self.missing = presence
        (
            self.quality, self.fibrillation, self.ventricular, self.standstill, self.no_qrs,
            self.small_beats, self.interrupted, self.flat, self.blocked, self.collapsed,
        ) = fused  # fmt: skip


@kernel
def _is_humming(reading: Record, history: Record) -> bool:
    trusted = history.hum_means_off | (history.ecg_s < _ECG_AFTER_S)
    return trusted & (reading.hum_rise > _NEW_HUM)  # type: ignore[no-any-return]


@kernel
def _is_only_hum(reading: Record) -> bool:
    """Loose electrodes hum and sway, and a little sway can look like fine fibrillation."""
    height, unit, hum = float(reading.height), float(reading.quiet_height), float(reading.hum)
    if height < unit or max(reading.standstill, reading.no_heart) > 0.5:
        return float(reading.small_beats) < 0.5
    if max(reading.noise, reading.fibrillation, reading.ventricular) < 0.5:
        return hum > 2 * height and reading.clean_s < 2  # one such second proves nothing
    return hum > height * (0.5 if height < _SWAY_HEIGHT * unit else 1.5 if unit else 1.0)


@kernel
def _find_usable(readings: Record, history: Record) -> _Presence:
    """A lead that stays quiet while another shows beats is off, and no evidence of asystole."""
    holes, beating = 1.0, False
    for lead in range(len(readings)):
        reading = readings[lead]
        holes = min(holes, reading.missing_share)
        doubt = max(reading.noise, reading.standstill, reading.constant_s)
        beating |= (reading.height >= reading.quiet_height) & (doubt < 0.2)
    history.seconds += 1
    history.holes[history.seconds % _HOLES_OVER_S], recent_holes = holes, 0.0
    for second in range(_HOLES_OVER_S):
        recent_holes += history.holes[second]
    too_little = (holes > 0.95) | (recent_holes > _MOST_HOLES * _HOLES_OVER_S)
    off_leads, any_hum_alone, off = 0, False, True
    for lead in range(len(readings)):
        reading = readings[lead]
        reading.blank_s = (reading.blank_s + beating) * (reading.height < reading.quiet_height)
        hum_alone = _is_humming(reading, history) & _is_only_hum(reading)
        gone = (reading.constant_s >= _OFF_AFTER_S) | (reading.blank_s >= _BLANK_AFTER_S)
        holed = too_little | (reading.missing_share > holes + _TOLERABLE_HOLES)
        reading.usable = not (gone | hum_alone | holed)
        off_leads |= (gone | hum_alone) << lead
        any_hum_alone, off = any_hum_alone | hum_alone, off & (not reading.usable)
    long_off, lost = off_leads + 1 == 1 << len(readings), readings[0].lost_share > 0
    return off, long_off, off_leads, any_hum_alone, lost, holes > 0


@kernel
def _fuse(readings: Record, history: Record, qualities: Singles, least_quality: float) -> _Fused:
    best = fibrillation = ventricular = standstill = 0.0
    weights = active_weights = 1e-9
    interrupted = flat = blocked = collapsed = True
    small_beats = countable = any_ecg = False
    no_qrs = 1.0
    for lead in range(len(readings)):
        reading, qualities[lead] = readings[lead], 0.0
        if not reading.usable:
            continue
        step, unit, height = reading.baseline_step, reading.quiet_height, reading.height
        quiet, humming = height < unit, _is_humming(reading, history)
        if not unit and step < height < _QUIET_COUNTS:
            quiet = max(reading.no_heart, reading.standstill) > 0.5
        blocked &= (unit > 0) & (step > _BLOCKING_STEP * unit) & (reading.standstill > 0.5)
        whole = reading.missing_share == 0
        collapsed &= whole & (height < _COLLAPSED * reading.usual_height)
        flat &= whole & (reading.constant_s >= _HIDES_A_BEAT_S)
        interrupted &= humming | (whole & (reading.longest_constant_s >= _HIDES_A_BEAT_S))
        quality = 1.0 if quiet else 1.0 - reading.noise
        heartless = (history.ecg_s < _ECG_AFTER_S) & (reading.no_heart > 0.5)
        if heartless and (not quiet or step > _SWAY_STEP * unit > 0):
            quality = 0.0  # a line that sways, and has never shown a heart, is no asystole
        qualities[lead], best = quality, max(best, quality, least_quality)
        is_ecg = reading.shows_ecg > 0
        if height >= _COUNTABLE * unit:
            countable |= is_ecg
        elif reading.small_beats > 0.6:  # magnified P waves can pass for beats, so ask twice
            small_beats |= (reading.standstill < 0.5) | (height < _SMALLEST_P * unit)
        weight = 0.02 + quality * (1.0 - reading.noise_before)
        weights += weight
        faint = height < _FAINT * unit and max(reading.small_beats, reading.fibrillation) < 0.3
        standstill += weight * (1.0 if quiet or faint else reading.standstill)
        if not quiet:
            power = 1.0 if height < _TALLEST_P * unit else _TALL_WAVE_POWER
            no_qrs = min(no_qrs, reading.standstill**power)
            any_ecg |= is_ecg & (not humming & (reading.hum > height))
            weight *= 1.02 - reading.standstill
            active_weights += weight
            fibrillation += weight * reading.fibrillation
            ventricular += weight * reading.ventricular
    history.ecg_s += any_ecg | small_beats
    return (
        best, fibrillation / active_weights, ventricular / active_weights, standstill / weights,
        no_qrs * (active_weights > 1e-9), small_beats & (not countable), interrupted, flat, blocked,
        collapsed,
    )  # fmt: skip


@kernel
def _update(
    least_quality: float, readings: Record, histories: Record, qualities: Singles
) -> tuple[_Presence, _Fused, bool]:
    history = histories[0]
    presence = _find_usable(readings, history)
    fused = _fuse(readings, history, qualities, least_quality)
    _, long_off, _, _, lost, _ = presence
    history.off_s = (history.off_s + 1) * (long_off & (not lost))
    if history.off_s >= _FORGET_ECG_AFTER_S:
        history.ecg_s = 0
    return presence, fused, history.ecg_s >= _ECG_AFTER_S
