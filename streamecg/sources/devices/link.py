"""An open connection to a device, be it a serial port or BLE."""

from __future__ import annotations

import asyncio
import contextlib
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from streamecg.errors import StreamEcgError

MAX_UNREAD_BYTES = 1 << 18
_PACKET_OVERHEAD = 32  # so that the bound holds for tiny packets too


class LinkError(StreamEcgError):
    """Why a device gives no samples, and what may cure it. The source says so and tries again."""


def host_time_s() -> float:
    """A clock that is never set, and that on Linux runs on while the computer sleeps."""
    boot_time = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if boot_time is None else time.clock_gettime(boot_time)


class Link(ABC):
    """Holds what has arrived, each packet with its time, until it is read."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.notices: deque[tuple[str, str]] = deque(maxlen=16)  # state and detail
        self.overflowed = 0  # packets that found no room
        self._packets: deque[tuple[bytes, float]] = deque()
        self._unread_bytes = 0
        self._failure: str | None = None
        self._changed = asyncio.Event()

    @abstractmethod
    async def write(self, data: bytes) -> None:
        """Send a command, or raise `LinkError`."""

    def receive(self, data: bytes, at_s: float) -> None:
        if self._unread_bytes >= MAX_UNREAD_BYTES:
            self.overflowed += 1
            return
        self._packets.append((data, at_s))
        self._unread_bytes += len(data) + _PACKET_OVERHEAD
        self._changed.set()

    def fail(self, reason: str) -> None:
        """Reading raises `reason` once everything that came before it has been read."""
        self._failure = self._failure or reason
        self._changed.set()

    async def read(self, timeout_s: float) -> tuple[bytes, float]:
        """The next packet and when it came; or no bytes, and the time now."""
        if self._packets:
            await asyncio.sleep(0)  # a backlog must not keep other subjects waiting
        else:
            await self._wait(timeout_s)
        if not self._packets:
            return b"", host_time_s()
        data, at_s = self._packets.popleft()
        self._unread_bytes -= len(data) + _PACKET_OVERHEAD
        return data, at_s

    async def find(self, wanted: Callable[[bytes], bool], timeout_s: float) -> bytes | None:
        """Wait for a packet that is `wanted`, leaving it and all others to be read."""
        deadline_s = host_time_s() + timeout_s
        while True:
            found = next((data for data, _ in self._packets if wanted(data)), None)
            if found is not None or host_time_s() >= deadline_s:
                return found
            await self._wait(deadline_s - host_time_s())

    async def read_until(self, ending: bytes, timeout_s: float) -> bytes:
        """Read a reply in text. If `ending` does not come in time, return what did."""
        deadline_s, reply = host_time_s() + timeout_s, b""
        while ending not in reply and host_time_s() < deadline_s:
            data, _ = await self.read(deadline_s - host_time_s())
            reply = reply[-4096:] + data
        return reply

    async def discard(self, after_s: float) -> None:
        """Give a command time to work, and forget what came meanwhile."""
        await asyncio.sleep(after_s)
        self._packets.clear()
        self._unread_bytes = 0

    async def _wait(self, timeout_s: float) -> None:
        if self._failure is not None:
            raise LinkError(self._failure)
        self._changed.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._changed.wait()
