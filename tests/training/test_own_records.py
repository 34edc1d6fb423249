"""`train` and `evaluate` on a folder of records whose true marks are known."""

import subprocess
import sys

import numpy as np
import pytest
import wfdb

from streamecg import InputError
from streamecg.training.annotations import read_annotations
from streamecg.training.evaluation import Evaluation, pair_nearest
from streamecg.training.folder import annotated_leads
from tests.support.signals import recorded

NAMES = ("p_on", "p_peak", "p_off", "qrs_on", "r_peak", "qrs_off", "t_on", "t_peak", "t_off")
WITHOUT_TORCH = """
import sys

class NoTorch:
    def find_spec(name, *_):
        if name == "torch":
            raise ImportError(name)

sys.meta_path.insert(0, NoTorch)
from streamecg.cli import main
main()
"""


def write_record(folder, seed, late_t_off=0, symbols="(p)(N)(t)"):
    folder.mkdir(exist_ok=True)
    signal, truth = recorded(130, 500, seed=seed, heart_rate_bpm=60 + 5 * seed, noise_mv=0.02)
    wfdb.wrsamp(f"r{seed}", 500, ["mV"], ["II"], signal[:, None], fmt=["16"], write_dir=str(folder))
    names = NAMES if len(symbols) > 1 else ["r_peak"]
    marks = np.array([[getattr(beat.points, name) for name in names] for beat in truth[1:-1]])
    marks[:, -1] += late_t_off
    samples = marks.round().astype(int).ravel()
    wfdb.wrann(f"r{seed}", "atr", samples, list(symbols * len(marks)), write_dir=str(folder))
    return marks.round()


def streamecg(*arguments):
    command = [sys.executable, "-c", WITHOUT_TORCH, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def t_off_bias_ms(folder, model=None):
    evaluation = Evaluation(model)
    for lead in annotated_leads(folder, None, None):
        evaluation.add(lead)
    return np.mean(evaluation.tallies["t_off"].errors_ms)


def test_marks_are_read_back_beat_by_beat(tmp_path):
    marks = write_record(tmp_path, 0)
    read = read_annotations(tmp_path / "r0", "atr", 500)
    np.testing.assert_array_equal(read.points, np.delete(marks, 4, axis=1))
    assert read.has_p.all() and read.has_t.all()


def test_pairs_are_one_to_one_and_near():
    rows, matches = pair_nearest(np.array([10.0, 14, 50, 90]), np.array([13.0, 70, 88, 93]), 5)
    assert (list(rows), list(matches)) == ([1, 3], [0, 2])


def test_training_without_torch_learns_the_annotators_habit(tmp_path):
    for seed, folder in ((0, "train"), (1, "train"), (2, "test")):
        write_record(tmp_path / folder, seed, late_t_off=12)
    result = streamecg("train", tmp_path / "train", "--out", tmp_path / "own.npz")
    assert result.returncode == 0, result.stderr
    assert t_off_bias_ms(tmp_path / "test") < -12
    assert abs(t_off_bias_ms(tmp_path / "test", tmp_path / "own.npz")) < 4


def test_evaluate_prints_the_usual_table(tmp_path):
    write_record(tmp_path, 0)
    rows = {
        line.split()[0]: line.split()
        for line in streamecg("evaluate", tmp_path).stdout.splitlines()
    }
    assert rows["qrs_on"][2:4] == ["100.00", "100.00"] and rows["qrs_on"][-2:] == ["6.5", "met"]


def test_beat_labels_alone_cannot_train_priors(tmp_path):
    write_record(tmp_path, 0, symbols="N")
    result = streamecg("train", tmp_path, "--out", tmp_path / "own.npz")
    assert result.returncode == 2 and "no wave boundaries" in result.stderr


def test_an_empty_folder_or_an_unknown_lead_is_refused(tmp_path):
    with pytest.raises(InputError, match="no WFDB records"):
        list(annotated_leads(tmp_path, None, None))
    write_record(tmp_path, 0)
    with pytest.raises(InputError, match="its leads are II"):
        list(annotated_leads(tmp_path, None, "V7"))
