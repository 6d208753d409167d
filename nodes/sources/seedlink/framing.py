"""A server's bytes as lines and packets. How the stream is cut into reads makes no difference."""

import re
import struct
from typing import NamedTuple

from msgspec import Struct

from nodes.formats.libmseed import Damaged, Decoded, decode_record

LARGEST_PAYLOAD_BYTES = 1 << 17  # the largest miniSEED 2 record that libmseed reads
_LONGEST_LINE_BYTES = 2048
_LONGEST_STATION_ID = 64
_USUAL_RECORD_BYTES = 512  # version 3's only size at first, so a record need not state it
_MINISEED_HEADER_BYTES = 48
_LAST_BLOCKETTE_OFFSET = 4096
_HEADER_V3_BYTES = 8
_HEADER_V4 = struct.Struct("<2sccIQB")
_MINISEED_KINDS = b"2", b"3"
_SIGNATURES = {3: re.compile(rb"SL(?:[0-9A-Fa-f]{6}|INFO..)", re.DOTALL), 4: re.compile(rb"SE[0-9A-Z]{2}")}
_USUAL_HEADER = re.compile(rb"[0-9 \0]{6}[DRQM][ \0].{38}\0\x30\x03\xe8.{4}([\x06-\x11]).", re.DOTALL)
"""Big-endian miniSEED 2 with blockette 1000 first, which gives the exponent of its size."""
_MINISEED_2 = re.compile(rb"[0-9 \0]{6}[DRQM][ \0]")
_REMARK = re.compile(rb"(?:ERROR[ -~\r]{0,500}|OK\r?)\n|END")
_UNFINISHED_REMARK = re.compile(rb"ERROR[ -~\r]{0,500}")


class Trouble(Exception):
    """The connection is of no further use, for the reason given."""


class Data(Struct, frozen=True):
    number: int
    record: Decoded


class Info(NamedTuple):
    text: bytes
    last: bool


class Remark(NamedTuple):
    """OK, ERROR or END where a packet could stand."""

    text: str


class Unread(NamedTuple):
    """A whole packet that gives no record."""

    corrupt: bool


Frame = Data | Info | Remark | Unread


class _NoPacket(Exception):
    """What looked like a header is none."""


class Parser:
    """Holds less than one packet between reads, provided that all that is whole is taken."""

    def __init__(self) -> None:
        self.version = 3
        self.garbage_bytes = 0
        self._buffer = bytearray()
        self._in_step = True  # the buffer starts where a packet should
        self._excused = 0  # bytes ahead that belong to a packet already reported

    def feed(self, content: bytes) -> None:
        self._buffer += content

    def clear(self) -> None:
        self._buffer.clear()
        self._in_step, self._excused = True, 0

    def line(self, listing: bool = False) -> str | None:
        """The next whole line, made printable. A `listing` ends with an END that has no line end. Raises Trouble."""
        if listing and self._buffer.startswith(b"END"):
            size = 3
        elif not (size := self._buffer.find(b"\n", 0, _LONGEST_LINE_BYTES) + 1):
            if len(self._buffer) >= _LONGEST_LINE_BYTES:
                raise Trouble("it does not speak SeedLink")
            return None
        return self._text(size)

    def frame(self) -> Frame | None:
        """The next whole packet. Bytes that are none are counted and passed over."""
        buffer = self._buffer
        while buffer:
            if self._in_step and not buffer.startswith(b"S"):
                if remark := _REMARK.match(buffer):
                    return Remark(self._text(remark.end()))
                if _UNFINISHED_REMARK.fullmatch(buffer):
                    return None
            signature = _SIGNATURES[self.version].search(buffer)
            if signature is None:
                self._skip(len(buffer) - (_HEADER_V3_BYTES - 1))  # the rest may begin a signature
                return None
            self._skip(signature.start())
            try:
                return self._packet_v4() if self.version == 4 else self._packet_v3()
            except _NoPacket:
                self._skip(1)
        return None

    def _packet_v3(self) -> Frame | None:
        buffer = self._buffer
        size = _record_bytes(buffer, _HEADER_V3_BYTES, _USUAL_RECORD_BYTES)
        if size is None or len(buffer) < (end := _HEADER_V3_BYTES + size):
            return None
        record = bytes(buffer[_HEADER_V3_BYTES:end])
        if not buffer.startswith(b"SLINFO"):
            return self._data(int(buffer[2:_HEADER_V3_BYTES], 16), record, end)
        count, offset = struct.unpack_from(f"{_byte_order(record, 0)}H12xH", record, 30)
        info = Info(record[offset : offset + count], last=buffer[_HEADER_V3_BYTES - 1] != ord("*"))
        self._take(end)
        return info

    def _packet_v4(self) -> Frame | None:
        buffer = self._buffer
        if len(buffer) < _HEADER_V4.size:
            return None
        _, kind, _, size, number, id_bytes = _HEADER_V4.unpack_from(buffer)
        if size > LARGEST_PAYLOAD_BYTES or id_bytes > _LONGEST_STATION_ID:
            raise _NoPacket
        start = _HEADER_V4.size + id_bytes
        if kind in _MINISEED_KINDS:  # a wrong size is caught before it is waited for
            if (stated := _record_bytes(buffer, start, size)) is None:
                return None
            if stated != size:
                raise _NoPacket
        if len(buffer) < (end := start + size):
            return None
        payload = bytes(buffer[start:end])
        if kind in _MINISEED_KINDS:
            return self._data(number, payload, end)
        self._take(end)
        return Info(payload, last=True) if kind == b"J" else Unread(corrupt=False)

    def _data(self, number: int, content: bytes, end: int) -> Frame:
        try:
            record = decode_record(content)
        except Damaged:
            record = None
        if record and record.checks_out:
            self._take(end)
        else:  # it may have been cut short, with the next packet inside what it claims
            self._excused = max(self._excused, end)
            self._skip(1)
        return Data(number, record) if record else Unread(corrupt=True)

    def _text(self, size: int) -> str:
        text = re.sub(rb"[^ -~]", b" ", self._buffer[:size]).decode().strip()
        self._take(size)
        return text

    def _take(self, size: int) -> None:
        del self._buffer[:size]
        self._in_step, self._excused = True, 0

    def _skip(self, size: int) -> None:
        if size > 0:
            del self._buffer[:size]
            self.garbage_bytes += max(size - self._excused, 0)
            self._in_step, self._excused = False, max(self._excused - size, 0)


def _record_bytes(buffer: bytearray, start: int, unstated: int) -> int | None:
    """The size that a miniSEED record states; None until enough of it has come.

    Unlike libmseed's test, this tells a header that is unfinished from one that is wrong.
    """
    if usual := _USUAL_HEADER.match(buffer, start):
        return 1 << usual[1][0]
    if len(buffer) < start + _MINISEED_HEADER_BYTES:
        return None
    if buffer.startswith(b"MS\3", start):
        size = 40 + sum(struct.unpack_from("<BHI", buffer, start + 33))  # identifier, extra headers, data
    elif _MINISEED_2.match(buffer, start):
        order, size = _byte_order(buffer, start), unstated
        previous, (offset,) = _MINISEED_HEADER_BYTES - 1, struct.unpack_from(f"{order}H", buffer, start + 46)
        while offset:
            if not previous < offset <= _LAST_BLOCKETTE_OFFSET:
                raise _NoPacket
            if len(buffer) < start + offset + 8:
                return None
            previous, (kind, offset, exponent) = offset, struct.unpack_from(f"{order}HH2xB", buffer, start + offset)
            if kind == 1000:
                size = 1 << exponent
                break
    else:
        raise _NoPacket
    if not _MINISEED_HEADER_BYTES <= size <= LARGEST_PAYLOAD_BYTES:
        raise _NoPacket
    return int(size)


def _byte_order(buffer: bytes | bytearray, start: int) -> str:
    """The one that makes the offsets of the first blockette and of the data small. The year cannot be relied on."""
    data, data_end, blockette, blockette_end = buffer[start + 44 : start + 48]
    return ">" if (blockette, blockette_end, data, data_end) <= (blockette_end, blockette, data_end, data) else "<"
