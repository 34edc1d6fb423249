"""The firmware, compiled and run on a simulated processor, against the Python parser."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from streamecg.sources.protocols.firmware import Firmware

DEVICE = Path(__file__).parents[2] / "device"
CLOCK_HZ = 16_000_000


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    tools = all(map(shutil.which, ("make", "avr-g++", "cc")))
    if not (tools and Path("/usr/share/arduino").exists() and Path("/usr/include/simavr").exists()):
        pytest.skip("needs make, gcc, gcc-avr, arduino-core-avr and libsimavr-dev")
    folder = tmp_path_factory.mktemp("firmware")
    run("cc", Path(__file__).with_name("bench.c"), "-lsimavr", "-o", folder / "bench")
    return folder


@pytest.mark.parametrize("fs", [250, 2000])
def test_the_parser_reads_what_was_on_the_pins_at_exactly_the_stated_rate(build, fs):
    run("make", "-C", DEVICE / "firmware", f"BUILD={build}", f"RATE={fs}")
    count = 300 if fs == 250 else 1200  # past a carry in the sequence number
    millivolts = np.random.default_rng(0).integers(0, 3300, count)
    plus, minus = np.zeros((2, count), int)
    plus[50:61], minus[58:75], minus[101] = 1, 1, 1
    inputs = "".join(f"{a} {b} {c}\n" for a, b, c in zip(millivolts, plus, minus, strict=True))

    lines = run(build / "bench", build / f"firmware-{fs}.elf", input=inputs).splitlines()

    sent = bytes(int(line[5:]) for line in lines if line.startswith("byte "))
    cycles = np.array([int(line[6:]) for line in lines if line.startswith("cycle ")])
    parser = Firmware().parser()
    batch = parser.feed(sent)
    assert parser.format.fs == fs
    assert len(batch) >= count - 8
    assert not batch.lost.any() and not parser.damaged
    expected = np.where(plus | minus, np.nan, millivolts * 1023 / 5000)
    np.testing.assert_allclose(batch.values[:, 0], expected[: len(batch)], atol=1)
    lateness_s = cycles / CLOCK_HZ - np.arange(count) / fs
    assert np.ptp(lateness_s) < 30e-6


def test_a_rate_that_the_timer_cannot_make_does_not_compile(build):
    command = ["make", "-C", DEVICE / "firmware", f"BUILD={build}", "RATE=360"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode and "cannot make this rate exactly" in done.stderr


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit(tmp_path):
    text = (DEVICE / "streamecg.service").read_text()
    unit = tmp_path / "streamecg.service"
    unit.write_text(text.replace("/opt/streamecg/bin/streamecg", shutil.which("true")))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and "streamecg.service" not in done.stderr, done.stderr
