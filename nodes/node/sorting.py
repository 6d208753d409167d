"""One live sensor's packets, in any order and with any dates, sorted into steps for its workers.

There is no I/O and no clock here: the caller says what time it is. docs/time.md gives the rules.
"""

import logging
from collections import deque
from collections.abc import Callable, Collection, Mapping
from itertools import chain
from types import MappingProxyType
from typing import NamedTuple

from nodes.formats.times import DAY_NS, format_time
from nodes.node.counts import CrewStatistics
from nodes.node.history import History, alike, count_before, part
from nodes.node.lane import Lane
from nodes.node.strand import LONGEST_RECORD_SAMPLES, Strand, Warmup
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Packet, Tick

_log = logging.getLogger(__name__)

GPS_EPOCH_NS = 315_964_800 * NS_PER_S
"""1980-01-06. A recorder that has no fix yet dates its packets from 1970 or from here."""
CLOCK_SET_NS, LAST_DATE_NS = 1_735_689_600 * NS_PER_S, 4_102_444_800 * NS_PER_S
"""A node's clock that says less than 2025 was never set. Packets are then believed until 2100."""
AHEAD_NS, BEHIND_NS = 366 * DAY_NS, 28 * DAY_NS
"""How far a packet may be beyond the node's clock, and before its sensor's time."""
MOST_LANES = 4
FEW_SAMPLES = 256
"""A picker that starts cold is deaf for about so many, so fewer are not worth a lane."""
PACE_S, PACE_RECORDS = 30.0, 8
"""Old data that comes at the pace of real time for so long is no copy: it is being recorded now."""


class Step(NamedTuple):
    """A lane's next packets. Its last step has a tick of END_OF_TIME_NS."""

    lane: Lane
    packets: list[Packet]
    tick: Tick


class Sorter:
    """`memory_ns` gives what the workers remember of a channel at a rate. `components` are those to expect.

    The source vouches that data before `news_until_ns` was not had in an earlier run.
    """

    def __init__(
        self,
        wait_s: float,
        memory_ns: Callable[[ChannelId, float], int],
        counts: CrewStatistics,
        components: Collection[ChannelId] = (),
        resume_ns: int = -END_OF_TIME_NS,
        warmups: Mapping[ChannelId, Warmup] = MappingProxyType({}),
        news_until_ns: int = -END_OF_TIME_NS,
    ) -> None:
        self.resume_ns = resume_ns
        """Reports before this were made in an earlier run."""
        self.lanes: list[Lane] = []
        """The oldest first."""
        self._wait_s, self._memory_ns, self._counts = wait_s, memory_ns, counts
        self._components, self._warmups = {*components, *warmups}, dict(warmups)
        self._histories: dict[ChannelId, list[History]] = {}  # at its last two rates
        self._last_ends_ns: dict[ChannelId, int] = {}  # of the packet that came last
        self._paces: dict[ChannelId, tuple[float, int]] = {}  # when old data was first seen to come, and its time
        self._unproven: dict[ChannelId, deque[Packet]] = {}  # the latest, if only their dates made them copies
        self._left_ns = deque([resume_ns], maxlen=2 * MOST_LANES)  # where lanes ended
        self._closing: list[Step] = []
        self._number, self._named = 0, False
        self._news_until_ns, self._older_ns = news_until_ns, -END_OF_TIME_NS  # and how far such data has come

    def is_unreported(self, time_ns: int) -> bool:
        return time_ns >= self.resume_ns or time_ns < self._older_ns

    @property
    def position_ns(self) -> int:
        """Of the earliest lane, once each has been told what its steps reached."""
        lanes = [lane for lane in self.lanes if not lane.doubtful] or self.lanes
        return max(self.resume_ns, min((lane.position_ns for lane in lanes), default=self.resume_ns))

    def warmups(self, from_ns: int = END_OF_TIME_NS) -> dict[ChannelId, Warmup]:
        """Where each channel would have to start again for the reports from `position_ns` on to be the same.

        An array may need them from earlier on: `from_ns`.
        """
        position_ns = self.position_ns
        found = dict(self._warmups) if position_ns == self.resume_ns else {}
        for lane in self.lanes:
            for channel, strand in lane.strands.items():
                start_ns = min(from_ns, position_ns - self._memory_ns(channel, strand.rate_hz))
                own = None if lane.doubtful else strand.warmup(start_ns)
                if own and (channel not in found or own.start_ns < found[channel].start_ns):
                    found[channel] = own
        return found

    def add(self, packets: list[Packet], now_s: float, clock_ns: int) -> list[Packet]:
        """Take packets in the order they came, and return what of them is new. How many come at once changes nothing.

        `now_s` runs steadily; `clock_ns` is the node's idea of UTC.
        """
        rows: dict[ChannelId, list[Packet]] = {}
        for packet in packets:
            rows.setdefault(packet.channel, []).append(packet)
        if all(self._is_plain(row, clock_ns) for row in rows.values()):
            for channel, row in rows.items():
                self._counts.worker(channel).packets += len(row)
                self._paces.pop(channel, None)
                self._number, self._last_ends_ns[channel] = self._number + 1, row[-1].end_ns
                self.lanes[0].carry_on(row, now_s, self._number)
                self._histories[channel][-1].add(row)
            return packets
        if len(packets) > 1:
            return [new for packet in packets for new in self.add([packet], now_s, clock_ns)]
        return self._add_doubtful(packets[0], now_s, clock_ns)

    def _is_plain(self, row: list[Packet], clock_ns: int) -> bool:
        """Whether one channel's packets carry on the only lane, as nearly all do."""
        first = row[0]
        if len(self.lanes) != 1 or self._unproven or first.start_ns < max(self.resume_ns, self._news_until_ns):
            return False
        sound = self.lanes[0].carries_on_with(row) and not self._absurdity(row[-1], clock_ns)
        return sound and self._history(first).ends_at(first)

    def _add_doubtful(self, packet: Packet, now_s: float, clock_ns: int) -> list[Packet]:
        counts = self._counts.worker(packet.channel)
        counts.packets += 1
        if cause := self._absurdity(packet, clock_ns):
            counts.misdated_samples += len(packet.samples)
            if not self._named:
                self._named = True
                _log.warning("%s has packets dated %s; all such are left out", packet.channel, cause)
            return []
        history = self._history(packet)
        news = history.news(packet)
        likeness = None if news and news[0] is packet else history.compare(packet)
        if likeness == "other" or (likeness == "unknown" and self._is_continuation(packet)):
            news, likeness = [packet], "other"
        if likeness != "same" and self._is_paced(packet, now_s, unheard=not news or packet.end_ns <= self.resume_ns):
            self._start_over(self._unproven.get(packet.channel, [packet])[0].start_ns)
            news, likeness = [packet], "other"
        if likeness == "unknown" and not news:
            self._keep_unproven(packet)
        elif (unproven := self._unproven.pop(packet.channel, None)) and _follows(unproven[-1], packet):
            proven = unproven if likeness == "other" else [new for each in unproven for new in history.news(each)]
            news = [*proven, *news]
        counts.duplicate_samples += len(packet.samples) - sum(len(each.samples) for each in news)
        for each in news:
            self._number += 1
            self._sort(each, now_s, history, conflict=likeness == "other")
            history.add([each])
            if older := count_before(each, self._news_until_ns):
                self._older_ns = max(self._older_ns, each.time_ns(older - 1))
        return news

    def advance(self, now_s: float) -> list[Step]:
        """The steps that are due. Call it after packets were added, and now and then without."""
        steps = []
        for lane in list(self.lanes):
            if lane.tick_ns is None and not self._is_gathered(lane, now_s):
                continue
            if self._is_stray(lane):
                self._close(lane)
            elif lane.advance(now_s):
                assert lane.tick_ns is not None
                steps.append(Step(lane, lane.take_ready(), Tick(lane.tick_ns)))
        if current := self._current():
            for lane in list(self.lanes):
                if lane is not current and lane.tick_ns is not None and now_s - lane.heard_s > lane.patience_s:
                    self._close(lane)
            for channel, strand in current.strands.items():
                self._counts.worker(channel).show(strand.newest)
        closing, self._closing = self._closing, []
        return steps + closing

    def _history(self, packet: Packet) -> History:
        own = self._histories.setdefault(packet.channel, [])
        if len(own) == 2 and alike(own[0].rate_hz, packet.rate_hz):
            own.reverse()
        if not (own and alike(own[-1].rate_hz, packet.rate_hz)):
            had_ns = self.resume_ns
            if warmup := self._warmups.get(packet.channel):
                had_ns = min(had_ns, warmup.start_ns)
            elif had_ns > -END_OF_TIME_NS:
                had_ns -= self._memory_ns(packet.channel, packet.rate_hz)
            own[:] = [*own[-1:], History(packet.rate_hz, had_ns, self._news_until_ns)]
        return own[-1]

    def _absurdity(self, packet: Packet, clock_ns: int) -> str | None:
        start_ns, latest_ns = packet.start_ns, clock_ns + AHEAD_NS if clock_ns >= CLOCK_SET_NS else LAST_DATE_NS
        if not abs(start_ns) < END_OF_TIME_NS:
            return "beyond any calendar"
        if start_ns < GPS_EPOCH_NS + BEHIND_NS:
            return f"{format_time(start_ns)}, as by a clock that was never set"
        if start_ns + len(packet.samples) * NS_PER_S / packet.rate_hz > latest_ns:
            return f"{format_time(start_ns)}, far beyond this node's clock of {format_time(clock_ns)}"
        ticks_ns = [lane.tick_ns for lane in self.lanes if lane.tick_ns is not None] or [self._left_ns[-1]]
        # A clock that was weeks ahead must be able to come back.
        if start_ns < min(ticks_ns) - BEHIND_NS and all(
            abs(start_ns - ns) > BEHIND_NS for ns in (clock_ns, *self._left_ns)
        ):
            return f"{format_time(start_ns)}, weeks before its other data of {format_time(min(ticks_ns))}"
        return None

    def _is_continuation(self, packet: Packet, but: Lane | None = None) -> bool:
        strands = (lane.strands.get(packet.channel) for lane in self.lanes if lane is not but)
        return any(strand and strand.is_continued_by(packet) for strand in strands)

    def _keep_unproven(self, packet: Packet) -> None:
        """They are taken after all if what follows them proves to be other data."""
        kept = self._unproven.get(packet.channel)
        if not (kept and _follows(kept[-1], packet)):
            kept = self._unproven[packet.channel] = deque()
        kept.append(packet)
        while len(kept) > 1 and (packet.end_ns - kept[0].start_ns) * packet.rate_hz > LONGEST_RECORD_SAMPLES * NS_PER_S:
            kept.popleft()

    def _is_paced(self, packet: Packet, now_s: float, unheard: bool) -> bool:
        """Where the samples cannot tell a step back from a copy, their pace does."""
        if not unheard:
            self._paces.pop(packet.channel, None)
            return False
        since_s, from_ns = self._paces.setdefault(packet.channel, (now_s, packet.end_ns))
        record_s = min(len(packet.samples), LONGEST_RECORD_SAMPLES) / packet.rate_hz
        if (waited_s := now_s - since_s) < max(PACE_S, PACE_RECORDS * record_s):
            return False
        self._paces[packet.channel] = now_s, packet.end_ns
        if abs((packet.end_ns - from_ns) / NS_PER_S - waited_s) > waited_s / PACE_RECORDS:
            return False
        if packet.end_ns <= self.resume_ns:  # else it is counted as it is sorted
            for channel in self._histories:
                self._counts.worker(channel).clock_steps += 1
        return True

    def _start_over(self, from_ns: int) -> None:
        """What an earlier timeline covered no longer counts."""
        self.resume_ns, self._warmups = min(self.resume_ns, from_ns), {}
        self._paces.clear()
        for history in chain(*self._histories.values()):
            history.forget_from(from_ns)

    def _sort(self, packet: Packet, now_s: float, history: History, conflict: bool) -> None:
        counts, in_hole = self._counts.worker(packet.channel), not conflict and history.in_hole(packet)
        for lane in self.lanes:
            if (strand := lane.strands.get(packet.channel)) and strand.has_rate_of(packet):
                strand.make_room(packet)
        if count_before(packet, self._last_ends_ns.get(packet.channel, -END_OF_TIME_NS)) and not in_hole:
            own = (lane for lane in self.lanes if packet.channel in lane.strands)
            counts.clock_steps += all(lane.past(packet) or lane.distance_ns(packet) for lane in own)
        self._last_ends_ns[packet.channel] = packet.end_ns
        self._place(packet, now_s, in_hole, conflict)

    def _place(self, packet: Packet, now_s: float, in_hole: bool, conflict: bool, vouched: bool = False) -> None:
        """In the nearest lane that has not passed it. The oldest wins a tie, so that components find together again."""
        count, best, best_ns = len(packet.samples), None, self._memory_ns(packet.channel, packet.rate_hz)
        just_missed = False
        for lane in self.lanes:
            if lane.past(packet) == count:
                just_missed |= self._pass_by(lane, packet, conflict)
            elif (distance_ns := lane.distance_ns(packet)) < best_ns:
                best, best_ns = lane, distance_ns
        if best is None and just_missed:
            self._counts.worker(packet.channel).late_samples += count
            return
        if best is None:
            best = self._open(packet.rate_hz, now_s, in_hole, vouched or (in_hole and count > FEW_SAMPLES))
        elif (past := best.past(packet)) > FEW_SAMPLES or (past and self._is_continuation(packet, but=best)):
            front, packet = part(packet, 0, past), part(packet, past)
            if conflict and packet.channel in best.strands:
                best.strands[packet.channel].suspect = True
            best.take(packet, now_s, self._number, self._new_strand)
            self._place(front, now_s, in_hole, conflict=False, vouched=True)
            return
        best.take(packet, now_s, self._number, self._new_strand)

    def _pass_by(self, lane: Lane, packet: Packet, conflict: bool) -> bool:
        """Note a packet that is too late for a lane, and say whether by only a few samples."""
        strand = lane.strands.get(packet.channel)
        if strand is None or strand.end_ns is None:
            return False
        behind = (strand.end_ns - packet.start_ns) * packet.rate_hz / NS_PER_S
        strand.suspect |= conflict and behind <= max(FEW_SAMPLES, PACE_RECORDS * len(packet.samples))
        return 0 < behind <= FEW_SAMPLES

    def _new_strand(self, first: Packet) -> Strand:
        return Strand(first, self._counts.worker(first.channel), self._warmups.get(first.channel))

    def _open(self, rate_hz: float, now_s: float, backfill: bool, vouched: bool) -> Lane:
        if len(self.lanes) == MOST_LANES:
            current = self._current()
            self._close(min(self.lanes, key=lambda lane: (lane is current, not lane.doubtful, lane.heard)))
        self.lanes.append(Lane(rate_hz, now_s, self._wait_s, backfill, vouched))
        return self.lanes[-1]

    def _close(self, lane: Lane) -> None:
        self.lanes.remove(lane)
        if lane.doubtful:
            (strand,) = lane.strands.values()
            counts, count = self._counts.worker(strand.channel), len(strand.newest.samples)
            counts.late_samples += count * lane.backfill
            counts.misdated_samples += count * (not lane.backfill)
        else:
            self._left_ns.append(lane.lead_ns)
            self._closing.append(Step(lane, lane.flush(), Tick(END_OF_TIME_NS)))

    def _current(self) -> Lane | None:
        """The lane that no silence closes: the last to be heard, unless that only fills a hole."""
        running = [lane for lane in self.lanes if lane.tick_ns is not None]
        if len(running) < 2:
            return running[0] if running else None
        return max(running, key=lambda lane: (lane.heard_s - lane.backfill * lane.patience_s, lane.heard))

    def _is_gathered(self, lane: Lane, now_s: float) -> bool:
        expected = self._components.union(self._histories)
        complete = len(lane.strands) >= 3 or (bool(self._components) and expected <= lane.strands.keys())
        patient = lane is self.lanes[0] and not self._warmups.keys() <= lane.strands.keys()
        return lane.is_gathered(now_s, complete, patient)

    def _is_stray(self, lane: Lane) -> bool:
        """Whether it is a single packet, after which its channel went on elsewhere. Not so a first one before a gap."""
        if not lane.doubtful:
            return False
        ((channel, strand),) = lane.strands.items()
        for place, other in enumerate(self.lanes):
            went_on = channel in other.strands and other.strands[channel].heard > strand.heard and not other.doubtful
            if went_on and (place < self.lanes.index(lane) or other.position_ns < lane.position_ns):
                return True
        return lane.backfill


def _follows(first: Packet, second: Packet) -> bool:
    return abs(second.start_ns - first.end_ns) * second.rate_hz <= NS_PER_S / 2
