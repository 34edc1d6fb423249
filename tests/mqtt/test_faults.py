"""Nothing that was produced goes missing. benchmarks/outage.py makes the faults last 30 s."""

import asyncio
import itertools
import json
import resource
import socket
import sys

import pytest

from streamecg.mqtt.packets import publish_packet
from tests.support.bedside import eventually_retained, keys, publishing, retained
from tests.support.ward import STREAMECG, running, until

ASYSTOLE = "streamecg/bed/alarm/asystole"


async def assert_all_arrive(listener, produced):
    beats = [event for event in produced if event["type"] == "beat"]
    alarms = [event for event in produced if event["type"] == "alarm"]
    assert beats and alarms
    await until(lambda: set(keys(beats + alarms)) <= set(keys(heard(listener))), every_s=0.1)
    assert [k for k in keys(listener.events("+/+/beat")) if k in set(keys(beats))] == keys(beats)


def heard(listener):
    return listener.events("+/+/beat") + listener.events("+/+/alarm/+")


async def test_after_a_killed_broker_the_present_goes_first_and_then_the_backlog_in_order(
    mosquitto, listener
):
    mosquitto.save()
    async with publishing(mosquitto.url) as bed:
        await bed.play(8)
        mosquitto.kill()
        await until(lambda: bed.produced.of("status", state="broker_lost"))
        await bed.play(300)
        before = len(listener.messages)
        mosquitto.start()
        await assert_all_arrive(listener, bed.produced.events)
        raised, cleared = bed.produced.of("alarm", kind="asystole")
        # A listener that subscribes again after the monitor is back gets the retained one twice.
        await until(lambda: listener.events(ASYSTOLE)[-1] == cleared)
        states = [event for event, _ in itertools.groupby(listener.events(ASYSTOLE))]
        assert states == [cleared, raised, cleared]
        assert listener.events(ASYSTOLE).count(raised) == 1
        topics = [message.topic for message in listener.messages[before:]]
        assert topics.index(ASYSTOLE) < topics.index("streamecg/bed/beat")
        assert (await retained(mosquitto.port, ASYSTOLE))[ASYSTOLE] == cleared
        assert len(listener.on("+/+/vitals")) <= 8
    assert len(bed.produced.of("status", state="broker_lost")) == 1
    assert "vitals" in bed.produced.of("status", state="dropped")[-1]["detail"]


async def test_a_frozen_broker_is_given_up_and_analysis_goes_on(mosquitto, listener, monkeypatch):
    monkeypatch.setattr("streamecg.mqtt.sink._FROZEN_S", 1.0)
    async with publishing(mosquitto.url) as bed:
        await bed.play(5)
        mosquitto.freeze()
        await bed.play(200)
        assert "confirmed nothing" in bed.produced.of("status", state="broker_lost")[0]["detail"]
        mosquitto.thaw()
        await assert_all_arrive(listener, bed.produced.events)
        online = lambda held: [p["state"] for p in held.values()] == ["online"]  # noqa: E731
        await eventually_retained(mosquitto.port, "+/+/online", online)


async def test_a_frozen_consumer_holds_up_nobody(mosquitto, listener):
    with socket.socket() as frozen:
        frozen.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        frozen.connect(("127.0.0.1", mosquitto.port))
        connect, subscribe = "100d 0004 4d515454 04 02 0000 0001 66", "8206 0001 0001 23 01"
        frozen.sendall(bytes.fromhex(connect + subscribe) + publish_packet("frozen", b"now"))
        await until(lambda: listener.on("frozen"))
        async with publishing(mosquitto.url) as bed:
            await bed.play(200)
        await assert_all_arrive(listener, bed.produced.events)


async def test_a_full_spool_raises_overload_and_keeps_every_alarm(mosquitto, listener):
    mosquitto.save()
    mosquitto.kill()
    async with publishing(f"{mosquitto.url}?spool_limit_mb=0.1") as bed:
        await bed.play(200)
        await until(lambda: bed.produced.of("alarm", kind="overload"))
        mosquitto.start()
        await assert_all_arrive(listener, bed.produced.of("alarm") + bed.produced.of("beat")[-30:])
        assert len(listener.on("+/+/beat")) < len(bed.produced.of("beat"))
    assert any("mqtt_spool" in e["detail"] for e in bed.produced.of("status", state="dropped"))


def monitor_command(broker, lines):
    source = "synthetic://?subject=bed&speed=20&script=at_s:10,rhythm:asystole"
    return [STREAMECG, "monitor", source, "--mqtt", broker.url, "--jsonl", lines]


def read_lines(path):
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


async def test_the_successor_of_a_killed_process_sends_its_spool_and_withdraws_its_alarm(
    mosquitto, listener, tmp_path, monkeypatch
):
    lines = tmp_path / "events.jsonl"
    mosquitto.save()
    mosquitto.kill()
    with running(monitor_command(mosquitto, lines), tmp_path) as process:
        await until(lambda: any(e.get("kind") == "asystole" for e in read_lines(lines)), 200, 0.1)
        process.kill()
    mosquitto.start()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    async with publishing(mosquitto.url, script=()) as bed:
        await bed.play(3)
        await assert_all_arrive(listener, read_lines(lines))
        await until(lambda: listener.on(ASYSTOLE)[-1].payload == b"")
        assert not await retained(mosquitto.port, "+/+/alarm/+")
    assert not list(tmp_path.glob("streamecg/spool*"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
async def test_a_full_disk_raises_overload_loses_nothing_and_a_kill_leaves_the_will(
    mosquitto, listener, tmp_path
):
    mosquitto.save()
    source = "synthetic://?subject=bed&speed=20"
    arguments = "monitor", source, "--mqtt", mosquitto.url, "--jsonl", "-"
    process = await asyncio.create_subprocess_exec(STREAMECG, *arguments, stdout=-1, stderr=-3)
    produced = []

    async def read_until(**fields):
        while not (produced and fields.items() <= produced[-1].items()):
            produced.append(json.loads(await process.stdout.readline()))

    try:
        await read_until(type="beat")
        # From here on the kernel refuses every write to a file, as it does on a full disk.
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        mosquitto.kill()
        await read_until(kind="overload", state="raised")
        assert "spool" in produced[-1]["message"]
        mosquitto.start()
        await read_until(state="broker_connected")
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        await read_until(kind="overload", state="cleared")
        await assert_all_arrive(listener, produced)
    finally:
        process.kill()
        await process.communicate()
    await until(lambda: listener.events("+/+/online")[-1]["reason"] == "lost")
