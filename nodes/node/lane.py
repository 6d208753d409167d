"""One timeline of a live sensor: its components in step, with a tick of their own."""

from collections.abc import Callable, Sequence

from nodes.node.history import alike, count_before
from nodes.node.strand import FAR_PACKETS, MOST_WAITING, REORDER_S, Strand
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Packet

GATHER_S = 5.0
"""How long a new lane waits for components that it has no sign of, beyond the length of their packets."""
PATIENT_RECORDS = 3
"""A component is not silent before so many records are overdue: one that falls quiet takes longer to fill each."""
MOST_AHEAD_SAMPLES = 1 << 19
"""By which a component may lead another, whatever the wait. Over an hour at 100 Hz."""


class Lane:
    """It is held until its components have shown up. Its tick is then the least end of those that are heard."""

    def __init__(self, rate_hz: float, now_s: float, wait_s: float, backfill: bool, vouched: bool) -> None:
        self.strands: dict[ChannelId, Strand] = {}
        self.tick_ns: int | None = None
        """None while it is held."""
        self.backfill = backfill
        """Whether it began in a hole of the data that has come."""
        self.heard_s, self.heard = now_s, 0
        self._rate_hz, self._vouched, self._packets = rate_hz, vouched, 0
        self._wait_s, self._opened_s, self._woke_s = wait_s, now_s, now_s
        self._grown_s = now_s  # when the last component showed up
        self._start_ns, self._reached_ns = END_OF_TIME_NS, -END_OF_TIME_NS

    @property
    def doubtful(self) -> bool:
        """Whether it is one packet that nothing bears out."""
        return self.tick_ns is None and self._packets == 1 and not self._vouched

    @property
    def position_ns(self) -> int:
        return max(self._start_ns, self._reached_ns)

    @property
    def lead_ns(self) -> int:
        return max(strand.furthest_ns for strand in self.strands.values())

    @property
    def record_s(self) -> float:
        return max((strand.record_s for strand in self.strands.values()), default=0.0)

    @property
    def patience_s(self) -> float:
        return max(self._wait_s, PATIENT_RECORDS * self.record_s)

    def reach(self, complete_ns: int) -> None:
        """Learn that all its reports before this time have been made."""
        self._reached_ns = max(self._reached_ns, complete_ns)

    def past(self, packet: Packet) -> int:
        """How many of a packet's samples come too late for it."""
        strand = self.strands.get(packet.channel)
        ends_ns = [each for each in (self.tick_ns, strand.end_ns if strand else None) if each is not None]
        return count_before(packet, max(ends_ns)) if ends_ns else 0

    def carries_on_with(self, row: Sequence[Packet]) -> bool:
        """Whether these packets of one channel are the very next, with nothing in doubt."""
        strand = self.strands.get(row[0].channel)
        if strand is None or self.tick_ns is None:
            return False
        return strand.carries_on_with(row) and (strand.end_ns or 0) >= self.tick_ns

    def carry_on(self, row: Sequence[Packet], now_s: float, number: int) -> None:
        self._hear(now_s, number, len(row))
        self.strands[row[0].channel].carry_on(row, now_s, number)

    def distance_ns(self, packet: Packet) -> int:
        """How far a packet lies from where the next ones are expected."""
        strand = self.strands.get(packet.channel)
        if not (strand.has_rate_of(packet) if strand else alike(self._rate_hz, packet.rate_hz)):
            return END_OF_TIME_NS
        if strand and strand.is_continued_by(packet):
            return 0
        early_ns = self._start_ns - packet.end_ns if self.tick_ns is None else 0
        near_ns = round((REORDER_S + FAR_PACKETS * self.record_s) * NS_PER_S)
        if strand and early_ns > near_ns:
            return END_OF_TIME_NS
        return max(0, packet.start_ns - self.lead_ns - near_ns, early_ns - near_ns)

    def take(self, packet: Packet, now_s: float, number: int, new_strand: Callable[[Packet], Strand]) -> None:
        self._hear(now_s, number, 1)
        if (strand := self.strands.get(packet.channel)) is None:
            strand = self.strands[packet.channel] = new_strand(packet)
            self._grown_s = now_s
        if self.tick_ns is None:
            self._start_ns = min(self._start_ns, packet.start_ns)
        else:
            strand.pass_to(self.tick_ns)
        strand.take(packet, now_s, number)

    def _hear(self, now_s: float, number: int, packets: int) -> None:
        if now_s - self.heard_s > self._wait_s and now_s - self.heard_s > self.patience_s:
            self._woke_s = now_s  # after an outage, each component gets its time to come back
        self.heard_s, self.heard, self._packets = now_s, number, self._packets + packets

    def is_gathered(self, now_s: float, complete: bool, patient: bool) -> bool:
        """Whether the hold is over. `complete` says that no component is missing, `patient` that one is sure to be."""
        held_s, span_s = now_s - self._opened_s, (self.lead_ns - self._start_ns) / NS_PER_S
        most = max(len(strand.waiting) for strand in self.strands.values())
        if complete and not self.doubtful:
            return now_s - self._grown_s >= min(REORDER_S, self._wait_s) or most > MOST_WAITING
        brief_s, records_s = self.patience_s if patient else min(GATHER_S, self._wait_s), 2 * self.record_s
        full = most > 1 and span_s * self._rate_hz > MOST_AHEAD_SAMPLES
        return full or held_s >= brief_s + (0 if span_s > brief_s + records_s else records_s)

    def advance(self, now_s: float) -> bool:
        """End the hold and any wait that is over. Says whether the tick moved."""
        for strand in self.strands.values():
            strand.expire(now_s, self._wait_s)
        ends_ns = {strand: strand.end_ns for strand in self.strands.values() if strand.end_ns is not None}
        lead_ns = max(ends_ns.values())
        for strand, end_ns in ends_ns.items():
            if end_ns < lead_ns and not strand.silent:
                self._watch(strand, (lead_ns - end_ns) / NS_PER_S, now_s)
        heard_ns = [each.end_ns for each in ends_ns if each.end_ns is not None and not each.silent]
        tick_ns = min(heard_ns, default=lead_ns)
        if self.tick_ns is not None and tick_ns <= self.tick_ns:
            return False
        self.tick_ns = tick_ns
        return True

    def _watch(self, strand: Strand, behind_s: float, now_s: float) -> None:
        # Both clocks must say so: the data's alone would trip on a fast replay, and the node's on an outage.
        overdue_s = min(behind_s, now_s - max(strand.heard_s, self._woke_s))
        full = behind_s * strand.rate_hz > MOST_AHEAD_SAMPLES
        if strand.waiting:
            strand.force(len(strand.waiting) if full else 0)
        else:
            strand.silent = full or (overdue_s > self._wait_s and overdue_s > self.patience_s)

    def take_ready(self) -> list[Packet]:
        return [packet for strand in self.strands.values() for packet in strand.take_ready()]

    def flush(self) -> list[Packet]:
        for strand in self.strands.values():
            strand.expire(float("inf"), self._wait_s)
        return self.take_ready()
