"""Files that a release wrote still open. Never regenerate them: add a folder for a new format."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import streamecg
from streamecg import Analyzer, Monitor, Profile, Settings, open_source
from streamecg.mqtt.spool_file import ALARM, BEAT, open_spool
from streamecg.synthetic import Likeness, Patient
from tests.support.signals import analyse, beats_in

FORMAT_1_HEADERS = {
    "ecg": "ecg/2 1 125            1495 01:41:37.082 21/12/2026\n"
    "ecg_layout 0\necg_000001            1495\n",
    "ecg_layout": "ecg_layout 1 125 0\n~ 0 100000.000000000000(0)/mV 32 0 0 0 0 II\n",
    "ecg_000001": "ecg_000001 1 125            1495\n"
    "ecg_000001.dat 32 100000.000000000000(0)/mV 32 0 844 -29911 0 II\n",
}
FORMAT_2_HEADERS = FORMAT_1_HEADERS | {
    "ecg": "ecg/2 1 125            1500\necg_layout 0\necg_000001            1500\n",
    "ecg_000001": "ecg_000001 1 125            1500\n"
    "ecg_000001.dat 32 100000.000000000000(0)/mV 32 0 844  12711 0 II\n",
}
LIVE_BEATS = [
    62.57, 129.6, 197.93, 241.69, 334.97, 403.18, 470.64, 513.54, 606.08, 675.68, 745.24, 789.84,
    884.55, 952.24, 1019.39, 1063.16, 1154.87, 1223.52, 1291.15, 1334.45, 1426.73,
]  # fmt: skip


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "1", tmp_path / "1"))


def write_recording(folder, journal, headers, sample_count):
    """Lay out a recording without the recorder, so that a change to the recorder cannot move it."""
    folder.mkdir(parents=True)
    shutil.copy(journal, folder)
    for name, text in headers.items():
        (folder / f"{name}.hea").write_text(text)
    signal = Patient(125, pvc_every=4, heart_rate_bpm=110).read(sample_count)
    np.rint(signal * 100_000).astype("<i4").tofile(folder / "ecg_000001.dat")


async def test_a_recording_replays_with_its_own_limits(stored):
    folder = stored / "recording/bed-1/20261221T014137_079286_56389985c0fb3ac3"
    write_recording(folder, stored / "journal.jsonl", FORMAT_1_HEADERS, 1495)
    async with Monitor(open_source(stored / "recording", speed=None)) as monitor:
        again = [event async for event in monitor]
    beats = [e.sample for e in again if e.type == "beat" and e.t < 11.7]  # the end cuts one
    assert beats == pytest.approx(LIVE_BEATS, abs=2)
    assert {(e.kind, e.limit) for e in again if e.type == "alarm"} == {("tachycardia", 100)}


async def test_a_format_2_recording_replays_with_its_beats(tmp_path):
    folder = tmp_path / "bed-1/20261224T192824_607332_0ea36a67b8303d6c"
    write_recording(folder, Path(__file__).parent / "2/journal.jsonl", FORMAT_2_HEADERS, 1500)
    async with Monitor(open_source(tmp_path, speed=None)) as monitor:
        again = [event async for event in monitor]
    beats = [e.sample for e in again if e.type == "beat" and e.t < 11.7]
    assert beats == pytest.approx(LIVE_BEATS, abs=2)


@pytest.mark.parametrize("version", "12")
def test_a_profile_holds_its_shapes(version):
    profile = Profile.load(Path(__file__).parent / version / "profile.npz")
    analyzer = Analyzer(fs=250, profile=profile)
    assert [beat.label for beat in analyzer.average_beats()] == ["N", "V"]


def test_a_profile_is_written_with_the_fields_that_it_had(stored):
    Analyzer(fs=250, profile=Profile.load(stored / "profile.npz")).profile().save(stored / "new")
    with np.load(stored / "profile.npz") as old, np.load(stored / "new") as new:
        for name in filter(lambda name: name.startswith("shapes."), old):
            np.testing.assert_array_equal(new[name], old[name], name, strict=True)


def test_a_profiles_priors_move_the_first_marks(stored):
    def first_qt_ms(shift):
        with np.load(stored / "profile.npz") as old:
            density = old["priors.density"].copy()
            density[:, -1] = np.roll(density[:, -1], shift, axis=-1)  # of T's end
            np.savez(stored / "moved.npz", **{**old, "priors.density": density})
        beats = beats_in(Patient().read(250 * 3), profile=Profile.load(stored / "moved.npz"))
        return beats[0].intervals_ms.qt

    assert first_qt_ms(3) > first_qt_ms(0) + 2


def altered_model(stored, name, change):
    with np.load(stored / "model.npz") as arrays:
        np.savez(stored / "altered.npz", **{**arrays, name: change(arrays[name])})
    return stored / "altered.npz"


def test_a_model_finds_the_beats(stored):
    patient = Patient()
    beats = beats_in(patient.read(250 * 20), model=stored / "model.npz")
    assert [beat.t for beat in beats[2:15]] == pytest.approx(
        [beat.t for beat in patient.true_beats()[2:15]], abs=0.02
    )


def test_a_models_offsets_move_the_marks(stored):
    def qt_ms(model):
        beats = beats_in(Patient().read(250 * 20), model=model)
        return np.median([beat.intervals_ms.qt for beat in beats[5:-2]])

    later_t_end = altered_model(stored, "merit.offsets", lambda old: old + 5 * np.eye(12)[11])
    assert qt_ms(later_t_end) - qt_ms(stored / "model.npz") == pytest.approx(20, abs=4)


@pytest.mark.parametrize(
    "layer", ["screen.verdict", "verifier.verdict", "evidence.points", "rhythm.verdict"]
)
def test_each_network_of_a_model_takes_effect(stored, layer):
    signal = Patient().read(250 * 20)
    altered = altered_model(stored, f"{layer}.weight", np.negative)
    assert analyse(signal, model=altered) != analyse(signal, model=stored / "model.npz")


def test_the_shipped_model_has_the_arrays_that_it_had(stored):
    with np.load(stored / "model.npz") as old:
        assert set(old) <= set(np.load(Path(streamecg.__file__).with_name("model.npz")))


def test_a_likeness_drives_the_patient(stored):
    signal = Patient(likeness=Likeness.load(stored / "likeness.json")).read(250 * 60)
    beats = [event for event in Analyzer(fs=250).push(signal) if event.type == "beat"]
    assert len(beats) == pytest.approx(55, abs=2)


def test_a_spool_gives_back_its_events(stored):
    spool, _ = open_spool(stored / "spool", "ward", "broker", 10**6, numbered=False)
    assert [(row.kind, row.topic, row.payload) for row in spool.read(0, 10)] == [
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
