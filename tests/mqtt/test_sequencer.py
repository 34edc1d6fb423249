"""Each sample's value is its index plus an offset, so the output shows what went where."""

import random
from collections import Counter

import numpy as np
import pytest

from streamecg.mqtt.samples import Batch
from streamecg.mqtt.sequencer import Sequencer
from streamecg.streams.source import Gap, Notice, Opened, RateMeasured, Samples, StreamFormat

SIZE = 50  # samples in a message: 0.2 s
ANOTHER = 0.5  # the offset of another signal


class Device:
    def __init__(self):
        self.out, self.dropped, self.now_s = [], Counter(), 1000.0
        self.sequencer = Sequencer("bed", self.out.append, lambda what: self.dropped.update([what]))

    def send(self, numbers, offset=0.0, every_s=0.2, size=SIZE, **changes):
        form = StreamFormat(**{"fs": 250.0} | changes)
        for number in numbers:
            start = round(number * SIZE)
            values = np.arange(start, start + size)[:, None] + offset
            self.wait(every_s)
            self.sequencer.take(Batch(form, start, start + size, values), self.now_s)
        return self

    def wait(self, duration_s):
        for _ in range(steps := 1 + int(duration_s / 0.1)):
            self.now_s += duration_s / steps
            self.sequencer.tick(self.now_s)
        return self

    def story(self):
        """Unbroken runs as (first value, length), among the other messages."""
        self.wait(10)
        told = []
        for message in self.out:
            match message:
                case Samples(_, values):
                    assert (np.diff(values[:, 0]) == 1).all()
                    joined = type(told[-1]) is tuple and sum(told[-1]) == values[0, 0]
                    first, length = told.pop() if joined else (values[0, 0], 0)
                    told.append((first, length + len(values)))
                case Gap(_, count):
                    told.append(count)
                case Opened(_, form):
                    told.append(f"{form.fs:g} {form.unit}")
                case RateMeasured(_, fs):
                    told.append(f"rate {fs:g}")
                case Notice(_, state) if state != "connected":
                    told.append(state)
        return told[1:]


@pytest.mark.parametrize(
    ("numbers", "story", "dropped"),
    [
        ([7, 8, 9], [(350, 150)], {}),
        ([0, 1, 1, 2, 0, 3], [(0, 200)], {"repeated": 2}),
        ([0, 2, 1, 3], [(0, 200)], {}),
        ([0, 3, 3, 1, 2, 4], [(0, 50), 100, (150, 100)], {"repeated": 1, "late": 2}),
        ([0, 1, 4, 5], [(0, 100), 100, (200, 100)], {}),
        ([0, 2, 3, 4, 5, 6, 1, 7], [(0, 50), 50, (100, 300)], {"late": 1}),
        ([1, 0, 2], [(50, 100)], {"late": 1}),
        ([0, 0.5, 1.5], [(0, 125)], {}),
        ([0, 1, 10**12, 2, 3], [(0, 200)], {"stray": 1}),
        ([0, 1, 1000, *range(2, 40)], [(0, 2000)], {"stray": 1}),
        ([*range(200), 0, 200], [(0, 10050)], {"stray": 1}),
    ],
)
def test_repeated_late_missing_and_stray_messages(numbers, story, dropped):
    every_s = 0.3 if numbers[:3] == [0, 3, 3] else 0.2
    device = Device().send(numbers, every_s=every_s)
    assert (device.story(), device.dropped) == (story, dropped)


def test_a_message_in_order_is_never_held():
    assert type(Device().send([0, 1], every_s=0).out[-1]) is Samples


@pytest.mark.parametrize("seed", range(10))
def test_a_jumbled_link_that_loses_nothing_changes_nothing(seed):
    chance = random.Random(seed)
    numbers = [*range(1, 200), *chance.sample(range(1, 200), 60)]
    numbers.sort(key=lambda number: number + chance.uniform(0, 5))
    assert Device().send([0, *numbers], every_s=0.05).story() == [(0, 200 * SIZE)]


def test_a_buffer_sent_again_in_other_pieces_is_not_analysed_twice():
    device = Device().send(range(100)).wait(3)
    device.send(np.arange(20, 120, 1.5), size=75, every_s=0.02)
    assert device.story() == [(0, 6025)]


@pytest.mark.parametrize("before", [3, 50, 500])
@pytest.mark.parametrize("every_s", [0.2, 0.001])
def test_a_restart_is_a_gap_as_long_as_the_silence(before, every_s):
    device = Device().send(range(before), every_s=every_s).wait(4)
    *story, gap, after = device.send(range(80), ANOTHER, every_s).story()
    assert (story, after) == ([(0, before * SIZE), "restarted"], (ANOTHER, 80 * SIZE))
    assert gap == pytest.approx(1000, abs=SIZE)


def test_an_index_that_wraps_or_leaps_loses_no_samples():
    for first in (0, 77, 10**9):
        story = Device().send(range(1000, 1010)).send(range(first, first + 20)).story()
        assert story == [(50_000, 500), "restarted", 25, (first * SIZE, 1000)]


def test_a_restart_with_the_very_same_signal_is_told_from_repeats_by_its_pace():
    assert Device().send(range(100)).send(range(30)).story() == [
        (0, 5000),
        "restarted",
        25,
        (0, 1500),
    ]


@pytest.mark.parametrize("first", [0, 5, 9])
def test_a_new_rate_or_unit_opens_a_new_stream(first):
    for change, opened in (({"fs": 500.0}, "500 mV"), ({"unit": "uV"}, "250 uV")):
        story = Device().send(range(5)).send(range(first, first + 9), ANOTHER, **change).story()
        assert story == [(0, 250), opened, (first * SIZE + ANOTHER, 450)]


def test_a_device_that_measures_its_own_rate_keeps_its_stream():
    device = Device().send([0]).send([1], fs=250.01).send([2, 3], fs=253.0)
    assert device.story() == [(0, 100), "rate 253", (100, 100)]


def test_a_second_device_on_the_topic_does_not_get_into_the_signal():
    device = Device()
    for number in range(50):
        device.send([5000 + number], every_s=0.1).send([number], ANOTHER, every_s=0.1, fs=500.0)
    device.send([5050])
    assert (device.story(), device.dropped) == ([(250_000, 2550)], {"stray": 50})


@pytest.mark.parametrize(("true_fs", "warnings"), [(250, 0), (250.5, 0), (256, 1), (125, 1)])
def test_a_stated_rate_that_the_clock_belies_is_reported_once(true_fs, warnings):
    device, jitter = Device(), random.Random(0)
    for number in range(1200):
        device.now_s = 1000 + number * SIZE / true_fs + jitter.uniform(0, 0.15)
        device.send([number], every_s=0)
    assert device.story().count("rate_mismatch") == warnings
