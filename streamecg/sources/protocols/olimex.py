"""The Olimex EKG-EMG shield, which sends OpenEEG's P2 packets."""

from __future__ import annotations

import struct

from streamecg.sources.protocols.base import Parser, Protocol, Rate, chosen_numbers
from streamecg.sources.protocols.framing import FrameParser, Rows
from streamecg.streams.source import StreamFormat


class OlimexParser(FrameParser):
    size = 17
    counter_range = 256

    def __init__(self, fs: float, channels: tuple[int, ...]) -> None:
        super().__init__(StreamFormat(fs, "counts", tuple(f"CH{number}" for number in channels)))
        self._channels = channels

    def _is_frame(self, frame: bytes) -> bool:
        # Readings have ten bits, which is the only check on the rest of the frame.
        return frame.startswith(b"\xa5\x5a\x02") and max(frame[4:16:2]) < 4

    def _counter(self, frame: bytes) -> int:
        return frame[3]

    def _decode(self, frame: bytes) -> Rows:
        readings = struct.unpack_from(">6H", frame, 4)
        return [[readings[channel - 1] for channel in self._channels]]


class Olimex(Protocol, frozen=True):
    name = "olimex"
    title = "Olimex EKG-EMG"
    usual_baud = 57600

    fs: Rate = 250.0  # its sketch says 256, but sets a timer of 4 ms
    channels: str = "1"

    def parser(self) -> Parser:
        return OlimexParser(self.fs, chosen_numbers("channels", self.channels, 6))
