"""What is known of one channel: what its node says, and what its summaries show. There is no I/O and no clock here."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable
from statistics import median

from nodes.formats.times import DAY_NS
from nodes.link import status as wire
from nodes.link.status import ChannelVitals
from nodes.status.records import ChannelState, ChannelStatus
from pipeline.picking.conditioning import SUMMARY_SAMPLES
from pipeline.records import NS_PER_S, ChannelId, Summary

MOST_SPANS = 128
"""With more gaps than this in a day, the figures are of a shorter time."""
RECENT_SUMMARIES = 30
CLIPPING, NOT_CLIPPING = 10, 3
"""Of those. An earthquake clips one or two; so many more are a wrong gain or a mass at its stop."""
FORGOTTEN_AFTER_S = 120.0
"""A channel that its node has not spoken of for so long has not come since the node was restarted."""
_STATES: dict[int, ChannelState] = {
    wire.LIVE: "live",
    wire.SILENT: "silent",
    wire.DEAD: "dead",
    wire.BAD_TIME: "bad time",
}
_LOUDEST = 1e30


class Coverage:
    """The spans of time that have data. A second copy adds nothing, and backfill closes a gap."""

    def __init__(self) -> None:
        self._starts_ns: list[int] = []
        self._ends_ns: list[int] = []

    def add(self, start_ns: int, end_ns: int, slack_ns: int) -> bool:
        """Returns whether any of it was new. Spans less than `slack_ns` apart are joined."""
        starts, ends = self._starts_ns, self._ends_ns
        low, high = bisect_left(ends, start_ns - slack_ns), bisect_right(starts, end_ns + slack_ns)
        if low < high:
            if starts[low] <= start_ns and end_ns <= ends[low]:
                return False
            start_ns, end_ns = min(start_ns, starts[low]), max(end_ns, ends[high - 1])
        starts[low:high], ends[low:high] = [start_ns], [end_ns]
        if len(starts) > MOST_SPANS:
            farthest = 0 if start_ns - starts[0] >= ends[-1] - end_ns else -1
            del starts[farthest], ends[farthest]
        return True

    def reached_ns(self, until_ns: int) -> int | None:
        """The last time with data up to then."""
        place = bisect_right(self._starts_ns, until_ns)
        return min(self._ends_ns[place - 1], until_ns) if place else None

    def of_day(self, until_ns: int, missed_ns: int) -> tuple[int, float] | None:
        """The gaps, and the share that has data, in the day up to a time and `missed_ns` of silence beyond it."""
        from_ns = until_ns + missed_ns - DAY_NS
        spans = [(start, min(end, until_ns)) for start, end in zip(self._starts_ns, self._ends_ns, strict=True)]
        if not (spans := [(max(start, from_ns), end) for start, end in spans if max(start, from_ns) < end]):
            return (0, 0.0) if missed_ns else None
        return len(spans) - 1, sum(end - start for start, end in spans) / (spans[-1][1] + missed_ns - spans[0][0])


class Channel:
    def __init__(self, channel: ChannelId, node: str, now_s: float) -> None:
        self.id, self.node = channel, node
        self._told = ChannelVitals(channel)
        self._told_s = self._summarised_s = now_s
        self._lag_s: float | None = None
        self._backlog_s: float | None = None
        self._coverage, self._end_ns, self._summary_s = Coverage(), 0, 0.0
        self._noise: deque[float] = deque(maxlen=RECENT_SUMMARIES)
        self._clipped: deque[bool] = deque(maxlen=RECENT_SUMMARIES)
        self._clipping = False

    def add(self, summary: Summary, now_s: float) -> None:
        if not (summary.start_ns < summary.end_ns < summary.start_ns + DAY_NS and 1e-6 < summary.rate_hz < 1e12):
            return
        if self._coverage.add(summary.start_ns, summary.end_ns, round(1.5 * NS_PER_S / summary.rate_hz)):
            self._end_ns, self._summarised_s, self._summary_s = summary.end_ns, now_s, SUMMARY_SAMPLES / summary.rate_hz
            self._clipped.append(bool(summary.clipped))
            if summary.clipped or self._clipping:
                self._clipping = sum(self._clipped) >= (NOT_CLIPPING if self._clipping else CLIPPING)
            if summary.state == "live" and 0 <= summary.rms < _LOUDEST:
                self._noise.append(summary.rms)

    def hear(self, told: ChannelVitals, now_s: float, now_ns: int | None) -> None:
        """`now_ns` is the date, where the data is live."""
        self._told, self._told_s, self._lag_s, self._backlog_s = told, now_s, None, None
        if told.end_ns is not None:
            self._lag_s = None if now_ns is None else (now_ns - told.end_ns) / NS_PER_S
            if (reached_ns := self._coverage.reached_ns(told.end_ns)) is not None:
                # A summary is not due until it is full, and the sensor's other components have their next record.
                self._backlog_s = max(0.0, (told.end_ns - reached_ns) / NS_PER_S - self._summary_s - told.record_s)

    def status(self, now_s: float, heard_since_s: float | None = 0.0) -> ChannelStatus:
        """`heard_since_s` is since when its node has been in touch; None if it is not."""
        told, lag_s = self._told, self._lag_s
        state = _STATES.get(told.state, "unknown")
        quiet_s = now_s - self._told_s + told.quiet_s
        if heard_since_s is None:
            state = "unknown"
        elif now_s - max(self._told_s, self._summarised_s, heard_since_s) > FORGOTTEN_AFTER_S:
            state = "silent"
        elif state == "live" and self._clipping:
            state = "clipping"
        missed_s = quiet_s if state == "silent" else 0.0
        day = self._coverage.of_day(told.end_ns or self._end_ns, round(missed_s * NS_PER_S))
        return ChannelStatus(
            channel=str(self.id),
            node=self.node,
            state=state,
            quiet_s=missed_s or None,
            lag_s=lag_s + now_s - self._told_s if lag_s is not None and missed_s else lag_s,
            record_s=told.record_s if lag_s is not None else None,
            backlog_s=self._backlog_s,
            gaps=day[0] if day else told.gaps,
            availability=day[1] if day else None,
            noise_counts=median(self._noise) if self._noise and state != "dead" else None,
            clipped_share=sum(self._clipped) / len(self._clipped) if self._clipped else None,
            clock_steps=told.clock_steps,
            dropped_samples=told.dropped_samples,
        )


def node_lag_s(channels: Iterable[ChannelStatus]) -> float | None:
    lags_s = [
        each.lag_s + (each.backlog_s or 0.0)
        for each in channels
        if each.lag_s is not None and each.state not in ("silent", "unknown")
    ]
    return median(lags_s) if lags_s else None
