"""Sources that a test scripts, and ways to compare what monitors produced."""

import asyncio
import json

from streamecg import Monitor
from streamecg.streams.source import Opened, Samples, Source, StreamFormat
from streamecg.synthetic import Patient

FORMAT = StreamFormat(250.0)
EQUIPMENT = ("no_data", "overload")


class Script(Source):
    """Yields its steps at full speed. A function among them is called, and an error is raised."""

    live = False

    def __init__(self, subject, *steps):
        self.subject, self._steps = subject, steps

    async def messages(self):
        for step in self._steps:
            if isinstance(step, Exception):
                raise step
            if callable(step):
                step()
            else:
                yield step


class Tap(Source):
    """A live source that yields what the test sends it."""

    def __init__(self, subject=None):
        self.subject, self.released = subject, False
        self._queue = asyncio.Queue()

    async def send(self, *messages):
        for message in messages:
            self._queue.put_nowait(message)
        await self._queue.join()

    async def messages(self):
        try:
            while True:
                message = await self._queue.get()
                try:
                    if isinstance(message, Exception):
                        raise message
                    yield message
                finally:
                    self._queue.task_done()
        finally:
            self.released = True


def chunks(subject, patient, seconds, size=250):
    signal = patient.read(round(seconds * patient.fs)).reshape(-1, len(patient.leads))
    return [Samples(subject, signal[at : at + size]) for at in range(0, len(signal), size)]


def opened_chunks(subject, seconds, **patient):
    return [Opened(subject, FORMAT), *chunks(subject, Patient(**patient), seconds)]


def scripted(subject, seconds, **patient):
    return Script(subject, *opened_chunks(subject, seconds, **patient))


async def events_of(*sources, **options):
    async with Monitor(*sources, **options) as monitor:
        return [event.to_dict() async for event in monitor]


def findings(events):
    """Beats and patient alarms, without the fields that name one run."""
    return [
        {key: value for key, value in event.items() if key not in ("stream", "seq", "id")}
        for event in events
        if event["type"] == "beat" or (event["type"] == "alarm" and event["kind"] not in EQUIPMENT)
    ]


def changes(events, kind):
    return [e["state"] for e in events if e["type"] == "alarm" and e["kind"] == kind]


def statuses(events, state):
    return [e["detail"] for e in events if e["type"] == "status" and e["state"] == state]


def is_whole(events):
    """Whether every stream's events are all there, in order."""
    numbers = {}
    for event in events:
        numbers.setdefault(event["stream"], []).append(event["seq"])
    return bool(numbers) and all(seqs == list(range(len(seqs))) for seqs in numbers.values())


def read_lines(path):
    """The whole lines of a JSON lines file that may still be growing."""
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]
