import doctest
import itertools

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from streamecg.errors import InputError
from streamecg.synthetic import Change, Patient
from streamecg.synthetic import patient as patient_module
from streamecg.synthetic.shapes import gaussians

BUSY = [
    Change(1, rhythm="atrial_fibrillation", for_s=2, mains_mv=0.1),
    Change(4, rhythm="ventricular_fibrillation", for_s=1),
    Change(5, artefact_mv=1, over_s=2, st_mv=0.2),
    Change(8, lead_off=True, for_s=0.5),
]


def intervals_s(beats):
    return np.diff([beat.t for beat in beats])


def test_the_docstring_runs():
    assert doctest.testmod(patient_module) == (0, 4)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(st.integers(0, 1500), min_size=2, max_size=8))
def test_chunking_changes_nothing(sizes):
    patient = Patient(script=BUSY)
    pieces = np.concatenate([patient.read(size) for size in sizes])
    np.testing.assert_array_equal(pieces, Patient(script=BUSY).read(sum(sizes)))


def test_the_sampling_rate_changes_nothing():
    slow, fast = (Patient(fs, noise_mv=0, script=BUSY) for fs in (128.5, 514))
    np.testing.assert_allclose(slow.read(1300), fast.read(5200)[::4], atol=1e-4)


def test_the_sum_of_gaussians_solves_the_dynamical_model():
    centres, widths, heights = np.array([[-1.2, 0, 1.7], [0.2, 0.1, 0.4], [0.1, 1, 0.3]])

    def motion(_, state):
        x, y, _ = state
        pull, offsets = 1 - np.hypot(x, y), np.arctan2(y, x) - centres
        dz = -np.sum(heights / widths**2 * offsets * np.exp(-(offsets**2) / (2 * widths**2)))
        return [pull * x - y, pull * y + x, dz]

    phases = np.linspace(-3, 3, 200)
    path = solve_ivp(motion, (-3, 3), [np.cos(3), -np.sin(3), 0], t_eval=phases, max_step=0.02)
    np.testing.assert_allclose(gaussians(phases, centres, widths) @ heights, path.y[2], atol=1e-4)


def test_true_points_lie_on_the_drawn_waves():
    patient = Patient(2000, noise_mv=0, pr_ms=180, qrs_ms=100, qt_ms=420, p_mv=0.2, t_mv=-0.4)
    signal, beat = patient.read(2400), patient.true_beats()[0]
    assert (beat.pr_ms, beat.qrs_ms, beat.qt_ms) == pytest.approx((180, 100, 420))
    at = {k: round(v) for k, v in msgspec.structs.asdict(beat.points).items() if v is not None}
    assert list(at.values()) == sorted(at.values())
    for wave, height in {"p": 0.2, "q": -0.08, "r": 1.1, "s": -0.25, "t": -0.4}.items():
        peak = at[f"{wave}_peak"]
        assert signal[peak] == pytest.approx(height, abs=0.02)
        assert np.abs(signal[peak - 8 : peak + 9]).argmax() == pytest.approx(8, abs=1)
    for boundary in ("p_on", "p_off", "qrs_on", "qrs_off", "t_on", "t_off"):
        assert 0.003 < abs(signal[at[boundary]]) < 0.03


def test_missing_waves_have_no_points():
    beat = Patient(p_mv=0, q_mv=-1, r_mv=0, s_mv=0, t_mv=0).true_beats(1)[0]
    assert beat.points.p_on is beat.points.r_peak is beat.points.t_off is beat.qt_ms is None
    assert beat.sample == pytest.approx(beat.points.q_peak)


@pytest.mark.parametrize("rate", [30, 70, 150])
def test_rate_varies_a_little_and_qt_follows_fridericia(rate):
    beats = Patient(heart_rate_bpm=rate).true_beats(200)
    rr_s = intervals_s(beats)
    assert 60 / rr_s.mean() == pytest.approx(rate, rel=0.01)
    assert 0.005 < rr_s.std() / rr_s.mean() < 0.04
    assert np.mean([b.qt_ms for b in beats]) == pytest.approx(410 * (60 / rate) ** (1 / 3), abs=3)


def test_steps_drifts_and_their_ends():
    script = [Change(10, qt_ms=460, for_s=10), Change(30, pr_ms=220, over_s=30)]
    for beat in Patient(qt_ms=400, pr_ms=160, script=script).true_beats(70):
        assert beat.qt_ms == pytest.approx(460 if 10 <= beat.t < 20 else 400)
        assert beat.pr_ms == pytest.approx(np.interp(beat.t, [30, 60], [160, 220]))


def test_bigeminy_is_early_wide_without_p_and_compensated():
    beats = Patient(heart_rate_bpm=60, variability=0, pvc_every=2).true_beats(6)
    assert "".join(beat.label for beat in beats) == "NVNVNV"
    assert beats[1].qrs_ms > 140 and beats[1].pr_ms is None
    assert beats[1].t - beats[0].t < 0.7 and beats[2].t - beats[0].t == pytest.approx(2)


def test_one_off_events_come_again_when_the_script_repeats():
    script = [Change(2, beats="VVS"), Change(8, pause_s=3)]
    beats = Patient(script=script, repeat_s=15).true_beats(45)
    assert "".join(beat.label for beat in beats).count("NVVSN") == 3
    assert np.isclose(intervals_s(beats), 3).sum() == 3


def test_ventricular_tachycardia_and_atrial_fibrillation():
    beats = Patient(rhythm="ventricular_tachycardia", vt_rate_bpm=200).true_beats(20)
    assert {beat.label for beat in beats} == {"V"}
    assert intervals_s(beats).mean() == pytest.approx(0.3, abs=0.003)
    beats = Patient(rhythm="atrial_fibrillation", heart_rate_bpm=100).true_beats(200)
    assert {beat.pr_ms for beat in beats} == {None}
    assert intervals_s(beats).mean() == pytest.approx(0.6, abs=0.03)
    assert intervals_s(beats).std() > 0.1


@pytest.mark.parametrize(
    ("rhythm", "swing_mv", "peak_hz"),
    [
        ("asystole", (0, 0.1), None),
        ("ventricular_standstill", (0.14, 0.25), None),
        ("ventricular_fibrillation", (0.8, 3), (4, 7)),
        ("ventricular_flutter", (1.5, 2.5), (4.5, 4.8)),
    ],
)
def test_rhythms_without_beats(rhythm, swing_mv, peak_hz):
    patient = Patient(script=[Change(3, rhythm=rhythm, for_s=12)])
    during = patient.read(5000)[1000:3500]
    assert {3 <= beat.t < 15 for beat in patient.true_beats()} == {False}
    assert patient.true_beats()[-1].t > 19
    assert swing_mv[0] < np.ptp(during) < swing_mv[1]
    if peak_hz:
        assert peak_hz[0] <= np.abs(np.fft.rfft(during)).argmax() / 10 <= peak_hz[1]


def test_st_shift_is_the_level_after_the_qrs():
    shifted, plain = Patient(st_mv=-0.3), Patient()
    shift = shifted.read(250) - plain.read(250)
    points = plain.true_beats()[0].points
    assert shift[round(points.qrs_off) + 15] == pytest.approx(-0.3, abs=0.005)
    assert shift[round(points.qrs_on)] == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize(
    ("fault", "rms"),
    [("noise_mv", 1), ("artefact_mv", 1), ("wander_mv", 1), ("mains_mv", 0.707), ("offset_mv", 1)],
)
def test_faults_have_their_size_and_stay_in_their_lead(fault, rms):
    script = [Change(0, leads=["V5"], **{fault: 1})]
    added = Patient(leads=["II", "V5"], gain=0, noise_mv=0, script=script).read(15_000)
    assert np.sqrt(np.mean(added**2, axis=0)) == pytest.approx([0, rms], rel=0.15)


def test_a_lead_that_is_off_reads_nan_or_a_constant():
    script = [Change(1, lead_off=True, for_s=2), Change(2, lead_off_mv=5)]
    signal = Patient(script=script).read(1000)
    assert np.flatnonzero(np.isnan(signal)).tolist() == list(range(250, 500))
    assert np.flatnonzero(signal == 5).tolist() == list(range(500, 750))


def test_limb_leads_obey_einthoven_and_seeds_differ():
    one, two, three = Patient(leads=["I", "II", "III"], noise_mv=0).read(500).T
    np.testing.assert_allclose(one + three, two, atol=1e-9)
    for a, b in itertools.combinations([Patient(seed=k).read(900) for k in range(3)], 2):
        assert np.abs(a - b).max() > 0.1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Patient(heart_rate=70), "unknown field `heart_rate`"),
        (lambda: Patient(heart_rate_bpm=float("nan")), "heart_rate_bpm"),
        (lambda: Patient(rhythm="jazz"), "rhythms are sinus"),
        (lambda: Patient(0), "fs"),
        (lambda: Patient(script=[Change(1, leads=["V9"], gain=0)]), "V9"),
        (lambda: Patient(script=[Change(9, gain=0)], repeat_s=5), "repeat_s"),
        (lambda: Change(1, leads=["II"], qt_ms=400), "same in all leads"),
        (lambda: Change(-1), "at_s"),
    ],
)
def test_mistakes_are_refused_by_name(make, words):
    with pytest.raises(InputError, match=words):
        make()
