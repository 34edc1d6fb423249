"""A source that a test feeds by hand, and ways to look at what a broker holds."""

import asyncio
import contextlib
import json

from streamecg import Monitor
from streamecg.mqtt.sink import MqttSink
from streamecg.streams.sink import Sink
from streamecg.streams.source import Opened, Samples, Source, StreamFormat
from streamecg.synthetic import Change, Patient
from tests.support.broker import Listener
from tests.support.ward import until

ARREST = [Change(10, rhythm="asystole", for_s=10)]  # raised by 16 s, and latched by 30 s


class Gathered(Sink):
    """Every event that the monitor produced."""

    def __init__(self):
        self.events = []

    def put(self, event):
        self.events.append(event.to_dict())

    def of(self, *types, **fields):
        chosen = [event for event in self.events if event["type"] in types]
        return [event for event in chosen if fields.items() <= event.items()]


class Bedside(Source):
    live = False  # so that the time a test takes raises no `no_data`

    def __init__(self, subject, script):
        self.subject, self.patient = subject, Patient(script=script)
        self._queue = asyncio.Queue()
        self._queue.put_nowait(Opened(subject, StreamFormat(250.0)))

    async def play(self, seconds):
        for _ in range(seconds):
            self._queue.put_nowait(Samples(self.subject, self.patient.read(250)[:, None]))
        await self._queue.join()

    async def messages(self):
        while True:
            yield await self._queue.get()
            self._queue.task_done()


@contextlib.asynccontextmanager
async def publishing(url, subject="bed", script=ARREST):
    bed, produced, sink = Bedside(subject, script), Gathered(), MqttSink(url)
    async with Monitor(bed, sinks=[sink, produced]) as bed.monitor:
        bed.produced, bed.sink = produced, sink
        yield bed


def keys(events):
    """In the order of first arrival, without repeats."""
    return list(dict.fromkeys((event["stream"], event["seq"]) for event in events))


async def retained(port, topic):
    """What a consumer that connects now is given, by topic."""
    with Listener(port) as listener:
        listener.publish("marker", b"follows everything retained")
        await until(lambda: listener.on("marker"))
        found = {m.topic: m.payload for m in listener.on(topic) if m.retain}
    return {name: json.loads(data) if data[:1] == b"{" else data for name, data in found.items()}


async def eventually_retained(port, topic, condition):
    async with asyncio.timeout(60):
        while not condition(found := await retained(port, topic)):
            await asyncio.sleep(0.1)
    return found
