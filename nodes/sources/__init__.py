"""Where samples come from."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from pipeline.records import ChannelId, Packet, Tick

_SLICE_SAMPLES = 1 << 13  # a channel: enough that the work on a packet outweighs the calls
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


def default_step_s(rates_hz: Collection[float]) -> float:
    """The longest slice that keeps a batch small."""
    return min(_SLICE_SAMPLES / max(rates_hz, default=1.0), _BATCH_SAMPLES / (sum(rates_hz) or 1.0))
