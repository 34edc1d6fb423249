"""Test signals, and short ways to run them through an analyzer."""

import numpy as np

from streamecg import Analyzer
from streamecg.synthetic import Patient


def analyse(signal, fs=250, chunk=None, **options):
    analyzer, step = Analyzer(fs, **options), chunk or max(len(signal), 1)
    events = [e for i in range(0, len(signal), step) for e in analyzer.push(signal[i : i + step])]
    return events + analyzer.flush()


def of_type(events, name):
    return [event for event in events if event.type == name]


def beats_in(signal, fs=250, **options):
    return of_type(analyse(signal, fs, **options), "beat")


def recorded(duration_s, fs=250, **settings):
    """Return a synthetic patient's signal and its true beats."""
    patient = Patient(fs, **settings)
    return patient.read(round(duration_s * fs)), patient.true_beats()


def times(beats, start_s=0.0, stop_s=np.inf):
    return np.array([beat.t for beat in beats if start_s <= beat.t < stop_s])


def assert_same_beats(found, truth, start_s=0.0, stop_s=np.inf, within_s=0.02):
    """Every true beat in the span is found, and nothing else is."""
    for ours, theirs, fault in ((truth, found, "missed"), (found, truth, "false")):
        others = np.append(times(theirs), np.inf)
        wrong = [t for t in times(ours, start_s, stop_s) if np.abs(others - t).min() > within_s]
        assert not wrong, f"{fault} beats at {wrong}"
    assert len(times(truth, start_s, stop_s)) > 0


def bench_signal(bpm, height_mv=1.0, width_ms=100, t_mv=0.0, duration_s=20, fs=500):
    """The monitor standards' triangular QRS and half-sine T, with 10 µV of noise."""
    t_s = np.arange(duration_s * fs) / fs
    cycle_ms = (t_s - 0.4) % (60 / bpm) * 1000
    signal = height_mv * np.maximum(0, 1 - np.abs(2 * cycle_ms / width_ms - 1))
    signal += t_mv * np.sin(np.pi * np.clip((cycle_ms - 170) / 180, 0, 1))
    return signal * (t_s >= 0.4) + np.random.default_rng(0).normal(0, 0.01, len(t_s))
