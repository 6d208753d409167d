"""One live source, sorted and played through a crew of workers for each timeline of each sensor."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import lru_cache, partial
from types import MappingProxyType

import trio

from nodes.faults import Faults
from nodes.link.messages import START_OF_TIME_NS, ArrayPlan
from nodes.node.arrays import LiveArrayStage
from nodes.node.counts import CrewStatistics
from nodes.node.crew import Crew
from nodes.node.lane import Lane
from nodes.node.sorting import CLOCK_SET_NS, Sorter
from nodes.node.strand import Warmup
from nodes.sources import LiveSource
from nodes.supervision import keep_running
from pipeline.earth.response import Calibration
from pipeline.earth.stations import Network
from pipeline.errors import first_cause
from pipeline.picking.bands import has_band
from pipeline.picking.conditioning import Block
from pipeline.picking.memory import likely_memory_ns
from pipeline.picking.picker import PickerFactory
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Onset, Packet, Report, Tick

_log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.1
"""Before a source that failed is run again."""
BEAT_S = 0.75
"""How often the waits are looked at while nothing comes."""
GATHER_S = 0.1
"""From the end of one step to the next, unless a backlog fills the inbox: a step costs the same for few samples."""
BURST_S = 0.005
"""Packets that were sent together have all come by then."""
LONGEST_TURN_S = 1.0
"""A turn counts as no longer. Packets could not come while the node was busy, so they are not overdue."""
MOST_WAITING_SAMPLES, MOST_WAITING_PACKETS = 1 << 20, 4096
"""The source waits while so much lies unsorted."""
MOST_CHANNELS = 4096
"""Garbled codes must not fill the memory."""
USUAL_RATES_HZ = (10.0, 20.0, 25.0, 40.0, 50.0, 80.0, 100.0, 125.0, 200.0, 250.0, 500.0, 1000.0)
SLOW_RATES_HZ = {"M": 2.0, "L": 1.0, "V": 0.1, "U": 0.01}
"""By SEED band code. Before a sensor is heard, its warm-up is the longest that any likely rate needs."""


class LiveReader:
    """Delivers each sensor's reports from its position on, after picking unheard what the workers remember before it.

    Keep `warmups` with `positions_ns` and give both back. Without them, what is reported twice around a restart can
    differ from its first copy where the dates of packets jitter.
    """

    def __init__(
        self,
        name: str,
        source: LiveSource,
        picker: PickerSettings,
        make_picker: PickerFactory,
        network: Network | None,
        faults: Faults,
        positions_ns: Mapping[ChannelId, int],
        wait_s: float,
        tap: Callable[[list[Packet]], None],
        warmups: Mapping[ChannelId, Warmup] = MappingProxyType({}),
        arrays: Sequence[ArrayPlan] = (),
        arrays_ns: Mapping[str, int] = MappingProxyType({}),
    ) -> None:
        self.arrays_ns = dict(arrays_ns)
        """By array, as `positions_ns` is by sensor."""
        self._plans = arrays
        self._arrays: list[LiveArrayStage] = []
        self._members = [{channel.sensor for channel, _ in plan.positions_km} for plan in arrays]
        self._now_s = 0.0
        self._name, self._source, self._network, self._faults = name, source, network, faults
        self._picker, self._make_picker, self._wait_s, self._tap = picker, make_picker, wait_s, tap
        self._positions_ns = dict(positions_ns)
        self._warmups: dict[ChannelId, dict[ChannelId, Warmup]] = {}  # by sensor
        for channel, warmup in warmups.items():
            self._warmups.setdefault(channel.sensor, {})[channel] = warmup
        self._sorters: dict[ChannelId, Sorter] = {}
        self._news_until_ns: dict[ChannelId, int] = {}  # by sensor
        self._crews: dict[Lane, Crew] = {}
        self._dips_deg: dict[ChannelId, float] = {}
        self._calibrations: dict[ChannelId, tuple[Calibration, ...]] = {}
        self._counts = CrewStatistics()
        self._left_out: set[ChannelId | None] = set()
        self._memory_ns = lru_cache(MOST_CHANNELS)(self._work_out_memory_ns)
        self._inbox: list[Packet] = []
        self._inbox_samples = 0
        self._came, self._filled, self._room = trio.Event(), trio.Event(), trio.Event()
        self._hints: list[Onset] = []
        self._complete_ns, self._first_heard_s = START_OF_TIME_NS, math.inf

    @property
    def complete_ns(self) -> int:
        """The least position. It falls back with backfill, a new sensor or a clock that steps back.

        A sensor that is not heard again counts for `wait_s` only: it may be gone, or belong to another source.
        """
        return self._complete_ns

    @property
    def positions_ns(self) -> dict[ChannelId, int]:
        """By sensor. Every report before this has been handed to `deliver`."""
        return dict(self._positions_ns)

    @property
    def warmups(self) -> dict[ChannelId, Warmup]:
        """By channel. They belong to the present positions."""
        return {channel: warmup for own in self._warmups.values() for channel, warmup in own.items()}

    def hints(self) -> list[Onset]:
        """Since the last call."""
        hints, self._hints = self._hints, []
        return [each for each in hints if each.time_ns >= self._positions_ns.get(each.channel.sensor, each.time_ns)]

    def statistics(self) -> CrewStatistics:
        return self._counts.snapshot()

    async def run(self, deliver: Callable[[list[Report]], Awaitable[None]]) -> None:
        """Run until cancelled, which flushes nothing. Raises the source's `InputError`, and what `deliver` does.

        `deliver` is called whenever there are reports or hints, or a position has moved. The source waits while it
        does. Another run resumes from the positions.
        """
        self._sorters, self._crews, self._first_heard_s = {}, {}, math.inf
        self._inbox, self._inbox_samples = [], 0
        self._arrays = [
            LiveArrayStage(plan, self._faults, self.arrays_ns.get(plan.name, START_OF_TIME_NS)) for plan in self._plans
        ]
        self._news_until_ns = self._since_ns() if getattr(self._source, "never_repeats", False) else {}
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._listen)
                await self._work(nursery, deliver)
        except ExceptionGroup as group:
            raise first_cause(group) from None

    async def _listen(self) -> None:
        async def listen() -> None:
            await self._source.run(self._receive, self._since_ns())

        await keep_running(self._name, listen, self._faults, FIRST_RETRY_S)

    def _since_ns(self) -> dict[ChannelId, int]:
        # A position in the future came from a bad clock, and waiting for it would leave the sensor deaf.
        clock_ns = time.time_ns()
        latest_ns = clock_ns if clock_ns >= CLOCK_SET_NS else END_OF_TIME_NS
        since_ns = {}
        for sensor, position_ns in self._positions_ns.items():
            warmups, sorter = self._warmups.get(sensor), self._sorters.get(sensor)
            if sorter and position_ns > sorter.resume_ns:
                from_ns = position_ns  # the workers are warm
            elif warmups:
                from_ns = min(position_ns, *(each.start_ns for each in warmups.values()))
            else:
                rates_hz = (*USUAL_RATES_HZ, SLOW_RATES_HZ.get(sensor.channel[:1], USUAL_RATES_HZ[0]))
                fast_hz = [rate_hz for rate_hz in rates_hz if has_band(self._picker, rate_hz)]
                memories_ns = (self._memory_ns(sensor, rate_hz) for rate_hz in fast_hz)
                from_ns = position_ns - max(memories_ns, default=NS_PER_S * 60)
            since_ns[sensor] = max(START_OF_TIME_NS, from_ns - max(0, position_ns - latest_ns))
        return since_ns

    async def _receive(self, packets: list[Packet]) -> None:
        while self._full:
            await self._room.wait()
        self._inbox += packets
        self._inbox_samples += sum(len(packet.samples) for packet in packets)
        self._came.set()
        if self._full:
            self._filled.set()
        await trio.lowlevel.checkpoint()

    @property
    def _full(self) -> bool:
        return self._inbox_samples >= MOST_WAITING_SAMPLES or len(self._inbox) >= MOST_WAITING_PACKETS

    async def _collect(self, from_s: float) -> list[Packet]:
        """What has come, no sooner than `from_s` unless the inbox is full."""
        with trio.move_on_after(BEAT_S):
            await self._came.wait()
        if self._inbox:
            with trio.move_on_at(max(from_s, trio.current_time() + BURST_S)):
                await self._filled.wait()
        packets, self._inbox, self._inbox_samples = self._inbox, [], 0
        self._room.set()
        self._came, self._filled, self._room = trio.Event(), trio.Event(), trio.Event()
        return packets

    async def _work(self, nursery: trio.Nursery, deliver: Callable[[list[Report]], Awaitable[None]]) -> None:
        now_s = beat_s = 0.0
        turn_s, packets = trio.current_time(), list[Packet]()
        while True:
            packets = await self._collect(trio.current_time() + GATHER_S * bool(packets))
            now_s += min(trio.current_time() - turn_s, LONGEST_TURN_S)
            turn_s, self._now_s = trio.current_time(), now_s
            sensors = self._sort(packets, now_s)
            if now_s >= beat_s + BEAT_S:
                sensors, beat_s = self._sorters, now_s
            self._hints = []
            reports = await self._pick(nursery, sensors.values(), now_s)
            reports += [bearing for array in self._arrays for bearing in array.beat(now_s)]
            # No checkpoint from here to the call: the positions cover these reports.
            if self._move(sensors, now_s) or reports or self._hints:
                await deliver(reports)

    def _sort(self, packets: list[Packet], now_s: float) -> dict[ChannelId, Sorter]:
        """Returns the sorters that got any."""
        by_sensor, touched, news, clock_ns = defaultdict(list), {}, [], time.time_ns()
        for packet in filter(self._is_usable, packets):
            by_sensor[packet.channel.sensor].append(packet)
        for sensor, own in by_sensor.items():
            touched[sensor] = self._sorters.get(sensor) or self._new_sorter(own[0])
            news += touched[sensor].add(own, now_s, clock_ns)
        if news:
            try:
                self._tap(news)
            except Exception as error:
                self._faults.note(f"keeping the waveforms of {self._name}", error)
        return touched

    def _is_usable(self, packet: Packet) -> bool:
        channel, rate_hz = packet.channel, packet.rate_hz
        if not (0 < rate_hz < math.inf and has_band(self._picker, rate_hz)):
            if channel not in self._left_out and len(self._left_out) < MOST_CHANNELS:
                self._left_out.add(channel)
                _log.warning("left out %s (%g Hz), which is sampled too slowly for picker.lowest_hz", channel, rate_hz)
            return False
        if channel not in self._calibrations:
            if len(self._calibrations) >= MOST_CHANNELS:
                if None not in self._left_out:
                    self._left_out.add(None)
                    _log.warning(
                        "%s has over %d channels; left out %s and all new ones", self._name, MOST_CHANNELS, channel
                    )
                return False
            self._calibrations[channel] = self._network.calibrations(channel) if self._network else ()
        return len(packet.samples) > 0

    def _new_sorter(self, first: Packet) -> Sorter:
        sensor, components = first.channel.sensor, []
        if self._network and (index := self._network.find(first.channel, first.start_ns)) is not None:
            for each in self._network.stations[index].components:
                channel = ChannelId(sensor.network, sensor.station, each.location, each.channel)
                if channel.sensor == sensor and each.start_ns <= first.start_ns < each.end_ns:
                    components.append(channel)
        resume_ns, warmups = self._positions_ns.get(sensor, START_OF_TIME_NS), self._warmups.get(sensor, {})
        news_until_ns = self._news_until_ns.get(sensor, -END_OF_TIME_NS)
        self._sorters[sensor] = Sorter(
            self._wait_s, self._memory_ns, self._counts, components, resume_ns, warmups, news_until_ns
        )
        return self._sorters[sensor]

    def _work_out_memory_ns(self, channel: ChannelId, rate_hz: float) -> int:
        return likely_memory_ns(self._make_picker, rate_hz, self._calibrations.get(channel, ()))

    async def _pick(self, nursery: trio.Nursery, sorters: Iterable[Sorter], now_s: float) -> list[Report]:
        reports: list[Report] = []
        under_way: dict[Sorter, tuple[Lane, Tick]] = {}
        for sorter in sorters:
            for lane, packets, tick in sorter.advance(now_s):
                if sorter in under_way:  # sensors go together, but the lanes of one share its dips and its arrays
                    reports += await self._finish(sorter, *under_way.pop(sorter))
                crew = self._crews.get(lane) or self._new_crew(nursery, lane, packets)
                for packet in packets:
                    self._find_dip(packet)
                crew.hand_out(packets, tick)
                under_way[sorter] = lane, tick
        for sorter, (lane, tick) in under_way.items():
            reports += await self._finish(sorter, lane, tick)
        return reports

    def _new_crew(self, nursery: trio.Nursery, lane: Lane, packets: list[Packet]) -> Crew:
        for packet in packets:
            self._dips_deg.pop(packet.channel, None)  # it may be another epoch by now
        share = partial(self._share, lane) if self._arrays else None
        self._crews[lane] = Crew(
            nursery, self._make_picker, self._dips_deg, self._faults, self._calibrations, self._counts, share=share
        )
        return self._crews[lane]

    async def _finish(self, sorter: Sorter, lane: Lane, tick: Tick) -> list[Report]:
        progress = await self._crews[lane].result(tick)
        lane.reach(progress.complete_ns)
        if tick.until_ns == END_OF_TIME_NS:
            self._crews.pop(lane).close()
        else:
            self._hints += self._crews[lane].hints()
        return [report for report in progress.reports if sorter.is_unreported(report.time_ns)]

    def _share(self, lane: Lane, channel: ChannelId, blocks: list[Block], front_ns: int) -> None:
        for array in self._arrays:
            if channel in array.positions_km:
                array.hear(channel, blocks, front_ns, self._now_s, lane.patience_s)

    def _find_dip(self, packet: Packet) -> None:
        channel, network = packet.channel, self._network
        if network and channel not in self._dips_deg and (index := network.find(channel, packet.start_ns)) is not None:
            component = network.stations[index].component(channel, packet.start_ns)
            if component and component.dip_deg is not None:
                self._dips_deg[channel] = component.dip_deg

    def _move(self, sorters: Mapping[ChannelId, Sorter], now_s: float) -> bool:
        """Publish these sensors' positions, and say whether anything has changed."""
        arrays_ns = {array.name: array.complete_ns for array in self._arrays if array.heard}
        moved = not arrays_ns.items() <= self.arrays_ns.items()
        self.arrays_ns |= arrays_ns
        for sensor, sorter in sorters.items():
            if sorter.lanes:
                self._first_heard_s = min(self._first_heard_s, now_s)
                if (position_ns := sorter.position_ns) != self._positions_ns.get(sensor):
                    own = (array for array, its in zip(self._arrays, self._members, strict=True) if sensor in its)
                    warmups = sorter.warmups(min((array.needed_from_ns for array in own), default=END_OF_TIME_NS))
                    self._positions_ns[sensor], self._warmups[sensor], moved = position_ns, warmups, True
        if self._first_heard_s == math.inf:
            return False
        counted = self._sorters if now_s > self._first_heard_s + self._wait_s else self._positions_ns
        before_ns = self._complete_ns
        self._complete_ns = min(self._positions_ns.get(sensor, END_OF_TIME_NS) for sensor in counted)
        self._complete_ns = min([self._complete_ns, *arrays_ns.values()])
        return moved or self._complete_ns != before_ns
