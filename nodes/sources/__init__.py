"""Where samples come from."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from pipeline.records import ChannelId, Packet, Tick

Deliver = Callable[[list["Packet"]], Awaitable[None]]

_SLICE_SAMPLES = 1 << 13  # a channel: enough that the work on a packet outweighs the calls
FILE_SLICE_SAMPLES = 1 << 14  # a little faster still, where making the samples takes no memory of its own
_BATCH_SAMPLES = 1 << 22  # all channels together


class Source(Protocol):
    """Recorded or computed samples, in order of data time."""

    @property
    def channels(self) -> Mapping[ChannelId, float]:
        """Known up front, with their sample rates in Hz."""

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """The first and last data time; None if endless or empty."""

    def batches(self, step_s: float | None = None) -> Iterator[tuple[list[Packet], Tick]]:
        """Slices of data time, by default of a bounded number of samples. Blocks.

        Each channel's packets come in time order. The last tick is END_OF_TIME_NS.
        """

    def cut(self, start_ns: int, end_ns: int) -> Iterator[Packet]:
        """A span once more, in order of channel. Packets may overlap, and reach beyond it. Blocks.

        One thread may do this while another reads the batches. Spans in order of time are fastest.
        """


class LiveStatistics(NamedTuple):
    trouble: str
    """What keeps data from coming right now, in words for an operator; empty if nothing does."""
    counts: dict[str, int]
    """Such as connections made and malformed packets, by name."""


class LiveSource(Protocol):
    """Samples as they are recorded. Making one does no I/O.

    One with a true attribute `never_repeats` gives data from before `since_ns` only if no earlier run has had it.
    """

    async def run(self, deliver: Deliver, since_ns: Mapping[ChannelId, int]) -> None:
        """Deliver until cancelled, and ride out any outage. May be called again afterwards.

        `since_ns` says by sensor from when on data is wanted, if the source still has it. Earlier packets, second
        copies and any order are allowed. Raises InputError only for what the user must mend, such as a port in use.
        """

    def statistics(self) -> LiveStatistics: ...


def default_step_s(rates_hz: Collection[float], samples: int = _SLICE_SAMPLES) -> float:
    """The longest slice that keeps a batch small."""
    return min(samples / max(rates_hz, default=1.0), _BATCH_SAMPLES / (sum(rates_hz) or 1.0))
