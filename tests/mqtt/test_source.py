import asyncio
import contextlib
import shutil
import subprocess

import numpy as np
import pytest

from simulators.mqtt_publisher import Faults, Publisher, messages, spoil
from simulators.signals import open_signal
from streamecg import Analyzer, Monitor, open_source
from streamecg.mqtt.address import PASSWORD_VARIABLE
from streamecg.mqtt.sink import MqttSink
from streamecg.streams.sink import Sink
from tests.support.bedside import Gathered, eventually_retained, publishing
from tests.support.broker import MOSQUITTO, Broker
from tests.support.nats import NATS, Cluster
from tests.support.ward import Client, until


class Signals(Sink):
    def __init__(self):
        self.seen = {}

    def put(self, event):
        pass

    def put_waveform(self, waveform):
        self.seen[waveform.subject] = waveform.index + len(waveform.values)


@contextlib.asynccontextmanager
async def monitoring(url, sinks=()):
    source, produced, signals = open_source(url), Gathered(), Signals()
    async with Monitor(source, sinks=[produced, signals, *sinks]) as produced.monitor:
        await until(lambda: source._listening_since_s)
        produced.seen = signals.seen
        yield produced


def timed(duration_s, **options):
    return list(messages(open_signal(None), duration_s=duration_s, **options))


def beats_of(duration_s):
    microvolts = np.round(open_signal(None).read(duration_s * 250) * 1000, 3)
    events = Analyzer(250, unit="uV").push(microvolts)
    return [event.sample for event in events if event.type == "beat"]


def positions(produced, subject):
    return [beat["sample"] for beat in produced.of("beat", subject=subject)]


async def test_subjects_appear_and_give_the_analyzers_own_beats_over_any_link(broker):
    jumbled = [*timed(1), *spoil(timed(20)[4:], Faults(repeats=0.2, lateness=0.2))]
    links = {"plain": timed(20), "packed": timed(20, binary=True), "jumbled": jumbled}
    links["lossy"] = [message for k, message in enumerate(timed(20)) if k not in (40, 41)]
    async with monitoring(f"{broker.url}/streamecg/+/samples") as produced:
        await asyncio.gather(*(Publisher(broker.url, s).play(m, 100) for s, m in links.items()))
        await until(lambda: produced.seen == dict.fromkeys(links, 5000))
        expected = beats_of(20)
        assert positions(produced, "plain") == positions(produced, "jumbled") == expected
        assert positions(produced, "packed") == pytest.approx(expected, abs=0.5)
        assert [event["subject"] for event in produced.of("status", state="gap")] == ["lossy"]
        assert positions(produced, "lossy")[-3:] == pytest.approx(expected[-3:], abs=1)


async def test_bad_neighbours_are_refused_and_a_good_one_does_not_notice(mosquitto, caplog):
    async with monitoring(mosquitto.url) as produced, Client(mosquitto.url) as devices:
        for _, payload in (good := timed(10)):
            for _ in range(200):
                devices.connection.add("streamecg/flood/samples", good[0][1])
            devices.connection.add("streamecg/garbage/samples", payload[:-3])
            devices.connection.add("streamecg/giant/samples", bytes(300_000))
            devices.connection.add("streamecg/good/samples", payload)
        devices.connection.flush()
        await until(lambda: produced.seen.get("good") == 2500)
        assert positions(produced, "good") == beats_of(10)
        assert set(produced.monitor.subjects) == {"good", "flood"}
        assert {e["state"] for e in produced.of("status", subject="good")} == {"connected"}
    assert "garbage/samples (malformed)" in caplog.text
    assert "giant/samples (oversized)" in caplog.text


async def test_an_idle_subject_is_retired_aloud_and_may_come_back(mosquitto, listener):
    sink = MqttSink(mosquitto.url)
    async with monitoring(f"{mosquitto.url}?retire_after_s=1", [sink]) as produced:
        await Publisher(mosquitto.url, "bed").play(timed(4), 100)
        await until(lambda: "retired" in [e["state"] for e in listener.events("+/bed/status")])
        await until(lambda: not produced.monitor.subjects)
        listener.publish("streamecg/bed/command", {"command": "acknowledge"})
        await eventually_retained(mosquitto.port, "+/bed/#", lambda held: not held)
        await Publisher(mosquitto.url, "bed").play(timed(4), 100)
        await until(lambda: len({beat["stream"] for beat in produced.of("beat")}) == 2)


async def test_a_retired_subject_that_moves_to_another_monitor_leaves_no_alarm_behind(mosquitto):
    async with monitoring(f"{mosquitto.url}?retire_after_s=1", [MqttSink(mosquitto.url)]) as first:
        await Publisher(mosquitto.url, "bed").play(timed(4), 100)
        await until(lambda: first.monitor.subjects)
        first.monitor.set_overload("test", "an alarm that stands at retirement")
        await until(lambda: not first.monitor.subjects)
        await eventually_retained(mosquitto.port, "+/bed/alarm/overload", bool)
        async with publishing(f"{mosquitto.url}?name=second") as second:
            await second.play(3)
            await eventually_retained(
                mosquitto.port,
                "+/bed/#",
                lambda held: [payload.get("monitor") for payload in held.values()] == ["second"],
            )


async def test_the_source_outlives_its_broker_and_marks_what_it_missed(broker):
    async with monitoring(f"{broker.url}/streamecg/bed/samples") as produced:
        await Publisher(broker.url, "bed").play(timed(5), 100)
        await until(lambda: produced.seen.get("bed") == 1250)
        broker.kill()
        await until(lambda: produced.of("status", state="lost"))
        broker.start()
        await until(lambda: produced.of("status")[-1]["state"] == "connected")
        await Publisher(broker.url, "bed").play(timed(20)[40:], 100)
        await until(lambda: produced.seen["bed"] == 5000)
    assert produced.of("status", state="gap") and len({e["stream"] for e in produced.events}) == 1


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker that wants TLS, a client certificate and a password; and the files for it."""
    if not (MOSQUITTO and shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("needs mosquitto and openssl")
    folder = tmp_path_factory.mktemp("keys")
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for line in (
        f"{make} -subj /CN=broker -addext subjectAltName=IP:127.0.0.1 -keyout b.key -out b.pem",
        f"{make} -subj /CN=monitor -keyout m.key -out m.pem",
        "mosquitto_passwd -b -c users nurse hunter2",
    ):
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    lines = "cafile {0}/m.pem\ncertfile {0}/b.pem\nkeyfile {0}/b.key\npassword_file {0}/users"
    with Broker(lines.format(folder) + "\nrequire_certificate true") as broker:
        yield f"mqtts://nurse@127.0.0.1:{broker.port}", folder


FILES = "ca_file=b.pem&cert_file=m.pem&key_file=m.key"


async def test_tls_with_a_client_certificate_and_a_password(guarded, monkeypatch):
    monkeypatch.chdir(guarded[1])
    monkeypatch.setenv(PASSWORD_VARIABLE, "hunter2")
    url = f"{guarded[0]}?{FILES}"
    async with Client(url, ["+/+/beat"]) as consumer, monitoring(url, [MqttSink(url)]):
        await Publisher(url, "bed").play(timed(20, message_s=20), 100)  # several TLS records
        await until(lambda: len(consumer.heard) == len(beats_of(20)), every_s=0.2)


@pytest.mark.parametrize(
    ("query", "password", "advice"),
    [
        (FILES, "hunter3", "refused the login"),
        ("cert_file=m.pem&key_file=m.key", "hunter2", "set ca_file"),
        ("ca_file=b.pem", "hunter2", "cert_file"),
    ],
)
async def test_a_refusal_is_explained_and_monitoring_goes_on(
    guarded, monkeypatch, caplog, query, password, advice
):
    monkeypatch.chdir(guarded[1])
    monkeypatch.setenv(PASSWORD_VARIABLE, password)
    async with publishing(f"{guarded[0]}?{query}") as bed:
        await bed.play(5)
        await until(lambda: advice in caplog.text)
    assert bed.produced.of("beat") and "hunter" not in caplog.text


@pytest.mark.skipif(not NATS, reason="needs nats-server")
async def test_the_shipped_cluster_gives_each_subject_whole_to_one_worker():
    """benchmarks/cluster.py goes on to replace a worker and to stop each node."""
    subjects = [f"bed-{number}" for number in range(8)]
    with Cluster() as cluster:
        async with (
            Client(cluster.url()) as devices,
            monitoring(f"{cluster.url(1)}/shard/0/streamecg/+/samples") as first,
            monitoring(f"{cluster.url(2)}/shard/1/streamecg/+/samples") as second,
        ):
            for _, payload in timed(60):
                for subject in subjects:
                    devices.connection.add(f"streamecg/{subject}/samples", payload)
                devices.connection.flush()
                await asyncio.sleep(0.05)
                if len(first.seen | second.seen) == len(subjects) and first.of("beat"):
                    break
    assert first.seen and second.seen
    assert sorted([*first.seen, *second.seen]) == subjects
    assert not first.of("status", state="gap") + second.of("status", state="gap")
