"""BITalino boards, over their Bluetooth serial port or USB."""

from __future__ import annotations

from streamecg.sources.devices.link import Link
from streamecg.sources.protocols.base import Parser, Protocol, chosen_numbers, one_of
from streamecg.sources.protocols.framing import FrameParser, Rows
from streamecg.streams.source import StreamFormat

_FRAME_SIZES = (3, 4, 6, 7, 8, 8)
_CHANNEL_BITS = (10, 10, 10, 10, 6, 6)
_SPAN_MV = 3.3 / 1.1
_SET_RATE = {100: b"\x83", 1000: b"\xc3"}
_STOP = b"\x00"
_BETWEEN_COMMANDS_S = 0.1


def _remainder(value: int) -> int:
    """Of a 12-bit polynomial, by x⁴ + x + 1."""
    for shift in range(7, -1, -1):
        if value >> (shift + 4):
            value ^= 0b10011 << shift
    return value


_REMAINDERS = [_remainder(value) for value in range(1 << 12)]


class BitalinoParser(FrameParser):
    counter_range = 16
    frames_to_lock = 4  # there is no sync byte, and one window in 16 passes the CRC by chance

    def __init__(self, fs: float, channels: tuple[int, ...]) -> None:
        leads = tuple(f"A{channel}" for channel in channels)
        super().__init__(StreamFormat(fs, "mV", leads, highpass_hz=0.5))
        self.size = _FRAME_SIZES[len(channels) - 1]
        # Counting down from the top bit: sequence, CRC, digital lines, then the inputs in order.
        places = [sorted(channels).index(channel) for channel in channels]
        self._fields = [
            (8 * self.size - 12 - sum(_CHANNEL_BITS[: place + 1]), 1 << _CHANNEL_BITS[place])
            for place in places
        ]

    def _is_frame(self, frame: bytes) -> bool:
        crc = 0
        for byte in frame[:-1]:
            crc = _REMAINDERS[crc << 8 | byte]
        return _REMAINDERS[crc << 8 | frame[-1] & 0xF0] == frame[-1] & 0x0F

    def _counter(self, frame: bytes) -> int:
        return frame[-1] >> 4

    def _decode(self, frame: bytes) -> Rows:
        bits = int.from_bytes(frame, "little")
        return [[((bits >> at) % levels / levels - 0.5) * _SPAN_MV for at, levels in self._fields]]


class Bitalino(Protocol, frozen=True):
    name = "bitalino"
    title = "BITalino"

    fs: float = 1000.0
    channels: str = "2"  # where the all-in-one board has its ECG sensor

    def parser(self) -> Parser:
        one_of("fs", self.fs, list(_SET_RATE))
        return BitalinoParser(self.fs, chosen_numbers("channels", self.channels, 6))

    async def start(self, link: Link) -> None:
        inputs = sum(2 << channel for channel in chosen_numbers("channels", self.channels, 6))
        for command in (_STOP, _SET_RATE[int(self.fs)]):
            await link.write(command)
            await link.discard(after_s=_BETWEEN_COMMANDS_S)
        await link.write(bytes([1 | inputs]))

    async def stop(self, link: Link) -> None:
        await link.write(_STOP)
