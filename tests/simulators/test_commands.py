"""`python -m simulators` as a user would run it, feeding a monitor."""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from simulators.__main__ import app
from streamecg import InputError, Monitor, open_source
from tests.support.shared import shared_path


@contextlib.contextmanager
def simulator(*arguments):
    command = [sys.executable, "-m", "simulators", *map(str, arguments)]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield lambda: process.stdout.readline().strip()
        finally:
            process.terminate()
    assert process.returncode == 0


async def events_of(source, until_s):
    events = []
    async with Monitor(source) as monitor:
        async for event in monitor:
            if event.t >= until_s and event.type == "beat":
                break
            events.append(event)
    return events


def beats(events):
    return [(e.sample, e.label, e.points, e.intervals_ms) for e in events if e.type == "beat"]


def statuses(events):
    return {event.state: event.detail for event in events if event.type == "status"}


async def test_a_recording_played_fast_through_a_serial_port_gives_the_beats_of_its_replay():
    record = shared_path("data", "mitdb", "208.hea")
    with simulator("serial", "text", "--recording", record, "--speed", 40) as printed:
        replayed = await events_of(open_source(record, speed=None), 120)
        live = await events_of(open_source(printed()), 120)
    assert len(beats(replayed)) > 190
    assert beats(live) == beats(replayed)
    assert not statuses(live).keys() & {"gap", "rate_changed", "rate_mismatch"}


@pytest.mark.skipif(not shutil.which("dbus-daemon"), reason="needs dbus-daemon")
async def test_a_simulated_strap_gives_beats(monkeypatch):
    with simulator("ble", "polar", "--speed", 10, "--drift", 0.02) as printed:
        monkeypatch.setenv(*printed().removeprefix("export ").split("=", 1))
        events = await events_of(open_source(printed()), 14)
    assert len(beats(events)) == pytest.approx(14 * 70 / 60, abs=1.5)
    assert "132.6 Hz" in statuses(events)["rate_mismatch"]
    assert statuses(events)["battery"] == "85%"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [("serial polar", "cyton"), ("serial cyton --fs 500", "250 Hz"), ("serial text --port", "new")],
)
def test_a_mistake_is_explained(arguments, words, tmp_path):
    taken = tmp_path / "taken"
    taken.write_text("kept")
    result = CliRunner().invoke(app, arguments.split() + [str(taken)] * arguments.endswith("port"))
    assert isinstance(result.exception, InputError) and words in str(result.exception)
    assert taken.read_text() == "kept"
