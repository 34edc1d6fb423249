"""What is probably wrong with the set-up. It is said once, and only of a stream's start."""

from __future__ import annotations

from streamecg.arrays import Record

_LARGEST_QRS_MV, _SMALLEST_QRS_MV = 30.0, 0.012  # the least and the most of a heart, times 1,000
_ENOUGH_S = 5
_PULSING_S, _HEARTLESS_S = 7, 20

_TOO_LARGE = (
    "The QRS is about {:,.0f} mV tall, where a heart gives about 1 mV. "
    "Check the unit: microvolts or counts may have been given as mV, or mV as volts"
)
_TOO_SMALL = (
    "The QRS is about {:.2g} mV tall, where a heart gives about 1 mV. "
    "Check the unit: volts may have been given as mV, or mV as microvolts"
)
_NOT_ECG = (
    "The signal does not look like a human ECG. Check the sampling rate and the electrodes, "
    "and that this channel is not a pulse wave or another sensor"
)


class SetupCheck:
    def __init__(self, calibrated: bool) -> None:
        self.done = False
        self._calibrated = calibrated
        self._heights: list[float] = []
        self._pulsing_s = self._heartless_s = 0

    def problem(self, readings: Record) -> str | None:
        """Call once a second, until `done`."""
        heights = [r["height"] for r in readings if r["shows_ecg"] or r["small_beats"] > 0.6]
        self._heights += [max(heights)] if heights else []
        if len(self._heights) >= _ENOUGH_S:
            self.done, height = True, sorted(self._heights)[_ENOUGH_S // 2]
            if self._calibrated and height > _LARGEST_QRS_MV:
                return _TOO_LARGE.format(height)
            return (
                _TOO_SMALL.format(height)
                if self._calibrated and height < _SMALLEST_QRS_MV
                else None
            )
        if not heights:
            self._pulsing_s += any(readings["not_ecg"] > 0.8)
            self._heartless_s += all(map(_is_other_signal, readings))
        self.done = self._pulsing_s >= _PULSING_S or self._heartless_s >= _HEARTLESS_S
        return _NOT_ECG if self.done else None


def _is_other_signal(reading: Record) -> bool:
    moving = max(reading["height"], reading["baseline_step"]) > 2 * reading["quiet_height"]
    explained = reading["hum_rise"] or reading["constant_s"]
    return bool(reading["no_heart"] > 0.8 and moving and not explained)
