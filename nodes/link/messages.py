"""What crosses the wire. A message is one ZeroMQ frame holding the msgpack array [version, [tag, field, ...]].

A new field goes last and has a default, and a new kind of message gets a new tag, which an older peer drops and
counts. Any other change raises `WIRE_VERSION`.
"""

from collections import Counter
from typing import Annotated, Any, ClassVar

import msgspec
from msgspec import Meta, Raw, Struct

from nodes.link.cutouts import CutoutMessage
from nodes.link.status import Status
from nodes.sources import Source
from pipeline.array.settings import ArraySettings
from pipeline.earth.model import VelocityModel
from pipeline.earth.response import Calibration
from pipeline.earth.stations import Network
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, ChannelId, Onset, Report

WIRE_VERSION = 1
MAX_MESSAGE_BYTES = 4 * 2**20
MOST_HINTS = 4096
START_OF_TIME_NS = -END_OF_TIME_NS
"""As a "complete up to" time: nothing has come yet."""

Time = Annotated[int, Meta(ge=START_OF_TIME_NS, le=END_OF_TIME_NS)]
Count = Annotated[int, Meta(ge=0, le=2**62)]


class Fault(Struct, frozen=True, array_like=True):
    """A part that failed, how it last did, and how often so far."""

    part: str
    cause: str
    times: Count = 1


class Feed(Struct, frozen=True, array_like=True):
    """One source of a node."""

    channels: tuple[ChannelId, ...]
    span_ns: tuple[Time, Time] | None

    @classmethod
    def of(cls, source: Source) -> "Feed":
        return cls(tuple(source.channels), source.span_ns)


class Hello(Struct, frozen=True, array_like=True, tag=1):
    """A node's first word, repeated whenever the boss falls silent."""

    LIVE: ClassVar[str] = "live"

    node: str
    inputs: str
    """A digest of what its sources read; `LIVE` if any is live."""
    feeds: tuple[Feed, ...]
    """Of the sources that are not."""
    first_sequence: Count = 0
    """Of the oldest batch in its spool."""


class ArrayPlan(Struct, frozen=True):
    """A small array, with the x, y and depth of each of its channels."""

    name: str
    settings: ArraySettings
    positions_km: tuple[tuple[ChannelId, tuple[float, float, float]], ...]
    reversed: tuple[ChannelId, ...] = ()
    model: VelocityModel | None = None
    """None where the topology gives none."""


class Setup(Struct, frozen=True):
    """All that a node needs from the boss to do its work."""

    store_id: str
    picker: PickerSettings
    dips_deg: tuple[tuple[ChannelId, float], ...] = ()
    calibrations: tuple[tuple[ChannelId, tuple[Calibration, ...]], ...] = ()
    network: Network | None = None
    """For a live node, whose channels are not known beforehand: the stations that it may have."""
    cutouts: bool = False
    """Whether the boss will ask for the waveforms of events."""
    arrays: tuple[ArrayPlan, ...] = ()


class Greeting(Struct, frozen=True, array_like=True, tag=2):
    setup: Setup
    complete_ns: Time
    """How far the store holds this node's reports."""


class Refusal(Struct, frozen=True, array_like=True, tag=3):
    reason: str


class Batch(Struct, frozen=True, array_like=True, tag=4):
    sequence: Count
    complete_ns: Time
    """Every report of this node before this data time is in this batch or an earlier one."""
    reports: tuple[Report, ...] = ()
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        times_ns = [report.time_ns for report in self.reports]
        if times_ns and not START_OF_TIME_NS <= min(times_ns) <= max(times_ns) < END_OF_TIME_NS:
            raise ValueError("a report's time does not fit 64 bits")


class Ack(Struct, frozen=True, array_like=True, tag=5):
    sequence: int
    """This batch and all before it are committed."""


class Goodbye(Struct, frozen=True, array_like=True, tag=6):
    """The node has heard that all it had is stored."""


class Stranger(Struct, frozen=True, array_like=True, tag=7):
    """The boss has had no hello from the sender."""


class Hints(Struct, frozen=True, array_like=True, tag=13):
    """Onsets that will probably be reported in a moment. They serve preliminary events alone, and are not stored."""

    onsets: Annotated[tuple[Onset, ...], Meta(max_length=MOST_HINTS)]


Message = Hello | Greeting | Refusal | Batch | Ack | Goodbye | Stranger | Hints | Status | CutoutMessage


def without_numpy(value: Any) -> Any:
    """The hook of every encoder, since msgspec knows neither NumPy's scalars nor its arrays."""
    return value.tolist()


pack = msgspec.msgpack.Encoder(enc_hook=without_numpy).encode
"""Any record as msgpack. Floats keep all 64 bits, so they do not depend on what they travel with."""

_envelope = msgspec.msgpack.Decoder(tuple[int, Raw])
_message: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)


def encode(message: Message) -> bytes:
    return pack((WIRE_VERSION, message))


def decode(frame: bytes, dropped: Counter[str]) -> Message | None:
    """The message in a frame; or None, with the reason counted in `dropped`."""
    reason = "oversized"
    if len(frame) <= MAX_MESSAGE_BYTES:
        try:
            version, body = _envelope.decode(frame)
            if version == WIRE_VERSION:
                return _message.decode(body)
            reason = "wrong-version"
        except (msgspec.DecodeError, ValueError, RecursionError):
            reason = "malformed"
    dropped[reason] += 1
    return None
