"""`python -m simulators` feeding `streamecg monitor`, as a user would run them."""

import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from simulators.__main__ import app
from streamecg import InputError
from streamecg.cli.app import run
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


def events_of(path, *arguments):
    assert run([*map(str, arguments), "--jsonl", str(path)]) == 0
    return [json.loads(line) for line in path.read_text().splitlines()]


def beats(events, before_s):
    keys = ("sample", "label", "points", "intervals_ms")
    return [
        [event[key] for key in keys]
        for event in events
        if event["type"] == "beat" and event["t"] < before_s
    ]


def test_a_recording_played_fast_through_a_serial_port_gives_the_beats_of_its_replay(tmp_path):
    record = shared_path("data", "mitdb", "208.hea")
    replayed = events_of(tmp_path / "a", "replay", record, "--speed", "max", "--duration", 120)
    with simulator("serial", "text", "--recording", record, "--speed", 50) as printed:
        live = events_of(tmp_path / "b", "monitor", printed(), "--duration", 120)
    assert len(beats(replayed, 119)) > 190
    assert beats(live, 119) == beats(replayed, 119)
    states = {event["state"] for event in live if event["type"] == "status"}
    assert not states & {"gap", "rate_changed", "rate_mismatch"}


@pytest.mark.skipif(not shutil.which("dbus-daemon"), reason="needs dbus-daemon")
def test_a_simulated_strap_gives_beats(tmp_path, monkeypatch):
    with simulator("ble", "polar", "--speed", 10, "--drift", 0.02) as printed:
        monkeypatch.setenv(*printed().removeprefix("export ").split("=", 1))
        events = events_of(tmp_path / "a", "monitor", printed(), "--duration", 15)
    assert len(beats(events, 14)) == pytest.approx(14 * 70 / 60, abs=1.5)
    statuses = {e["state"]: e["detail"] for e in events if e["type"] == "status"}
    assert "132.6 Hz" in statuses["rate_mismatch"]
    assert statuses["battery"] == "85%"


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
