import numpy as np
import pytest

from streamecg.rhythm import waveform
from streamecg.signal.conditioning import condition_whole
from streamecg.training import rhythm
from streamecg.training.corpus import Corpus
from tests.support.shared import shared_path
from tests.support.watching import FS, ecg


class SmallCorpus(Corpus):
    def records(self, database):
        return super().records(database)[:: 9 if database == "challenge2015" else 300]


@pytest.fixture(scope="module")
def examples():
    return rhythm.make_examples(SmallCorpus(shared_path("data")), seed=0, count=2500)


def test_each_output_has_examples_of_both_answers(examples):
    assert np.isfinite(examples["trace"]).all()
    assert ((examples["target"] > 0.9).sum(axis=0) > 15).all()
    assert ((examples["target"] < 0.1).sum(axis=0) > 500).all()


def test_a_short_fit_tells_fibrillation_from_beats_and_ignores_the_fold_left_out(examples):
    pytest.importorskip("torch")
    spoilt = examples | {"trace": examples["trace"].copy()}
    spoilt["trace"][examples["fold"] == 1] = np.nan
    weights = rhythm.fit(spoilt, without_fold=1, seed=0, steps=120)

    def chance(**settings):
        ring = condition_whole(ecg(8.192, **settings)[:, None], FS)
        reader = waveform.WaveformReader(ring, waveform.pack_network(weights), waveform.QUIET_MV)
        reader.read(2000)
        return reader.readings["fibrillation"][0]

    assert chance() < 0.2 < chance(rhythm="ventricular_fibrillation")
