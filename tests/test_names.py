import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamecg import InputError
from streamecg.names import (
    check_subject,
    path_name,
    subject_from_level,
    subject_from_text,
    topic_level,
)


@pytest.mark.parametrize("name", ["", " ", "a" * 65, "a\nb", "\x1b[2J", "\ud800", None])
def test_an_impossible_subject_is_refused(name):
    with pytest.raises(InputError, match="1 to 64 printable"):
        check_subject(name)


@given(st.text("%2FB35/+#. \\\0\n\x1baé心\u202e", max_size=80))
def test_any_subject_makes_one_topic_level_and_one_file_name(text):
    subject = check_subject(subject_from_text(text))
    assert not set(topic_level(subject)) & set("/+#")
    assert subject_from_level(topic_level(subject)) == subject
    assert re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,80}", path_name(subject))


def test_plain_names_stay_and_others_stay_apart():
    assert path_name("bed-1") == topic_level("bed-1") == "bed-1"
    assert len({path_name(name) for name in ("a b", "a/b", "a_b", "a.b")}) == 4
