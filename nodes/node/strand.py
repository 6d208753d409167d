"""One channel within a lane: its packets put in order, and on one grid of sample times."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from nodes.formats.pieces import Samples
from nodes.node.counts import WorkerStatistics
from nodes.node.history import count_before, part
from pipeline.picking.conditioning import Run, sample_index
from pipeline.records import NS_PER_S, ChannelId, Packet

REORDER_S = 1.0
"""A hole is waited for so long, and for two more packets' lengths..."""
MOST_WAITING = 64
"""...or until so many packets have come from beyond it."""
FAR_PACKETS = 4
"""Packets change places with their neighbours. One that is further out by itself may be wrongly dated."""
LONGEST_RECORD_SAMPLES = 8192
"""More than 4096 bytes of miniSEED hold. A longer packet is a backlog, and says nothing of when the next is due."""
LONGEST_RECORD_S = 600.0
"""A garbled rate can claim days."""


class Warmup(Struct, frozen=True, array_like=True):
    """The sample at which a channel's picking would start again. Its exact time hands the grid on."""

    start_ns: int
    rate_hz: float


class _Waiting(NamedTuple):
    packet: Packet
    start_ns: int
    end_ns: int
    came_s: float
    number: int


class Strand:
    def __init__(self, first: Packet, counts: WorkerStatistics, warmup: Warmup | None = None) -> None:
        self.channel: ChannelId = first.channel
        self.rate_hz = float(first.rate_hz)
        self.end_ns: int | None = None
        """All before this is settled. None until it is known where the strand begins."""
        self.newest = first
        self.waiting: list[_Waiting] = []
        """In order of time. They overlap neither each other nor what is settled."""
        self.heard_s, self.heard, self.silent = 0.0, 0, False
        """When its last packet came, and which of its sensor's packets that was."""
        self.suspect = False
        """Other data has run up to `end_ns`, so what follows there may continue that instead."""
        self._counts, self._warmup = counts, warmup
        self._half_ns = int(NS_PER_S / self.rate_hz / 2)  # a float would round a date that it is added to
        self._run: Run | None = None
        self._index = 0
        self._runs: deque[tuple[Run, int]] = deque()  # the earlier ones, with their ends
        self._ready: list[tuple[int, list[Samples]]] = []
        self._follows = False  # whether the next samples join the last that are ready
        self._lengths: deque[int] = deque(maxlen=16)
        self._stamped_ns: int | None = None  # `end_ns` by the sender's own clock
        self._settled = 0  # the highest number among the settled packets

    @property
    def record_s(self) -> float:
        """The longest of its recent packets."""
        return min(min(max(self._lengths, default=0), LONGEST_RECORD_SAMPLES) / self.rate_hz, LONGEST_RECORD_S)

    @property
    def furthest_ns(self) -> int:
        return self.waiting[-1].end_ns if self.waiting else self.end_ns or self.newest.end_ns

    def has_rate_of(self, packet: Packet) -> bool:
        """Whether its samples stay near the grid."""
        return len(packet.samples) * abs(self.rate_hz / packet.rate_hz - 1) <= 0.25

    def is_continued_by(self, packet: Packet) -> bool:
        return self._meet(self._stamped_ns, packet.start_ns) or (
            bool(self.waiting) and self._meet(self.waiting[-1].end_ns, packet.start_ns)
        )

    def carries_on_with(self, row: Sequence[Packet]) -> bool:
        """Whether each packet is the very next, by the sender's clock and on the grid, with nothing in doubt."""
        if self.waiting or self.suspect or self._run is None or self._stamped_ns is None or self.end_ns is None:
            return False
        # As distances from the grid's end, for which a float has digits enough.
        stamped_ns, grid_ns, period_ns = float(self._stamped_ns - self.end_ns), 0.0, NS_PER_S / self.rate_hz
        near_ns = self._half_ns - 2  # where rounding could decide, `take` does
        for packet in row:
            start_ns, length_ns = packet.start_ns - self.end_ns, period_ns * len(packet.samples)
            if (
                packet.rate_hz != self.rate_hz
                or abs(start_ns - stamped_ns) > near_ns
                or abs(start_ns - grid_ns) > near_ns
            ):
                return False
            stamped_ns, grid_ns = start_ns + length_ns, grid_ns + length_ns
        return True

    def carry_on(self, row: Sequence[Packet], now_s: float, number: int) -> None:
        """`take`, at a fraction of the cost, for packets that it `carries_on_with`."""
        arrays = [packet.samples for packet in row]
        self.heard_s, self.heard, self.silent = now_s, number, False
        self._lengths.extend(map(len, arrays))
        self._stamped_ns, self._settled, self.newest = row[-1].end_ns, number, row[-1]
        self._extend(arrays)

    def make_room(self, packet: Packet) -> None:
        """Of two packets for one time, a stray gives way. Anything else came first, and is settled."""
        while True:
            place = bisect_right(self.waiting, packet.start_ns + self._half_ns, key=lambda each: each.end_ns)
            if place == len(self.waiting) or self.waiting[place].start_ns + self._half_ns >= packet.end_ns:
                return
            if self._is_lone(place) and self._meet(self._end_before(place), packet.start_ns):
                self._counts.misdated_samples += len(self.waiting.pop(place).packet.samples)
            elif place:
                self.force(place)
            else:
                self.suspect |= self.waiting[0].number < self._settled
                self.force(1)
                while self.waiting and self._is_next(self.waiting[0]):
                    self.force(1)

    def take(self, packet: Packet, now_s: float, number: int) -> None:
        self.heard_s, self.heard, self.silent = now_s, number, False
        self._lengths.append(len(packet.samples))
        place = bisect_right(self.waiting, packet.start_ns, key=lambda each: each.start_ns)
        self.waiting.insert(place, _Waiting(packet, packet.start_ns, packet.end_ns, now_s, number))
        self.force(0)

    def pass_to(self, time_ns: int) -> None:
        """The lane has gone on without it."""
        if self.end_ns is None or time_ns > self.end_ns + self._half_ns:
            self._end_run()
            self.end_ns = time_ns

    def force(self, count: int) -> None:
        """Settle so many packets whatever is missing before them, and then all that follow on.

        One that came too early may only seem to follow, by a wrong date. The next packet to come will show that.
        """
        while self.waiting and (count > 0 or (self.heard > self._settled and self._is_next(self.waiting[0]))):
            self._settle(self.waiting.pop(0))
            count -= 1

    def expire(self, now_s: float, wait_s: float) -> None:
        """Give up the holes that have been waited for long enough."""
        while self.waiting:
            head, patience_s = self.waiting[0], REORDER_S + 2 * self.record_s
            ahead_s = 0.0 if self.end_ns is None else (head.start_ns - self.end_ns) / NS_PER_S
            far = ahead_s > FAR_PACKETS * self.record_s and self._is_lone(0)
            from_s = self.heard_s if self._is_next(head) else head.came_s
            due = now_s >= from_s + (patience_s if far else min(patience_s, wait_s))
            if not (due or self.end_ns is None or len(self.waiting) > MOST_WAITING):
                return
            if far and self._settled > head.number:  # the channel went on where it was
                self._counts.misdated_samples += len(self.waiting.pop(0).packet.samples)
            else:
                self.force(1)

    def take_ready(self) -> list[Packet]:
        ready, self._ready, self._follows = self._ready, [], False
        return [
            Packet(self.channel, start_ns, self.rate_hz, np.concatenate(arrays) if len(arrays) > 1 else arrays[0])
            for start_ns, arrays in ready
        ]

    def warmup(self, from_ns: int) -> Warmup | None:
        """Its first sample from about then on. Forgets the runs before."""
        while self._runs and self._runs[0][1] <= from_ns:
            self._runs.popleft()
        if run := self._runs[0][0] if self._runs else self._run:
            return Warmup(run.time_ns(max(run.first, sample_index(from_ns, self.rate_hz) - 1)), self.rate_hz)
        return Warmup(self.waiting[0].start_ns, self.rate_hz) if self.waiting else None

    def _meet(self, end_ns: int | None, start_ns: int) -> bool:
        return end_ns is not None and abs(start_ns - end_ns) <= self._half_ns

    def _end_before(self, place: int) -> int | None:
        return self.waiting[place - 1].end_ns if place else self._stamped_ns

    def _is_lone(self, place: int) -> bool:
        own, after = self.waiting[place], self.waiting[place + 1 : place + 2]
        continued = any(self._meet(own.end_ns, each.start_ns) for each in after)
        in_order = own.number > (self.waiting[place - 1].number if place else self._settled)
        return not continued and not (in_order and self._meet(self._end_before(place), own.start_ns))

    def _is_next(self, head: _Waiting) -> bool:
        on_time = self.end_ns is not None and head.start_ns <= self.end_ns + self._half_ns
        return on_time or self._meet(self._stamped_ns, head.start_ns)

    def _settle(self, head: _Waiting) -> None:
        packet, early = head.packet, 0 if self.end_ns is None else count_before(head.packet, self.end_ns)
        on_grid = self._run is not None and not self._is_gap(head.start_ns)
        self._counts.clock_steps += self._meet(self._stamped_ns, head.start_ns) and (early > 0 or not on_grid)
        self._stamped_ns, self._settled, self.newest = head.end_ns, max(self._settled, head.number), packet
        # Data that does not continue the run leaves a sample out, or the seam would be picked as an onset.
        seam = on_grid and (early > 0 or self.suspect)
        self._counts.late_samples += min(early + seam, len(packet.samples))
        self.suspect = seam and early == len(packet.samples)
        if early == len(packet.samples):
            return
        if not on_grid:
            self._begin_run(part(packet, early))
        if seam:
            self._index, self._follows = self._index + 1, False
        self._extend([packet.samples[early + seam :]])

    def _extend(self, arrays: list[Samples]) -> None:
        assert self._run is not None
        if count := sum(map(len, arrays)):
            if not self._follows:
                self._ready.append((self._run.time_ns(self._index), []))
            self._ready[-1][1].extend(arrays)
            self._index, self._follows = self._index + count, True
        self.end_ns = self._run.time_ns(self._index)

    def _is_gap(self, start_ns: int) -> bool:
        return self.end_ns is None or start_ns > self.end_ns + self._half_ns

    def _begin_run(self, packet: Packet) -> None:
        self._end_run()
        start_ns, warmup = packet.start_ns, self._warmup
        if warmup and warmup.rate_hz == self.rate_hz and self._meet(warmup.start_ns, start_ns):
            start_ns = warmup.start_ns
        self._index = sample_index(start_ns, self.rate_hz)
        self._run = Run(start_ns, self.rate_hz, self._index)

    def _end_run(self) -> None:
        if self._run is not None:
            self._runs.append((self._run, self._run.time_ns(self._index)))
        self._run, self._follows = None, False
