import asyncio
import json

import numpy as np
import pytest

from streamecg import InputError
from streamecg.cli.app import run
from streamecg.sources.pacing import Pacer
from streamecg.sources.replay import MAX_GAP_WAIT_S, ReplaySource
from streamecg.streams.source import Closed, Gap, Notice, Opened, Samples
from tests.support.recordings import microvolts, write_text
from tests.support.shared import shared_path


class VirtualTime(asyncio.SelectorEventLoop):
    """A loop whose every sleep takes no real time, and ends 7 ms late."""

    now = 0.0

    def time(self):
        return self.now

    def call_at(self, when, callback, *arguments, context=None):
        self.now = when + 0.007
        return super().call_at(when, callback, *arguments, context=context)


def play(source):
    """Each message, with the time at which it came."""

    async def collect():
        clock = asyncio.get_running_loop().time
        return [(clock(), message) async for message in source.messages()]

    with asyncio.Runner(loop_factory=VirtualTime) as runner:
        return runner.run(collect())


@pytest.fixture
def path(tmp_path):
    """Six seconds, an hour's gap, and six more."""
    lines = [f"{i / 250 + 3600 * (i >= 1500):.3f},{v}" for i, v in enumerate(microvolts(250))]
    return write_text(tmp_path, ["time,ecg (uV)", *lines, "The end"])


@pytest.mark.parametrize("speed", [1, 10])
def test_lateness_never_adds_up_and_a_long_gap_is_not_sat_through(path, speed):
    played_s = 0.0
    for at_s, message in play(ReplaySource(path, speed=speed)):
        if isinstance(message, Gap):
            played_s += MAX_GAP_WAIT_S
        elif isinstance(message, Samples):
            played_s += len(message.values) / 250
            assert 0 <= at_s - played_s / speed < 0.008
    assert played_s == pytest.approx(22)


def test_full_speed_gives_everything_without_waiting(path):
    source = ReplaySource(path, speed=None)
    times, messages = zip(*play(source), strict=True)
    assert (source.live, source.subject, max(times)) == (False, "ecg", 0)
    assert isinstance(messages[0], Opened) and isinstance(messages[-1], Closed)
    assert messages[0].length == 3612 * 250
    assert [m.state for m in messages if isinstance(m, Notice)] == ["format", "warning"]
    assert [m.count for m in messages if isinstance(m, Gap)] == [3600 * 250]
    samples = np.concatenate([m.values for m in messages if isinstance(m, Samples)])
    np.testing.assert_array_equal(samples[:, 0], microvolts(250))


@pytest.mark.parametrize("speed", [0, -1, float("nan"), float("inf")])
def test_an_impossible_speed(speed):
    with pytest.raises(InputError, match="above 0"):
        Pacer(speed)


def test_every_reference_export_gives_its_beats(tmp_path, capfd):
    expected = json.loads(shared_path("files", "expected.json").read_text())
    beats_s = np.array(expected["beat_times_s"])
    for name, facts in expected["files"].items():
        output = tmp_path / f"{name}.jsonl"
        arguments = [str(shared_path("files", name)), "--speed", "max", "--jsonl", str(output)]
        assert run(["replay", *arguments, *facts["flags"]]) == 0
        said = output.read_text() + "".join(capfd.readouterr())
        assert "Test Subject" not in said and ", 1970" not in said and ".1970" not in said
        events = [json.loads(line) for line in output.read_text().splitlines()]
        found_s = np.array([event["t"] for event in events if event["type"] == "beat"])
        start_s, stop_s = facts.get("no_signal_s", (-9, -9))
        needed = [t for t in beats_s[1:-1] if not start_s - 1 < t < stop_s + 1]
        assert all(np.abs(found_s - t).min() <= 0.03 for t in needed), name
        assert all(np.abs(beats_s - t).min() <= 0.03 for t in found_s), name
        alarms = {event["kind"] for event in events if event["type"] == "alarm"}
        equipment = {"lead_off", "no_data", "noisy_signal"}
        assert alarms <= (equipment if "no_signal_s" in facts else set()), name
