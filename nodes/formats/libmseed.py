"""miniSEED records through libmseed: many in one call, or one at a time.

This uses pymseed's C interface: its trace list neither says how many records it took, nor reads a last record that
states no length.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pymseed
from msgspec import Struct
from pymseed.clib import clibmseed, ffi
from pymseed.logging import begin_operation

from nodes.formats.pieces import Samples, Stretch
from pipeline.codes import location_code
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId

_c: Any = clibmseed
_ffi: Any = ffi
_TYPES: dict[bytes, np.dtype[Any]] = {b"i": np.dtype("i4"), b"f": np.dtype("f4"), b"d": np.dtype("f8")}
_RECORD_HANDLE = _ffi.typeof("MS3Record **")
_WHOLE_AND_CHECKED = _c.MSF_ATENDOFFILE | _c.MSF_VALIDATECRC
_MOST_SAMPLES_PER_BYTE = 2  # Steim 2 packs seven into four


class Damaged(ValueError):
    """Some record cannot be read."""


class Parsed:
    """Whole records, joined into stretches where each begins within half a sample of the end of another."""

    def __init__(self, records: memoryview, count: int, decode: bool) -> None:
        self.stretches: list[Stretch] = []
        self.samples: list[Samples | None] = []
        """None for text, and where nothing was decoded."""
        self.drifts = False
        """The small steps between records add up to more than half a sample."""
        begin_operation()
        handle = _ffi.new("MS3TraceList **")
        flags = _WHOLE_AND_CHECKED | (_c.MSF_UNPACKDATA if decode else 0)
        try:
            taken = _c.mstl3_readbuffer(handle, _ffi.from_buffer(records), len(records), 0, flags, _ffi.NULL, 0)
            if taken != count:
                raise Damaged
            trace = handle[0].traces.next[0]
            while trace:
                channel, segment = _channel(_ffi.string(trace.sid)), trace.first
                while segment:
                    self._add(channel, segment)
                    segment = segment.next
                trace = trace.next[0]
        finally:
            _c.mstl3_free(handle, 0)
        self.checks_out = _checks_out()
        """Steim records end on the sample that they say they do."""

    def _add(self, channel: ChannelId, segment: Any) -> None:
        start_ns, rate_hz, count = segment.starttime, segment.samprate, segment.samplecnt
        if rate_hz and count:
            if not 0 < rate_hz <= NS_PER_S or start_ns + count * NS_PER_S / rate_hz >= END_OF_TIME_NS:
                raise Damaged
            self.drifts |= abs((segment.endtime - start_ns) * rate_hz / NS_PER_S - (count - 1)) > 0.5
        self.stretches.append(Stretch(channel, start_ns, rate_hz if count else 0.0, count))
        self.samples.append(_samples(segment, segment.numsamples) if segment.numsamples else None)


class Decoded(Struct, frozen=True):
    stretch: Stretch
    samples: Samples | None
    """None for text and the like."""
    checks_out: bool
    """A Steim record ends on the sample that it says it does."""


def decode_record(content: bytes) -> Decoded:
    """One record, whose header is not believed until it fits the record's size. Raises Damaged."""
    begin_operation()
    handle = _ffi.new(_RECORD_HANDLE)
    try:
        if _c.msr3_parse(content, len(content), handle, _WHOLE_AND_CHECKED, 0):
            raise Damaged
        record = handle[0]
        channel, start_ns, count = _channel(_ffi.string(record.sid)), record.starttime, record.samplecnt
        rate_hz = _c.msr3_sampratehz(record)
        if not (rate_hz and count):
            return Decoded(Stretch(channel, start_ns, 0.0, count), None, True)
        if not 0 < rate_hz <= NS_PER_S or start_ns + count * NS_PER_S / rate_hz >= END_OF_TIME_NS:
            raise Damaged
        if count > _MOST_SAMPLES_PER_BYTE * len(content) or _c.msr3_unpack_data(record, 0) != count:
            raise Damaged
        samples = _samples(record, count)
    finally:
        _c.msr3_free(handle)
    return Decoded(Stretch(channel, start_ns, rate_hz, count), samples, _checks_out())


def _samples(decoded: Any, count: int) -> Samples | None:
    """A copy of those of a record or a segment; None for text."""
    if (kind := _TYPES.get(decoded.sampletype)) is None:
        return None
    _ffi.memmove(samples := np.empty(count, kind), decoded.datasamples, count * kind.itemsize)
    return samples


def _checks_out() -> bool:
    """libmseed tells of a failed Steim check only in its log."""
    return "integrity" not in " ".join(pymseed.get_error_messages())


def record_length(content: memoryview) -> int:
    """Of the record at the start: negative if there is none, and 0 if it takes the next header to tell."""
    return int(_c.ms3_detect(_ffi.from_buffer(content), len(content), _ffi.new("uint8_t *")))


@lru_cache(maxsize=4096)
def _channel(source_id: bytes) -> ChannelId:
    """From FDSN:NET_STA_LOC_BAND_SOURCE_SUBSOURCE. An identifier of another shape becomes the station code."""
    name = source_id.decode(errors="replace").removeprefix("FDSN:")
    parts = [part.strip() for part in name.split("_")]
    if len(parts) >= 6:
        parts = [parts[0], "_".join(parts[1:-4]), parts[-4], "".join(parts[-3:])]
    if len(parts) != 4:
        return ChannelId("", name)
    return ChannelId(parts[0], parts[1], location_code(parts[2]), parts[3])
