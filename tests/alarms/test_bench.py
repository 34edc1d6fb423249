"""Rates and alarms on a bench generator's signals, after ANSI/AAMI EC13 and IEC 60601-2-27."""

import numpy as np
import pytest

from tests.support.watching import FS, triangles, watch


def reads(rates, bpm):
    return rates and all(r is not None and abs(r - bpm) <= max(5, 0.1 * bpm) for r in rates)


@pytest.mark.parametrize("bpm", [30, 60, 120, 180, 250])
@pytest.mark.parametrize("height_mv", [0.5, 5])
@pytest.mark.parametrize("width_s", [0.07, 0.12])
def test_the_rate_reads_true(bpm, height_mv, width_s):
    log = watch(triangles((20, bpm), height_mv=height_mv, width_s=width_s))
    assert reads(log.rates(8), bpm)
    assert log.kinds == log.patient_kinds
    assert not log.kinds & {"asystole", "ventricular_fibrillation", "atrial_fibrillation"}


@pytest.mark.parametrize(("hz", "mv"), [(50, 0.05), (60, 0.05), (0.1, 2)])
def test_mains_and_drift_leave_the_rate_alone(hz, mv):
    signal = triangles((30, 80), height_mv=0.5)
    sine = np.sin(2 * np.pi * hz * np.arange(len(signal)) / FS)
    log = watch(signal + mv * (sine if hz > 1 else np.arcsin(sine) * 2 / np.pi))
    assert reads(log.rates(5), 80)
    assert not log.kinds


@pytest.mark.parametrize("width_s", [0.07, 0.1, 0.12])
def test_300_bpm_never_reads_below_250(width_s):
    log = watch(triangles((20, 300), width_s=width_s))
    assert min(log.rates(4)) >= 250
    assert log.active_at(10) & {"extreme_tachycardia", "ventricular_tachycardia"}


@pytest.mark.parametrize("bpm", [120, 40])
def test_a_step_from_80_is_followed_within_8_s(bpm):
    log = watch(triangles((20, 80), (20, bpm)))
    assert reads(log.rates(5, 20), 80)
    assert all(abs(rate - bpm) < 2 for rate in log.rates(28))


@pytest.mark.parametrize("lead_in_s", [20, 20.3, 20.7])
@pytest.mark.parametrize(
    ("bpm", "kind"),
    [
        (0, "asystole"),
        (30, "extreme_bradycardia"),
        (38, "extreme_bradycardia"),
        (48, "bradycardia"),
        (123, "tachycardia"),
        (145, "extreme_tachycardia"),
        (200, "extreme_tachycardia"),
    ],
)
def test_standstill_or_a_rate_beyond_its_limit_alarms_within_10_s(bpm, kind, lead_in_s):
    log = watch(triangles((lead_in_s, 80), (20, bpm), width_s=0.08))
    assert lead_in_s < log.only(kind).t <= lead_in_s + 10
    assert kind in log.active_at(lead_in_s + 20)


@pytest.mark.parametrize(
    ("bpm", "kinds"), [(42, {"bradycardia"}), (52, set()), (118, set()), (137, {"tachycardia"})]
)
def test_a_rate_inside_a_limit_does_not_raise_it(bpm, kinds):
    assert watch(triangles((15, 80), (30, bpm), width_s=0.08)).kinds == kinds


@pytest.mark.parametrize(("height_mv", "width_s"), [(0.14, 0.1), (1, 0.008)])
def test_what_must_not_be_counted_ends_in_asystole(height_mv, width_s):
    small = triangles((20, 70), height_mv=height_mv, width_s=width_s)
    log = watch(np.concatenate([triangles((15, 70)), small]))
    assert log.only("asystole").t <= 25
    assert "asystole" in log.active_at(35)
