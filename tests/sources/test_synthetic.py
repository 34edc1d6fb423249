import contextlib

import numpy as np
import pytest

from streamecg.errors import InputError
from streamecg.sources.synthetic import from_url
from streamecg.streams.source import Samples
from streamecg.synthetic import Change, Patient


async def test_a_url_gives_the_same_samples_as_the_patient_it_describes():
    source = from_url(
        "synthetic://?heart_rate=90&fs=130&leads=II,V1&t_mv=-0.2&seed=4&speed=max"
        "&script=at_s:1,rhythm:asystole,for_s:2;at_s:3,lead_off:true,leads:V1",
        subject="bed-1",
    )
    script = [Change(1, rhythm="asystole", for_s=2), Change(3, lead_off=True, leads=["V1"])]
    patient = Patient(130, leads=["II", "V1"], heart_rate_bpm=90, t_mv=-0.2, seed=4, script=script)
    async with contextlib.aclosing(source.messages()) as messages:
        opened = await anext(messages)
        later = [await anext(messages) for _ in range(6)]
    assert (opened.subject, opened.format.fs, opened.format.leads) == ("bed-1", 130, ("II", "V1"))
    values = np.concatenate([m.values for m in later if isinstance(m, Samples)])
    np.testing.assert_array_equal(values, patient.read(650))
    assert not source.live and from_url("synthetic://").live


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("pulse=70", "pulse"),
        ("heart_rate=0", "heart_rate"),
        ("speed=fast", "speed"),
        ("script=asystole", "write it as"),
        ("script=at_s:1,qt:400", "qt"),
        ("likeness=missing.json", "missing.json"),
    ],
)
def test_mistakes_are_refused_by_name(query, words):
    with pytest.raises(InputError, match=words):
        from_url(f"synthetic://?{query}")
