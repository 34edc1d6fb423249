"""Pacing, P waves without beats, unusual starts and front ends: which beats are found."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from streamecg import Analyzer, InputError
from streamecg.synthetic import Change, Patient
from tests.support.signals import assert_same_beats, beats_in, of_type, recorded, times

in_both_units = pytest.mark.parametrize(("unit", "gain"), [("mV", 1), ("counts", 300)])


@in_both_units
@pytest.mark.parametrize("rhythm", ["ventricular_paced", "dual_paced"])
@pytest.mark.parametrize(
    ("fs", "pulse_mv", "ring_hz"), [(500, 2, 0), (1000, -6, 0), (250, 1.5, 40), (250, -3, 50)]
)
def test_paced_beats_are_flagged_and_pulses_alone_are_no_beats(
    fs, pulse_mv, ring_hz, rhythm, unit, gain
):
    pulses = {"pulse_mv": pulse_mv, "pulse_ring_hz": ring_hz}
    signal, truth = recorded(24, fs, rhythm=rhythm, script=[Change(12, capture=False)], **pulses)
    beats = beats_in(gain * signal, fs, unit=unit)
    assert_same_beats(beats, truth, start_s=1, within_s=0.06)
    assert all(beat.paced and beat.label == "Q" for beat in beats[1:])


@pytest.mark.parametrize("ring_hz", [0, 45])
def test_the_qrs_of_a_paced_beat_starts_after_its_pulse(ring_hz):
    patient = Patient(500, rhythm="ventricular_paced", pulse_mv=3, pulse_ring_hz=ring_hz)
    beats = beats_in(patient.read(6000), 500)[2:-1]
    pulses = np.array(patient.true_pulses())
    assert len(beats) > 8
    for beat in beats:
        assert 0 < beat.points.qrs_on - pulses[np.abs(pulses - beat.sample).argmin()] < 40


@pytest.mark.parametrize(
    "settings", [{"rhythm": "atrial_paced"}, {"qrs_ms": 60}, {"qrs_ms": 150}, {"pvc_every": 2}]
)
def test_beats_that_no_ventricular_pulse_set_off_are_not_paced(settings):
    signal, truth = recorded(15, 500, **settings)
    beats = beats_in(signal, 500)
    assert_same_beats(beats, truth, 1, 14.5, within_s=0.06)
    assert not any(beat.paced for beat in beats)


@in_both_units
@pytest.mark.parametrize(("p_mv", "bpm"), [(0.15, 60), (0.25, 80), (0.35, 120)])
def test_p_waves_from_the_first_sample_are_no_beats(p_mv, bpm, unit, gain):
    settings = {"p_mv": p_mv, "heart_rate_bpm": bpm, "seed": bpm}
    signal, _ = recorded(20, rhythm="ventricular_standstill", **settings)
    assert len(times(beats_in(gain * signal, unit=unit), 2)) == 0


@in_both_units
@pytest.mark.parametrize(("width_ms", "bpm"), [(12, 95), (16, 135), (22, 70)])
def test_sharp_p_waves_in_complete_block_are_no_beats(width_ms, bpm, unit, gain):
    signal, truth = recorded(30, rhythm="complete_block", escape_rate_bpm=24, p_mv=0)
    from_p_ms = (np.arange(len(signal)) * 4 + 200) % (60_000 / bpm) - 100
    for delay_ms, height_mv in ((0, 0.25), (45, -0.1)):
        signal += height_mv * np.exp(-0.5 * ((from_p_ms - delay_ms) / width_ms) ** 2)
    assert_same_beats(beats_in(gain * signal, unit=unit), truth, 4, 29, within_s=0.1)


@pytest.mark.parametrize("rhythm", ["ventricular_fibrillation", "ventricular_flutter"])
@pytest.mark.parametrize("seed", range(3))
def test_fibrillation_from_the_start_gives_no_normal_beats(rhythm, seed):
    beats = beats_in(recorded(10, rhythm=rhythm, seed=seed)[0])
    assert not {beat.label for beat in beats} & {"N", "S"}


@pytest.mark.parametrize("seed", range(4))
def test_blips_on_a_quiet_line_do_not_hide_the_beats_that_follow(seed):
    random = np.random.default_rng(seed)
    signal, truth = recorded(20, seed=seed)
    signal *= 400
    signal[:2000] = random.normal(signal[2000], 0.6, 2000)
    for at in random.integers(100, 1900, seed + 1):
        signal[at : at + 12] += random.uniform(3, 12) * np.bartlett(12)
    assert_same_beats(beats_in(np.round(signal), unit="counts"), truth, 10, 19.5)


@in_both_units
@pytest.mark.parametrize(("swing_mv", "swing_hz"), [(3, 1.2), (-10, 3), (1e6, 5)])
def test_a_swing_at_the_start_does_not_hide_small_beats(swing_mv, swing_hz, unit, gain):
    signal, truth = recorded(16, gain=0.3)
    t_s = np.arange(len(signal)) / 250
    signal += swing_mv * np.sin(2 * np.pi * swing_hz * t_s) * np.exp(-t_s / 0.2)
    assert_same_beats(beats_in(gain * signal, unit=unit), truth, 6, 15.5)


@pytest.mark.parametrize("front_end", ["clipped", "high-passed"])
def test_a_hobby_board_upside_down_and_in_counts_gives_the_same_beats(front_end):
    signal, truth = recorded(20)
    if front_end == "clipped":
        signal = np.minimum(signal, 0.45)
    else:
        signal = lfilter(*butter(2, 2, "high", fs=250), signal)
    beats = beats_in(np.round(512 - 250 * signal), unit="counts")
    assert_same_beats(beats, truth, 1, 19.5, within_s=0.05)
    assert {beat.label for beat in beats[2:-1]} == {"N"}


@pytest.mark.parametrize("seed", range(3))
def test_rr_stays_smooth_under_muscle_noise(seed):
    signal, _ = recorded(30, heart_rate_bpm=100, variability=0, qrs_ms=120, gain=0.6)
    white = np.random.default_rng(seed).normal(size=len(signal))
    muscle = lfilter(*butter(2, (20, 100), "band", fs=250), white)
    signal[1000:] += 0.15 * muscle[1000:] / muscle.std()
    rrs_s = np.diff(times(beats_in(signal), 5, 29))
    assert len(rrs_s) >= 38 and np.abs(rrs_s - 0.6).max() < 0.025


@pytest.mark.parametrize("packet", [5, 15, 50, 140])
def test_beats_beside_lost_packets_are_found_and_holes_make_none(packet):
    signal, truth = recorded(40, seed=packet)
    lost = np.random.default_rng(packet).random(len(signal) // packet) < 0.2
    analyzer, events = Analyzer(250), []
    for samples, is_lost in zip(
        signal[: len(lost) * packet].reshape(-1, packet), lost, strict=True
    ):
        events += analyzer.skip(packet) if is_lost else analyzer.push(samples)
    found, missing = times(of_type(events, "beat")), np.repeat(lost, packet)
    seen = [b for b in truth[1:-3] if not missing[int(b.sample) - 8 : int(b.sample) + 9].any()]
    assert np.abs(found[:, None] - times(truth)).min(axis=1).max() < 0.1
    assert np.abs(times(seen)[:, None] - found).min(axis=1).max() < 0.03


def test_small_beats_are_counted_only_with_a_lower_floor():
    signal, truth = recorded(15, noise_mv=0.01)
    assert beats_in(0.07 * signal) == []
    assert_same_beats(beats_in(0.07 * signal, smallest_qrs_mv=0.03), truth, stop_s=14.5)


@pytest.mark.parametrize("height_mv", [0, -1, np.nan, "0.1", 100])
def test_an_impossible_floor_is_refused(height_mv):
    with pytest.raises(InputError, match="smallest_qrs_mv"):
        Analyzer(250, smallest_qrs_mv=height_mv)


@in_both_units
@pytest.mark.parametrize(
    "settings",
    [{"pac_every": 2}, {"script": [Change(12, beats="S" * 12)]}],
    ids=["bigeminy", "run"],
)
def test_early_atrial_beats_are_s_in_bigeminy_and_in_a_run(settings, unit, gain):
    signal, truth = recorded(30, **settings)
    beats = beats_in(gain * signal, unit=unit)
    labels = {"N": [], "S": []}
    for true in truth[8:-2]:
        labels[true.label].append(min(beats, key=lambda beat: abs(beat.t - true.t)).label)
    assert labels["S"].count("S") >= 0.8 * len(labels["S"]) > 8
    assert set(labels["N"]) == {"N"}


@pytest.mark.parametrize("qrs_ms", [92, 150])
@pytest.mark.parametrize("seed", range(2))
def test_the_beats_of_atrial_fibrillation_are_normal_even_if_they_are_wide(seed, qrs_ms):
    settings = {"rhythm": "atrial_fibrillation", "heart_rate_bpm": 110, "qrs_ms": qrs_ms}
    beats = beats_in(recorded(45, seed=seed, **settings)[0])
    assert {beat.label for beat in beats if 25 < beat.t < 44} == {"N"}
