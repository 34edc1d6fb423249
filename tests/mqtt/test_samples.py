import contextlib
import json
import struct

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamecg.errors import InputError
from streamecg.mqtt.samples import decode_samples
from streamecg.streams.source import StreamFormat

HEAD = {"fs": 250, "unit": "uV", "index": 1200}


def as_json(**fields):
    return json.dumps({k: v for k, v in (HEAD | fields).items() if v is not ...}).encode()


def packed(**fields):
    return msgspec.msgpack.encode(HEAD | fields)


def test_the_documented_payload():
    batch = decode_samples(as_json(samples=[1, -2.5, None], battery=80))
    assert (batch.format, batch.start, batch.end) == (StreamFormat(250, "uV"), 1200, 1203)
    np.testing.assert_array_equal(batch.values, [[1], [-2.5], [np.nan]])


@pytest.mark.parametrize(
    "payload",
    [
        as_json(leads=["II", "V1"], samples=[[2, -4], [None, 6]]),
        packed(leads=["II", "V1"], samples=[[2, -4], [None, 6]]),
        packed(
            leads=["II", "V1"], dtype="int16", scale=2, samples=bytes.fromhex("0100feff00800300")
        ),
        packed(leads=["II", "V1"], dtype="int32", samples=struct.pack("<4i", 2, -4, -(2**31), 6)),
        packed(leads=["II", "V1"], dtype="float32", samples=struct.pack("<4f", 2, -4, np.nan, 6)),
    ],
)
def test_every_encoding_gives_the_same_rows(payload):
    batch = decode_samples(payload)
    assert (batch.format.leads, batch.end) == (("II", "V1"), 1202)
    np.testing.assert_array_equal(batch.values, [[2, -4], [np.nan, 6]])


@pytest.mark.parametrize(
    ("payload", "named"),
    [
        (b"", "truncated"),
        (b"[1, 2]", "object"),
        (b'{"x": ' + b"[" * 100_000, "send fs"),
        (as_json(samples=[1], fs=...), "fs"),
        (as_json(samples=[1], unit=...), "unit"),
        (as_json(samples=[1], index=...), "index"),
        (as_json(samples=[1], fs=50), r"\$.fs"),
        (as_json(samples=[1], unit="furlong"), "furlong"),
        (as_json(samples=[1], index=-1), r"\$.index"),
        (as_json(samples=[1], schema=2), r"\$.schema"),
        (as_json(samples=[]), r"\$.samples"),
        (as_json(samples=["1"]), r"\$.samples"),
        (as_json(samples=[[]]), "0 samples"),
        (as_json(samples=[[1, 2], [3]], leads=["a", "b"]), "differ in length"),
        (as_json(samples=[[1, 2, 3], [4, 5, 6]], leads=["a", "b"]), "one row per instant"),
        (as_json(samples=[[1, 2]]), "name each column"),
        (as_json(samples=[[1, 2]], leads=["a", "a"]), "same name"),
        (as_json(samples=[1], leads=["\x1b[2J"]), "lead name"),
        (as_json(samples=[[0] * 17], leads=list("abcdefghijklmnopq")), r"\$.leads"),
        (packed(samples=b"ab"), "dtype"),
        (packed(samples=b"abc", dtype="int16"), "whole rows"),
        (packed(samples=[1], fs=float("nan")), r"\$.fs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_payload_is_refused_with_its_cause(payload, named):
    with pytest.raises(InputError, match=named):
        decode_samples(payload)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.booleans(), st.integers(0, 60), st.binary(min_size=1, max_size=4))
def test_a_damaged_payload_is_refused_or_sound(binary, place, damage):
    whole = packed(dtype="int16", samples=bytes(16)) if binary else as_json(samples=[1, 2, 3])
    with contextlib.suppress(InputError):
        batch = decode_samples(whole[:place] + damage + whole[place + len(damage) :])
        assert batch.values.shape == (batch.end - batch.start, len(batch.format.leads))
