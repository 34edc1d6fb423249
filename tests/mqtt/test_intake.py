import json

import pytest

from streamecg.mqtt import intake as limits
from streamecg.mqtt.intake import Intake
from streamecg.mqtt.settings import MqttSettings
from streamecg.streams.source import Closed, Gap, Notice, Opened, Samples


def payload(index, count=50, fs=250):
    return json.dumps({"fs": fs, "unit": "uV", "index": index, "samples": [0] * count}).encode()


def send(intake, subject, data, now_s=100.0, retained=False):
    intake.receive(f"streamecg/{subject}/samples", data, retained, now_s)


def served(intake, kind=object):
    messages = []
    while intake.has_work:
        messages += intake.turn()
    return [message for message in messages if isinstance(message, kind)]


@pytest.fixture
def intake():
    return Intake(MqttSettings(max_subjects=3, retire_after_s=60))


@pytest.mark.parametrize(
    ("subject", "data", "retained", "what"),
    [
        ("bed", b"{", False, "malformed"),
        ("bed", None, False, "oversized"),
        ("bed", payload(0), True, "retained"),
        ("", payload(0), False, "bad_name"),
        ("x" * 65, payload(0), False, "bad_name"),
        ("a\x1b[2J", payload(0), False, "bad_name"),
    ],
)
def test_a_refusal_opens_no_bed_is_always_counted_and_said_once(
    intake, subject, data, retained, what
):
    for _ in range(5):
        send(intake, subject, data, retained=retained)
    (notice,) = served(intake)
    assert notice.state == "refused" and what in notice.detail and notice.detail.isprintable()
    assert intake.dropped == {what: 5}


def test_a_subjects_own_refusals_are_summed_in_its_status(intake):
    send(intake, "bed", payload(0))
    for step in range(150):
        send(intake, "bed", b"garbage", 100 + step / 10)
        intake.tick(100 + step / 10)
    details = [n.detail for n in served(intake, Notice) if n.state == "refused"]
    assert [detail.split(" (")[0] for detail in details] == [
        "Messages not used: 1 malformed",
        "Messages not used: 100 malformed",
    ]


def test_a_flood_is_cut_to_the_stated_rate_and_a_neighbour_is_served_in_the_first_turn(intake):
    send(intake, "flood", payload(0, 1))
    send(intake, "bed", payload(0))
    served(intake)
    for index in range(1, 8000):
        send(intake, "flood", payload(index, 1), 101.0)
    send(intake, "bed", payload(50), 101.0)
    assert intake.dropped == {"flooding": 7999 - limits.BURST_MESSAGES}
    assert [(m.subject, len(m.values)) for m in intake.turn()] == [("flood", 250), ("bed", 50)]


def test_signal_far_faster_than_real_time_is_refused(intake):
    for number in range(20):
        send(intake, "bed", payload(number * 10_000, 10_000, fs=100))
    assert sum(len(m.values) for m in served(intake, Samples)) == limits.BURST_SIGNAL_S * 100
    assert intake.dropped == {"flooding": 2}


def test_a_publisher_cannot_keep_making_new_streams(intake):
    for number in range(1000):
        send(intake, "bed", payload(number * 50, fs=(250, 500)[number // 2 % 2]))
    assert 2 < len(served(intake, Opened)) < 15


def test_a_full_ward_refuses_newcomers_until_someone_is_retired(intake):
    for subject in "abcd":
        send(intake, subject, payload(0))
    assert [m.subject for m in served(intake, Opened)] == ["a", "b", "c"]
    assert intake.dropped == {"too_many_subjects": 1}
    for subject in "ab":
        send(intake, subject, payload(50), 150.0)
    intake.retire_idle(161.0, listening_since_s=0.0)
    *_, notice, closed = [m for m in served(intake) if m.subject == "c"]
    assert (notice.state, closed) == ("retired", Closed("c", "retired"))
    send(intake, "d", payload(50), 162.0)
    assert [m.subject for m in served(intake, Opened)] == ["d"]


def test_nobody_is_retired_for_the_time_that_the_broker_was_away(intake):
    send(intake, "bed", payload(0))
    intake.retire_idle(1000.0, listening_since_s=990.0)
    assert not served(intake, Closed)


def test_two_topics_never_feed_one_subject(intake):
    intake.receive("north/bed/samples", payload(0), False, 100.0)
    intake.receive("south/bed/samples", payload(50), False, 100.0)
    assert len(served(intake, Samples)[0].values) == 50
    assert intake.dropped == {"name_taken": 1}


def test_when_analysis_falls_behind_it_is_an_overload_and_the_loss_is_a_gap(intake):
    send(intake, "bed", payload(0))
    served(intake)
    for number in range(1, 100):
        send(intake, "bed", payload(number * 50), 100 + number / 5)
    assert intake.is_overloaded(120.0)
    kept = sum(len(m.values) for m in served(intake, Samples))
    assert not intake.is_overloaded(120.0)
    send(intake, "bed", payload(5000), 120.0)
    intake.tick(121.0)
    assert served(intake, Gap) == [Gap("bed", 4950 - kept)]
    assert intake.dropped == {"overflow": (4950 - kept) // 50}
