"""Spaces out attempts to reconnect."""

from __future__ import annotations

import asyncio
import random


class Backoff:
    """Waits that double from `first_s` up to `longest_s`.

    The ceiling is low because a patient is unwatched for as long as we wait. Each wait is cut by up
    to a quarter at random, so that a ward that lost one broker does not return in step.
    """

    def __init__(self, first_s: float = 0.25, longest_s: float = 5.0) -> None:
        self._first_s = min(first_s, longest_s)
        self._longest_s = longest_s
        self._next_s = self._first_s

    async def wait(self) -> None:
        """Sleep before the next attempt."""
        wait_s = self._next_s * random.uniform(0.75, 1.0)
        self._next_s = min(2 * self._next_s, self._longest_s)
        await asyncio.sleep(wait_s)

    def reset(self) -> None:
        """Call once a connection has proved good: the next wait is the shortest again."""
        self._next_s = self._first_s
