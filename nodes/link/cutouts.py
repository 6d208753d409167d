"""The messages by which the boss fetches waveforms. None is spooled: the boss asks until it has its answer."""

from typing import Annotated

from msgspec import Meta, Struct

from pipeline.records import END_OF_TIME_NS, ChannelId

LARGEST_CUTOUT_BYTES = 2**27
"""Of one event at one node."""
LARGEST_ANSWER_BYTES = 3 * 2**20
MOST_WANTS = 32
MOST_NAMED_CHANNELS = 64
STAY_EVERY_S = 0.5

_Time = Annotated[int, Meta(ge=-END_OF_TIME_NS, le=END_OF_TIME_NS)]
_Size = Annotated[int, Meta(ge=0, le=LARGEST_CUTOUT_BYTES)]


class Release(Struct, frozen=True, array_like=True, tag=9):
    """The boss wants no more waveforms of a node whose data has ended."""


class Stay(Struct, frozen=True, array_like=True, tag=10):
    """Such a node asks whether it must stay, and the boss says so with the same word."""


class Want(Struct, frozen=True, array_like=True):
    """The samples from one time up to another."""

    start_ns: _Time
    end_ns: _Time
    channels: Annotated[tuple[ChannelId, ...], Meta(max_length=MOST_NAMED_CHANNELS)] = ()
    """All, if none is named."""


class Ask(Struct, frozen=True, array_like=True, tag=11):
    number: int
    wants: Annotated[tuple[Want, ...], Meta(min_length=1, max_length=MOST_WANTS)]
    offset: _Size
    """Where to go on in the cut-out of the first."""
    most_bytes: Annotated[int, Meta(ge=1, le=LARGEST_ANSWER_BYTES)]


class Portion(Struct, frozen=True, array_like=True):
    """Some bytes of a cut-out, which is miniSEED."""

    content: bytes
    size_bytes: _Size
    checksum: int
    """Both are of the whole. They change if the node has cut it again from other data."""
    partial: bool = False
    """The node knows that it has lost some of what is wanted."""


class Answer(Struct, frozen=True, array_like=True, tag=12):
    number: int
    portions: Annotated[tuple[Portion, ...], Meta(min_length=1, max_length=MOST_WANTS)]
    """For the first few wants. All but the last reach the end of their cut-out."""
    held_s: Annotated[float, Meta(ge=0)] = 0.0
    """The part of the round trip that was spent at the node."""


CutoutMessage = Release | Stay | Ask | Answer
