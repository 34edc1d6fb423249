"""Files that a release wrote still open. Never regenerate them: add a folder for a new format."""

import json
import shutil
from pathlib import Path

import pytest

from streamecg import Analyzer, Monitor, Profile, Settings, open_source
from streamecg.mqtt.spool import ALARM, BEAT, open_spool
from streamecg.synthetic import Likeness, Patient


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "1", tmp_path / "1"))


async def test_a_recording_replays_with_its_own_limits(stored):
    (lines,) = stored.glob("recording/bed-1/*/events.jsonl")
    live = [json.loads(line) for line in lines.read_text().splitlines()]
    async with Monitor(open_source(stored / "recording", speed=None)) as monitor:
        again = [event async for event in monitor]
    beats = [e.sample for e in again if e.type == "beat" and e.t < 11.7]  # the end cuts one
    assert beats == pytest.approx([e["sample"] for e in live if e["type"] == "beat"], abs=2)
    assert {(e.kind, e.limit) for e in again if e.type == "alarm"} == {("tachycardia", 100)}


def test_a_profile_holds_its_shapes(stored):
    analyzer = Analyzer(fs=250, profile=Profile.load(stored / "recording/profiles.d/bed-1.npz"))
    assert [beat.label for beat in analyzer.average_beats()] == ["N", "V"]


def test_a_likeness_drives_the_patient(stored):
    signal = Patient(likeness=Likeness.load(stored / "likeness.json")).read(250 * 60)
    beats = [event for event in Analyzer(fs=250).push(signal) if event.type == "beat"]
    assert len(beats) == pytest.approx(55, abs=2)


def test_a_spool_gives_back_its_events(stored):
    spool, _ = open_spool(stored / "spool", "ward", "broker", 10**6, numbered=False)
    assert [(row.kind, row.topic, row.payload) for row in spool.after(0, 10)] == [
        (BEAT, "streamecg/bed-1/beat", b'{"seq":1}'),
        (ALARM, "streamecg/bed-1/alarm/asystole", b'{"seq":2}'),
    ]
    spool.close()


def test_settings_load(stored):
    settings = Settings.load(stored / "settings.toml")
    assert settings.limits.tachycardia_bpm == 110
    assert settings.subject_limits["bed-4"].disabled == ("atrial_fibrillation",)
    assert settings.hooks[0].priorities == ("high",)
    assert settings.mqtt.retire_after_s == 600
