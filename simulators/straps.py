"""The chest straps, each with a GATT service of its own."""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass
from typing import ClassVar

from simulators.device import Device, Rows, counts


@dataclass(frozen=True)
class Service:
    uuid: str
    commands: str
    replies: str
    data: str


def _uuids(pattern: str, *parts: str) -> Service:
    return Service(*(pattern.format(part) for part in parts))


NORDIC_UART = _uuids("6e40000{}-b5a3-f393-e0a9-e50e24dcca9e", "1", "2", "3", "3")


class Strap(Device):
    """Its clock runs true, whatever its sampling rate, and on through a disconnection."""

    waits_for_command = True
    service: ClassVar[Service]
    advertised_as: ClassVar[str]
    refusal: int | None = None  # the status with which to refuse a start


class Polar(Strap):
    protocol = "polar"
    usual_fs = 130.0
    rate_is_fixed = True
    frame_length = 73
    service = _uuids("fb005c8{}-02e7-f387-1cad-8acd2d8df0c8", "0", "1", "1", "2")
    advertised_as = "Polar H10 5A1B2C3D"
    clock_ns = 599_616_000 * 10**9  # 2019-01-01, where it wakes up

    def command(self, data: bytes) -> bytes:
        settings = bytes([0, 1, 130, 0, 1, 1, 14, 0])
        opcode, kind = data.ljust(2, b"\xff")[:2]
        status = 0
        if opcode not in (1, 2, 3):
            status = 1
        elif kind != 0:
            status = 2
        elif opcode == 2 and (self.refusal or data[2:] != settings):
            status = self.refusal or 5
        elif opcode != 1:
            status = 6 if self.streaming == (opcode == 2) else 0
            self.streaming = opcode == 2
        return bytes([0xF0, opcode, kind, status, 0]) + settings * (opcode == 1 and not status)

    def frame(self, rows: Rows, at_s: float) -> bytes:
        last_ns = self.clock_ns + round((at_s + (len(rows) - 1) / self.fs) * 1e9)
        samples = (counts(row[0], 1000, 16).to_bytes(3, "little", signed=True) for row in rows)
        return struct.pack("<BQB", 0, last_ns, 0) + b"".join(samples)


class Movesense(Strap):
    protocol = "movesense"
    usual_fs = 250.0
    frame_length = 16
    service = _uuids("3480{}-7185-4d5d-b431-630e7050e8f0", "2252", "0001", "0002", "0002")
    advertised_as = "Movesense 210930000001"
    acknowledges = True  # the older firmware does not
    clock_ms = 10_000
    _reference = 0

    def boot(self) -> bytes:
        self.streaming = False  # a disconnection cancels subscriptions
        return b""

    def command(self, data: bytes) -> bytes:
        opcode, reference = data.ljust(2, b"\0")[:2]
        status = 200
        if opcode == 0:
            return bytes([1, reference]) + b"\x01" + self.advertised_as.encode()
        if opcode == 2 and reference == self._reference:
            self.streaming = False
        elif opcode != 1 or not (path := re.fullmatch(rb"/Meas/ECG/(\d+)", data[2:])):
            status = 404
        elif self.refusal or int(path[1]) not in (125, 128, 200, 250, 256, 500, 512):
            status = self.refusal or 501
        else:
            self.fs, self._reference, self.streaming = int(path[1]), reference, True
        return struct.pack("<BBH", 1, reference, status) * self.acknowledges

    def frame(self, rows: Rows, at_s: float) -> bytes:
        time_ms = (self.clock_ms + int(at_s * 1000)) % 2**32
        samples = (counts(row[0], 2621.44, 18) for row in rows)
        return struct.pack("<BBI16i", 2, self._reference, time_ms, *samples)


STRAPS: dict[str, type[Device]] = {strap.protocol: strap for strap in (Polar, Movesense)}
