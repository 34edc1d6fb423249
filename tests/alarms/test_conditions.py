"""Each condition, acted out by the synthetic patient."""

import numpy as np
import pytest

from streamecg.alarms.limits import AlarmLimits
from streamecg.synthetic import Change
from tests.support.watching import FS, ecg, watch

# The first waves of fibrillation may be counted as beats.
EARLIER = {"ventricular_fibrillation": ["ventricular_tachycardia"]}
LETHAL = [
    ({"rhythm": "asystole"}, "asystole"),
    ({"rhythm": "ventricular_standstill"}, "asystole"),
    ({"rhythm": "ventricular_fibrillation"}, "ventricular_fibrillation"),
    ({"rhythm": "ventricular_flutter"}, "ventricular_fibrillation"),
    ({"rhythm": "ventricular_tachycardia"}, "ventricular_tachycardia"),
    ({"rhythm": "ventricular_tachycardia", "vt_rate_bpm": 120}, "ventricular_tachycardia"),
    ({"heart_rate_bpm": 32}, "extreme_bradycardia"),
    ({"heart_rate_bpm": 170}, "extreme_tachycardia"),
    ({"heart_rate_bpm": 220}, "extreme_tachycardia"),
]


@pytest.mark.parametrize(("change", "kind"), LETHAL)
@pytest.mark.parametrize("setup", ["one lead", "two leads", "counts"])
def test_a_lethal_condition_alarms_within_10_s_and_clears(change, kind, setup):
    leads = ("II", "V5") if setup == "two leads" else None
    signal = ecg(65, Change(20, for_s=25, **change), leads=leads, seed=len(setup))
    log = watch(signal * 410 + 2048, unit="counts") if setup == "counts" else watch(signal)
    raised = log.only(kind)
    assert 20 < raised.t <= 30
    assert raised.priority == "high"
    assert 43 < log.only(kind, "cleared").t < 58
    assert {a.kind for a in log.alarms if a.priority == "high"} <= {kind, *EARLIER.get(kind, ())}
    assert {a.kind for a in log.alarms if a.priority == "high"}.isdisjoint(log.active_at(65))


@pytest.mark.parametrize(("change", "kind"), LETHAL)
def test_a_lethal_condition_present_from_the_first_sample_alarms(change, kind):
    assert watch(ecg(15, **change)).only(kind).t <= 10


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"heart_rate_bpm": 55},
        {"heart_rate_bpm": 110},
        {"gain": -1},
        {"gain": 0.3},
        {"t_mv": 1.3},
        {"qrs_ms": 150, "heart_rate_bpm": 110},
        {"wander_mv": 0.3},
        {"variability": 0.1, "heart_rate_bpm": 75},
        {"pac_every": 3},
        {"p_mv": 0},
    ],
    ids=str,
)
def test_a_patient_within_limits_raises_nothing(settings):
    assert not watch(ecg(120, **settings)).kinds


def test_fibrillation_offers_no_beats_and_no_numbers():
    log = watch(ecg(60, Change(20, rhythm="ventricular_fibrillation", for_s=20)))
    start_s = log.only("ventricular_fibrillation").t
    assert not [e for e in log.events if e.type in ("qrs", "beat") and start_s < e.t < 40]
    during = [v for v in log.vitals if start_s <= v.t < 40]
    assert {(v.heart_rate_bpm, v.intervals_ms.qt, v.st_mv) for v in during} == {(None,) * 3}
    assert next(b for b in log.beats if b.t > 40).intervals_ms.rr is None


@pytest.mark.parametrize(("beats", "alarms"), [("VV", False), ("VVVV", False), ("VVVVV", True)])
def test_ventricular_tachycardia_needs_a_run(beats, alarms):
    log = watch(ecg(40, Change(20, beats=beats)))
    assert log.kinds == ({"ventricular_tachycardia"} if alarms else set())


def test_couplets_with_a_normal_beat_between_are_no_run():
    log = watch(ecg(40, Change(20, beats="VVNVV"), heart_rate_bpm=100, vt_rate_bpm=130))
    assert "ventricular_tachycardia" not in log.kinds


@pytest.mark.parametrize("bpm", [150, 180, 200, 220])
def test_a_ventricular_tachycardia_of_any_rate_stays_alarmed(bpm):
    log = watch(ecg(50, Change(20, rhythm="ventricular_tachycardia", vt_rate_bpm=bpm)))
    for t_s in range(27, 50):
        assert log.active_at(t_s) & {"ventricular_tachycardia", "ventricular_fibrillation"}


@pytest.mark.parametrize(("blank_s", "alarms"), [(6, False), (20, True)])
def test_an_amplifier_recovering_from_a_large_step_delays_asystole_but_cannot_hide_it(
    blank_s, alarms
):
    signal = ecg(45, Change(20, rhythm="asystole", for_s=blank_s - 1))
    signal[20 * FS :] += 8 * np.exp(-np.arange(25 * FS) / (3 * FS))
    raised_s = [alarm.t for alarm in watch(signal).alarms if alarm.kind == "asystole"]
    assert min(raised_s) <= 30 if alarms else not raised_s


@pytest.mark.parametrize("unit", ["mV", "counts"])
@pytest.mark.parametrize("rms_mv", [0.026, 0.04])
@pytest.mark.parametrize("smoothing", [12, 25, 40, 80])
def test_an_arrest_under_faint_noise_or_fine_waves_has_a_lethal_alarm(smoothing, rms_mv, unit):
    signal = ecg(36, Change(20, rhythm="asystole"))
    waves = np.random.default_rng(smoothing).normal(size=len(signal))
    waves = np.convolve(waves, np.hanning(smoothing), "same")
    log = watch(300 ** (unit == "counts") * (signal + rms_mv * waves / waves.std()), unit=unit)
    lethal = {"asystole", "ventricular_fibrillation", "ventricular_tachycardia"}
    assert not log.active_at(20) and log.active_at(32) & lethal


def test_a_lasting_ventricular_tachycardia_stays_one():
    log = watch(ecg(400, Change(20, rhythm="ventricular_tachycardia", vt_rate_bpm=130)))
    assert log.only("ventricular_tachycardia").value == pytest.approx(130, abs=15)
    assert log.active_at(400) == {"ventricular_tachycardia"}


def test_a_slow_ventricular_rhythm_is_no_tachycardia():
    log = watch(ecg(45, Change(20, rhythm="ventricular_tachycardia", vt_rate_bpm=80)))
    assert log.kinds == {"frequent_pvcs"}


def test_the_run_that_makes_a_tachycardia_can_be_set():
    signal = ecg(40, Change(20, beats="V" * 6))
    assert not watch(signal, limits=AlarmLimits(ventricular_tachycardia_beats=10)).kinds


@pytest.mark.parametrize("at_s", [20, 20.9, 21.7, 22.6])
@pytest.mark.parametrize(
    ("pause_s", "kinds"),
    [(2.3, set()), (2.7, {"pause"}), (3.8, {"pause"}), (4.3, {"pause", "asystole"})],
)
def test_one_long_interval_is_a_pause_and_no_bradycardia(pause_s, kinds, at_s):
    log = watch(ecg(80, Change(at_s, pause_s=pause_s)))
    assert log.kinds == kinds
    assert not log.active_at(80)


def test_lone_escape_beats_do_not_end_an_asystole():
    log = watch(ecg(70, Change(20, heart_rate_bpm=12)))
    assert log.only("asystole").t < 30
    assert "asystole" in log.active_at(70)


def test_frequent_pvcs_are_counted_over_a_minute():
    assert not watch(ecg(100, pvc_every=9)).kinds
    log = watch(ecg(160, Change(20, pvc_every=3, for_s=60)))
    assert log.kinds == {"frequent_pvcs"}
    assert log.only("frequent_pvcs").value == 11
    assert 100 < log.only("frequent_pvcs", "cleared").t < 135


def test_atrial_fibrillation_is_raised_once_and_cleared():
    log = watch(ecg(220, Change(40, rhythm="atrial_fibrillation", for_s=120), heart_rate_bpm=85))
    assert log.kinds == {"atrial_fibrillation"}
    assert 40 < log.only("atrial_fibrillation").t < 80
    assert 160 < log.only("atrial_fibrillation", "cleared").t < 200


@pytest.mark.parametrize("ectopy", ["pvc_every", "pac_every"])
@pytest.mark.parametrize("every", [2, 3, 4])
def test_ectopy_is_not_atrial_fibrillation(ectopy, every):
    assert watch(ecg(90, **{ectopy: every})).kinds <= {"frequent_pvcs"}


def test_a_long_qtc_alarms_after_five_minutes():
    log = watch(ecg(400, Change(20, qtc_ms=545)))
    assert log.kinds == {"qtc_high"}
    assert 320 <= log.only("qtc_high").t <= 345
    assert log.only("qtc_high").value == pytest.approx(545, abs=25)


def test_a_qtc_that_rises_from_its_first_five_minutes_alarms():
    log = watch(ecg(680, Change(330, qtc_ms=470), qtc_ms=385))
    assert log.kinds == {"qtc_change"}
    assert 630 <= log.only("qtc_change").t <= 660


def test_a_qt_too_long_to_finish_still_alarms():
    log = watch(ecg(60, heart_rate_bpm=52, qt_ms=760), limits=AlarmLimits(qtc_delay_s=20))
    assert log.kinds == {"qtc_high"}


def test_qtc_follows_the_chosen_formula():
    signal = ecg(60, heart_rate_bpm=110, qt_ms=390)  # 477 by Fridericia, 528 by Bazett
    assert not watch(signal, limits=AlarmLimits(qtc_delay_s=20)).kinds
    bazett = AlarmLimits(qtc_delay_s=20, qtc_formula="bazett")
    assert watch(signal, limits=bazett).kinds == {"qtc_high"}


def test_qtc_is_withheld_above_150_bpm():
    log = watch(ecg(40, heart_rate_bpm=160), limits=AlarmLimits(qtc_high_ms=300, qtc_delay_s=0))
    assert "qtc_high" not in log.kinds
    assert {v.intervals_ms.qtc_fridericia for v in log.vitals} == {None}


@pytest.mark.parametrize("st_mv", [0.3, -0.3])
def test_st_deviation_alarms_after_a_minute(st_mv):
    log = watch(ecg(150, Change(20, st_mv=st_mv, for_s=90)))
    assert log.kinds == {"st_deviation"}
    assert 80 <= log.only("st_deviation").t <= 95
    assert log.only("st_deviation").value == pytest.approx(st_mv, abs=0.06)
    assert not log.active_at(150)


@pytest.mark.parametrize("options", [{"unit": "counts"}, {"highpass_hz": 0.5}])
def test_st_is_withheld_where_the_input_cannot_carry_it(options):
    log = watch(ecg(90, st_mv=0.3), **options)
    assert not log.kinds
    assert {v.st_mv for v in log.vitals} == {None}


def test_vitals_come_once_a_second_and_ignore_ectopic_beats():
    log = watch(ecg(40, pr_ms=170, qrs_ms=90, qt_ms=390, pvc_every=4))
    assert np.allclose(np.diff([v.t for v in log.vitals]), 1)
    assert log.vitals[0].heart_rate_bpm is None
    for vitals in log.vitals[12:]:
        assert vitals.heart_rate_bpm == pytest.approx(70, abs=7)
        assert vitals.intervals_ms.pr == pytest.approx(170, abs=20)
        assert vitals.intervals_ms.qrs == pytest.approx(90, abs=20)
        assert vitals.intervals_ms.qt == pytest.approx(390, abs=25)
        assert vitals.quality > 0.8
