"""Releases a signal at the speed of the wall clock, or a multiple of it."""

from __future__ import annotations

import asyncio
import math

from streamecg.errors import InputError


class Pacer:
    """Every wait is measured from the first call, so that lateness never adds up.

    `speed` is seconds of signal per second; None is full speed.
    """

    def __init__(self, speed: float | None) -> None:
        if speed is not None and not (math.isfinite(speed) and speed > 0):
            raise InputError(f"A speed of {speed} is impossible. Give a number above 0, or max.")
        self.speed = speed
        self._started_s: float | None = None

    async def wait_until(self, signal_s: float) -> None:
        """Return when `signal_s` of signal is due. Other tasks get a turn even if it is overdue."""
        if self.speed is None:
            await asyncio.sleep(0)
            return
        now_s = asyncio.get_running_loop().time()
        if self._started_s is None:
            self._started_s = now_s
        await asyncio.sleep(max(0.0, self._started_s + signal_s / self.speed - now_s))
