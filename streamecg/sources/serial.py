"""A device on a serial port: `serial:///dev/ttyUSB0?protocol=cyton`."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import threading
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePath

import serial

from streamecg.errors import InputError
from streamecg.sources.devices.link import MAX_UNREAD_BYTES, Link, LinkError, host_time_s
from streamecg.sources.devices.source import DeviceSource, device_in
from streamecg.sources.protocols import protocol_from_url
from streamecg.sources.protocols.base import NORDIC_UART, Protocol
from streamecg.streams.source import Source

_READ_TIMEOUT_S = 0.1
_GATHER_S = 0.01  # waking the event loop for every frame would cost more than the analysis
_LARGEST_READ = 4096
_IN_USE = "is in use by another program. Close that program, such as the Arduino serial monitor."
_EXPLANATIONS = {
    errno.ENOENT: "is not there. Plug the device in; `streamecg devices` lists the ports.",
    errno.EACCES: "may not be opened by this user. On Linux, join the group dialout.",
    errno.EBUSY: _IN_USE,
    errno.EAGAIN: _IN_USE,
}


class SerialLink(Link):
    """pyserial blocks, so one thread reads and another opens, writes and closes."""

    def __init__(self, port: str, baud: int) -> None:
        super().__init__(port)
        self._port = serial.Serial(None, baud, timeout=_READ_TIMEOUT_S, write_timeout=1)
        self._port.port, self._port.exclusive = port, True
        self._loop = asyncio.get_running_loop()
        self._worker = ThreadPoolExecutor(1, f"serial {port}")
        self._reader = threading.Thread(target=self._read_until_closed, daemon=True)
        self._closing = threading.Event()
        self._bytes_posted = self._bytes_taken = 0

    async def open(self) -> None:
        try:
            await self._loop.run_in_executor(self._worker, self._port.open)
        except Exception as error:  # pyserial lets termios.error and ValueError through as well
            reason = _EXPLANATIONS.get(getattr(error, "errno", 0))
            reason = reason or f"cannot be used as a serial port ({error}). Check it, and baud=."
            raise LinkError(f"{self.name} {reason}") from None
        self._reader.start()

    async def write(self, data: bytes) -> None:
        try:
            await self._loop.run_in_executor(self._worker, self._port.write, data)
        except OSError:
            raise LinkError(self._unplugged()) from None

    async def close(self) -> None:
        self._closing.set()
        closed = self._worker.submit(self._close)
        self._worker.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    def _close(self) -> None:
        with contextlib.suppress(OSError):
            if self._reader.is_alive():
                self._port.cancel_read()
                self._reader.join()
        with contextlib.suppress(OSError):
            self._port.close()

    def _read_until_closed(self) -> None:
        with contextlib.suppress(RuntimeError):  # the event loop has gone
            try:
                while not self._closing.is_set():
                    if self._read_once() < _LARGEST_READ // 4:
                        self._closing.wait(_GATHER_S)
            except OSError:
                self._loop.call_soon_threadsafe(self.fail, self._unplugged())

    def _read_once(self) -> int:
        # When the analysis is behind, bytes wait in the driver. If that overflows, it is an outage.
        if self._unread_bytes + self._bytes_posted - self._bytes_taken > MAX_UNREAD_BYTES // 2:
            return 0
        data = self._port.read(1)
        if data:
            with contextlib.suppress(OSError):  # the next read reports it
                data += self._port.read(min(self._port.in_waiting, _LARGEST_READ))
            self._bytes_posted += len(data)
            self._loop.call_soon_threadsafe(self._take, data, host_time_s())
        return len(data)

    def _take(self, data: bytes, at_s: float) -> None:
        self.receive(data, at_s)
        self._bytes_taken += len(data)

    def _unplugged(self) -> str:
        return f"{self.name} was unplugged."


class SerialSource(DeviceSource):
    def __init__(self, port: str, protocol: Protocol, subject: str | None = None) -> None:
        if protocol.gatt is not NORDIC_UART:
            raise InputError(
                f"{protocol.title} has no serial port. Use ble://NAME?protocol={protocol.name}."
            )
        super().__init__(protocol, subject, PurePath(port).name)
        self._port = port
        self._baud = protocol.baud or protocol.usual_baud

    @contextlib.asynccontextmanager
    async def _connect(self) -> AsyncIterator[Link]:
        link = SerialLink(self._port, self._baud)
        try:
            await link.open()
            yield link
        finally:
            await link.close()

    def _explain_silence(self, link: Link, heard: bool) -> str:
        if heard:
            return (
                f"What {link.name} sends is not protocol={self._protocol.name}. "
                f"Check protocol=, and baud= (now {self._baud})."
            )
        return f"{link.name} sends nothing. Check that the device is on, and protocol=."


def from_url(url: str, subject: str | None = None) -> Source:
    """`serial:///dev/ttyUSB0?...` or `serial://COM3?...`; the protocol is text unless named."""
    port = device_in(url)
    if port.startswith("dev/"):  # the third slash is easily left out
        port = f"/{port}"
    if not port.strip("/") or not port.isprintable():
        raise InputError(
            "A serial URL needs a port, as in serial:///dev/ttyUSB0 or serial://COM3. "
            "`streamecg devices` lists them."
        )
    return SerialSource(port, protocol_from_url(url, "text"), subject)
