import asyncio
import json
import os

import pytest

from streamecg import Monitor
from streamecg.sinks import jsonl
from streamecg.sinks.jsonl import JsonlSink
from tests.support.bedside import ARREST, Gathered
from tests.support.monitoring import (
    Tap,
    changes,
    events_of,
    is_whole,
    opened_chunks,
    read_lines,
    scripted,
)
from tests.support.ward import until


@pytest.fixture
def pipe(tmp_path):
    """Its reader is frozen until the test reads it."""
    os.mkfifo(tmp_path / "pipe")
    return tmp_path / "pipe"


def thaw(pipe):
    return asyncio.create_task(
        asyncio.to_thread(lambda: [json.loads(line) for line in pipe.read_text().splitlines()])
    )


async def test_a_line_holds_what_to_dict_does(tmp_path):
    events = await events_of(
        scripted("ü\"'", 20, script=ARREST), sinks=[JsonlSink(tmp_path / "out")]
    )
    assert read_lines(tmp_path / "out") == events


async def test_appending_leaves_a_torn_line_on_its_own(tmp_path):
    (tmp_path / "out").write_text('{"torn')
    events = await events_of(scripted("a", 3), sinks=[JsonlSink(tmp_path / "out", append=True)])
    torn, *lines = (tmp_path / "out").read_text().splitlines()
    assert torn == '{"torn'
    assert [json.loads(line) for line in lines] == events


async def test_a_frozen_consumer_delays_nobody_and_gets_every_beat_and_alarm(pipe, monkeypatch):
    monkeypatch.setattr(jsonl, "MAX_WAITING_EVENTS", 400)
    tap, seen = Tap("a"), Gathered()
    async with Monitor(tap, sinks=[JsonlSink(pipe), seen]):
        await tap.send(*opened_chunks("a", 200, script=ARREST))
        await until(lambda: changes(seen.events, "overload"))
        reading = thaw(pipe)
        await until(lambda: changes(seen.events, "overload") == ["raised", "cleared"])
    received = await reading
    assert [e for e in received if e["type"] in ("beat", "alarm")] == seen.of("beat", "alarm")
    shed = len(seen.events) - len(received)
    reported = [e["detail"] for e in received if e.get("state") == "dropped"]
    assert sum(int(word) for word in " ".join(reported).split() if word.isdigit()) == shed > 0


async def test_a_consumer_that_stays_frozen_is_an_alarm_and_cannot_prevent_an_exit(
    pipe, monkeypatch
):
    monkeypatch.setattr(jsonl, "STALLED_AFTER_S", 0.1)
    monkeypatch.setattr(jsonl, "_CLOSING_S", 0.1)
    tap, seen = Tap("a"), Gathered()
    async with Monitor(tap, sinks=[JsonlSink(pipe), seen]) as monitor:
        await tap.send(*opened_chunks("a", 3))
        await until(lambda: changes(seen.events, "overload"))
    assert "were not written" in str(monitor.failures[0])
    await thaw(pipe)


@pytest.mark.parametrize("seconds", [3, 200])
async def test_full_speed_waits_for_a_frozen_consumer(pipe, monkeypatch, seconds):
    monkeypatch.setattr(jsonl, "MAX_WAITING_EVENTS", 400)
    monkeypatch.setattr(jsonl, "_CLOSING_S", 0.01)
    async with Monitor(scripted("a", seconds), sinks=[JsonlSink(pipe)]) as monitor:
        await asyncio.sleep(0.3)
        reading = thaw(pipe)
        await monitor.wait()
    received = await reading
    assert is_whole(received)
    assert received[-1]["t"] == seconds
