"""Shows that memory and time per beat stay flat over days of signal.

One eventful hour of a synthetic patient is played again and again at full speed, so that every
hour is the same work. It goes through the monitor, a hook, JSON lines and, if asked, the recorder.

    python benchmarks/endurance.py [--hours 72] [--record DIR]
"""

import argparse
import asyncio
import os
import statistics
import sys
import time

import psutil

from streamecg import Monitor
from streamecg.sinks.jsonl import JsonlSink
from streamecg.streams.source import Gap, Opened, Samples, Source, StreamFormat
from streamecg.synthetic import Change, Patient

FS = 250
MOST_GROWTH_MB, MOST_SLOWING = 5.0, 1.2
SCRIPT = [
    Change(300, rhythm="ventricular_tachycardia", for_s=15),
    Change(600, rhythm="atrial_fibrillation", for_s=300),
    Change(1200, pvc_every=2, for_s=120),
    Change(1500, rhythm="asystole", for_s=10),
    Change(1800, artefact_mv=2, for_s=600),
    Change(2600, lead_off=True, for_s=60),
    Change(2900, rhythm="ventricular_fibrillation", for_s=20),
    Change(3100, heart_rate_bpm=130, for_s=200),
]


class Hours(Source):
    live, subject = False, "endurance"

    def __init__(self, hours):
        self._hours = hours
        self._seconds = Patient(script=SCRIPT).read(3600 * FS).reshape(3600, FS, 1)

    async def messages(self):
        yield Opened(self.subject, StreamFormat(FS))
        for _ in range(self._hours):
            for second, values in enumerate(self._seconds):
                yield (
                    Gap(self.subject, FS) if second % 450 == 449 else Samples(self.subject, values)
                )


async def measure(hours, record):
    """Return the resident megabytes and the processor's microseconds per beat, for each hour."""
    process, rows, beats = psutil.Process(), [], 0
    async with Monitor(Hours(hours), sinks=[JsonlSink(os.devnull)], record=record) as monitor:
        monitor.on_alarm(lambda alarm, strip: None, strip=True)
        began_s = time.process_time()
        print("hour  beats  resident MB  µs per beat")
        async for event in monitor:
            beats += event.type == "beat"
            if event.type == "vitals" and event.t >= 3600 * (len(rows) + 1) - 2:
                now_s = time.process_time()
                rows.append((process.memory_info().rss / 1e6, 1e6 * (now_s - began_s) / beats))
                print(
                    f"{len(rows):4} {beats:6} {rows[-1][0]:12.1f} {rows[-1][1]:12.0f}", flush=True
                )
                began_s, beats = now_s, 0
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=72, help="of signal; at least 3")
    parser.add_argument("--record", metavar="DIR", help="also record: about 9 MB an hour")
    options = parser.parse_args()
    if options.hours < 3:
        parser.error("--hours must be at least 3")
    rows = asyncio.run(measure(options.hours, options.record))[1:]  # the first fills the buffers
    span = max(1, len(rows) // 6)
    (first_mb, first_us), (last_mb, last_us) = (
        [statistics.median(column) for column in zip(*part, strict=True)]
        for part in (rows[:span], rows[-span:])
    )
    flat = last_mb - first_mb <= MOST_GROWTH_MB and last_us <= MOST_SLOWING * first_us
    print(
        f"Medians of the first and last {span} h: {first_mb:.1f} to {last_mb:.1f} MB, "
        f"{first_us:.0f} to {last_us:.0f} µs per beat: {'flat' if flat else 'NOT FLAT'}"
    )
    return 0 if flat else 1


if __name__ == "__main__":
    sys.exit(main())
