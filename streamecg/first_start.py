"""The first start on a machine: compile on two cores, and log how far it has come."""

from __future__ import annotations

import contextlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator

import numba
import numpy as np

from streamecg.analyzer_kernel import advance
from streamecg.compute.kernels import COMPILED, compiled_share, direct
from streamecg.compute.numba_private import is_cached
from streamecg.delineation.measurement import measure
from streamecg.delineation.state import DelineatorState
from streamecg.delineation.steps import WHOLE, delineate
from streamecg.detection.detector import Detector
from streamecg.detection.window import BEAT
from streamecg.model import load_model
from streamecg.rhythm.atrial_activity import AtrialActivity
from streamecg.signal.conditioning import Conditioner
from streamecg.signal.ring import RATE_HZ, Ring

_log = logging.getLogger(__name__)
_KERNELS = advance, measure, delineate
# Their kernels take about as long as the helper's, so they stand for the whole.
_COUNTED = "streamecg.detection.", "streamecg.signal.", "streamecg.rhythm.waveform"
_LEAST_MEMORY_BYTES = 1.5e9  # for two compilers
_LOOK_EVERY_S = 3.0
_first = threading.Lock()  # taken once, and never given back


@contextlib.contextmanager
def first_start() -> Iterator[None]:
    """Compile the detector, and whatever the body needs, while a helper compiles the rest."""
    if not (COMPILED and _first.acquire(blocking=False)) or all(map(is_cached, _KERNELS)):
        yield
        return
    with _logging_progress():
        helper = _start_helper()
        try:
            _compile_detection()
            yield
            if helper is not None:
                helper.wait()
        finally:
            if helper is not None:
                helper.kill()
                helper.wait()
        compile_helpers_share()  # from the cache, unless the helper failed


def _compile_detection() -> None:
    model = load_model(None)
    detector = Detector(0.0, np.ones(1, np.float32), model.screen, model.verifier)
    state = Conditioner.at_rate(RATE_HZ, 1), Ring.empty(1), detector.state
    direct(advance, np.zeros((0, 1)), 0, False, *state)


def compile_helpers_share() -> None:
    """The atrial network comes first, so that it is cached before the body needs it."""
    model, qualities, ring = load_model(None), np.ones(1, np.float32), Ring.empty(1)
    AtrialActivity(ring, Conditioner.at_rate(RATE_HZ, 1).clocks, model.atrial)
    state = DelineatorState.new(model.evidence, model.merit, qualities, adapt=True, fuse=True)
    direct(delineate, np.zeros(1, BEAT), 0, state, WHOLE)


def _start_helper() -> subprocess.Popen[bytes] | None:
    if is_cached(delineate) or getattr(sys, "frozen", False) or not _has_room_for_two():
        return None
    if numba.config.OPT == 0:  # unoptimised kernels cannot be cached, so nothing would come back
        return None
    program = f"import {__name__} as module; module.compile_helpers_share()"
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


def _has_room_for_two() -> bool:
    if sys.platform != "linux":
        return (os.cpu_count() or 1) > 1
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return len(os.sched_getaffinity(0)) > 1 and memory_bytes >= _LEAST_MEMORY_BYTES


@contextlib.contextmanager
def _logging_progress() -> Iterator[None]:
    ended = threading.Event()

    def watch() -> None:
        told = 0
        while not ended.wait(_LOOK_EVERY_S):
            if (percent := round(90 * compiled_share(_COUNTED))) > told:
                _log.info("Compiled about %d%%.", percent)
                told = percent

    _log.info("Compiling for this processor. Only the first start needs to, so please wait.")
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
    _log.info("Compiling is finished.")
