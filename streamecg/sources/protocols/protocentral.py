"""ProtoCentral's boards: one envelope, with a payload for each, that begins with the ECG."""

from __future__ import annotations

import math
from typing import ClassVar

from streamecg.sources.protocols.base import Parser, Protocol, Rate
from streamecg.sources.protocols.framing import FrameParser, Rows
from streamecg.streams.source import StreamFormat


class ProtoCentralParser(FrameParser):
    def __init__(self, board: ProtoCentral) -> None:
        # Zeros alone are not taken as a flag. The analyzer sees a flat line, and since that
        # could hide an arrest, it raises lead_off at high priority.
        super().__init__(StreamFormat(board.fs, "counts", reports_lead_off=board.flags_lead_off))
        self._head = b"\x0a\xfa" + board.payload_size.to_bytes(2, "little") + b"\x02"
        self._ecg = slice(len(self._head), len(self._head) + board.ecg_size)
        self.size = len(self._head) + board.payload_size + 2

    def _is_frame(self, frame: bytes) -> bool:
        return frame.startswith(self._head) and frame.endswith(b"\x00\x0b")

    def _decode(self, frame: bytes) -> Rows:
        if self.format.reports_lead_off and frame[-3] & 0x1F:
            return [[math.nan]]
        return [[int.from_bytes(frame[self._ecg], "little", signed=True)]]


class ProtoCentral(Protocol, frozen=True):
    name = "protocentral"
    title = "ProtoCentral ADS1292R"
    usual_baud = 57600
    payload_size: ClassVar[int] = 9
    ecg_size: ClassVar[int] = 2
    flags_lead_off: ClassVar[bool] = False  # in the payload's last byte

    fs: Rate = 125.0

    def parser(self) -> Parser:
        return ProtoCentralParser(self)


class HealthyPi4(ProtoCentral, frozen=True):
    name = "healthypi4"
    title = "ProtoCentral HealthyPi 4"
    usual_baud = 115200
    payload_size = 20
    flags_lead_off = True


class HealthyPi5(ProtoCentral, frozen=True):
    name = "healthypi5"
    title = "ProtoCentral HealthyPi 5"
    usual_baud = 115200
    payload_size = 22
    ecg_size = 4

    fs: Rate = 128.0
