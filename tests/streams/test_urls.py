import re
from typing import Literal

import msgspec
import pytest

from streamecg import InputError, open_source
from streamecg.streams.urls import parse_options, redact


class Options(msgspec.Struct):
    fs: float
    unit: Literal["mV", "uV"] = "mV"
    counter: bool = False


def test_a_query_takes_its_types():
    assert parse_options("x://?fs=513.5&counter=yes", Options) == Options(513.5, "mV", True)


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("fs=1&units=mV", "Did you mean unit?"),
        ("fs=1&fs=2", "fs twice"),
        ("unit=mV", "needs the option fs"),
        ("fs=fast", "fs must be a number"),
        ("fs=inf", "finite"),
        ("fs=1&unit=volt", "unit must be one of: mV, uV"),
    ],
)
def test_a_mistake_is_refused_by_name(query, named):
    with pytest.raises(InputError, match=re.escape(named)):
        parse_options(f"x://?{query}", Options)


@pytest.mark.parametrize(
    "url", ["mqtt://me:s3cret@host", "mqtt://me:s/3#c@ret@host/a", "x://host?a=1&password=s3cret"]
)
def test_no_part_of_a_secret_is_shown(url):
    assert "host" in redact(url)
    assert not re.search("3|ret", redact(url))


def test_an_unknown_scheme_or_keyword_is_refused():
    with pytest.raises(InputError, match="serial://"):
        open_source("usb://thing")
    with pytest.raises(InputError, match="takes no lead="):
        open_source("synthetic://", lead="II")
