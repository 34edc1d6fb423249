"""The atria of the synthetic patient, on which the atrial network was not trained."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from streamecg import Analyzer
from streamecg.detection.window import BEAT
from streamecg.rhythm.atria import AtrialRhythm
from streamecg.synthetic import Change, Patient
from tests.support.watching import FS, triangles

# A rate, a seed, and what the front end does to the signal.
DEVICES = {
    "clinical": (500, 0, "mV", lambda signal: signal),
    "upside down in counts": (250, 1, "counts", lambda signal: np.round(2048 - 310 * signal)),
    "strap": (130, 2, "mV", lambda signal: lfilter(*butter(1, 0.7, "high", fs=130), signal)),
}
any_device = pytest.mark.parametrize("device", DEVICES)


class Run:
    def __init__(self, device="clinical", seconds=45, **patient):
        fs, seed, unit, front_end = DEVICES[device]
        self.patient, analyzer = Patient(fs, seed=seed, **patient), Analyzer(fs, unit=unit)
        self.events = analyzer.push(front_end(self.patient.read(fs * seconds))) + analyzer.flush()

    def of(self, kind, after_s=0.0):
        return [event for event in self.events if event.type == kind and event.t > after_s]

    def raised(self, kind):
        return [e for e in self.of("alarm") if (e.kind, e.state) == (kind, "raised")]

    def rhythms(self, after_s):
        return {vitals.rhythm for vitals in self.of("vitals", after_s)}

    def share_with_p(self, after_s=2):
        return np.mean([b.waves.p == "found" for b in self.of("beat", after_s) if b.label != "V"])


@any_device
@pytest.mark.parametrize(
    ("rhythm", "rate", "words"),
    [
        ("wenckebach_block", 70, "Wenckebach"),
        ("mobitz_2_block", 80, "Mobitz II"),
        ("two_to_one_block", 96, "2:1"),
        ("complete_block", 92, "third degree"),
    ],
)
def test_each_kind_of_block_is_named_and_its_p_waves_are_told(device, rhythm, rate, words):
    run = Run(device, heart_rate_bpm=rate, rhythm=rhythm)
    (alarm,) = run.raised("av_block")
    assert words in alarm.message and alarm.t < 20 and alarm.priority == "medium"
    assert run.rhythms(20) == {"av_block"} and not run.raised("atrial_fibrillation")
    true_s = np.array([wave.t for wave in run.patient.true_p_waves()])
    told = run.of("p_wave", 15)
    errors_s = [np.abs(true_s - wave.t).min() for wave in told]
    assert np.median(errors_s) < 0.01 and max(errors_s) < 0.1  # those on a T wave are vaguer
    assert len(told) >= (0.6 if rhythm == "complete_block" else 0.85) * (true_s > 15).sum() - 1
    assert all(w.points.p_on < w.points.p_peak == w.sample < w.points.p_off for w in told)


@any_device
@pytest.mark.parametrize("escape", ["junctional", "ventricular"])
def test_complete_block_has_no_pr_and_it_returns_with_conduction(device, escape):
    block = Change(10, rhythm="complete_block", escape=escape, escape_rate_bpm=45, for_s=30)
    run = Run(device, 75, heart_rate_bpm=76, script=[block])
    assert {beat.intervals_ms.pr for beat in run.of("beat", 20) if beat.t < 40} == {None}
    assert run.share_with_p(46) == 1 and run.rhythms(60) == {"sinus"}


@any_device
def test_a_block_that_becomes_complete_is_raised_again(device):
    worse = [Change(30, rhythm="complete_block", escape_rate_bpm=45)]
    run = Run(device, 60, heart_rate_bpm=76, rhythm="wenckebach_block", script=worse)
    first, *_, last = run.raised("av_block")
    assert "Wenckebach" in first.message and "third degree" in last.message
    assert last.id == first.id and 30 < last.t < 50


@any_device
def test_each_wenckebach_beat_has_its_own_pr(device):
    run = Run(device, 30, heart_rate_bpm=66, rhythm="wenckebach_block")
    true = run.patient.true_beats()
    for beat in run.of("beat", 3)[:-1]:
        nearest = min(true, key=lambda other: abs(other.t - beat.t))
        assert beat.intervals_ms.pr == pytest.approx(nearest.pr_ms, abs=25)


@pytest.mark.parametrize(("rhythm", "rate"), [("wenckebach_block", 80), ("mobitz_2_block", 80)])
def test_the_beats_between_blocked_p_waves_are_not_premature(rhythm, rate):
    assert {beat.label for beat in Run(rhythm=rhythm, heart_rate_bpm=rate).of("beat", 15)} == {"N"}


def test_p_waves_come_within_two_seconds_whatever_the_chunks():
    signal = Patient(360, rhythm="complete_block").read(360 * 25)
    analyzer, events = Analyzer(360), []
    for start in range(0, len(signal), 7):
        new = analyzer.push(signal[start : start + 7])
        assert all(start - e.sample < 2 * 360 for e in new if e.type == "p_wave")
        events += new
    assert events == Analyzer(360).push(signal)
    assert sum(event.type == "p_wave" for event in events) > 12


@any_device
def test_p_waves_go_on_in_a_standstill(device):
    run = Run(device, 25, script=[Change(12, rhythm="ventricular_standstill")])
    assert len(run.of("p_wave", 13)) >= 11 and run.rhythms(19) == {"asystole"}


def test_a_small_wave_that_is_plainly_p_is_withheld_and_rr_spans_it():
    verdicts = iter([False, True, True, False, True])
    activity = SimpleNamespace(describe=lambda beats, *_: (next(verdicts), beats["height"][0]))
    atria, beats, kept = AtrialRhythm(activity, None, ("II",), True), np.zeros(1, BEAT), []
    for height_mv in (1.2, 0.3, 0.3, 1.2, 1.0):
        beats["height"], beats["rr"] = height_mv, 200
        kept += beats["rr"].tolist() if atria.confirm(beats, 0) else []
    assert kept == [200, 600, 200]


@pytest.mark.parametrize(("unit", "gain"), [("mV", 1), ("counts", 300)])
def test_a_blunt_qrs_without_a_t_wave_is_a_beat_and_no_p_wave(unit, gain):
    events = Analyzer(FS, unit=unit).push(gain * triangles((15, 80), (30, 52), width_s=0.08))
    kinds = [getattr(event, "kind", event.type) for event in events]
    assert kinds.count("beat") > 40 and not {"p_wave", "av_block"} & {*kinds}


@any_device
@pytest.mark.parametrize(
    "patient",
    [
        {"pvc_every": 2},
        {"pvc_every": 3, "heart_rate_bpm": 90},
        {"variability": 0.15},
        {"rhythm": "first_degree_block"},
        {"heart_rate_bpm": 42},
    ],
    ids=str,
)
def test_sinus_rhythm_keeps_its_p_waves_however_irregular(device, patient):
    run = Run(device, **patient)
    assert run.share_with_p() > 0.95 and run.rhythms(12) == {"sinus"}
    assert not run.raised("av_block") + run.raised("atrial_fibrillation")


@any_device
@pytest.mark.parametrize(
    ("rhythm", "rate"),
    [("atrial_fibrillation", 70), ("atrial_fibrillation", 130), ("atrial_flutter", 75)],
)
def test_fibrillation_and_flutter_are_found_in_a_watch_recording(device, rhythm, rate):
    run = Run(device, 30, rhythm=rhythm, heart_rate_bpm=rate)
    (alarm,) = run.raised("atrial_fibrillation")
    assert alarm.t < 20 and run.rhythms(20) == {"atrial_fibrillation"}
    assert run.share_with_p() < 0.05 and not run.of("p_wave", 3)
    assert "S" not in {beat.label for beat in run.of("beat", alarm.t)}


@any_device
@pytest.mark.parametrize("rate", [150, 180])
def test_a_tachycardia_without_p_waves_is_given_none(device, rate):
    run = Run(device, 25, heart_rate_bpm=rate, p_mv=0)
    assert run.share_with_p() < 0.05 and run.rhythms(12) == {"supraventricular_tachycardia"}


@any_device
@pytest.mark.parametrize("rhythm", ["ventricular_paced", "dual_paced"])
def test_pacing_is_neither_fibrillation_nor_block(device, rhythm):
    run = Run(device, 30, rhythm=rhythm)
    assert not run.raised("atrial_fibrillation") + run.raised("av_block")
    assert run.rhythms(12) == {"paced"}


@pytest.mark.parametrize("ring_hz", [0, 40])
def test_pulses_that_capture_nothing_are_not_p_waves(ring_hz):
    lost = [Change(15, capture=False)]
    run = Run(seconds=30, rhythm="ventricular_paced", pulse_ring_hz=ring_hz, script=lost)
    pulses_s = np.array(run.patient.true_pulses()) / 500
    assert all(np.abs(pulses_s - wave.t).min() > 0.03 for wave in run.of("p_wave"))
    assert run.rhythms(21) == {"asystole"}


@any_device
def test_a_p_wave_is_absent_in_quiet_and_unreadable_in_noise(device):
    states = [beat.waves.p for beat in Run(device, 25, p_mv=0).of("beat")]
    assert "found" not in states and states.count("absent") > 0.7 * len(states)
    noisy = Run(device, noise_mv=0.13)
    assert "absent" not in {beat.waves.p for beat in noisy.of("beat")}
    assert not noisy.raised("atrial_fibrillation") + noisy.raised("av_block")


@pytest.mark.parametrize("lost", [10, 12, 15, 40, 100])
def test_a_qrs_lost_in_a_hole_is_not_block(lost):
    patient, analyzer = Patient(250), Analyzer(250)
    signal = patient.read(250 * 40)
    for beat in patient.true_beats()[8::3]:
        signal[round(beat.sample) - 8 :][:lost] = np.nan
    events = analyzer.push(signal)
    assert not [e for e in events if e.type == "p_wave" or getattr(e, "kind", "") == "av_block"]
