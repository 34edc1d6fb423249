"""Where a position falls in input samples, seconds and UTC; and the numbering of events."""

from __future__ import annotations

import functools
from datetime import UTC, datetime, timedelta
from math import floor
from typing import TypeAlias

# The fields that every event starts with: subject, stream, seq, sample, t, time.
Stamp: TypeAlias = tuple[str, str | None, int, float, float, str | None]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECONDS = [f".{ms:03}Z" for ms in range(1000)]


@functools.lru_cache(maxsize=64)  # a ward's subjects all ask for the same few seconds
def _as_text(second: int) -> str:
    return (_EPOCH + timedelta(seconds=second)).isoformat().removesuffix("+00:00")


class Timeline:
    """Stamps the events of one stream. Time is the sample count, never a clock."""

    def __init__(
        self, fs: float, subject: str, stream: str | None, start_time: datetime | None
    ) -> None:
        self.subject = subject
        self.stream = stream
        self.samples_seen = 0
        self._next_seq = 0
        self._rate_since_sample = 0
        self._rate_since_s = 0.0
        self.begin(fs, start_time)

    def begin(self, fs: float, start_time: datetime | None) -> None:
        """State the rate and the time of the first sample. Events may have come before it."""
        self.fs = fs
        self._start_us = (start_time - _EPOCH) // timedelta(microseconds=1) if start_time else None

    def change_rate(self, fs: float) -> None:
        """Count later samples at `fs`, so that times already given out stay true."""
        self._rate_since_s = self.seconds(self.samples_seen)
        self._rate_since_sample = self.samples_seen
        self.fs = fs

    def seconds(self, sample: float) -> float:
        return self._rate_since_s + (sample - self._rate_since_sample) / self.fs

    def stamp(self, sample: float) -> Stamp:
        """Return the leading fields of the next event. Each call uses up one `seq`."""
        seq = self._next_seq
        self._next_seq = seq + 1
        t = self._rate_since_s + (sample - self._rate_since_sample) / self.fs
        time = None
        if self._start_us is not None:
            second, ms = divmod((self._start_us + round(t * 1e6)) // 1000, 1000)
            time = _as_text(second) + _MILLISECONDS[ms]
        return self.subject, self.stream, seq, sample, floor(t * 1e4 + 0.5) / 1e4, time

    def stamp_now(self) -> Stamp:
        return self.stamp(float(self.samples_seen))
